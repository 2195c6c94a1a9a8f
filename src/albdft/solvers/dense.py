"""Diagonalisation of the whole matrix, for small ones."""

import numpy as np

from albdft.dg.matrix import BlockHamiltonian, DensityMatrix
from albdft.model.occupations import fermi_dirac
from albdft.parallel.linalg import eigh
from albdft.parallel.threads import parallel_map
from albdft.solvers.base import Filling, OrbitalDensityMatrix, Orbitals, Solution


def diagonalise(hamiltonians: list[BlockHamiltonian], with_orbitals: bool = True) -> list[tuple[np.ndarray, Orbitals]]:
    """The eigenvalues of each, and this rank's rows of its eigenvectors."""
    ownership = hamiltonians[0].ownership

    def solve(hamiltonian: BlockHamiltonian) -> tuple[np.ndarray, Orbitals]:
        whole = hamiltonian.gathered()
        values, vectors = ownership.communicator.eigh(whole.to_dense(), eigh)
        return values, {k: vectors[whole.rows[k]] for k in ownership.own if with_orbitals}

    return parallel_map(solve, hamiltonians) if ownership.communicator.size == 1 else list(map(solve, hamiltonians))


class DenseSolver:
    def __init__(self, filling: Filling) -> None:
        self._filling = filling
        self.orbitals: list[Orbitals] = []
        self.hints: dict[str, float] = {}

    def solve(self, hamiltonians: list[BlockHamiltonian], tolerance: float) -> Solution:
        filling, (values, orbitals) = self._filling, zip(*diagonalise(hamiltonians), strict=True)
        occupations = fermi_dirac(values, filling.capacities, filling.electrons, filling.smearing)
        channels = zip(hamiltonians, orbitals, filling.capacities, occupations.fillings, strict=True)
        matrices: list[DensityMatrix] = [OrbitalDensityMatrix(h, c, capacity * f) for h, c, capacity, f in channels]
        return Solution(matrices, occupations, True)

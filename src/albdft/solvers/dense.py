"""Diagonalisation of the whole matrix, for small ones."""

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.model.occupations import fermi_dirac
from albdft.parallel.linalg import eigh
from albdft.solvers.base import OrbitalDensityMatrix


class DenseSolver:
    def __init__(self, electrons: float, smearing: float) -> None:
        self._electrons, self._smearing = electrons, smearing
        self.orbitals: list[np.ndarray] = []

    def solve(self, hamiltonian: BlockHamiltonian, tolerance: float) -> tuple[OrbitalDensityMatrix, float]:
        values, vectors = eigh(hamiltonian.to_dense())
        occupations = fermi_dirac(values, self._electrons, self._smearing)
        return OrbitalDensityMatrix([vectors[rows] for rows in hamiltonian.rows], occupations), 0.0

"""Diagonalisation of the whole matrix, for small ones."""

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.model.occupations import Filling
from albdft.parallel.linalg import eigh
from albdft.parallel.threads import parallel_map
from albdft.solvers.base import Orbitals, Solution, orbital_solution
from albdft.solvers.channel_groups import Problem, solved_in_groups


def diagonalise(hamiltonians: list[BlockHamiltonian], count: int | None = None) -> list[tuple[np.ndarray, Orbitals]]:
    """Return each Hamiltonian's lowest `count` eigenvalues, or all, and this rank's rows of their eigenvectors."""

    def solve(problem: Problem) -> tuple[np.ndarray, Orbitals]:
        ownership = problem.hamiltonian.ownership
        whole = problem.hamiltonian.gathered()
        values, vectors = ownership.communicator.eigh(whole.to_dense(), eigh)
        return values[:count], {k: np.ascontiguousarray(vectors[whole.rows[k], :count]) for k in ownership.own}

    problems = [Problem(channel, hamiltonian, {}, {}) for channel, hamiltonian in enumerate(hamiltonians)]
    if hamiltonians[0].ownership.communicator.size == 1:
        return parallel_map(solve, problems)
    return solved_in_groups(problems, solve)


class DenseSolver:
    """The `Solver` that finds all states exactly, and so needs no warm start."""

    def __init__(self, filling: Filling) -> None:
        self._filling = filling
        self.orbitals: list[Orbitals] = []
        self.hints: dict[str, float] = {}

    def place_atoms(self) -> None:
        pass

    def solve(self, hamiltonians: list[BlockHamiltonian], tolerance: float) -> Solution:
        filling = self._filling
        values, orbitals = zip(*diagonalise(hamiltonians), strict=True)
        occupations = filling.occupy(values)
        return orbital_solution(hamiltonians, orbitals, filling, occupations, True)

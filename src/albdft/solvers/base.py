"""What every solver offers, and the density matrix of those that find orbitals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.model.occupations import Occupations
from albdft.parallel.threads import product


@dataclass(frozen=True)
class OrbitalDensityMatrix:
    """P = Σ f c cᵀ, formed only on the blocks that are asked for."""

    orbitals: list[np.ndarray]  # each element's rows, as [function, state]
    occupations: Occupations

    @property
    def band_energy(self) -> float:
        return self.occupations.band_energy

    @property
    def entropy_term(self) -> float:
        return self.occupations.entropy_term

    @property
    def fermi_level(self) -> float:
        return self.occupations.fermi_level

    @cached_property
    def _numbers(self) -> np.ndarray:
        """Without the states that hold nothing, whose subnormal products would be slow."""
        numbers = self.occupations.numbers
        return numbers[numbers > 1e-13].astype(self.orbitals[0].dtype)

    def block(self, row: int, column: int) -> np.ndarray:
        count = len(self._numbers)
        return product(self.orbitals[row][:, :count] * self._numbers, self.orbitals[column][:, :count].T)


class Solver(Protocol):
    orbitals: list[np.ndarray]  # its warm start, by element; the caller carries them into a new basis

    def solve(self, hamiltonian: BlockHamiltonian, tolerance: float) -> tuple[OrbitalDensityMatrix, float]:
        """The density matrix, and the occupation-weighted residual of the eigenproblem, aimed below `tolerance`."""

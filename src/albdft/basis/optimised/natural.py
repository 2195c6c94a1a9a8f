"""The natural orbitals of an element: the combinations of its functions that diagonalise its block of P."""

from dataclasses import dataclass

import numpy as np

from albdft.parallel.linalg import eigh
from albdft.parallel.thin import thin


@dataclass(frozen=True)
class NaturalOrbitals:
    """Those of one element that are kept.

    With Φ the basis, the weighted functions are X = Φ `to_weighted`, and the weighted orbitals √f ψ = X U.
    """

    occupations: np.ndarray  # descending
    vectors: np.ndarray  # [function of Φ, natural orbital]
    turn: np.ndarray  # [natural orbital, function of X], such that U ε Uᵀ is diagonal ...
    energies: np.ndarray  # ... with these entries
    noise: float  # that the occupations include

    @property
    def to_weighted(self) -> np.ndarray:
        """A function that no state fills is left out. It has no optimum, and its residual would never vanish."""
        is_filled = self.occupations > 2 * self.noise
        return (self.vectors * np.sqrt(self.occupations * is_filled)) @ self.turn

    @property
    def to_rows(self) -> np.ndarray:
        """R, with U = Rᵀ √f c for the orbitals' coefficients c."""
        return (self.vectors / np.sqrt(self.occupations)) @ self.turn


def spectrum(block: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the occupations, descending, and their vectors. The `noise` is added, so that none is lost in it."""
    occupations, vectors = eigh(block)
    return np.maximum(occupations[::-1], 0) + noise, vectors[:, ::-1]


def weighted_orbitals(basis: np.ndarray, block: np.ndarray, noise: float) -> np.ndarray:
    """Return X: the natural orbitals of a block of P in this basis, times the roots of their occupations."""
    occupations, vectors = spectrum(block, noise)
    return thin(basis, vectors * np.sqrt(occupations))


def natural_orbitals(
    occupations: np.ndarray, vectors: np.ndarray, energy_block: np.ndarray, noise: float
) -> NaturalOrbitals:
    """Return them with the turn that diagonalises `energy_block`, the element's block of P H."""
    scaled = vectors / np.sqrt(occupations)
    energies, turn = eigh(scaled.T @ ((energy_block + energy_block.T) / 2) @ scaled)
    return NaturalOrbitals(occupations, vectors, turn, energies, noise)

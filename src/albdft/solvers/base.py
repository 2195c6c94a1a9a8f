"""What every solver offers, and the density matrix of those that find orbitals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numba
import numpy as np

from albdft.dg.matrix import BlockHamiltonian, DensityMatrix
from albdft.model.occupations import Filling, Occupations
from albdft.parallel.ownership import Face
from albdft.parallel.threads import parallel_dict, parallel_map, product, shares

Orbitals = dict[int, np.ndarray]  # the rows of each of this rank's elements, as [function, state]

BELOW_GAP = "below_gap"  # the hint that only the span of this many states matters


@numba.njit(nogil=True, cache=True)
def _add_rows(matrix: np.ndarray, rows: np.ndarray, first: int, part: np.ndarray) -> None:
    """Add a part into these rows of the matrix, from its column `first` on."""
    for i, row in enumerate(rows):
        target = matrix[row, first : first + part.shape[1]]
        for j in range(len(target)):
            target[j] += part[i, j]


class Solution(NamedTuple):
    """What a solver finds for the Hamiltonians of all channels."""

    matrices: list[DensityMatrix]  # of each channel, times its capacity
    occupations: Occupations
    converged: bool
    softness: np.ndarray  # ∂N/∂μ: the states per Hartree at the Fermi level, in each of this rank's elements


class Solver(Protocol):
    """The way from Hamiltonians to density matrices, with a warm start that is kept between calls."""

    orbitals: list[Orbitals]  # its warm start in each channel, if it has one; the caller carries them into a new basis
    hints: dict[str, float]  # the rest of its warm start

    def place_atoms(self) -> None:
        """Note that the next Hamiltonians belong to another geometry."""

    def solve(self, hamiltonians: list[BlockHamiltonian], tolerance: float) -> Solution:
        """Return the occupied states of the Hamiltonians, one for each channel, at a common Fermi level.

        `tolerance` bounds the occupation-weighted residual of the eigenproblem, or an error of like effect.
        """


@dataclass(frozen=True)
class OrbitalDensityMatrix:
    """The density matrix P = Σ f c c†, formed only where it is asked for."""

    hamiltonian: BlockHamiltonian
    orbitals: Orbitals
    numbers: np.ndarray  # f
    levels: np.ndarray
    least_precision: type = np.float32

    @cached_property
    def count(self) -> int:
        """The number of states without those that hold nothing, whose subnormal products would be slow."""
        return int(np.flatnonzero(np.abs(self.numbers) > 1e-13).max(initial=-1)) + 1

    def _occupied(self, element: int) -> np.ndarray:
        return self.orbitals[element][:, : self.count]

    def _times_adjoint(self, left: np.ndarray, right: np.ndarray, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """Return left diag(factors f) right†, in the `least_precision` or better."""
        left = left.astype(np.result_type(left, self.least_precision), copy=False)
        right = right.astype(np.result_type(right, self.least_precision), copy=False)
        weights = factors * self.numbers[: self.count]
        if np.any(weights != 1):
            left = left * weights.astype(right.real.dtype)
        return product(left, right.conj().T)

    def _block(self, element: int, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """Return c diag(factors f) c† for an element's rows c."""
        rows = self._occupied(element)
        rows = rows.astype(np.result_type(rows, self.least_precision), copy=False)
        return self._times_adjoint(rows, rows, factors)

    def diagonal(self, element: int) -> np.ndarray:
        return self._block(element)

    def faces(self) -> dict[Face, np.ndarray]:
        faces = self.hamiltonian.couplings
        beyond = self.hamiltonian.ownership.across(faces, lambda face: self._occupied(face.upper), downward=True)
        return parallel_dict(lambda face: self._times_adjoint(self._occupied(face.lower), beyond[face]), beyond)

    def precise(self) -> DensityMatrix:
        return replace(self, least_precision=np.float64)

    def energy_weighted(self) -> dict[int, np.ndarray]:
        levels = self.levels[: self.count]
        return parallel_dict(lambda k: self._block(k, levels), self.orbitals)

    def transformed(self, maps: dict[int, np.ndarray]) -> DensityMatrix:
        """Return Rᵀ P R. The product is formed in double precision, since R may magnify a small difference."""
        numbers = self.numbers[: self.count]
        roots = np.sqrt(np.abs(numbers))

        def rows(k: int) -> np.ndarray:
            dtype = np.result_type(self.hamiltonian.projections[k], self.orbitals[k].dtype.type(1).item())
            return (maps[k].T @ (self._occupied(k) * roots)).astype(dtype)

        return OrbitalDensityMatrix(self.hamiltonian, parallel_dict(rows, maps), np.sign(numbers), self.levels)

    def projected(self, projections: dict[int, np.ndarray] | None = None) -> dict[int, np.ndarray]:
        hamiltonian = self.hamiltonian
        shared = hamiltonian.shared_projectors
        rows = hamiltonian.projections if projections is None else projections
        places = {k: hamiltonian.projector_places(k) for k in self.orbitals}
        dtype = np.result_type(np.float32, *{part.dtype for k in places for part in (rows[k], self.orbitals[k])})
        overlaps = np.zeros((len(hamiltonian.rank_projectors), self.count), dtype)

        def add_overlaps(states: slice) -> None:
            for k in places:
                _add_rows(overlaps, places[k], states.start, rows[k] @ self.orbitals[k][:, states])

        parallel_map(add_overlaps, shares(self.count))
        outgoing = {rank: overlaps[places] for rank, places in shared.items()}
        for rank, theirs in hamiltonian.ownership.communicator.exchange(outgoing, shared).items():
            overlaps[shared[rank]] += theirs
        return parallel_dict(lambda k: self._times_adjoint(overlaps.take(places[k], 0), self._occupied(k)), places)


def unsigned(matrix: DensityMatrix) -> DensityMatrix:
    """Return a channel's matrix with |f| for f, which tells how much each state matters if some f are negative."""
    if isinstance(matrix, OrbitalDensityMatrix) and matrix.numbers.min() < 0:
        return replace(matrix, numbers=np.abs(matrix.numbers))
    return matrix


def orbital_solution(
    hamiltonians: list[BlockHamiltonian],
    orbitals: Sequence[Orbitals],
    filling: Filling,
    occupations: Occupations,
    converged: bool,
) -> Solution:
    """Return the density matrices and the softness that go with these orbitals."""
    matrices: list[DensityMatrix] = []
    softness = np.zeros(len(hamiltonians[0].sizes))
    for channel, hamiltonian in enumerate(hamiltonians):
        fillings = occupations.fillings[channel]
        levels = occupations.eigenvalues[channel]
        numbers = filling.capacities[channel] * fillings
        matrices.append(OrbitalDensityMatrix(hamiltonian, dict(orbitals[channel]), numbers, levels))
        slopes = filling.capacities[channel] * occupations.slopes[channel]
        near = np.flatnonzero(slopes > 1e-9)
        weights = parallel_map(lambda rows: np.sum(np.abs(rows[:, near]) ** 2, axis=0), orbitals[channel].values())  # noqa: B023
        for k, of_levels in zip(orbitals[channel], weights, strict=True):
            softness[k] += of_levels @ slopes[near]
    return Solution(matrices, occupations, converged, softness)

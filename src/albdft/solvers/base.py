"""What every solver offers, and the density matrix of those that find orbitals."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from albdft.dg.matrix import BlockHamiltonian, DensityMatrix
from albdft.model.occupations import Occupations
from albdft.parallel.ownership import Face
from albdft.parallel.threads import parallel_dict, product

Orbitals = dict[int, np.ndarray]  # the rows of each of this rank's elements, as [function, state]


@dataclass(frozen=True)
class Filling:
    """How the states are to be occupied."""

    electrons: float
    smearing: float
    capacities: np.ndarray  # electrons in a full state of each channel: a spin and a k-point


class Solution(NamedTuple):
    matrices: list[DensityMatrix]  # of each channel, times its capacity
    occupations: Occupations
    converged: bool


class Solver(Protocol):
    orbitals: list[Orbitals]  # its warm start in each channel, if it has one; the caller carries them into a new basis
    hints: dict[str, float]  # the rest of its warm start

    def solve(self, hamiltonians: list[BlockHamiltonian], tolerance: float) -> Solution:
        """`tolerance` bounds the occupation-weighted residual of the eigenproblem, or an error of like effect."""


@dataclass(frozen=True)
class OrbitalDensityMatrix:
    """P = Σ f c c†, formed only where it is asked for."""

    hamiltonian: BlockHamiltonian
    orbitals: Orbitals
    numbers: np.ndarray  # f
    least_precision: type = np.float32

    @cached_property
    def _count(self) -> int:
        """Without the states that hold nothing, whose subnormal products would be slow."""
        return int(np.count_nonzero(self.numbers > 1e-13))

    def _occupied(self, element: int) -> np.ndarray:
        return self.orbitals[element][:, : self._count]

    def _times_adjoint(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left, right = (rows.astype(np.result_type(rows, self.least_precision), copy=False) for rows in (left, right))
        return product(left * self.numbers[: self._count].astype(right.real.dtype), right.conj().T)

    def diagonal(self, element: int) -> np.ndarray:
        return self._times_adjoint(self._occupied(element), self._occupied(element))

    def faces(self) -> dict[Face, np.ndarray]:
        faces = self.hamiltonian.couplings
        beyond = self.hamiltonian.ownership.across(faces, lambda face: self._occupied(face.upper), downward=True)
        return parallel_dict(lambda face: self._times_adjoint(self._occupied(face.lower), beyond[face]), beyond)

    def precise(self) -> DensityMatrix:
        return replace(self, least_precision=np.float64)

    def projected(self) -> dict[int, np.ndarray]:
        h, shared = self.hamiltonian, self.hamiltonian.shared_projectors
        parts = parallel_dict(lambda k: h.projections[k] @ self._occupied(k), self.orbitals)
        overlaps = np.zeros((len(h.rank_projectors), self._count), np.result_type(np.float32, *parts.values()))
        for k in self.orbitals:
            overlaps[h.projector_places(k)] += parts.pop(k)
        outgoing = {rank: overlaps[places] for rank, places in shared.items()}
        for rank, theirs in h.ownership.communicator.exchange(outgoing, shared).items():
            overlaps[shared[rank]] += theirs
        return parallel_dict(
            lambda k: self._times_adjoint(overlaps[h.projector_places(k)], self._occupied(k)), self.orbitals
        )

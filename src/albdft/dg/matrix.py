"""The Hamiltonian as a block-sparse matrix, and the density matrix as later steps see it."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from math import pi
from typing import Protocol

import numpy as np

from albdft.parallel.communicator import Value
from albdft.parallel.ownership import Face, Ownership

Blocks = dict[tuple[int, int], np.ndarray]  # [row, column] with row ≤ column


def _has_complex_phases(kpoint: np.ndarray) -> bool:
    """Return whether k and -k differ by more than a reciprocal vector."""
    return bool(np.any(2 * kpoint % 1))


def consecutive_slices(sizes: dict[Value, int]) -> dict[Value, slice]:
    """Return the place of each part, if parts of these sizes are laid end to end in their order."""
    ends = accumulate(sizes.values())
    return {key: slice(end - size, end) for (key, size), end in zip(sizes.items(), ends, strict=True)}


def bloch_phase(turns: np.ndarray, kpoint: np.ndarray) -> np.ndarray:
    """Return exp(2πi turns), as a real number at the k-points that are their own opposites."""
    return np.exp(2j * pi * turns) if _has_complex_phases(kpoint) else np.cos(2 * pi * turns)


@dataclass(frozen=True)
class BlockHamiltonian:
    """H = diagonal blocks + couplings + B† diag(γ) B. The nonlocal term is kept in this low-rank form.

    A rank holds the blocks of its own elements, and the couplings through all their faces. A coupling is the block
    [lower, upper] without its Bloch phase. Its adjoint is implied, and two faces may join the same elements.
    """

    ownership: Ownership
    sizes: np.ndarray  # of all elements
    diagonal: dict[int, np.ndarray]
    couplings: dict[Face, np.ndarray]
    projections: dict[int, np.ndarray]  # B = <b|φ>, as [projector, function]
    projector_indices: list[np.ndarray]  # of all elements
    strengths: np.ndarray
    kpoint: np.ndarray = field(default_factory=lambda: np.zeros(3))

    @cached_property
    def rows(self) -> dict[int, slice]:
        """The rows of each of this rank's elements, among the rows of this rank."""
        return consecutive_slices({k: int(self.sizes[k]) for k in self.ownership.own})

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @property
    def own_size(self) -> int:
        """The number of rows on this rank."""
        return int(self.sizes[self.ownership.own].sum())

    @cached_property
    def is_complex(self) -> bool:
        return _has_complex_phases(self.kpoint)

    def phase(self, face: Face) -> complex:
        """Return the Bloch phase of a face's coupling, which is one unless the face wraps around the cell."""
        if not self.kpoint[face.axis] and not self.is_complex:
            return 1.0
        return bloch_phase(face.wraps * self.kpoint[face.axis], self.kpoint).item()

    @cached_property
    def rank_projectors(self) -> np.ndarray:
        """The projectors that reach into this rank's elements, ascending."""
        by_element = [self.projector_indices[k] for k in self.ownership.own]
        return np.unique(np.concatenate([np.zeros(0, int), *by_element]))

    @cached_property
    def shared_projectors(self) -> dict[int, np.ndarray]:
        """The places among the `rank_projectors` of those that another rank has too, by that rank."""
        theirs = defaultdict(list)
        for rank, indices in zip(self.ownership.owners.tolist(), self.projector_indices, strict=True):
            if rank != self.ownership.communicator.rank:
                theirs[rank].append(indices)
        shared = {}
        for rank, by_element in theirs.items():
            places = np.flatnonzero(np.isin(self.rank_projectors, np.concatenate(by_element)))
            if len(places):
                shared[rank] = places
        return shared

    def projector_places(self, element: int) -> np.ndarray:
        """Return the places of an element's projectors among the `rank_projectors`."""
        return np.searchsorted(self.rank_projectors, self.projector_indices[element])

    def gathered(self) -> "BlockHamiltonian":
        """Return a copy of the whole matrix on every rank."""
        return replace(
            self,
            ownership=Ownership.alone(len(self.sizes)),
            diagonal=self.ownership.merged(self.diagonal),
            couplings=self.ownership.merged(self.couplings),
            projections=self.ownership.merged(self.projections),
        )

    @cached_property
    def _borders(self) -> dict[int, set[int]]:
        """The elements here that are coupled to those of another rank, by that rank."""
        borders = defaultdict(set)
        for a, b in [*self.projector_pairs, *((face.lower, face.upper) for face in self.couplings)]:
            for own, other in (a, b), (b, a):
                if not self.ownership.holds(other):
                    borders[int(self.ownership.owners[other])].add(own)
        return borders

    def with_neighbours(self, own: dict[int, Value]) -> dict[int, Value]:
        """Return a value of each element here, and of each that is coupled to one. Every rank must call it."""
        outgoing = {rank: {k: own[k] for k in elements} for rank, elements in self._borders.items()}
        theirs = self.ownership.communicator.exchange(outgoing, self._borders)
        return own | {k: value for part in theirs.values() for k, value in part.items()}

    def blocks(self) -> Blocks:
        """Return the blocks in the rows or columns of this rank, with the nonlocal term. Every rank must call it."""
        blocks: Blocks = {(k, k): block for k, block in self.diagonal.items()}
        projections = self.with_neighbours(self.projections)

        def add(row: int, column: int, block: np.ndarray) -> None:
            if row <= column:
                blocks[row, column] = blocks.get((row, column), np.zeros(1)) + block

        for face, block in self.couplings.items():
            add(face.lower, face.upper, self.phase(face) * block)
            add(face.upper, face.lower, np.conj(self.phase(face)) * block.T)
        for (row, column), (here, there) in self.projector_pairs.items():
            if row <= column:
                strengths = self.strengths[self.projector_indices[row][here]]
                weighted = projections[row][here].conj().T * strengths
                add(row, column, weighted @ projections[column][there])
        return blocks

    @cached_property
    def projector_pairs(self) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """The rows, in either element, of the projectors that two elements share. Each pairs with itself too.

        One of the two is this rank's.
        """
        indices = self.projector_indices
        holders = defaultdict(list)
        for k, own in enumerate(indices):
            for projector in own.tolist():
                holders[projector].append(k)
        groups = {tuple(elements) for elements in holders.values()}
        here = set(self.ownership.own)
        pairs = {(a, b) for group in groups for a in group for b in group if a in here or b in here}
        shared = {}
        for a, b in sorted(pairs):
            _, in_a, in_b = np.intersect1d(indices[a], indices[b], assume_unique=True, return_indices=True)
            shared[a, b] = in_a, in_b
        return shared

    def to_dense(self) -> np.ndarray:
        """Return a `gathered` matrix as one array."""
        dense = np.zeros((self.size, self.size), complex if self.is_complex else float)
        for (row, column), block in self.blocks().items():
            dense[self.rows[column], self.rows[row]] = block.conj().T
            dense[self.rows[row], self.rows[column]] = block
        return dense


class DensityMatrix(Protocol):
    """The parts of P that meet the parts of H, for this rank's elements. Density, forces and stress need no more."""

    def diagonal(self, element: int) -> np.ndarray:
        """Return the block P[element, element]."""

    def faces(self) -> dict[Face, np.ndarray]:
        """Return p[lower, upper] for the upper faces. Every rank must call it."""

    def precise(self) -> "DensityMatrix":
        """Return the same matrix, with blocks that are formed in double precision."""

    def projected(self, projections: dict[int, np.ndarray] | None = None) -> dict[int, np.ndarray]:
        """Return B P on the projectors and the functions of each element, for H's B or another.

        Every rank must call it.
        """

    def energy_weighted(self) -> dict[int, np.ndarray]:
        """Return the diagonal blocks of P H. Every rank must call it."""

    def transformed(self, maps: dict[int, np.ndarray]) -> "DensityMatrix":
        """Return Rᵀ P R, for a real R in each element. Only its blocks and another B have a meaning.

        Every rank must call it.
        """

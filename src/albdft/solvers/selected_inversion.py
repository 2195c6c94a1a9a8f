"""The blocks of G = (H - z)⁻¹ on the pattern of H, by multifrontal elimination and a pass back down its tree.

A front [[A, R], [C, U]] passes U - C A⁻¹ R to its parent. On the way back the parent gives G_bb on the boundary, and
G_bp = -G_bb C A⁻¹, G_pb = -A⁻¹ R G_bb, G_pp = A⁻¹ - A⁻¹ R G_bp. For real H that is block LDLᵀ, and R = Cᵀ saves work.
No pivoting between fronts is needed, because H - z has a definite imaginary or real part.
"""

from collections.abc import Iterator, Sequence
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from albdft.dg.matrix import Blocks, consecutive_slices
from albdft.parallel.threads import parallel_map
from albdft.solvers.elimination import Elimination

_Place = tuple[slice, slice]


class Green(NamedTuple):
    """This rank's part of G: of its trace, and of the blocks of G and of Gᵀ, in the order that `unflatten` undoes."""

    trace: complex
    entries: np.ndarray
    transposed: np.ndarray


class SelectedInverse:
    """One matrix that can be inverted at any shift z. A rank has the `blocks` that its fronts eliminate."""

    def __init__(self, blocks: Blocks, sizes: np.ndarray, elimination: Elimination) -> None:
        self.blocks = blocks
        self.elimination = elimination
        self._sizes = sizes.tolist()
        self.symmetric = all(elimination.ranks.all_gather(all(map(np.isrealobj, blocks.values()))))
        self.flat = consecutive_slices({pair: block.size for pair, block in blocks.items()})
        self.entries = sum(block.size for block in blocks.values())
        fronts = {number: elimination.fronts[number] for number in elimination.own}
        self.places = {number: self._slices(front.pivots + front.boundary) for number, front in fronts.items()}
        self.pairs: dict[int, list[tuple[int, int]]] = {number: [] for number in fronts}
        for pair in blocks:
            self.pairs[elimination.front_of(pair)].append(pair)

    def _slices(self, elements: list[int]) -> dict[int, slice]:
        """Return the rows of each element, in a matrix of just these."""
        return consecutive_slices({k: self._sizes[k] for k in elements})

    def size(self, elements: list[int]) -> int:
        return sum(self._sizes[k] for k in elements)

    def links(self, child: int, parent: int) -> Iterator[tuple[_Place, _Place]]:
        """Yield each block of the child's boundary, and its place in the parent."""
        own = self._slices(self.elimination.fronts[child].boundary)
        there = self.places[parent]
        for a in own:
            for b in own:
                yield (own[a], own[b]), (there[a], there[b])

    def unflatten(self, entries: np.ndarray) -> Blocks:
        """Return the blocks that have these entries, as views of them."""
        return {pair: entries[place].reshape(self.blocks[pair].shape) for pair, place in self.flat.items()}


class _Factors:
    """The elimination of H - z, front by front. `passed` holds what goes between a front and its parent."""

    def __init__(self, matrix: SelectedInverse, shift: complex) -> None:
        self.matrix = matrix
        self.passed: dict[int, np.ndarray] = {}
        self._shift = shift
        self._factors: dict[int, tuple[np.ndarray, ...]] = {}  # A⁻¹, C A⁻¹ and A⁻¹ R

    def _inverted(self, pivot: np.ndarray) -> np.ndarray:
        return np.linalg.inv(pivot)

    def _assembled(self, number: int) -> np.ndarray:
        """Return the matrix of a front, with the updates from its children."""
        matrix = self.matrix
        front = matrix.elimination.fronts[number]
        places = matrix.places[number]
        size = matrix.size(list(places))
        dense = np.zeros((size, size), type(self._shift) if matrix.symmetric else complex)
        for a, b in matrix.pairs[number]:
            dense[places[b], places[a]] = matrix.blocks[a, b].conj().T
            dense[places[a], places[b]] = matrix.blocks[a, b]
        dense.ravel()[: matrix.size(front.pivots) * (size + 1) : size + 1] -= self._shift
        for child in front.children:
            update = self.passed.pop(child)
            for source, target in matrix.links(child, number):
                dense[target] += update[source]
        return dense

    def eliminate(self, numbers: list[int]) -> None:
        for number in numbers:
            dense = self._assembled(number)
            p = self.matrix.size(self.matrix.elimination.fronts[number].pivots)
            inverse = self._inverted(dense[:p, :p])
            lower = dense[p:, :p] @ inverse
            self.passed[number] = dense[p:, p:] - lower @ dense[:p, p:]
            upper = lower.T if self.matrix.symmetric else inverse @ dense[:p, p:]
            self._factors[number] = inverse, lower, upper


class _Cholesky(_Factors):
    """The elimination at a real shift, as a test. After a failure it goes on, since other ranks wait for it."""

    has_failed = False

    def _inverted(self, pivot: np.ndarray) -> np.ndarray:
        try:
            np.linalg.cholesky(pivot)
        except np.linalg.LinAlgError:
            self.has_failed = True
            return np.zeros_like(pivot)
        return np.linalg.inv(pivot)


class _Inversion(_Factors):
    """The elimination at a complex shift, and the pass back."""

    def __init__(self, matrix: SelectedInverse, shift: complex) -> None:
        super().__init__(matrix, complex(shift))
        self.trace = 0j
        self.entries = np.empty(matrix.entries, complex)
        self.transposed = self.entries if matrix.symmetric else np.empty_like(self.entries)

    def _green(self, number: int) -> np.ndarray:
        """Return G on a front, and add its pivots to the trace."""
        inverse, lower, upper = self._factors.pop(number)
        p = len(inverse)
        green = np.empty((p + len(lower), p + len(lower)), complex)
        green[p:, p:] = on_boundary = self.passed.pop(number)
        green[p:, :p] = -(on_boundary @ lower)
        green[:p, p:] = green[p:, :p].T if self.matrix.symmetric else -(upper @ on_boundary)
        green[:p, :p] = inverse - upper @ green[p:, :p]
        self.trace += np.trace(green[:p, :p])
        return green

    def substitute(self, numbers: list[int]) -> None:
        matrix = self.matrix
        fronts = matrix.elimination.fronts
        for number in reversed(numbers):
            green = self._green(number)
            places = matrix.places[number]
            for a, b in matrix.pairs[number]:
                self.entries[matrix.flat[a, b]] = green[places[a], places[b]].ravel()
                if not matrix.symmetric:
                    self.transposed[matrix.flat[a, b]] = green[places[b], places[a]].T.ravel()
            for child in fronts[number].children:
                size = matrix.size(fronts[child].boundary)
                self.passed[child] = np.empty((size, size), complex)
                for target, source in matrix.links(child, number):
                    self.passed[child][target] = green[source]


def _eliminate(batch: Sequence[_Factors], elimination: Elimination) -> None:
    for stage in elimination.stages:
        parallel_map(methodcaller("eliminate", stage.own), batch)
        elimination.hand_over(stage, [factors.passed for factors in batch])


def are_above(matrices: list[SelectedInverse], energy: float) -> bool:
    """Return whether their spectra are above the energy, which is when each H - energy has a Cholesky factor.

    The matrices share one elimination, all of whose ranks must call it.
    """
    elimination = matrices[0].elimination
    batch = [_Cholesky(matrix, float(energy)) for matrix in matrices]
    _eliminate(batch, elimination)
    return not any(elimination.ranks.all_gather(any(factors.has_failed for factors in batch)))


def green_functions(tasks: list[tuple[SelectedInverse, complex]]) -> list[Green]:
    """Return G for each matrix and shift, on a thread each. They share one elimination, like those of `are_above`."""
    elimination = tasks[0][0].elimination
    batch = [_Inversion(matrix, shift) for matrix, shift in tasks]
    _eliminate(batch, elimination)
    for stage in reversed(elimination.stages):
        elimination.hand_over(stage, [inversion.passed for inversion in batch], downward=True)
        parallel_map(methodcaller("substitute", stage.own), batch)
    return [Green(inversion.trace, inversion.entries, inversion.transposed) for inversion in batch]

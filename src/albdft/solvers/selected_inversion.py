"""The blocks of G = (H - z)⁻¹ on the pattern of H, by multifrontal elimination and a pass back down its tree.

A front [[A, R], [C, U]] passes U - C A⁻¹ R to its parent. On the way back the parent gives G_bb on the boundary, and
G_bp = -G_bb C A⁻¹, G_pb = -A⁻¹ R G_bb, G_pp = A⁻¹ - A⁻¹ R G_bp. For real H that is block LDLᵀ, and R = Cᵀ saves work.
No pivoting between fronts is needed, because H - z has a definite imaginary or real part.
"""

from collections.abc import Callable, Iterator

import numpy as np

from albdft.solvers.dissection import Front, dissect

Blocks = dict[tuple[int, int], np.ndarray]  # [row, column] with row ≤ column


class SelectedInverse:
    def __init__(self, blocks: Blocks, sizes: np.ndarray, counts: tuple[int, ...]) -> None:
        self._blocks, self._sizes, self._fronts = blocks, sizes.tolist(), dissect(counts, blocks)
        self.symmetric = all(np.isrealobj(block) for block in blocks.values())
        ends = np.cumsum([block.size for block in blocks.values()]).tolist()
        self._flat = {pair: slice(end - blocks[pair].size, end) for pair, end in zip(blocks, ends, strict=True)}
        self.entries = ends[-1]
        self._places = [self._slices(front.pivots + front.boundary) for front in self._fronts]
        self._pairs = [
            sorted({(min(a, b), max(a, b)) for a in front.pivots for b in places} & blocks.keys())
            for front, places in zip(self._fronts, self._places, strict=True)
        ]

    def _slices(self, elements: list[int]) -> dict[int, slice]:
        ends = np.cumsum([self._sizes[k] for k in elements]).tolist()
        return {k: slice(end - self._sizes[k], end) for k, end in zip(elements, ends, strict=True)}

    def _size(self, elements: list[int]) -> int:
        return sum(self._sizes[k] for k in elements)

    def _links(self, child: Front, parent: int) -> Iterator[tuple[tuple[slice, slice], tuple[slice, slice]]]:
        """Each block of the child's boundary, and its place in the parent."""
        own, there = self._slices(child.boundary), self._places[parent]
        return (((own[a], own[b]), (there[a], there[b])) for a in own for b in own)

    def _factorise(self, shift: complex, invert: Callable[[np.ndarray], np.ndarray]) -> list[tuple[np.ndarray, ...]]:
        """A⁻¹, C A⁻¹ and A⁻¹ R of each front."""
        updates: dict[int, np.ndarray] = {}
        factors: list[tuple[np.ndarray, ...]] = []
        for number, (front, places) in enumerate(zip(self._fronts, self._places, strict=True)):
            p, size = self._size(front.pivots), self._size(list(places))
            matrix = np.zeros((size, size), type(shift) if self.symmetric else complex)
            for a, b in self._pairs[number]:
                matrix[places[b], places[a]] = self._blocks[a, b].conj().T
                matrix[places[a], places[b]] = self._blocks[a, b]
            matrix.ravel()[: p * (size + 1) : size + 1] -= shift
            for child in front.children:
                update = updates.pop(child)
                for source, target in self._links(self._fronts[child], number):
                    matrix[target] += update[source]
            inverse = invert(matrix[:p, :p])
            lower = matrix[p:, :p] @ inverse
            updates[number] = matrix[p:, p:] - lower @ matrix[:p, p:]
            factors.append((inverse, lower, lower.T if self.symmetric else inverse @ matrix[:p, p:]))
        return factors

    def is_above(self, energy: float) -> bool:
        """Whether the whole spectrum is, which is when H - energy has a Cholesky factor."""

        def invert(pivot: np.ndarray) -> np.ndarray:
            np.linalg.cholesky(pivot)
            return np.linalg.inv(pivot)

        try:
            self._factorise(float(energy), invert)
        except np.linalg.LinAlgError:
            return False
        return True

    def at(self, shift: complex) -> tuple[complex, np.ndarray, np.ndarray]:
        """The trace, and the entries of the blocks of G and of Gᵀ, in the order that `unflatten` undoes."""
        factors, trace = self._factorise(complex(shift), np.linalg.inv), 0j
        from_parent: dict[int, tuple[int, np.ndarray]] = {}
        entries = np.empty(self.entries, complex)
        transposed = entries if self.symmetric else np.empty_like(entries)
        for number, front in reversed(list(enumerate(self._fronts))):
            (inverse, lower, upper), places = factors.pop(), self._places[number]
            p = len(inverse)
            green = np.empty((p + len(lower), p + len(lower)), complex)
            if front.boundary:
                parent, whole = from_parent.pop(number)
                for target, source in self._links(front, parent):
                    green[p:, p:][target] = whole[source]
            green[p:, :p] = -(green[p:, p:] @ lower)
            green[:p, p:] = green[p:, :p].T if self.symmetric else -(upper @ green[p:, p:])
            green[:p, :p] = inverse - upper @ green[p:, :p]
            trace += np.trace(green[:p, :p])
            for a, b in self._pairs[number]:
                entries[self._flat[a, b]] = green[places[a], places[b]].ravel()
                if not self.symmetric:
                    transposed[self._flat[a, b]] = green[places[b], places[a]].T.ravel()
            from_parent |= dict.fromkeys(front.children, (number, green))
        return trace, entries, transposed

    def unflatten(self, entries: np.ndarray) -> Blocks:
        return {pair: entries[place].reshape(self._blocks[pair].shape) for pair, place in self._flat.items()}

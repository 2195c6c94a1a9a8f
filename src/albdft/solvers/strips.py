"""Real vectors that are zero in most elements.

Neighbouring columns form a strip, and share its support: the elements in which they are kept. Matrices over the
columns are dense.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numba
import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.lanes import lane_count
from albdft.parallel.threads import parallel_dict, parallel_map, shares

WIDTH = lane_count(np.float32)  # columns of a strip
_COLUMNS_OF_A_TASK = 512


def strip_count(columns: int) -> int:
    return -(-columns // WIDTH)


def spatial_order(centres: np.ndarray) -> np.ndarray:
    """Return an order of points in which those of each strip lie close together, by halving the widest extent."""
    if len(centres) <= WIDTH:
        return np.arange(len(centres))
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
    halves = np.split(order, [WIDTH * (strip_count(len(centres)) // 2)])
    return np.concatenate([half[spatial_order(centres[half])] for half in halves])


def significant(weights: np.ndarray, negligible: float) -> np.ndarray:
    """Return the fewest blocks, as [element, strip], that leave out no more than this weight of a mean column."""
    order = np.argsort(weights, axis=0, kind="stable")
    left_out = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0)
    kept = np.empty(weights.shape, bool)
    np.put_along_axis(kept, order, left_out > WIDTH * negligible, axis=0)
    return kept


@numba.njit(nogil=True, cache=True)
def _add_tiles(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, tiles: np.ndarray) -> None:
    """Add a matrix over some strips into one over all. Both are [strip, lane, strip, lane]."""
    for i, row in enumerate(rows):
        for lane in range(tiles.shape[1]):
            for j, column in enumerate(columns):
                target = matrix[row, lane, column]
                source = tiles[i, lane, j]
                for other in range(len(source)):
                    target[other] += source[other]


@numba.njit(nogil=True, cache=True)
def _tiles(matrix: np.ndarray, strips: np.ndarray) -> np.ndarray:
    """Return the part of a matrix over these strips. Both are [strip, lane, strip, lane]."""
    width = matrix.shape[1]
    tiles = np.empty((len(strips), width, len(strips), width), matrix.dtype)
    for i, row in enumerate(strips):
        for lane in range(width):
            for j, column in enumerate(strips):
                target = tiles[i, lane, j]
                source = matrix[row, lane, column]
                for other in range(width):
                    target[other] = source[other]
    return tiles


def _padded(matrix: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return the matrix in single precision, filled up with zeros to this shape."""
    padding = (0, rows - matrix.shape[0]), (0, columns - matrix.shape[1])
    return np.ascontiguousarray(matrix if matrix.shape == (rows, columns) else np.pad(matrix, padding), np.float32)


@dataclass(frozen=True)
class Strips:
    """`count` vectors in the rows of a Hamiltonian. Zeros fill up the last strip."""

    hamiltonian: BlockHamiltonian
    count: int
    support: np.ndarray  # [element, strip], for all elements
    blocks: dict[int, np.ndarray]  # of this rank's elements, as [strip of the support, lane, function]

    @classmethod
    def of_entries(
        cls, hamiltonian: BlockHamiltonian, count: int, entries: dict[int, tuple[np.ndarray, np.ndarray]]
    ) -> Self:
        """Return the vectors of which each element gives some: their numbers, and their values as rows."""
        support = np.zeros((len(hamiltonian.sizes), strip_count(count)))
        blocks = {}
        for k, (numbers, values) in entries.items():
            strips, places = np.unique(numbers // WIDTH, return_inverse=True)
            support[k, strips] = 1
            blocks[k] = np.zeros((len(strips), WIDTH, values.shape[1]), np.float32)
            blocks[k][places, numbers % WIDTH] = values
        return cls(hamiltonian, count, hamiltonian.ownership.communicator.sum(support) > 0, blocks)

    @classmethod
    def of_product(
        cls, hamiltonian: BlockHamiltonian, vectors: np.ndarray, matrix: np.ndarray, support: np.ndarray
    ) -> Self:
        """Return dense vectors times a matrix, within a support."""
        height = len(matrix)
        by_strip = _padded(matrix.T, support.shape[1] * WIDTH, height).reshape(-1, WIDTH, height)

        def block(k: int) -> np.ndarray:
            rows = vectors[hamiltonian.rows[k]]
            strips = np.flatnonzero(support[k])
            found = np.empty((len(strips), WIDTH, len(rows)), np.float32)
            starts = np.flatnonzero(np.diff(strips, prepend=-2) > 1)
            for start, stop in zip(starts, [*starts[1:], len(strips)], strict=False):
                run = by_strip[strips[start] : strips[start] + stop - start]
                np.matmul(run.reshape(-1, height), rows.T, out=found[start:stop].reshape(-1, len(rows)))
            return found

        return cls(hamiltonian, matrix.shape[1], support, parallel_dict(block, hamiltonian.rows))

    @cached_property
    def strips(self) -> dict[int, np.ndarray]:
        """The strips that each of this rank's elements holds, ascending."""
        return {k: np.flatnonzero(self.support[k]) for k in self.blocks}

    @property
    def _padded_count(self) -> int:
        return WIDTH * self.support.shape[1]

    def _as_rows(self, element: int) -> np.ndarray:
        return self.blocks[element].reshape(-1, self.blocks[element].shape[2])

    def _summed(self, array: np.ndarray) -> np.ndarray:
        return self.hamiltonian.ownership.communicator.sum(array)

    def weights(self) -> np.ndarray:
        """Return the squared norm of each block, as [element, strip]."""
        weights = np.zeros(self.support.shape)
        for k, block in self.blocks.items():
            weights[k, self.strips[k]] = np.einsum("slf,slf->s", block, block)
        return self._summed(weights)

    def on(self, support: np.ndarray) -> Self:
        """Return the vectors on another support: cut off, or filled up with zeros."""
        blocks = {}
        for k, block in self.blocks.items():
            shared = self.support[k] & support[k]
            blocks[k] = np.zeros((np.count_nonzero(support[k]), *block.shape[1:]), np.float32)
            blocks[k][shared[support[k]]] = block[shared[self.support[k]]]
        return replace(self, support=support, blocks=blocks)

    def surroundings(self) -> np.ndarray:
        """Return the support, and the elements that share a face with it."""
        reached = self.support.astype(np.float32)
        for face in self.hamiltonian.couplings:
            reached[face.lower] += self.support[face.upper]
            reached[face.upper] += self.support[face.lower]
        return self._summed(reached) > 0

    def plus(self, other: "Strips", factor: float = 1.0) -> Self:
        """Return the sum with a multiple of other vectors on the same support."""
        return replace(self, blocks={k: block + factor * other.blocks[k] for k, block in self.blocks.items()})

    def panel(self, other: "Strips", columns: slice) -> np.ndarray:
        """Return this rank's part of some columns of Aᵀ B, down to the diagonal, for these vectors A and others B.

        The columns must start with a strip.
        """
        first = columns.start // WIDTH
        last = strip_count(columns.stop)
        elements = [k for k in np.flatnonzero(other.support[:, first:last].any(axis=1)).tolist() if k in self.blocks]

        def of_elements(part: slice) -> np.ndarray:
            panel = np.zeros((last, WIDTH, last - first, WIDTH), np.float32)
            for k in elements[part]:
                above = self.strips[k][: self.strips[k].searchsorted(last)]
                start, stop = other.strips[k].searchsorted((first, last))
                tiles = self._as_rows(k)[: WIDTH * len(above)] @ other._as_rows(k)[WIDTH * start : WIDTH * stop].T
                tiles = tiles.reshape(len(above), WIDTH, stop - start, WIDTH)
                _add_tiles(panel, above, other.strips[k][start:stop] - first, tiles)
            return panel.reshape(WIDTH * last, -1)[: columns.stop, : columns.stop - columns.start]

        return np.sum(parallel_map(of_elements, shares(len(elements))), axis=0)

    def inner(self, other: "Strips") -> np.ndarray:
        """Return the whole of Aᵀ B on every rank. It must be known to be symmetric."""
        matrix = np.empty((self.count, self.count), np.float32)

        def fill(columns: slice) -> None:
            panel = self.panel(other, columns)
            matrix[: columns.stop, columns] = panel
            matrix[columns, : columns.start] = panel[: columns.start].T
            matrix[columns, columns] = (panel[columns] + panel[columns].T) / 2

        parallel_map(fill, shares(self.count, _COLUMNS_OF_A_TASK, WIDTH)[::-1])
        return self._summed(matrix)

    def times(self, matrix: np.ndarray) -> Self:
        """Return the vectors times a square matrix, within their support."""
        strips = self.support.shape[1]
        transposed = _padded(matrix.T, self._padded_count, self._padded_count).reshape(strips, WIDTH, strips, WIDTH)

        def block(k: int) -> np.ndarray:
            rows = self._as_rows(k)
            tiles = _tiles(transposed, self.strips[k]).reshape(len(rows), len(rows))
            return (tiles @ rows).reshape(self.blocks[k].shape)

        return replace(self, blocks=parallel_dict(block, self.blocks))

    def turned(self, rotations: np.ndarray) -> Self:
        """Return each strip times a matrix of its own."""
        transposed = np.ascontiguousarray(rotations.mT, np.float32)
        return replace(self, blocks=parallel_dict(lambda k: transposed[self.strips[k]] @ self.blocks[k], self.blocks))

    def expanded(self, matrix: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the vectors times a matrix, as dense columns."""
        width = matrix.shape[1]
        by_strip = _padded(matrix, self._padded_count, width).reshape(self.support.shape[1], WIDTH, width)
        dense = np.empty((self.hamiltonian.own_size, width), np.float32) if out is None else out

        def fill(k: int) -> None:
            rows = by_strip.take(self.strips[k], axis=0).reshape(WIDTH * len(self.strips[k]), width)
            dense[self.hamiltonian.rows[k]] = self._as_rows(k).T @ rows

        parallel_map(fill, self.blocks)
        return dense

    def overlaps(self, dense: np.ndarray) -> np.ndarray:
        """Return Aᵀ B for these vectors A and dense columns B."""
        width = dense.shape[1]
        found = np.zeros((self.support.shape[1], WIDTH, width), np.float32)

        def add_rows(part: slice) -> None:
            for k, rows in self.hamiltonian.rows.items():
                first, last = np.searchsorted(self.strips[k], (part.start, part.stop))
                own = self._as_rows(k)[WIDTH * first : WIDTH * last] @ dense[rows]
                found[self.strips[k][first:last]] += own.reshape(last - first, WIDTH, width)

        parallel_map(add_rows, shares(len(found)))
        return self._summed(found).reshape(self._padded_count, width)[: self.count]

"""Compiled products of real panels with vectors that are kept in strips, as [strip, row, lane].

The lanes of a strip hold neighbouring columns. An element's rows are then one short run of memory, which stays in the
first cache while its panel passes. BLAS would copy them for each of the many small products.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from albdft.parallel.lanes import accumulate, add, load, store, times, zero

BLOCK = 6  # rows of a product that are held in registers

_inline = numba.njit(inline="always")
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


class Panels(NamedTuple):
    """The work of all elements, in flat arrays.

    A product is (first entry of its matrix, rows, columns, first row of the vectors that it reads).
    """

    entries: np.ndarray  # of all matrices, each `in_blocks`
    edges: np.ndarray  # [boundary, (source, face, target)]: where each element starts in these three
    functionals: np.ndarray  # a product for each element, which it adds to ...
    targets: np.ndarray  # ... these slots
    sources: np.ndarray  # the rows and slots that an element copies ...
    faces: np.ndarray  # ... and the products that it appends to them
    panels: np.ndarray  # a product for each element, with all of those
    scratch: int  # rows that an element needs for all this

    def with_rows_at(self, places: np.ndarray) -> "Panels":
        """Return the same work for vectors whose rows and slots have moved to these places."""

        def moved(products: np.ndarray) -> np.ndarray:
            return np.column_stack([products[:, :3], places[products[:, 3]]])

        return self._replace(
            functionals=moved(self.functionals),
            targets=places[self.targets],
            sources=places[self.sources],
            faces=moved(self.faces),
            panels=moved(self.panels),
        )


def in_blocks(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return a matrix as the kernels read it: flat [block of rows, column, row in the block]."""
    rows, columns = matrix.shape
    blocks = -(-rows // BLOCK)
    padded = np.zeros((blocks * BLOCK, columns), dtype)
    padded[:rows] = matrix
    return padded.reshape(blocks, BLOCK, columns).swapaxes(1, 2).ravel()


@numba.njit(forceinline=True, _nrt=False)
def _product(entries: np.ndarray, matrix: Any, source: np.ndarray, first: int, target: np.ndarray, place: int) -> None:
    """Write the matrix times the source's rows from `first` on to the target, in whole blocks from `place` on."""
    at, rows, columns = matrix
    for row in range(place, place + rows, BLOCK):
        upper = lower = (zero(source), zero(source), zero(source))
        for column in range(columns):
            x = load(source, first + column)
            upper = accumulate(upper, entries, at, x)
            lower = accumulate(lower, entries, at + 3, x)
            at += BLOCK
        store(target, row, upper[0])
        store(target, row + 1, upper[1])
        store(target, row + 2, upper[2])
        store(target, row + 3, lower[0])
        store(target, row + 4, lower[1])
        store(target, row + 5, lower[2])


@_inline
def _matrix(products: np.ndarray, index: int) -> tuple[int, int, int]:
    return products[index, 0], products[index, 1], products[index, 2]


@_kernel
def fill_slots(work: Panels, size: int, active: np.ndarray, stacked: np.ndarray, scratch: np.ndarray) -> None:
    """Do the first pass. Each strip of `stacked` holds the `size` rows of x, and below them the slots.

    Both passes leave out the blocks that are not `active`, which is [strip, element].
    """
    strips, height, _ = stacked.shape
    stacked[:, size:] = 0
    for k in range(len(work.functionals)):
        matrix = _matrix(work.functionals, k)
        for strip in range(strips):
            if not active[strip, k]:
                continue
            top = strip * height
            _product(work.entries, matrix, stacked, top + work.functionals[k, 3], scratch, 0)
            for i in range(matrix[1]):
                slot = top + work.targets[work.edges[k, 2] + i]
                store(stacked, slot, add(load(stacked, slot), load(scratch, i)))


@_kernel
def copy_slots(stacked: np.ndarray, slots: np.ndarray, message: np.ndarray) -> None:
    """Copy these slots of each strip into a message, which is [strip, slot, lane]."""
    strips, height, _ = stacked.shape
    for strip in range(strips):
        for i, slot in enumerate(slots):
            store(message, strip * len(slots) + i, load(stacked, strip * height + slot))


@_kernel
def add_to_slots(stacked: np.ndarray, slots: np.ndarray, message: np.ndarray) -> None:
    """Add another rank's message to these slots of each strip."""
    strips, height, _ = stacked.shape
    for strip in range(strips):
        for i, slot in enumerate(slots):
            row = strip * height + slot
            store(stacked, row, add(load(stacked, row), load(message, strip * len(slots) + i)))


@_kernel
def recur(
    work: Panels,
    active: np.ndarray,
    stacked: np.ndarray,
    drive: np.ndarray,
    factors: np.ndarray,
    new: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do the second pass: set new = a H x + b x + c new + d drive. `factors` is [strip, (a, b, c, d), lane]."""
    strips, height, _ = stacked.shape
    for k in range(len(work.panels)):
        for strip in range(strips):
            if not active[strip, k]:
                continue
            top = strip * height
            filled = 0
            for i in range(work.edges[k, 0], work.edges[k + 1, 0]):
                store(scratch, filled, load(stacked, top + work.sources[i]))
                filled += 1
            for face in range(work.edges[k, 1], work.edges[k + 1, 1]):
                _product(work.entries, _matrix(work.faces, face), stacked, top + work.faces[face, 3], scratch, filled)
                filled += work.faces[face, 1]
            _product(work.entries, _matrix(work.panels, k), scratch, 0, scratch, filled)
            a = load(factors, 4 * strip)
            b = load(factors, 4 * strip + 1)
            c = load(factors, 4 * strip + 2)
            d = load(factors, 4 * strip + 3)
            first = work.panels[k, 3]
            for i in range(work.panels[k, 1]):
                row = top + first + i
                value = add(times(a, load(scratch, filled + i)), times(b, load(stacked, row)))
                value = add(value, times(c, load(new, row)))
                store(new, row, add(value, times(d, load(drive, strip * drive.shape[1] + first + i))))

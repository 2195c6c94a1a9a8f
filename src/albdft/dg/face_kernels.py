"""Compiled passes between an element's functions, which are columns on χχχ, and their traces on its six sides.

A trace is [even or odd kind, χχ of the face, function], and the sides are t = 0 and t = 1 of each axis in turn. The
`ends` of an axis hold both kinds for each χ at t = 1, and parity gives those at t = 0. An axis without faces has none.
"""

from typing import Any

import numba
import numpy as np

from albdft.parallel.lanes import LANES_BYTES, add, broadcast, load_from, store_to, subtract, times, zero
from albdft.parallel.thin import multiply

Arrays = tuple[np.ndarray, ...]

_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


@_kernel
def _along(ends: np.ndarray, after: int, scales: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return both traces of one axis, whose neighbouring χ lie `after` rows apart."""
    rows, count = columns.shape
    size = ends.shape[1]
    lines = rows // size if size else 0
    lanes = LANES_BYTES // columns.itemsize
    out = np.empty((2, 2, lines, count), columns.dtype)
    for line in range(lines):
        first = line // after * size * after + line % after
        for j in range(0, count, lanes):
            used = min(count - j, lanes)
            even = odd = even_flux = odd_flux = zero(columns)
            for n in range(0, size, 2):
                row = first + n * after
                x = times(broadcast(scales, row), load_from(columns, row * count + j, used))
                y = times(broadcast(scales, row + after), load_from(columns, (row + after) * count + j, used))
                even = add(even, times(broadcast(ends, n), x))
                odd = add(odd, times(broadcast(ends, n + 1), y))
                even_flux = add(even_flux, times(broadcast(ends, size + n), x))
                odd_flux = add(odd_flux, times(broadcast(ends, size + n + 1), y))
            at = line * count + j
            store_to(out, at, used, subtract(even, odd))
            store_to(out, at + lines * count, used, subtract(odd_flux, even_flux))
            store_to(out, at + 2 * lines * count, used, add(even, odd))
            store_to(out, at + 3 * lines * count, used, add(even_flux, odd_flux))
    return out


@_kernel
def traces(ends: Arrays, box: tuple[int, ...], scales: np.ndarray, columns: np.ndarray) -> Arrays:
    """Return those of the columns, with each row times its scale, as [end, kind, χχ, function] for each axis."""
    return (
        _along(ends[0], box[1] * box[2], scales, columns),
        _along(ends[1], box[2], scales, columns),
        _along(ends[2], np.intp(1), scales, columns),
    )


@_kernel
def turn(sides: Arrays, matrices: Arrays, out: Arrays) -> None:
    """Write each side's trace times its matrix to `out`."""
    for i in range(len(sides)):
        kinds, lines, depth = sides[i].shape
        shape = 1, kinds * lines, depth, matrices[i].shape[1]
        multiply(sides[i].ravel(), (depth, 1), matrices[i].ravel(), out[i].ravel(), shape, np.bool_(False))


@_kernel
def _by_parity(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the loads as the even and the odd χ feel them, as [χχ, parity, kind, function]."""
    _, lines, count = lower.shape
    out = np.empty((lines, 2, 2, count), lower.dtype)
    lanes = LANES_BYTES // lower.itemsize
    for kind in range(2):
        for line in range(lines):
            for j in range(0, count, lanes):
                used = min(count - j, lanes)
                at = (kind * lines + line) * count + j
                below, above = load_from(lower, at, used), load_from(upper, at, used)
                store_to(out, (4 * line + 3 * kind) * count + j, used, add(above, below))
                store_to(out, (4 * line + 2 - kind) * count + j, used, subtract(above, below))
    return out


@numba.njit(forceinline=True, _nrt=False)
def _with_load(x: Any, ends: np.ndarray, felt: np.ndarray, n: int, line: int, first: int, used: int) -> Any:
    """Return x with the load on the n-th χ of a line, for the columns from `first` on."""
    if not len(felt):
        return x
    at = (4 * line + 2 * (n & 1)) * felt.shape[3] + first
    x = add(x, times(broadcast(ends, n), load_from(felt, at, used)))
    return add(x, times(broadcast(ends, ends.shape[1] + n), load_from(felt, at + felt.shape[3], used)))


@_kernel
def lift(
    ends: Arrays,
    box: tuple[int, ...],
    loads: Arrays,
    scales: np.ndarray,
    base: np.ndarray,
    factors: np.ndarray,
    shifts: np.ndarray,
    other: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out = scales[row] (base + the transpose of `traces` on the loads) + (factors[row] - shifts[column]) other.

    `out` may be one of the two others.
    """
    count = out.shape[1]
    lanes = LANES_BYTES // out.itemsize
    felt = _by_parity(loads[0], loads[1]), _by_parity(loads[2], loads[3]), _by_parity(loads[4], loads[5])
    for a in range(box[0]):
        for b in range(box[1]):
            for c in range(box[2]):
                row = (a * box[1] + b) * box[2] + c
                for j in range(0, count, lanes):
                    used = min(count - j, lanes)
                    at = row * count + j
                    x = load_from(base, at, used)
                    x = _with_load(x, ends[0], felt[0], a, b * box[2] + c, j, used)
                    x = _with_load(x, ends[1], felt[1], b, a * box[2] + c, j, used)
                    x = _with_load(x, ends[2], felt[2], c, a * box[1] + b, j, used)
                    factor = subtract(broadcast(factors, row), load_from(shifts, j, used))
                    store_to(
                        out, at, used, add(times(broadcast(scales, row), x), times(factor, load_from(other, at, used)))
                    )

"""Compiled loops that take functions from separable coefficients to a product grid, and back.

Each SIMD lane holds another function, so every step is a full-width multiply-add. Along an axis, coefficient 2i is that
of an even function and 2i + 1 that of an odd one, and points 2j and 2j + 1 are mirror images. Even and odd sums e and o
give both values, e + o and e - o, which halves the work. Lines outside the cutoff sphere are skipped.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from albdft.parallel.lanes import REGISTER_BYTES, add, broadcast, load, store, subtract, times, total, zero

BLOCK = 4  # pairs of outputs held in registers

_inline = numba.njit(inline="always")
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


class Plan(NamedTuple):
    forward: tuple[np.ndarray, ...]  # for each axis, flat [block of outputs, input pair, parity, BLOCK]
    backward: tuple[np.ndarray, ...]
    functions: tuple[int, ...]  # pairs along each axis
    points: tuple[int, ...]
    extents: np.ndarray  # pairs in use along the last axis, for each pair along the first two
    positions: np.ndarray  # [coefficient, term] in the box of separable coefficients; no terms for the box itself
    weights: np.ndarray


@_inline
def _accumulate(sums: Any, matrix: np.ndarray, at: int, x: Any) -> Any:
    return (
        add(sums[0], times(broadcast(matrix, at), x)),
        add(sums[1], times(broadcast(matrix, at + 1), x)),
        add(sums[2], times(broadcast(matrix, at + 2), x)),
        add(sums[3], times(broadcast(matrix, at + 3), x)),
    )


@_inline
def _store_pair(work: np.ndarray, at: int, step: int, even: Any, odd: Any, to_points: bool) -> None:
    store(work, at, add(even, odd) if to_points else even)
    store(work, at + step, subtract(even, odd) if to_points else odd)


@_inline
def _line(work: np.ndarray, matrix: np.ndarray, width: int, source: Any, target: Any, to_points: bool) -> None:
    """One line of a transform. `source` and `target` are (start, step, pairs); the matrix has `width` input pairs."""
    (start, step, inputs), (out, out_step, outputs) = source, target
    for block in range((outputs + BLOCK - 1) // BLOCK):
        even = odd = (zero(work), zero(work), zero(work), zero(work))
        for i in range(inputs):
            a, b = load(work, start + 2 * i * step), load(work, start + (2 * i + 1) * step)
            at = 2 * BLOCK * (block * width + i)
            even = _accumulate(even, matrix, at, a if to_points else add(a, b))
            odd = _accumulate(odd, matrix, at + BLOCK, b if to_points else subtract(a, b))
        at, left = out + 2 * BLOCK * block * out_step, outputs - BLOCK * block
        _store_pair(work, at, out_step, even[0], odd[0], to_points)
        if left > 1:
            _store_pair(work, at + 2 * out_step, out_step, even[1], odd[1], to_points)
        if left > 2:
            _store_pair(work, at + 4 * out_step, out_step, even[2], odd[2], to_points)
        if left > 3:
            _store_pair(work, at + 6 * out_step, out_step, even[3], odd[3], to_points)


@numba.njit(forceinline=True, _nrt=False)
def _forward(work: np.ndarray, matrix: np.ndarray, width: int, functions: Any, points: Any) -> None:
    _line(work, matrix, width, functions, points, True)


@numba.njit(forceinline=True, _nrt=False)
def _backward(work: np.ndarray, matrix: np.ndarray, functions: Any, points: Any) -> None:
    _line(work, matrix, points[2], points, functions, False)


@_inline
def _regions(plan: Plan) -> tuple[int, int, int, int, int, int]:
    """Where the arrays start in the workspace, after box[a, b, c]: half[z, a, b], plane[y, a], line[x], and its end.

    Last come the steps of z and y, which are odd so that a line does not fall into one set of the cache.
    """
    (n0, n1, n2), (m0, m1, m2) = plan.functions, plan.points
    z_step, y_step = 4 * n0 * n1 + 1, 2 * n0 + 1
    half = 8 * n0 * n1 * n2
    plane = half + 2 * m2 * z_step
    line = plane + 2 * m1 * y_step
    return half, plane, line, line + 2 * m0, z_step, y_step


@_kernel
def _workspace(plan: Plan, like: np.ndarray) -> np.ndarray:
    lanes = REGISTER_BYTES // like.itemsize
    work = np.empty((_regions(plan)[3] + 1) * lanes, like.dtype)
    return work[np.int64(-np.int64(work.ctypes.data) % REGISTER_BYTES) // like.itemsize :]


@_kernel
def _unpack(plan: Plan, rows: np.ndarray, work: np.ndarray) -> None:
    """Rows into the lanes of the box, by way of the half-transformed array, which is free."""
    lanes, half, terms = REGISTER_BYTES // rows.itemsize, _regions(plan)[0], plan.positions.shape[1]
    staging = work[half * lanes :] if terms else work
    for first in range(0, rows.shape[1], 128):
        block = staging[first * lanes :]
        for lane in range(lanes):
            row = rows[min(lane, len(rows) - 1), first : first + 128]
            keep = rows.dtype.type(lane < len(rows))
            for i in range(len(row)):
                block[np.uint64(i * lanes + lane)] = keep * row[i]
    if terms:
        work[: half * lanes] = 0
        for i in range(rows.shape[1]):
            x = load(work, half + i)
            for t in range(terms):
                at = plan.positions[i, t]
                store(work, at, add(load(work, at), times(broadcast(plan.weights, i * terms + t), x)))


@_kernel
def _pack(plan: Plan, work: np.ndarray, rows: np.ndarray) -> None:
    lanes, half, terms = REGISTER_BYTES // rows.itemsize, _regions(plan)[0], plan.positions.shape[1]
    staging = work[half * lanes :] if terms else work
    if terms:
        for i in range(rows.shape[1]):
            x = zero(work)
            for t in range(terms):
                x = add(x, times(broadcast(plan.weights, i * terms + t), load(work, plan.positions[i, t])))
            store(work, half + i, x)
    for first in range(0, rows.shape[1], 128):
        block = staging[first * lanes :]
        for lane in range(len(rows)):
            row = rows[lane, first : first + 128]
            for i in range(len(row)):
                row[i] = block[np.uint64(i * lanes + lane)]


@_kernel
def _along_z(plan: Plan, work: np.ndarray, to_points: bool) -> None:
    (n0, n1, n2), (half, _, _, _, z_step, _) = plan.functions, _regions(plan)
    for a in range(2 * n0):
        for b in range(2 * np.count_nonzero(plan.extents[a // 2])):
            ab = 2 * n1 * a + b
            functions, points = (2 * n2 * ab, 1, plan.extents[a // 2, b // 2]), (half + ab, z_step, plan.points[2])
            if to_points:
                _forward(work, plan.forward[2], n2, functions, points)
            else:
                _backward(work, plan.backward[2], functions, points)


@_kernel
def _along_y(plan: Plan, work: np.ndarray, z: int, to_points: bool) -> None:
    (n0, n1, _), (half, plane, _, _, z_step, y_step) = plan.functions, _regions(plan)
    for a in range(2 * n0):
        functions = (half + z * z_step + 2 * n1 * a, 1, np.count_nonzero(plan.extents[a // 2]))
        if to_points:
            _forward(work, plan.forward[1], n1, functions, (plane + a, y_step, plan.points[1]))
        else:
            _backward(work, plan.backward[1], functions, (plane + a, y_step, plan.points[1]))


@_kernel
def multiply(plan: Plan, field: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """To the points, times field[z, y, x], and back."""
    work, lanes = _workspace(plan, rows), REGISTER_BYTES // rows.itemsize
    n0, (m0, m1, m2), (_, plane, line, _, _, y_step) = plan.functions[0], plan.points, _regions(plan)
    forward, backward = plan.forward[0], plan.backward[0]
    for first in range(0, len(rows), lanes):
        _unpack(plan, rows[first : first + lanes], work)
        _along_z(plan, work, True)
        for z in range(2 * m2):
            _along_y(plan, work, z, True)
            for y in range(2 * m1):
                _forward(work, forward, n0, (plane + y * y_step, 1, n0), (line, 1, m0))
                for x in range(2 * m0):
                    store(work, line + x, times(load(work, line + x), broadcast(field, (z * 2 * m1 + y) * 2 * m0 + x)))
                _backward(work, backward, (plane + y * y_step, 1, n0), (line, 1, m0))
            _along_y(plan, work, z, False)
        _along_z(plan, work, False)
        _pack(plan, work, out[first : first + lanes])


@_kernel
def sum_of_squares(plan: Plan, rows: np.ndarray) -> np.ndarray:
    """At the points [z, y, x]."""
    work, lanes = _workspace(plan, rows), REGISTER_BYTES // rows.itemsize
    n0, (m0, m1, m2), (_, plane, line, _, _, y_step) = plan.functions[0], plan.points, _regions(plan)
    squares, forward = np.zeros((2 * m2, 2 * m1, 2 * m0)), plan.forward[0]
    for first in range(0, len(rows), lanes):
        _unpack(plan, rows[first : first + lanes], work)
        _along_z(plan, work, True)
        for z in range(2 * m2):
            _along_y(plan, work, z, True)
            for y in range(2 * m1):
                _forward(work, forward, n0, (plane + y * y_step, 1, n0), (line, 1, m0))
                for x in range(2 * m0):
                    squares[z, y, x] += total(times(load(work, line + x), load(work, line + x)))
    return squares


@_kernel
def to_box(plan: Plan, rows: np.ndarray) -> np.ndarray:
    """The separable coefficients of each row."""
    work, lanes = _workspace(plan, rows), REGISTER_BYTES // rows.itemsize
    boxes = np.empty((len(rows), _regions(plan)[0]), rows.dtype)
    whole = Plan(*plan[:5], np.empty((0, 0), plan.positions.dtype), plan.weights)
    for first in range(0, len(rows), lanes):
        _unpack(plan, rows[first : first + lanes], work)
        _pack(whole, work, boxes[first : first + lanes])
    return boxes

"""Compiled loops that take functions from separable coefficients to a product grid, and back.

Each SIMD lane holds another function, so every step is a full-width multiply-add. Along an axis, coefficient 2i is that
of an even function and 2i + 1 that of an odd one, and points 2j and 2j + 1 are mirror images. Even and odd sums e and o
give both values, e + o and e - o, which halves the work. Lines outside the cutoff sphere are skipped.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from albdft.parallel.lanes import LANES_BYTES, accumulate, add, broadcast, load, store, subtract, times, total, zero

BLOCK = 3  # pairs of outputs held in registers
GROUP = 5  # functions of a patch that are treated together

_inline = numba.njit(inline="always")
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


class Plan(NamedTuple):
    """A separable transform in the form that the kernels read."""

    forward: tuple[np.ndarray, ...]  # for each axis, flat [block of outputs, input pair, parity, BLOCK]
    backward: tuple[np.ndarray, ...]
    functions: tuple[int, ...]  # pairs along each axis
    points: tuple[int, ...]
    extents: np.ndarray  # pairs in use along the last axis, for each pair along the first two
    positions: np.ndarray  # [coefficient, term] in the box of separable coefficients; no terms for the box itself
    weights: np.ndarray


class Patches(NamedTuple):
    """The operator Σ strength |b><b|, over functions b that vanish at most points.

    A piece is one group's points in one plane.
    """

    planes: np.ndarray  # the first piece of each plane z, and the end of the last
    pieces: np.ndarray  # [piece, (group, first entry, end of entries)]
    points: np.ndarray  # of each entry, as the flat index [y, x]
    values: np.ndarray  # flat [entry, GROUP]
    strengths: np.ndarray  # flat [group, GROUP]


@_inline
def _store_pair(work: np.ndarray, at: int, step: int, even: Any, odd: Any, to_points: bool) -> None:
    """Store the values at two mirror points, or else the even and the odd coefficient as they are."""
    store(work, at, add(even, odd) if to_points else even)
    store(work, at + step, subtract(even, odd) if to_points else odd)


@_inline
def _line(work: np.ndarray, matrix: np.ndarray, width: int, source: Any, target: Any, to_points: bool) -> None:
    """Transform one line. `source` and `target` are (start, step, pairs); the matrix has `width` input pairs."""
    start, step, inputs = source
    out, out_step, outputs = target
    for block in range((outputs + BLOCK - 1) // BLOCK):
        even = odd = (zero(work), zero(work), zero(work))
        for i in range(inputs):
            at = 2 * BLOCK * (block * width + i)
            even = accumulate(even, matrix, at, load(work, start + 2 * i * step))
            odd = accumulate(odd, matrix, at + BLOCK, load(work, start + (2 * i + 1) * step))
        at = out + 2 * BLOCK * block * out_step
        left = outputs - BLOCK * block
        _store_pair(work, at, out_step, even[0], odd[0], to_points)
        if left > 1:
            _store_pair(work, at + 2 * out_step, out_step, even[1], odd[1], to_points)
        if left > 2:
            _store_pair(work, at + 4 * out_step, out_step, even[2], odd[2], to_points)


@numba.njit(forceinline=True, _nrt=False)
def forward(work: np.ndarray, matrix: np.ndarray, width: int, functions: Any, points: Any) -> None:
    """Take one line from the functions to the points."""
    _line(work, matrix, width, functions, points, True)


@numba.njit(forceinline=True, _nrt=False)
def backward(work: np.ndarray, matrix: np.ndarray, functions: Any, points: Any) -> None:
    """Take one line from the points, which it overwrites, to the functions."""
    for at in range(points[0], points[0] + 2 * points[1] * points[2], 2 * points[1]):
        _store_pair(work, at, points[1], load(work, at), load(work, at + points[1]), True)
    _line(work, matrix, points[2], points, functions, False)


@_inline
def regions(plan: Plan) -> tuple[int, int, int, int, int]:
    """Return where the arrays start in the workspace, after box[a, b, c]: half[z, a, b], plane[y, a], and their end.

    Last come the steps of z and y, which are odd so that a line does not fall into one set of the cache.
    """
    n0, n1, n2 = plan.functions
    _, m1, m2 = plan.points
    z_step = 4 * n0 * n1 + 1
    y_step = 2 * n0 + 1
    half = 8 * n0 * n1 * n2
    plane = half + 2 * m2 * z_step
    return half, plane, plane + 2 * m1 * y_step, z_step, y_step


@_kernel
def workspace(plan: Plan, like: np.ndarray, extra: int) -> np.ndarray:
    """Return aligned memory for the `regions` and `extra` more values, in the precision of `like`."""
    lanes = LANES_BYTES // like.itemsize
    work = np.empty((regions(plan)[2] + extra + 1) * lanes, like.dtype)
    bytes_to_boundary = np.int64(-np.int64(work.ctypes.data) % LANES_BYTES)
    return work[bytes_to_boundary // like.itemsize :]


@_kernel
def _unpack(plan: Plan, rows: np.ndarray, work: np.ndarray) -> None:
    """Copy rows into the lanes of the box, by way of the half-transformed array, which is free."""
    lanes = LANES_BYTES // rows.itemsize
    half = regions(plan)[0]
    terms = plan.positions.shape[1]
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
    """Copy the lanes of the box into rows. This is the transpose of `_unpack`."""
    lanes = LANES_BYTES // rows.itemsize
    half = regions(plan)[0]
    terms = plan.positions.shape[1]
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
def along_z(plan: Plan, work: np.ndarray, to_points: bool) -> None:
    """Transform between the box and the half-transformed array."""
    n0, n1, n2 = plan.functions
    half, _, _, z_step, _ = regions(plan)
    for a in range(2 * n0):
        for b in range(2 * np.count_nonzero(plan.extents[a // 2])):
            ab = 2 * n1 * a + b
            functions = (2 * n2 * ab, 1, plan.extents[a // 2, b // 2])
            points = (half + ab, z_step, plan.points[2])
            if to_points:
                forward(work, plan.forward[2], n2, functions, points)
            else:
                backward(work, plan.backward[2], functions, points)


@_kernel
def along_y(plan: Plan, work: np.ndarray, z: int, to_points: bool) -> None:
    """Transform between one z of the half-transformed array and the plane."""
    n0, n1, _ = plan.functions
    half, plane, _, z_step, y_step = regions(plan)
    for a in range(2 * n0):
        functions = (half + z * z_step + 2 * n1 * a, 1, np.count_nonzero(plan.extents[a // 2]))
        if to_points:
            forward(work, plan.forward[1], n1, functions, (plane + a, y_step, plan.points[1]))
        else:
            backward(work, plan.backward[1], functions, (plane + a, y_step, plan.points[1]))


@_kernel
def along_x(plan: Plan, work: np.ndarray, sheet: int, to_points: bool) -> None:
    """Transform between the plane and the points [y, x] that start at `sheet`."""
    n0 = plan.functions[0]
    m0, m1, _ = plan.points
    _, plane, _, _, y_step = regions(plan)
    matrix = plan.forward[0] if to_points else plan.backward[0]
    for y in range(2 * m1):
        if not to_points:
            backward(work, matrix, (plane + y * y_step, 1, n0), (sheet + 2 * m0 * y, 1, m0))
        else:
            forward(work, matrix, n0, (plane + y * y_step, 1, n0), (sheet + 2 * m0 * y, 1, m0))


@_kernel
def _overlaps(patches: Patches, z: int, work: np.ndarray, sheet: int, sums: int) -> None:
    """Add this plane's part of <b|ψ> to the `sums`."""
    points = patches.points
    values = patches.values
    for piece in range(patches.planes[z], patches.planes[z + 1]):
        at = sums + GROUP * patches.pieces[piece, 0]
        a, b, c, d, e = load(work, at), load(work, at + 1), load(work, at + 2), load(work, at + 3), load(work, at + 4)
        for i in range(patches.pieces[piece, 1], patches.pieces[piece, 2]):
            x = load(work, sheet + points[i])
            a, b, c = accumulate((a, b, c), values, GROUP * i, x)
            d = add(d, times(broadcast(values, GROUP * i + 3), x))
            e = add(e, times(broadcast(values, GROUP * i + 4), x))
        for n, value in enumerate((a, b, c, d, e)):
            store(work, at + n, value)


@_kernel
def _expand(patches: Patches, z: int, work: np.ndarray, sheet: int, sums: int) -> None:
    """Add each b times its sum to this plane."""
    points = patches.points
    values = patches.values
    for piece in range(patches.planes[z], patches.planes[z + 1]):
        at = sums + GROUP * patches.pieces[piece, 0]
        factors = load(work, at), load(work, at + 1), load(work, at + 2), load(work, at + 3), load(work, at + 4)
        for i in range(patches.pieces[piece, 1], patches.pieces[piece, 2]):
            x = load(work, sheet + points[i])
            for n in range(GROUP):
                x = add(x, times(broadcast(values, GROUP * i + n), factors[n]))
            store(work, sheet + points[i], x)


@_kernel
def multiply(plan: Plan, field: np.ndarray, patches: Patches, rows: np.ndarray, out: np.ndarray) -> None:
    """Take each row to the points, apply field[z, y, x] + patches, and write its transform back to `out`.

    Planes that a patch touches wait for its sums.
    """
    waiting = np.flatnonzero(np.diff(patches.planes))
    area = 4 * plan.points[0] * plan.points[1]
    sums = regions(plan)[2]
    lanes = LANES_BYTES // rows.itemsize
    sheets = sums + len(patches.strengths)
    work = workspace(plan, rows, len(patches.strengths) + area * (len(waiting) + 1))
    for first in range(0, len(rows), lanes):
        _unpack(plan, rows[first : first + lanes], work)
        along_z(plan, work, True)
        work[sums * lanes : sheets * lanes] = 0
        for z in range(2 * plan.points[2]):
            sheet = sheets + area * np.searchsorted(waiting, z)
            along_y(plan, work, z, True)
            along_x(plan, work, sheet, True)
            _overlaps(patches, z, work, sheet, sums)
            for i in range(area):
                store(work, sheet + i, times(load(work, sheet + i), broadcast(field, z * area + i)))
            if patches.planes[z] == patches.planes[z + 1]:
                along_x(plan, work, sheet, False)
                along_y(plan, work, z, False)
        for i in range(len(patches.strengths)):
            store(work, sums + i, times(load(work, sums + i), broadcast(patches.strengths, i)))
        for n in range(len(waiting) - 1, -1, -1):
            _expand(patches, waiting[n], work, sheets + area * n, sums)
            along_x(plan, work, sheets + area * n, False)
            along_y(plan, work, waiting[n], False)
        along_z(plan, work, False)
        _pack(plan, work, out[first : first + lanes])


@_kernel
def add_squares(plan: Plan, work: np.ndarray, squares: np.ndarray) -> None:
    """Take the half-transformed array to the points, and add the sum of their squares to squares[z, (y, x)]."""
    sheet = regions(plan)[2]
    for z in range(len(squares)):
        along_y(plan, work, z, True)
        along_x(plan, work, sheet, True)
        for i in range(squares.shape[1]):
            squares[z, i] += total(times(load(work, sheet + i), load(work, sheet + i)))


@_kernel
def sum_of_squares(plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Return the sum of the rows' squares at the points [z, y, x]."""
    area = 4 * plan.points[0] * plan.points[1]
    work = workspace(plan, rows, area)
    lanes = LANES_BYTES // rows.itemsize
    squares = np.zeros((2 * plan.points[2], area))
    for first in range(0, len(rows), lanes):
        _unpack(plan, rows[first : first + lanes], work)
        along_z(plan, work, True)
        add_squares(plan, work, squares)
    return squares


@_kernel
def to_box(plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Return the separable coefficients of each row."""
    work = workspace(plan, rows, 0)
    lanes = LANES_BYTES // rows.itemsize
    boxes = np.empty((len(rows), regions(plan)[0]), rows.dtype)
    whole = Plan(*plan[:5], np.empty((0, 0), plan.positions.dtype), plan.weights)
    for first in range(0, len(rows), lanes):
        _unpack(plan, rows[first : first + lanes], work)
        _pack(whole, work, boxes[first : first + lanes])
    return boxes

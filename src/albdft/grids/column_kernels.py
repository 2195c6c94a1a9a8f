"""Compiled loops over functions that are the columns of an array, with the C order of χχχ along its rows.

Neighbours in memory then belong to different functions, so they fill the SIMD lanes without being transposed.
"""

from typing import Any

import numba
import numpy as np

from albdft.grids.mirror_kernels import Plan, add_squares, along_x, along_y, backward, forward, regions, workspace
from albdft.parallel.lanes import (
    LANES_BYTES,
    accumulate,
    add,
    broadcast,
    load,
    load_from,
    store,
    store_to,
    times,
    total,
    zero,
)

Plans = tuple[Plan, ...]  # of the slope along each axis, and last of the value

_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


@_kernel
def _take(plan: Plan, columns: np.ndarray, first: int, work: np.ndarray) -> None:
    """Transform the columns from `first` on along z, line by line. Lanes beyond the last column become zero."""
    rows, count = columns.shape
    used = min(count - first, LANES_BYTES // columns.itemsize)
    half, _, _, z_step, _ = regions(plan)
    pairs = plan.functions[2]
    matrix = plan.forward[2]
    for line in range(rows // (2 * pairs)):
        for i in range(2 * pairs):
            store(work, i, load_from(columns, (2 * pairs * line + i) * count + first, used))
        forward(work, matrix, pairs, (0, 1, pairs), (half + line, z_step, plan.points[2]))


@_kernel
def _give(plan: Plan, work: np.ndarray, first: int, columns: np.ndarray) -> None:
    """Add the transpose of `_take` to the columns."""
    rows, count = columns.shape
    used = min(count - first, LANES_BYTES // columns.itemsize)
    half, _, _, z_step, _ = regions(plan)
    pairs = plan.functions[2]
    matrix = plan.backward[2]
    for line in range(rows // (2 * pairs)):
        backward(work, matrix, (0, 1, pairs), (half + line, z_step, plan.points[2]))
        for i in range(2 * pairs):
            at = (2 * pairs * line + i) * count + first
            store_to(columns, at, used, add(load_from(columns, at, used), load(work, i)))


@_kernel
def add_product(plan: Plan, field: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """Take each column to the points, multiply it by field[z, y, x], and add its transform back to `out`."""
    sheet = regions(plan)[2]
    area = 4 * plan.points[0] * plan.points[1]
    work = workspace(plan, columns, area)
    for first in range(0, columns.shape[1], LANES_BYTES // columns.itemsize):
        _take(plan, columns, first, work)
        for z in range(2 * plan.points[2]):
            along_y(plan, work, z, True)
            along_x(plan, work, sheet, True)
            for i in range(area):
                store(work, sheet + i, times(load(work, sheet + i), broadcast(field, z * area + i)))
            along_x(plan, work, sheet, False)
            along_y(plan, work, z, False)
        _give(plan, work, first, out)


@_kernel
def sum_of_squares(plan: Plan, columns: np.ndarray) -> np.ndarray:
    """Return the sum of the columns' squares at the points [z, y, x]."""
    area = 4 * plan.points[0] * plan.points[1]
    work = workspace(plan, columns, area)
    squares = np.zeros((2 * plan.points[2], area))
    for first in range(0, columns.shape[1], LANES_BYTES // columns.itemsize):
        _take(plan, columns, first, work)
        add_squares(plan, work, squares)
    return squares


@_kernel
def _to_halves(plans: Plans, columns: np.ndarray, first: int, work: np.ndarray, of_z: np.ndarray) -> None:
    """Transform along z, to the values in `work` and to the slopes in `of_z`."""
    _take(plans[3], columns, first, work)
    _take(plans[2], columns, first, of_z)


@_kernel
def _to_sheets(plans: Plans, work: np.ndarray, of_z: np.ndarray, z: int, sheet: int, area: int) -> None:
    """Take one z to the points. `work` gets the slopes along x and y in its first two sheets, and leaves x's plane."""
    along_y(plans[2], of_z, z, True)
    along_x(plans[2], of_z, sheet, True)
    for axis in (1, 0):
        along_y(plans[axis], work, z, True)
        along_x(plans[axis], work, sheet + axis * area, True)


@numba.njit(inline="always")
def _fluxes(slopes: Any, metric: np.ndarray, z: int, y: int, x: int) -> Any:
    octant = 9 * (4 * (z & 1) + 2 * (y & 1) + (x & 1))
    fluxes = zero(metric), zero(metric), zero(metric)
    for axis in range(3):
        fluxes = accumulate(fluxes, metric, octant + 3 * axis, slopes[axis])
    return fluxes


@numba.njit(inline="always")
def _copy(work: np.ndarray, source: int, target: int, count: int, adds: bool) -> None:
    for i in range(count):
        store(work, target + i, add(load(work, target + i), load(work, source + i)) if adds else load(work, source + i))


@_kernel
def add_slope_product(
    plans: Plans, metric: np.ndarray, local: np.ndarray, field: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Do as `add_product` with `local`, and with `field` on the three slopes, which the metric mixes at each point."""
    half, plane, sheet, z_step, _ = regions(plans[0])
    width, depth, height = 2 * plans[0].points[0], 2 * plans[0].points[1], 2 * plans[0].points[2]
    area = width * depth
    values, spare = sheet + 2 * area, sheet + 3 * area
    work, of_z = workspace(plans[0], columns, 3 * area + z_step + sheet - plane), workspace(plans[0], columns, area)
    for first in range(0, columns.shape[1], LANES_BYTES // columns.itemsize):
        _to_halves(plans, columns, first, work, of_z)
        for z in range(height):
            _to_sheets(plans, work, of_z, z, sheet, area)
            along_x(plans[3], work, values, True)
            for y in range(depth):
                for x in range(width):
                    i = y * width + x
                    at = sheet + i
                    fluxes = _fluxes((load(work, at), load(work, at + area), load(of_z, at)), metric, z, y, x)
                    factor = broadcast(field, z * area + i)
                    store(work, at, times(fluxes[0], factor))
                    store(work, at + area, times(fluxes[1], factor))
                    store(of_z, at, times(fluxes[2], factor))
                    store(work, values + i, times(load(work, values + i), broadcast(local, z * area + i)))
            along_x(plans[2], of_z, sheet, False)
            along_y(plans[2], of_z, z, False)
            along_x(plans[1], work, sheet + area, False)
            along_y(plans[1], work, z, False)
            _copy(work, half + z * z_step, spare, z_step - 1, False)
            along_x(plans[0], work, sheet, False)
            _copy(work, plane, spare + z_step, sheet - plane, False)
            along_x(plans[3], work, values, False)
            _copy(work, spare + z_step, plane, sheet - plane, True)
            along_y(plans[3], work, z, False)
            _copy(work, spare, half + z * z_step, z_step - 1, True)
        _give(plans[3], work, first, out)
        _give(plans[2], of_z, first, out)


@_kernel
def slope_squares(plans: Plans, metric: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the sum of the columns' squared gradients in the metric, at the points [z, y, x]."""
    sheet = regions(plans[0])[2]
    width, depth, height = 2 * plans[0].points[0], 2 * plans[0].points[1], 2 * plans[0].points[2]
    area = width * depth
    work, of_z = workspace(plans[0], columns, 2 * area), workspace(plans[0], columns, area)
    squares = np.zeros((height, depth, width))
    for first in range(0, columns.shape[1], LANES_BYTES // columns.itemsize):
        _to_halves(plans, columns, first, work, of_z)
        for z in range(height):
            _to_sheets(plans, work, of_z, z, sheet, area)
            for y in range(depth):
                for x in range(width):
                    at = sheet + y * width + x
                    s = load(work, at), load(work, at + area), load(of_z, at)
                    f = _fluxes(s, metric, z, y, x)
                    squares[z, y, x] += total(add(add(times(s[0], f[0]), times(s[1], f[1])), times(s[2], f[2])))
    return squares

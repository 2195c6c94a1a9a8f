"""Products of real matrices of which two dimensions are short, such as an element's functions times a rotation.

BLAS is as fast only where it has kernels for small matrices. Through NumPy it cannot add to a result either.
"""

import numba
import numpy as np

from albdft.parallel.lanes import LANES_BYTES, load_from, store
from albdft.parallel.tiles import REGISTER_BYTES, TILE_ROWS, WIDEST, tile

_DEEPEST = 160  # of the inner dimension at once, so that this part of the right operand stays in the first cache
_TALLEST = 8 * TILE_ROWS

_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


@_kernel
def multiply(
    a: np.ndarray, steps: tuple[int, int], b: np.ndarray, out: np.ndarray, shape: tuple[int, int, int, int], adds: bool
) -> None:
    """Write a @ b[i] to out[i], or add it. The arrays are flat, and `shape` is (batch, rows, depth, columns).

    `steps` are those of the rows and the columns of `a`.
    """
    batch, rows, depth, columns = shape
    lanes, in_register = LANES_BYTES // a.itemsize, REGISTER_BYTES // a.itemsize
    registers = -(-columns // in_register)
    width = in_register * -(-registers // max(-(-registers // WIDEST), 1))
    values = -(-columns // lanes)
    deepest = max(-(-depth // max(-(-depth // _DEEPEST), 1)), 1)
    packed = np.empty((deepest * values + 1) * lanes, a.dtype)
    packed = packed[np.int64(-np.int64(packed.ctypes.data) % LANES_BYTES) // a.itemsize :]
    for n in range(batch if columns else 0):
        for k in range(0, max(depth, 1), deepest):
            part = min(deepest, depth - k)
            for i in range(part):
                for j in range(values):
                    at = (n * depth + k + i) * columns + j * lanes
                    store(packed, i * values + j, load_from(b, at, min(columns - j * lanes, lanes)))
            for top in range(0, rows, _TALLEST):
                for j in range(0, columns, width):
                    for i in range(top, min(top + _TALLEST, rows), TILE_ROWS):
                        in_a = i * steps[0] + k * steps[1], steps[0], steps[1]
                        in_out = (n * rows + i) * columns + j, columns
                        extent = rows - i, part, min(columns - j, width)
                        tile(a, in_a, packed, (j, values * lanes), out, in_out, extent, adds or k > 0)


def thin(a: np.ndarray, b: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
    """Return a @ b in the lower of their precisions. `b` may be a stack. With `onto`, it is added to that array."""
    dtype = a.dtype if a.itemsize <= b.itemsize else b.dtype
    rows, depth = a.shape
    is_turned = a.flags.f_contiguous
    flat = np.ascontiguousarray(a.T if is_turned else a, dtype).ravel()
    out = np.empty((*b.shape[:-2], rows, b.shape[-1]), dtype) if onto is None else onto
    shape = len(b) if b.ndim == 3 else 1, rows, depth, b.shape[-1]
    assert b.shape[-2] == depth and out.dtype == dtype and out.size == shape[0] * rows * shape[3]
    assert out.flags.c_contiguous
    steps = (1, rows) if is_turned else (depth, 1)
    multiply(flat, steps, np.ascontiguousarray(b, dtype).ravel(), out.ravel(), shape, onto is not None)
    return out

"""Compiled products of Fourier coefficients with iG, for the planes from `first` to `end`.

G is `reciprocal` times the Miller indices a, b and c. Vectors are [field, axis, a, b, c].
"""

import numba
import numpy as np


@numba.njit(nogil=True, cache=True)
def gradient_modes(
    reciprocal: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    resolved: np.ndarray,
    first: int,
    end: int,
    out: np.ndarray,
    fields: np.ndarray,
) -> None:
    for n in range(len(fields)):
        for i in range(first, end):
            for j in range(len(b)):
                for axis in range(3):
                    start = a[i] * reciprocal[axis, 0] + b[j] * reciprocal[axis, 1]
                    for k in range(len(c)):
                        g = (start + c[k] * reciprocal[axis, 2]) * resolved[i, j, k]
                        out[n, axis, i, j, k] = complex(-g * fields[n, i, j, k].imag, g * fields[n, i, j, k].real)


@numba.njit(nogil=True, cache=True)
def divergence_modes(
    reciprocal: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    resolved: np.ndarray,
    first: int,
    end: int,
    vectors: np.ndarray,
    out: np.ndarray,
) -> None:
    for n in range(len(out)):
        for i in range(first, end):
            for j in range(len(b)):
                for k in range(len(c)):
                    total = 0j
                    for axis in range(3):
                        g = a[i] * reciprocal[axis, 0] + b[j] * reciprocal[axis, 1] + c[k] * reciprocal[axis, 2]
                        total += g * vectors[n, axis, i, j, k]
                    out[n, i, j, k] = 1j * total * resolved[i, j, k]

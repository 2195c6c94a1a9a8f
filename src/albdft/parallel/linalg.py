"""Dense symmetric algebra on sets of vectors, which are the rows of an array."""

import numba
import numpy as np
import scipy.linalg

from albdft.parallel.threads import blas_threads, parallel_map, product, shares, thread_count

_SMALLEST_THREADED_EIGENPROBLEM = 700


@numba.njit(nogil=True, cache=True)
def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(matrix)


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of a Hermitian matrix, from its lower triangle.

    NumPy's routine would not stay in single precision, and SciPy's would hold the GIL.
    """
    matrix = np.ascontiguousarray(matrix)
    if thread_count() == 1 or len(matrix) < _SMALLEST_THREADED_EIGENPROBLEM:
        return _eigh(matrix)
    with blas_threads(thread_count()):
        return _eigh(matrix)


def eigh_in_metric(matrix: np.ndarray, overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the solutions of A c = λ S c, for real symmetric A and S."""
    with blas_threads(thread_count()):
        values, vectors = scipy.linalg.eigh(matrix.T, overlap.T, driver="gvd", check_finite=False)
    return values, np.ascontiguousarray(vectors)


def solve_definite(overlap: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return S⁻¹ A, for real symmetric A and a positive definite S."""
    with blas_threads(thread_count()):
        factor = scipy.linalg.cho_factor(overlap.T, lower=True, check_finite=False)
        return scipy.linalg.cho_solve(factor, matrix.T, check_finite=False)


def gram(rows: np.ndarray) -> np.ndarray:
    """Return rows @ rows†, which for real ones costs half of a general product."""

    def partial_sum(part: slice) -> np.ndarray:
        return rows[:, part] @ rows[:, part].conj().T

    return np.sum(parallel_map(partial_sum, shares(rows.shape[1])), axis=0)


def symmetric_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left @ right†, known to be Hermitian, from three of its four quarters."""
    half = len(left) // 2
    right = right.conj()
    out = np.empty((len(left), len(left)), left.dtype)
    out[:, :half] = product(left, right[:half].T)
    out[half:, half:] = product(left[half:], right[half:].T)
    out[:half, half:] = out[half:, :half].conj().T
    return (out + out.conj().T) / 2


def whitening(overlap: np.ndarray, smallest: float) -> np.ndarray:
    """Return W with W S W† = 1 for the overlap S.

    It leaves out the directions in which S is below `smallest` times its largest eigenvalue.
    """
    values, vectors = eigh(overlap)
    kept = values > smallest * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).conj().T

"""The lowest eigenvectors of a local Hamiltonian, as orthonormal rows.

A cycle solves the correction equation (H - λ) t = -r for each vector, orthogonally to all the vectors, by a few steps
of preconditioned conjugate gradients, and then does one Rayleigh-Ritz step on the vectors and their corrections. For
each product with H this needs about half the dense algebra of LOBPCG.
"""

from math import ceil, log

import numba
import numpy as np

from albdft.basis.extended import LocalHamiltonian
from albdft.parallel.linalg import eigh, gram, symmetric_product, whitening
from albdft.parallel.threads import parallel_map, product, shares

_MOST_STEPS = 4
_LEAST_STEPS = 2
_GAIN_PER_STEP = 2.2  # a low estimate of the factor by which a step reduces the residual
_LEAST_GAP = 0.05  # Hartree; keeps the correction equation of the highest vectors definite
_MOST_ROWS_AT_ONCE = 160


def _apply(hamiltonian: LocalHamiltonian, rows: np.ndarray) -> np.ndarray:
    parts = parallel_map(lambda part: hamiltonian(rows[part]), shares(len(rows)))
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def dense_states(hamiltonian: LocalHamiltonian, count: int) -> np.ndarray:
    """By diagonalisation, for a small set of planewaves."""
    planewaves = hamiltonian.planewaves
    return np.ascontiguousarray(eigh(_apply(hamiltonian, np.eye(len(planewaves), dtype=planewaves.dtype)))[1].T[:count])


def orthonormalise(rows: np.ndarray) -> np.ndarray:
    """Löwdin's choice, which moves the rows least."""
    values, vectors = eigh(gram(rows))
    return product((vectors / np.sqrt(values)) @ vectors.T, rows)


class _Preconditioner:
    """K - K Xᵀ (X K Xᵀ)⁻¹ X K, whose range is orthogonal to the vectors X. K falls as the inverse kinetic energy."""

    def __init__(self, kinetic: np.ndarray, vectors: np.ndarray) -> None:
        x = kinetic / (1.5 * max(float(np.mean(np.vecdot(vectors * kinetic, vectors))), 0.1))
        polynomial = 27 + x * (18 + x * (12 + 8 * x))  # Teter, Payne and Allan, Phys. Rev. B 40, 12255
        self._diagonal = polynomial / (polynomial + 16 * x**4)
        root = np.sqrt(self._diagonal)
        self._scaled = vectors * root
        self._inverse = np.linalg.inv(gram(self._scaled))
        self._scaled *= root

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        out = -(rows @ self._scaled.T @ self._inverse) @ self._scaled
        _add_product(out, rows, self._diagonal)
        return out


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_product(out: np.ndarray, rows: np.ndarray, diagonal: np.ndarray) -> None:
    for j in range(len(out)):
        for i in range(len(diagonal)):
            out[j, i] += rows[j, i] * diagonal[i]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _new_direction(direction: np.ndarray, previous: np.ndarray, residual: np.ndarray, slopes: np.ndarray) -> None:
    """Make each preconditioned residual conjugate to the previous direction. `slopes` holds r·Kr."""
    for j in range(len(direction)):
        slope = np.dot(direction[j], residual[j])
        if slopes[j] > 0:
            ratio = slope / slopes[j]
            for i in range(direction.shape[1]):
                direction[j, i] += ratio * previous[j, i]
        slopes[j] = slope


@numba.njit(nogil=True, cache=True, fastmath=True)
def _descend(
    direction: np.ndarray, image: np.ndarray, shifts: np.ndarray, slopes: np.ndarray, state: tuple[np.ndarray, ...]
) -> None:
    """Go to the minimum along each direction, whose product with H is `image`."""
    correction, corrected_image, residual = state[0], state[1], state[2]
    for j in range(len(direction)):
        p, hp, shift = direction[j], image[j], shifts[j]
        length = np.dot(p, p)
        if length == 0:
            continue
        step = slopes.dtype.type(slopes[j] / max(np.dot(p, hp) - shift * length, _LEAST_GAP * length))
        for i in range(len(p)):
            correction[j, i] -= step * p[i]
            corrected_image[j, i] -= step * hp[i]
            residual[j, i] -= step * (hp[i] - shift * p[i])


def _corrections(
    hamiltonian: LocalHamiltonian, vectors: np.ndarray, values: np.ndarray, residuals: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The corrections t, and H t."""
    precondition = _Preconditioner(hamiltonian.planewaves.kinetic, vectors)
    corrections, images = np.zeros_like(residuals), np.zeros_like(residuals)
    shifts = np.minimum(values, values.max() - _LEAST_GAP)

    def solve(part: slice) -> None:
        previous = residual = residuals[part].copy()
        slopes = np.zeros(len(residual), residual.dtype)
        for _ in range(steps):
            direction = precondition(residual)
            _new_direction(direction, previous, residual, slopes)
            _descend(
                direction, hamiltonian(direction), shifts[part], slopes, (corrections[part], images[part], residual)
            )
            previous = direction

    parallel_map(solve, shares(len(residuals), _MOST_ROWS_AT_ONCE))
    return corrections, images


def _rayleigh_ritz(
    projected: np.ndarray, residuals: np.ndarray, corrections: np.ndarray, images: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest Ritz values, and their coefficients on the vectors and on the corrections."""
    count, overlap = len(projected), gram(corrections)
    scale = 1 / np.sqrt(np.maximum(overlap.diagonal(), 1e-30))
    white = whitening(overlap * np.outer(scale, scale), 1e3 * np.finfo(overlap.dtype).eps) * scale
    coupling = white @ product(corrections, residuals.T)  # t H x = t r, as t is orthogonal to every x
    matrix = np.block([[projected, coupling.T], [coupling, white @ symmetric_product(corrections, images) @ white.T]])
    values, ritz = eigh(matrix)
    return values[:count], ritz[:count, :count].T, ritz[count:, :count].T @ white


def refine(
    hamiltonian: LocalHamiltonian, vectors: np.ndarray, weights: np.ndarray, tolerance: float, most_cycles: int
) -> tuple[np.ndarray, float]:
    """Improve the vectors until their weighted root-mean-square residual, also returned, meets the tolerance."""
    images = _apply(hamiltonian, vectors)
    projected = symmetric_product(vectors, images)
    values, residuals = projected.diagonal(), images - product(projected, vectors)
    for cycle in range(most_cycles + 1):
        error = float(np.sqrt(np.average(np.vecdot(residuals, residuals), weights=weights)))
        if (cycle and error < tolerance) or cycle == most_cycles:
            break
        needed = max(ceil(log(max(error / tolerance, 1.0), _GAIN_PER_STEP)), _LEAST_STEPS)
        steps = ceil(needed / ceil(needed / _MOST_STEPS))
        corrections, corrected_images = _corrections(hamiltonian, vectors, values, residuals, steps)
        values, old, new = _rayleigh_ritz(projected, residuals, corrections, corrected_images)
        vectors = product(old, vectors) + product(new, corrections)
        images = product(old, images) + product(new, corrected_images)
        projected, residuals = np.diag(values), images - values[:, None] * vectors
    return vectors, error

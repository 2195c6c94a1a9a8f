"""The lowest eigenvectors of a symmetric operator, as orthonormal rows.

A cycle solves the correction equation (H - λ) t = -r for each vector, orthogonally to all the vectors, by a few steps
of preconditioned conjugate gradients, and then does one Rayleigh-Ritz step on the vectors and their corrections. For
each product with H this needs about half the dense algebra of LOBPCG.
"""

from collections.abc import Callable

import numba
import numpy as np

from albdft.parallel.linalg import eigh, gram, symmetric_product, whitening
from albdft.parallel.threads import parallel_map, product, shares

Operator = Callable[[np.ndarray], np.ndarray]  # acts on each row

_LEAST_STEPS = 2
_LEAST_GAP = 0.05  # Hartree; keeps the correction equation of the highest vectors definite
_MOST_ROWS_AT_ONCE = 192


def _apply(operator: Operator, rows: np.ndarray) -> np.ndarray:
    parts = parallel_map(lambda part: operator(rows[part]), shares(len(rows)))
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def dense_states(hamiltonian: Operator, size: int, dtype: type, count: int) -> np.ndarray:
    """By diagonalisation, for a small space."""
    return np.ascontiguousarray(eigh(_apply(hamiltonian, np.eye(size, dtype=dtype)))[1].T[:count])


def orthonormalise(rows: np.ndarray) -> np.ndarray:
    """Löwdin's choice, which moves the rows least."""
    values, vectors = eigh(gram(rows))
    return product((vectors / np.sqrt(values)) @ vectors.T, rows)


def _deflated(preconditioner: Operator, vectors: np.ndarray) -> Operator:
    """K - K Xᵀ (X K Xᵀ)⁻¹ X K, whose range is orthogonal to the vectors X."""
    smoothed = _apply(preconditioner, vectors)
    inverse = np.linalg.inv(symmetric_product(smoothed, vectors))

    def apply(rows: np.ndarray) -> np.ndarray:
        out = preconditioner(rows)
        out -= (rows @ smoothed.T @ inverse) @ smoothed
        return out

    return apply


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


class Subspace:
    """Orthonormal `vectors`, with their Rayleigh quotients as `values`, which ascend after the first `improve`."""

    def __init__(self, hamiltonian: Operator, preconditioner: Operator, vectors: np.ndarray) -> None:
        self._hamiltonian, self._preconditioner, self.vectors = hamiltonian, preconditioner, vectors
        self._images = _apply(hamiltonian, vectors)
        self._projected = symmetric_product(vectors, self._images)
        self.values = self._projected.diagonal()
        self._residuals = self._images - product(self._projected, vectors)

    def error(self, weights: np.ndarray) -> float:
        """The weighted root-mean-square residual."""
        return float(np.sqrt(np.average(np.vecdot(self._residuals, self._residuals), weights=weights)))

    def _corrections(self, weights: np.ndarray, tolerance: float, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The corrections t, and H t."""
        precondition, parts = _deflated(self._preconditioner, self.vectors), shares(len(weights), _MOST_ROWS_AT_ONCE)
        corrections, images = np.zeros((2, *self.vectors.shape), self.vectors.dtype)
        residuals, slopes = self._residuals.copy(), np.zeros_like(self.values)
        shifts = np.minimum(self.values, self.values.max() - _LEAST_GAP)

        def step(part_and_direction: tuple[slice, np.ndarray]) -> np.ndarray:
            part, previous = part_and_direction
            direction = precondition(residuals[part])
            _new_direction(direction, previous, residuals[part], slopes[part])
            state = corrections[part], images[part], residuals[part]
            _descend(direction, self._hamiltonian(direction), shifts[part], slopes[part], state)
            return direction

        directions = [residuals[part] for part in parts]  # never read, as the slopes are zero
        for taken in range(1, most_steps + 1):
            directions = parallel_map(step, zip(parts, directions, strict=True))
            if taken >= _LEAST_STEPS and np.average(np.vecdot(residuals, residuals), weights=weights) < tolerance**2:
                break
        return corrections, images

    def improve(self, weights: np.ndarray, tolerance: float, most_steps: int) -> None:
        """One cycle, with no more steps than should bring the `error` below the tolerance."""
        corrections, images = self._corrections(weights, tolerance, most_steps)
        self.values, old, new = _rayleigh_ritz(self._projected, self._residuals, corrections, images)
        self.vectors = product(old, self.vectors)
        self.vectors += product(new, corrections)
        self._images = product(old, self._images)
        self._images += product(new, images)
        self._projected, self._residuals = np.diag(self.values), self._images - self.values[:, None] * self.vectors

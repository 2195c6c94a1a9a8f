"""The lowest eigenvectors of a Hermitian operator, as orthonormal rows.

A cycle solves the correction equation (H - λ) t = -r for each vector, by a few steps of preconditioned conjugate
gradients, and then does one Rayleigh-Ritz step on the vectors and their corrections. The corrections are kept
orthogonal only to the leading columns of the vectors, which hold nearly all their weight. That makes the equation
definite, and leaves a step almost no dense algebra.
"""

from collections.abc import Callable

import numba
import numpy as np

from albdft.parallel.lanes import lane_count
from albdft.parallel.linalg import eigh, gram, symmetric_product, whitening
from albdft.parallel.threads import parallel_map, product, shares

Operator = Callable[[np.ndarray], np.ndarray]  # acts on each row

_LEAST_STEPS = 2
_AIM = 0.3  # √(r·Kr) over the tolerance on |r|, low enough to avoid a near miss, which costs a whole cycle
_LEAST_GAP = 0.05  # Hartree; keeps the correction equation of the highest vectors definite
_LEAST_WEIGHT = 0.03  # of the largest; vectors that count for nothing are still corrected this well
_MOST_ROWS_AT_ONCE = 64


def _batches(rows: np.ndarray) -> list[slice]:
    return shares(len(rows), _MOST_ROWS_AT_ONCE, lane_count(rows.real.dtype))


def apply(operator: Operator, rows: np.ndarray) -> np.ndarray:
    """Return the operator applied to each row, in batches on all threads."""
    out = np.empty_like(rows)
    parallel_map(lambda part: np.copyto(out[part], operator(rows[part])), _batches(rows))
    return out


def dense_states(hamiltonian: Operator, size: int, dtype: type, count: int) -> np.ndarray:
    """Return the lowest `count` eigenvectors as rows, by diagonalisation. It suits a small space."""
    _, vectors = eigh(apply(hamiltonian, np.eye(size, dtype=dtype)))
    return np.ascontiguousarray(vectors.conj().T[:count])


def orthonormalise(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows with the same span, by Löwdin's choice, which moves the rows least."""
    values, vectors = eigh(gram(rows))
    return product((vectors / np.sqrt(values)) @ vectors.conj().T, rows)


def kinetic_preconditioner(kinetic: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return a diagonal that is one up to the vectors' kinetic energy, and falls as its inverse beyond.

    It is that of Teter, Payne and Allan, Phys. Rev. B 40, 12255.
    """
    typical = max(float(np.mean(np.abs(vectors[::4]) ** 2 @ kinetic)), 0.1)
    x = kinetic / (1.5 * typical)
    polynomial = 27 + x * (18 + x * (12 + 8 * x))
    return polynomial / (polynomial + 16 * x**4)


def _as_real(rows: np.ndarray) -> np.ndarray:
    """Return a view in which the dot product of two rows is the real part of their inner product."""
    return rows.view(rows.real.dtype)


def _deflated(diagonal: np.ndarray, leading: np.ndarray) -> Operator:
    """Return the operator K - K X† (X K X†)⁻¹ X K, whose range is orthogonal to X.

    K is the `diagonal`. X has the `leading` columns, and zeros beyond.
    """
    columns = leading.shape[1]
    root = np.sqrt(diagonal[:columns])
    white = whitening(gram(leading * root), 0.0)
    smoothed = product(white, leading) * diagonal[:columns]
    adjoint = smoothed.conj().T

    def precondition(rows: np.ndarray) -> np.ndarray:
        out = rows * diagonal
        out[:, :columns] -= (rows[:, :columns] @ adjoint) @ smoothed
        return out

    return precondition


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
    correction = state[0]
    corrected_image = state[1]
    residual = state[2]
    for j in range(len(direction)):
        p = direction[j]
        hp = image[j]
        shift = shifts[j]
        length = np.dot(p, p)
        if length == 0:
            continue
        curvature = max(np.dot(p, hp) - shift * length, _LEAST_GAP * length)
        step = slopes.dtype.type(slopes[j] / curvature)
        for i in range(len(p)):
            correction[j, i] -= step * p[i]
            corrected_image[j, i] -= step * hp[i]
            residual[j, i] -= step * (hp[i] - shift * p[i])


class Subspace:
    """An approximation to the lowest eigenvectors, as the orthonormal rows of `vectors`, and their `values`.

    The preconditioner is diagonal, and the first `leading` columns are the heavy ones.
    """

    def __init__(self, hamiltonian: Operator, preconditioner: np.ndarray, leading: int, vectors: np.ndarray) -> None:
        self._hamiltonian = hamiltonian
        self._preconditioner = preconditioner
        self.vectors = vectors
        self._leading = leading if leading >= 4 * len(vectors) else vectors.shape[1]
        self._images = apply(hamiltonian, vectors)
        self._projected = symmetric_product(vectors, self._images)
        self._residuals = self._images - product(self._projected, vectors)
        self.values = self._projected.diagonal().real

    def _corrections(self, weights: np.ndarray, tolerance: float, most_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the corrections t, and H t."""
        precondition = _deflated(self._preconditioner, self.vectors[:, : self._leading])
        corrections, images = np.zeros((2, *self.vectors.shape), self.vectors.dtype)
        values = self.values
        shifts = np.minimum(values, values.max() - _LEAST_GAP)
        weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)

        def correct(part: slice) -> None:
            residuals = self._residuals[part].copy()
            previous = _as_real(residuals)  # not read while the slopes are zero
            slopes = np.zeros_like(values[part])
            for taken in range(most_steps):
                direction = precondition(residuals)
                _new_direction(_as_real(direction), previous, _as_real(residuals), slopes)
                if taken >= _LEAST_STEPS and np.mean(weights[part] * slopes) < (_AIM * tolerance) ** 2:
                    break
                state = _as_real(corrections[part]), _as_real(images[part]), _as_real(residuals)
                previous = _as_real(direction)
                _descend(previous, _as_real(self._hamiltonian(direction)), shifts[part], slopes, state)

        parallel_map(correct, _batches(corrections))
        return corrections, images

    def _rayleigh_ritz(self, corrections: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the lowest Ritz values, and their coefficients on the vectors X and on the corrections t."""
        count = len(self.vectors)
        projected = self._projected
        # The part of t outside the subspace is u = t - C X, and u H x = t r.
        inside = product(corrections[:, self._leading :], self.vectors[:, self._leading :].conj().T)
        coupling = product(corrections, self._residuals.conj().T)
        overlap = gram(corrections) - inside @ inside.conj().T
        mixed = (coupling + inside @ projected / 2) @ inside.conj().T
        outer = symmetric_product(corrections, images) - mixed - mixed.conj().T
        scale = 1 / np.sqrt(np.maximum(overlap.diagonal().real, 1e-30))
        white = whitening(overlap * np.outer(scale, scale), 1e3 * np.finfo(overlap.dtype).eps) * scale
        coupling = white @ coupling
        matrix = np.block([[projected, coupling.conj().T], [coupling, white @ outer @ white.conj().T]])
        ritz = eigh(matrix)[1][:, :count]
        # The eigenvalues are rounded in proportion to the highest, and Rayleigh's quotients only to themselves.
        precise = ritz.astype(np.result_type(ritz, float))
        quotients = np.vecdot(precise.T, product(matrix.astype(precise.dtype), precise).T).real
        values = (quotients / np.vecdot(precise.T, precise.T).real).astype(matrix.real.dtype)
        lowest = ritz.conj().T
        new = lowest[:, count:] @ white
        old = lowest[:, :count] - new @ inside
        return values, old, new

    def improve(self, weights: np.ndarray, tolerance: float, most_steps: int) -> float:
        """Do one cycle, and return the weighted root-mean-square residual. The weights are zero from some vector on.

        Once the residual is below the tolerance, only `vectors` and `values` are kept up to date.
        """
        corrections, images = self._corrections(weights, tolerance, most_steps)
        values, old, new = self._rayleigh_ritz(corrections, images)
        self.values = values
        self.vectors = product(old, self.vectors)
        self.vectors += product(new, corrections)

        def residuals(part: slice) -> np.ndarray:
            out = product(old[part], self._images)
            out += product(new[part], images)
            out -= values[part, None] * self.vectors[part]
            return out

        counted = np.count_nonzero(weights)
        lower = residuals(slice(counted))
        error = float(np.sqrt(np.average(np.vecdot(lower, lower).real, weights=weights[:counted])))
        if error >= tolerance:
            self._projected = np.diag(values).astype(self.vectors.dtype)
            self._residuals = np.vstack([lower, residuals(slice(counted, None))])
            self._images = self._residuals + values[:, None] * self.vectors
        return error

"""The local density approximation of Perdew and Zunger, Phys. Rev. B 23, 5048 (1981)."""

from math import log, pi, sqrt

import numba
import numpy as np

_SMALLEST_DENSITY = 1e-14


@numba.njit(inline="always")
def _correlation(rs: float) -> tuple[float, float]:
    """ε_c and dε_c/dr_s."""
    if rs < 1:
        a, b, c, d = 0.0311, -0.048, 0.0020, -0.0116
        return a * log(rs) + b + c * rs * log(rs) + d * rs, a / rs + c * (log(rs) + 1) + d
    gamma, beta1, beta2 = -0.1423, 1.0529, 0.3334
    denominator = 1 + beta1 * sqrt(rs) + beta2 * rs
    return gamma / denominator, -gamma * (beta1 / (2 * sqrt(rs)) + beta2) / denominator**2


@numba.njit(nogil=True, cache=True)
def lda(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Energy per volume and its derivative, for a flat array. Both are zero where the density is not positive."""
    energy, potential = np.zeros(len(density)), np.zeros(len(density))
    for i, rho in enumerate(density):
        if rho > _SMALLEST_DENSITY:
            rs = np.cbrt(3 / (4 * pi * rho))
            exchange = -0.75 * (1.5 / pi) ** (2 / 3) / rs
            correlation, slope = _correlation(rs)
            energy[i] = rho * (exchange + correlation)
            potential[i] = 4 / 3 * exchange + correlation - rs * slope / 3
    return energy, potential

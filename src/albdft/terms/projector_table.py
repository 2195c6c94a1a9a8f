"""An atom's projectors and their gradients at the points of a product grid."""

from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from scipy.interpolate import CubicSpline

from albdft.model.harmonics import monomials
from albdft.model.pseudopotential import Pseudopotential, RadialFunction

_SPACING = 0.004


class ProjectorTable(NamedTuple):
    radius: float
    bandwidth: float  # the wavevector beyond which the projectors have no weight
    size: int  # projectors of the atom
    splines: np.ndarray  # [interval, radial function, descending power]
    terms: np.ndarray  # for each monomial: projector, radial function, powers of x, y and z
    coefficients: np.ndarray


def _extent(x: np.ndarray, functions: np.ndarray, negligible: float) -> int:
    significant = np.abs(functions) > negligible * np.abs(functions).max(axis=1, keepdims=True)
    return min(int(np.flatnonzero(significant.any(axis=0))[-1]) + 1, len(x) - 1)


@cache
def projector_table(pseudo: Pseudopotential, negligible: float = 1e-7) -> ProjectorTable:
    """Cut where each projector has fallen to this share of its largest value."""
    r, g = np.arange(0, 20, _SPACING), np.arange(0, 80, 0.1)
    powers = np.array([[p.ell] for p in pseudo.projectors])
    radius = r[_extent(r, np.array([p.real(r) for p in pseudo.projectors]) * r**powers, negligible)]
    bandwidth = g[_extent(g, np.array([p.fourier(g) for p in pseudo.projectors]) * g**powers, negligible)]
    return tabulate(pseudo, [p.real for p in pseudo.projectors], radius, bandwidth)


def tabulate(pseudo: Pseudopotential, radial: list[RadialFunction], radius: float, bandwidth: float) -> ProjectorTable:
    """With these functions for the `real` of the projectors."""
    r = np.arange(0, radius + 4 * _SPACING, _SPACING)
    splines = np.ascontiguousarray(CubicSpline(r, np.array([f(r) for f in radial]).T).c.transpose(1, 2, 0))
    labels = [(n, p.ell, m) for n, p in enumerate(pseudo.projectors) for m in range(2 * p.ell + 1)]
    terms = [(c, (index, n, *xyz)) for index, (n, ell, m) in enumerate(labels) for c, xyz in monomials(ell, m)]
    coefficients, indices = zip(*terms, strict=True)
    return ProjectorTable(
        float(radius), float(bandwidth), len(labels), splines, np.array(indices), np.array(coefficients)
    )


@numba.njit(inline="always")
def _line(table: ProjectorTable, start: np.ndarray, steps: np.ndarray, powers: np.ndarray, radial: np.ndarray) -> None:
    """Along a line of points: powers[axis, n + 1] = x^n, and radial[:, function] = f(r) and f'(r)/r."""
    for k in range(len(steps)):
        x, y, z = start[0] + steps[k, 0], start[1] + steps[k, 1], start[2] + steps[k, 2]
        for axis, value in enumerate((x, y, z)):
            powers[axis, 2, k], powers[axis, 3, k], powers[axis, 4, k] = value, value**2, value**3
        r = np.sqrt(x * x + y * y + z * z) + 1e-10
        if r >= table.radius:
            radial[:, :, k] = 0
            continue
        interval = int(r / _SPACING)
        d, c = r - interval * _SPACING, table.splines[interval]
        for n in range(len(c)):
            radial[0, n, k] = ((c[n, 0] * d + c[n, 1]) * d + c[n, 2]) * d + c[n, 3]
            radial[1, n, k] = ((3 * c[n, 0] * d + 2 * c[n, 1]) * d + c[n, 2]) / r


@numba.njit(nogil=True, cache=True, fastmath=True)
def projector_values(table: ProjectorTable, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """[projector, i, j, k] at the displacements a[i] + b[j] + c[k] from the atom."""
    values = np.zeros((table.size, len(a), len(b), len(c)))
    powers, radial = np.ones((3, 5, len(c))), np.empty((2, table.splines.shape[1], len(c)))
    for i in range(len(a)):
        for j in range(len(b)):
            _line(table, a[i] + b[j], c, powers, radial)
            for t, coefficient in enumerate(table.coefficients):
                index, n, px, py, pz = table.terms[t]
                x, y, z, f = powers[0, px + 1], powers[1, py + 1], powers[2, pz + 1], radial[0, n]
                out = values[index, i, j]
                for k in range(len(c)):
                    out[k] += coefficient * f[k] * x[k] * y[k] * z[k]
    return values


@numba.njit(nogil=True, cache=True, fastmath=True)
def weighted_gradient(
    table: ProjectorTable, weights: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """Σ weights ∇b over the projectors, as [component, i, j, k] at the points of `projector_values`."""
    gradient = np.zeros((3, len(a), len(b), len(c)))
    powers, radial = np.ones((3, 5, len(c))), np.empty((2, table.splines.shape[1], len(c)))
    for i in range(len(a)):
        for j in range(len(b)):
            _line(table, a[i] + b[j], c, powers, radial)
            gx, gy, gz = gradient[0, i, j], gradient[1, i, j], gradient[2, i, j]
            for t, coefficient in enumerate(table.coefficients):
                index, n, px, py, pz = table.terms[t]
                for k in range(len(c)):
                    x, y, z = powers[0, px + 1, k], powers[1, py + 1, k], powers[2, pz + 1, k]
                    weight = coefficient * weights[index, i, j, k]
                    value, outward = weight * radial[0, n, k], weight * radial[1, n, k] * x * y * z
                    gx[k] += outward * powers[0, 2, k] + value * px * powers[0, px, k] * y * z
                    gy[k] += outward * powers[1, 2, k] + value * py * x * powers[1, py, k] * z
                    gz[k] += outward * powers[2, 2, k] + value * pz * x * y * powers[2, pz, k]
    return gradient

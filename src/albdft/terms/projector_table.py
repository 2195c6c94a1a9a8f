"""An atom's projectors at the points of a product grid."""

from functools import cache, partial
from typing import NamedTuple

import numba
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import betainc

from albdft.model.harmonics import monomials
from albdft.model.orbitals import AtomicShell
from albdft.model.pseudopotential import Pseudopotential, RadialFunction, RadialProjector

_SPACING = 0.004
_FADING = np.array([0.92, 1.14])  # times the radius of the cut
_OF_FADED = 5e-3  # the tolerance of a projector, over its size at the cut
_OF_ORBITALS = 0.04  # their tolerance, over the size of the waves that do not count


class ProjectorTable(NamedTuple):
    """An atom's projectors as splines of r times monomials, in the form that the kernels read."""

    radius: float
    bandwidth: float  # the wavevector beyond which the projectors have no weight
    size: int  # projectors of the atom
    splines: np.ndarray  # [interval, radial function, descending power]
    terms: np.ndarray  # for each monomial: projector, radial function, powers of x, y and z
    coefficients: np.ndarray
    tolerance: float  # the relative error that they may have

    def only(self, function: int) -> "ProjectorTable":
        """Return the table of one of the projectors."""
        is_own = self.terms[:, 0] == function
        terms = self.terms[is_own]
        splines = np.ascontiguousarray(self.splines[:, terms[:1, 1]])
        terms[:, :2] = 0
        return self._replace(size=1, splines=splines, terms=terms, coefficients=self.coefficients[is_own])


def _extent(x: np.ndarray, functions: np.ndarray, negligible: float) -> int:
    """Return the index of x from which on every function is below this share of its largest value."""
    significant = np.abs(functions) > negligible * np.abs(functions).max(axis=1, keepdims=True)
    last = int(np.flatnonzero(significant.any(axis=0))[-1])
    return min(last + 1, len(x) - 1)


@cache
def projector_table(pseudo: Pseudopotential, negligible: float = 1e-7) -> ProjectorTable:
    """Return the table of an atom's projectors, cut where each has fallen to this share of its largest value."""
    r = np.arange(0, 20, _SPACING)
    g = np.arange(0, 80, 0.1)
    powers = np.array([[p.ell] for p in pseudo.projectors])
    in_real_space = np.array([p.real(r) for p in pseudo.projectors]) * r**powers
    in_fourier_space = np.array([p.fourier(g) for p in pseudo.projectors]) * g**powers
    radius = r[_extent(r, in_real_space, negligible)]
    bandwidth = g[_extent(g, in_fourier_space, negligible)]
    return tabulate(pseudo, [p.real for p in pseudo.projectors], radius, bandwidth, negligible)


@cache
def faded_table(pseudo: Pseudopotential, negligible: float) -> ProjectorTable:
    """Return the same with a smooth end in place of the cut, which no short sum of products could follow."""
    cut = projector_table(pseudo, negligible)
    start, end = _FADING * cut.radius

    def faded(projector: RadialProjector, r: np.ndarray) -> np.ndarray:
        return projector.real(r) * betainc(4, 4, np.clip((end - r) / (end - start), 0, 1))

    radial: list[RadialFunction] = [partial(faded, projector) for projector in pseudo.projectors]
    return tabulate(pseudo, radial, end, cut.bandwidth, _OF_FADED * negligible)


@cache
def orbital_table(shells: tuple[AtomicShell, ...], negligible: float) -> ProjectorTable:
    """Return the table of some of an atom's orbitals. Waves below this share of the largest do not count."""
    g = np.arange(0, 80, 0.1)
    in_fourier_space = np.array([shell.function.fourier(g) * g**shell.ell for shell in shells])
    bandwidth = g[_extent(g, in_fourier_space, negligible)]
    radius = max(shell.radius for shell in shells)
    return tabulate_shells(
        [(shell.ell, shell.function.real) for shell in shells], radius, bandwidth, _OF_ORBITALS * negligible
    )


def tabulate(
    pseudo: Pseudopotential, radial: list[RadialFunction], radius: float, bandwidth: float, tolerance: float
) -> ProjectorTable:
    """Return the table of an atom's projectors, with these functions in place of their `real`."""
    shells = [(projector.ell, function) for projector, function in zip(pseudo.projectors, radial, strict=True)]
    return tabulate_shells(shells, radius, bandwidth, tolerance)


def tabulate_shells(
    shells: list[tuple[int, RadialFunction]], radius: float, bandwidth: float, tolerance: float
) -> ProjectorTable:
    """Return the table of the functions f(r) r^l Y_lm, for each l and f."""
    r = np.arange(0, radius + 4 * _SPACING, _SPACING)
    values = np.array([function(r) for _, function in shells])
    splines = np.ascontiguousarray(CubicSpline(r, values.T).c.transpose(1, 2, 0))
    size = 0
    terms = []
    coefficients = []
    for shell, (ell, _) in enumerate(shells):
        for m in range(2 * ell + 1):
            for coefficient, powers in monomials(ell, m):
                terms.append((size, shell, *powers))
                coefficients.append(coefficient)
            size += 1
    return ProjectorTable(
        float(radius), float(bandwidth), size, splines, np.array(terms), np.array(coefficients), float(tolerance)
    )


class _Plane(NamedTuple):
    """The points of one plane of a product grid that lie within the projectors' radius, packed for vector loops."""

    places: np.ndarray  # among all the plane's points
    powers: np.ndarray  # [axis, n + 1, point] = xⁿ
    radial: np.ndarray  # [function, point]


@numba.njit(inline="always")
def _empty_plane(table: ProjectorTable, points: int) -> _Plane:
    return _Plane(np.empty(points, np.uint32), np.ones((3, 5, points)), np.empty((table.splines.shape[1], points)))


@numba.njit(inline="always")
def _fill(plane: _Plane, table: ProjectorTable, start: np.ndarray, b: np.ndarray, c: np.ndarray) -> int:
    """Fill the plane with those points start + b[j] + c[k] that lie within the radius, and return their count."""
    places, powers, radial = plane
    splines = table.splines
    count = 0
    for j in range(len(b)):
        for k in range(len(c)):
            x = start[0] + b[j, 0] + c[k, 0]
            y = start[1] + b[j, 1] + c[k, 1]
            z = start[2] + b[j, 2] + c[k, 2]
            r = np.sqrt(x * x + y * y + z * z) + 1e-10
            if r >= table.radius:
                continue
            places[count] = j * len(c) + k
            powers[0, 2, count], powers[1, 2, count], powers[2, 2, count] = x, y, z
            at = int(r / _SPACING)
            d = r - at * _SPACING
            for n in range(splines.shape[1]):
                cubic, square, linear = splines[at, n, 0], splines[at, n, 1], splines[at, n, 2]
                radial[n, count] = ((cubic * d + square) * d + linear) * d + splines[at, n, 3]
            count += 1
    for axis in range(3):
        first, second, third = powers[axis, 2], powers[axis, 3], powers[axis, 4]
        for point in range(count):
            second[point] = first[point] ** 2
            third[point] = first[point] ** 3
    return count


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def projector_values(table: ProjectorTable, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the projectors as [projector, i, j, k], at the displacements a[i] + b[j] + c[k] from the atom."""
    area = len(b) * len(c)
    values = np.zeros((table.size, len(a), area))
    plane = _empty_plane(table, area)
    term = np.empty(area)
    for i in range(len(a)):
        count = _fill(plane, table, a[i], b, c)
        for t, coefficient in enumerate(table.coefficients):
            index, n, px, py, pz = table.terms[t]
            x, y, z = plane.powers[0, px + 1], plane.powers[1, py + 1], plane.powers[2, pz + 1]
            f = plane.radial[n]
            out = values[index, i]
            for point in range(count):
                term[point] = coefficient * f[point] * x[point] * y[point] * z[point]
            for point in range(count):
                out[plane.places[point]] += term[point]
    return values.reshape(table.size, len(a), len(b), len(c))

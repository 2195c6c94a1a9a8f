"""An axis with faces whose χ are made for the element itself: polynomials in y = sin(β(2t - 1)).

At β = 0 they are Legendre's, which spend π functions on a wavelength and crowd at the ends. At β = π/2 they are
cosines, which spend two, but have no slope at the ends. Just below π/2 they resolve the element almost evenly, and a
thin layer at each end more finely. The map is that of Kosloff and Tal-Ezer, J. Comput. Phys. 104, 457. Being
polynomials, they have a Gauss rule, whose nodes are almost even too.
"""

from functools import cache
from math import acos, pi, sin, tanh

import numba
import numpy as np
from scipy.linalg import eigh_tridiagonal

from albdft.grids.axis import Axis, gauss_rule

_ENDS = np.array([0.0, 1.0])


def _angle(size: int, rim: float) -> float:
    """Return β, such that the functions fit the slope of a smooth wave at the ends to about exp(-rim)."""
    return acos(tanh(rim / size))


def resolved_phase(size: int, rim: float) -> float:
    """Return the largest wavevector × length that the functions resolve at the centre, where they are coarsest."""
    angle = _angle(size, rim)
    return 2 * size * angle / sin(angle)


@numba.njit(nogil=True, cache=True)
def _recurrence(y: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """Return the polynomials as [degree, y]."""
    values = np.ones((count, len(y)))
    for n in range(1, count):
        for i in range(len(y)):
            values[n, i] = (y[i] * values[n - 1, i] - steps[n - 1] * values[n - 2, i]) / steps[n]  # steps[0] is zero
    return values


class MappedPolynomials:
    """The first `count` polynomials in y that are orthonormal on 0 < t < 1."""

    def __init__(self, count: int, angle: float) -> None:
        self._angle = angle
        self.rule = gauss_rule(round(pi / 2 * count) + 30)  # exact for their products
        t, weights = self.rule
        y = self._mapped(t)
        self._steps = np.zeros(count)  # y p[n] = step[n + 1] p[n + 1] + step[n] p[n - 1]
        previous = np.zeros_like(y)
        current = np.ones_like(y)
        for n in range(1, count):
            following = y * current - self._steps[n - 1] * previous
            self._steps[n] = np.sqrt(weights @ following**2)
            previous = current
            current = following / self._steps[n]

    def _mapped(self, t: np.ndarray) -> np.ndarray:
        return np.sin(self._angle * (2 * t - 1))

    def values(self, t: np.ndarray, count: int) -> np.ndarray:
        """Return the first `count` polynomials as [t, degree]."""
        return _recurrence(self._mapped(t), self._steps, count).T

    def slopes(self, t: np.ndarray, count: int) -> np.ndarray:
        """Return the derivatives by t of the first `count` polynomials, as [t, degree]."""
        y = self._mapped(t)
        steps = self._steps
        values = self.values(t, count).T
        by_y = np.zeros((count + 1, len(t)))
        for n in range(1, count):
            by_y[n] = (values[n - 1] + y * by_y[n - 1] - steps[n - 1] * by_y[n - 2]) / steps[n]
        return (by_y[:-1] * 2 * self._angle * np.cos(self._angle * (2 * t - 1))).T

    def gauss_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes in t and the weights of their Gauss rule, by Golub and Welsch's method."""
        y, vectors = eigh_tridiagonal(np.zeros(len(self._steps)), self._steps[1:])
        return (np.arcsin(y) / self._angle + 1) / 2, vectors[0] ** 2


@cache
def least_stable_penalty(size: int, rim: float) -> float:
    """Return the α from which on every function on the axis has a positive kinetic energy, times the height."""
    polynomials = MappedPolynomials(size, _angle(size, rim))
    t, weights = polynomials.rule
    slopes = polynomials.slopes(t, size)[:, 1:]
    at_ends = polynomials.slopes(_ENDS, size)[:, 1:]
    stiffness = (slopes.T * weights) @ slopes
    bounds = at_ends @ np.linalg.solve(stiffness, at_ends.T)
    return float(np.linalg.eigvalsh(bounds)[-1]) / 4


class MappedAxis(Axis):
    """An axis whose χ diagonalise the kinetic operator with the element's own share of its two faces.

    The eigenvalues are its `energies`. `penalty` is α times the element's height. Both counts are even.
    """

    def __init__(self, size: int, node_count: int, rim: float, penalty: float) -> None:
        self.size = size
        self._rim, self._penalty = rim, penalty
        polynomials = MappedPolynomials(node_count, _angle(size, rim))
        self._polynomials = polynomials
        self.nodes, self.weights = polynomials.gauss_rule()
        t, weights = polynomials.rule
        slopes = polynomials.slopes(t, size)
        end_values = polynomials.values(_ENDS, size)
        end_slopes = polynomials.slopes(_ENDS, size)
        flux = (end_values.T * [-1, 1]) @ end_slopes
        volume_term = (slopes.T * weights) @ slopes / 2
        penalty_term = penalty * end_values.T @ end_values
        kinetic = volume_term + penalty_term - (flux + flux.T) / 4
        self.energies = np.zeros(size)
        self._expansion = np.zeros((size, size))
        for parity in (slice(0, None, 2), slice(1, None, 2)):
            self.energies[parity], self._expansion[parity, parity] = np.linalg.eigh(kinetic[parity, parity])
        self._expansion *= np.sign(end_slopes[1] @ self._expansion)  # whatever LAPACK chose
        slopes = slopes @ self._expansion
        self.stiffness = (slopes.T * weights) @ slopes
        self.derivative = (self.values(t).T * weights) @ slopes
        self.at_nodes = np.sqrt(self.weights)[:, None] * self.values(self.nodes)

    def values(self, t: np.ndarray) -> np.ndarray:
        return self._polynomials.values(t, self.size) @ self._expansion

    def slopes(self, t: np.ndarray) -> np.ndarray:
        return self._polynomials.slopes(t, self.size) @ self._expansion

    def projected_waves(self, frequencies: np.ndarray) -> np.ndarray:
        count = len(self.nodes)
        t, weights = gauss_rule(count + round(np.abs(frequencies).max() / 4) + 30)
        series = (self._polynomials.values(t, count).T * weights) @ np.exp(1j * np.outer(t, frequencies))
        return self._polynomials.values(self.nodes, count) @ series

    def with_fewest_nodes(self) -> Axis:
        return MappedAxis(self.size, self.size + 2, self._rim, self._penalty)

    def smooth_functions(self) -> np.ndarray:
        return self._expansion.T

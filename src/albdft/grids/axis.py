"""One-dimensional bases and quadrature rules along the axes of an element.

The planewaves of the extended element are sums of products of cosines and sines about the element's centre. Restricted
to the element, those of one axis span a smaller space with an orthonormal basis χ(t). A basis function is stored as its
coefficients on products χ χ χ, so its overlap, kinetic and face integrals are exact. Functions are alternately even and
odd; where an odd one is missing, as for sin 0, a zero function stands in.
"""

from abc import ABC, abstractmethod
from functools import cache
from math import ceil, pi

import numpy as np
from scipy.special import eval_legendre, roots_legendre, spherical_jn


def waves(x: np.ndarray, frequencies: np.ndarray, slopes: bool = False) -> np.ndarray:
    """Return 1, 0, √2 cos ωx, √2 sin ωx, ... or their derivatives, as [x, function].

    The first frequency is zero.
    """
    phases = np.exp(1j * np.outer(x, frequencies)) * np.where(frequencies > 0, 2**0.5, 1)
    if slopes:
        phases = phases * (1j * frequencies)
    return phases.view(float)  # the real and imaginary parts alternate


def uniform_points(count: int) -> np.ndarray:
    """Return evenly spaced points over a period of length one, symmetric about zero."""
    return (np.arange(count) + 0.5) / count - 0.5


def point_count(highest_mode: int, oversampling: float) -> int:
    """Return the even number of uniform points that samples this mode, `oversampling` times as finely as it must."""
    return 2 * ceil(oversampling * highest_mode + 0.5)


@cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


class Axis(ABC):
    """The functions χ along one axis of an element, and a quadrature rule for them.

    Attributes that are matrices have χ as their last index.
    """

    size: int
    nodes: np.ndarray
    weights: np.ndarray
    at_nodes: np.ndarray  # √w χ, whose columns are orthonormal so that quadrature conserves charge
    stiffness: np.ndarray  # ∫ χ_a' χ_b', or its diagonal if that is all of it
    derivative: np.ndarray  # ∫ χ_a χ_b'
    energies: np.ndarray  # of the kinetic operator that χ diagonalise

    @abstractmethod
    def values(self, t: np.ndarray) -> np.ndarray:
        """Return χ(t) as [t, χ]."""

    @abstractmethod
    def slopes(self, t: np.ndarray) -> np.ndarray:
        """Return dχ/dt as [t, χ]."""

    @abstractmethod
    def projected_waves(self, frequencies: np.ndarray) -> np.ndarray:
        """Return exp(iωt) projected in L² on the functions that the nodes interpolate, as [node, ω]."""

    @property
    def slopes_at_nodes(self) -> np.ndarray:
        """√w dχ/dt."""
        return np.sqrt(self.weights)[:, None] * self.slopes(self.nodes)

    def with_fewest_nodes(self) -> "Axis":
        """Return the same χ with two nodes more than there are of them, where there is such a rule."""
        return self

    def smooth_functions(self) -> np.ndarray:
        """Return orthonormal combinations of χ, as columns, that suit a smooth function with any face values."""
        return np.eye(self.size)


class WaveAxis(Axis):
    """An axis whose χ are combinations of waves. `restriction` maps those waves to them."""

    def __init__(self, frequencies: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> None:
        self.frequencies = frequencies
        self.nodes = nodes
        self.weights = weights
        t, w = gauss_rule(ceil(0.6 * frequencies[-1]) + 24)
        self._expansion = self._orthonormal_expansion(t, w)
        self.size = self._expansion.shape[1]
        values = self.values(t)
        slopes = self.slopes(t)
        self.restriction = (values.T * w) @ waves(t - 0.5, frequencies)
        self.stiffness = w @ slopes**2
        self.energies = self.stiffness / 2
        self.derivative = (values.T * w) @ slopes
        left, norms, right = np.linalg.svd(np.sqrt(weights)[:, None] * self.values(nodes), full_matrices=False)
        self.at_nodes = (left * (norms > 1e-8)) @ right

    def values(self, t: np.ndarray) -> np.ndarray:
        return waves(t - 0.5, self.frequencies) @ self._expansion

    def slopes(self, t: np.ndarray) -> np.ndarray:
        return waves(t - 0.5, self.frequencies, slopes=True) @ self._expansion

    @abstractmethod
    def _orthonormal_expansion(self, t: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return the coefficients of χ on the waves, given a rule that is exact for their products."""


class PeriodicAxis(WaveAxis):
    """An axis without faces: χ are the waves themselves, and the nodes are uniform."""

    def __init__(self, highest_mode: int, oversampling: float) -> None:
        count = point_count(highest_mode, oversampling)
        frequencies = 2 * pi * np.arange(highest_mode + 1)
        nodes = uniform_points(count) + 0.5
        super().__init__(frequencies, nodes, np.full(count, 1 / count))

    def _orthonormal_expansion(self, t: np.ndarray, w: np.ndarray) -> np.ndarray:
        return np.eye(2 * len(self.frequencies))

    def with_fewest_nodes(self) -> Axis:
        return PeriodicAxis(len(self.frequencies) - 1, 1 + 1 / len(self.frequencies))

    def projected_waves(self, frequencies: np.ndarray) -> np.ndarray:
        is_resolved = np.abs(frequencies) < pi * (len(self.nodes) - 0.5)
        return np.exp(1j * np.outer(self.nodes, frequencies)) * is_resolved


class SplitAxis(WaveAxis):
    """An axis with faces, and Gauss nodes. Combinations of waves with a norm below `tolerance` on it are dropped."""

    def __init__(self, highest_mode: int, margin: float, oversampling: float, tolerance: float) -> None:
        self._tolerance = tolerance
        frequencies = 2 * pi * np.arange(highest_mode + 1) / (1 + 2 * margin)
        count = 2 * ceil(max(oversampling * frequencies[-1] / 4, frequencies[-1] / 4 + 4))
        super().__init__(frequencies, *gauss_rule(count))

    def _orthonormal_expansion(self, t: np.ndarray, w: np.ndarray) -> np.ndarray:
        values = np.sqrt(w)[:, None] * waves(t - 0.5, self.frequencies)
        slopes = np.sqrt(w)[:, None] * waves(t - 0.5, self.frequencies, slopes=True)
        independent = np.count_nonzero(np.linalg.svdvals(values) > self._tolerance)
        pairs = min(ceil(independent / 2), len(self.nodes) // 2)
        expansion = np.zeros((values.shape[1], 2 * pairs))
        for parity in (slice(0, None, 2), slice(1, None, 2)):
            _, norms, right = np.linalg.svd(values[:, parity], full_matrices=False)
            kept = np.flatnonzero(norms > 1e-9)[:pairs]
            orthonormal = right[kept].T / norms[kept]
            rotation = np.linalg.svd(slopes[:, parity] @ orthonormal).Vh.T  # makes the stiffness diagonal
            part = orthonormal @ rotation
            at_edge = waves(np.array([0.5]), self.frequencies)[0, parity] @ part
            expansion[parity, parity][:, : len(kept)] = part * np.where(at_edge < 0, -1, 1)  # whatever LAPACK chose
        return expansion

    def projected_waves(self, frequencies: np.ndarray) -> np.ndarray:
        # exp(iκx) = Σ (2l + 1) i^l j_l(κ) P_l(x), cut at the degree of the rule
        ell = np.arange(len(self.nodes))[:, None]
        series = (2 * ell + 1) * (1j * np.sign(frequencies)) ** ell * spherical_jn(ell, np.abs(frequencies) / 2)
        return eval_legendre(ell, 2 * self.nodes - 1).T @ series * np.exp(0.5j * frequencies)

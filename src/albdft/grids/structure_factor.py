"""Sums over atoms of exp(-iG·R) at a constant cost per atom.

Each atom is spread over a few points of a finer grid, and the transform of the spreading kernel is divided out. The
kernel is the "exponential of a semicircle" of Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, C479 (2019);
with these constants the relative error is about 1e-9.
"""

from math import ceil, pi, prod
from typing import Any

import numba
import numpy as np
import scipy.fft
from scipy.special import roots_legendre

from albdft.grids.uniform import UniformGrid, fft_workers, whole_modes
from albdft.parallel.slabs import regrouped, slabs

_WIDTH = 14
_OVERSAMPLING = 1.4
_SHARPNESS = 0.97 * pi * _WIDTH * (1 - 0.5 / _OVERSAMPLING)


def _kernel(offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the kernel's value and slope, at an offset in grid points."""
    z = 2 * offset / _WIDTH
    root = np.sqrt(np.maximum(1 - z**2, 1e-4))
    value = np.exp(_SHARPNESS * (root - 1))
    return value, -value * _SHARPNESS * z / root * 2 / _WIDTH


def _kernel_transform(frequencies: np.ndarray) -> np.ndarray:
    """Return the kernel's Fourier transform, at frequencies in cycles per grid point."""
    nodes, weights = roots_legendre(4 * _WIDTH)
    nodes = nodes * _WIDTH / 2
    weights = weights * _WIDTH / 2
    return np.cos(2 * pi * np.outer(frequencies, nodes)) @ (weights * _kernel(nodes)[0])


@numba.njit(nogil=True, cache=True)
def _spread(points: np.ndarray, values: np.ndarray, field: np.ndarray) -> None:
    """Add each atom's kernel to the field. `points` and `values` are [atom, axis, point]."""
    for p, v in zip(points, values):  # noqa: B905
        for i in range(_WIDTH):
            for j in range(_WIDTH):
                for k in range(_WIDTH):
                    field[p[0, i], p[1, j], p[2, k]] += v[0, i] * v[1, j] * v[2, k]


@numba.njit(nogil=True, cache=True)
def _gather_gradient(points: np.ndarray, values: np.ndarray, slopes: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Return the gradient of Σ kernel × field by each atom's position, in grid points."""
    gradient = np.zeros((len(points), 3))
    for atom in range(len(points)):
        p = points[atom]
        v = values[atom]
        s = slopes[atom]
        for i in range(_WIDTH):
            for j in range(_WIDTH):
                for k in range(_WIDTH):
                    here = field[p[0, i], p[1, j], p[2, k]]
                    gradient[atom, 0] += here * s[0, i] * v[1, j] * v[2, k]
                    gradient[atom, 1] += here * v[0, i] * s[1, j] * v[2, k]
                    gradient[atom, 2] += here * v[0, i] * v[1, j] * s[2, k]
    return gradient


def _padded(coefficients: np.ndarray, axis: int, points: int) -> np.ndarray:
    """Return the coefficients with zeros for the further modes of this many points along an axis."""
    padded = np.zeros((*coefficients.shape[:axis], points, *coefficients.shape[axis + 1 :]), complex)
    np.moveaxis(padded, axis, 0)[whole_modes(coefficients.shape[axis])] = np.moveaxis(coefficients, axis, 0)
    return padded


class StructureFactor:
    """The sum S(G) = Σ weight exp(-iG·R) over some atoms, as `values`.

    The finer grid is shared among the ranks as the uniform one is. Its axes are transformed one at a time, so that no
    line of unwanted modes is.
    """

    def __init__(self, grid: UniformGrid, fractional: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        self._grid = grid
        self._shape = tuple(scipy.fft.next_fast_len(ceil(_OVERSAMPLING * n), real=True) for n in grid.shape)
        self._options: dict[str, Any] = {"workers": fft_workers(prod(self._shape)), "overwrite_x": True}
        planes = slabs(self._shape[0], grid.ranks)[grid.ranks.rank]
        centres = (fractional * self._shape)[..., None]
        points = np.ceil(centres - _WIDTH / 2).astype(int) + np.arange(_WIDTH)
        values, slopes = _kernel(centres - points)
        points %= np.array(self._shape)[:, None]
        is_inside = (planes.start <= points[:, 0]) & (points[:, 0] < planes.stop)
        points[:, 0] = (points[:, 0] - planes.start) * is_inside
        values[:, 0] *= weights * is_inside
        slopes[:, 0] *= weights * is_inside
        self._is_near = is_inside.any(axis=1)  # to this rank's slab
        self._points, self._weights, self._slopes = (part[self._is_near] for part in (points, values, slopes))
        field = np.zeros((planes.stop - planes.start, *self._shape[1:]))
        _spread(self._points, self._weights, field)
        self.values = self._deconvolve(self._from_fine_grid(field))

    def _deconvolve(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the coefficients with the kernel's transform divided out."""
        a, b, c = (1 / _kernel_transform(m / n) for m, n in zip(self._grid.modes, self._shape, strict=True))
        return coefficients * (np.outer(a, b)[..., None] * c * self._grid.resolved)

    def _from_fine_grid(self, field: np.ndarray) -> np.ndarray:
        """Return the transform of a field on the finer grid, at the modes of the uniform one."""
        grid = self._grid
        partial = scipy.fft.rfft(field, **self._options)[..., : len(grid.modes[2])]
        partial = scipy.fft.fft(partial, axis=1, **self._options).take(whole_modes(grid.shape[1]), axis=1)
        partial = regrouped(partial, grid.ranks, joined=0, split=1)
        return scipy.fft.fft(partial, axis=0, **self._options)[grid.modes[0]]

    def _on_fine_grid(self, field: np.ndarray) -> np.ndarray:
        """Return the values from which the kernel gathers a field."""
        options = self._options | {"norm": "forward"}
        partial = scipy.fft.ifft(_padded(self._deconvolve(field), 0, self._shape[0]), axis=0, **options)
        partial = regrouped(partial, self._grid.ranks, joined=1, split=0)
        partial = scipy.fft.ifft(_padded(partial, 1, self._shape[1]), axis=1, **options)
        return scipy.fft.irfft(partial, self._shape[2], **options)

    def _of_all_atoms(self, of_near: np.ndarray) -> np.ndarray:
        """Return the sum over the slabs of a quantity that each has for the atoms near it."""
        found = np.zeros((len(self._is_near), *of_near.shape[1:]))
        found[self._is_near] = of_near
        return self._grid.ranks.sum(found)

    def shares(self, field: np.ndarray) -> np.ndarray:
        """Return each atom's term of grid.inner(S, field)."""
        fine = self._on_fine_grid(field)
        gathered = [fine[np.ix_(*at)] @ c @ b @ a for at, (a, b, c) in zip(self._points, self._weights, strict=True)]
        return self._grid.volume * self._of_all_atoms(np.array(gathered))

    def forces(self, field: np.ndarray) -> np.ndarray:
        """Return minus the gradient, with respect to each position, of grid.inner(S, field)."""
        fine = self._on_fine_grid(field)
        gradient = self._of_all_atoms(_gather_gradient(self._points, self._weights, self._slopes, fine)) * self._shape
        return -self._grid.volume * gradient @ np.linalg.inv(self._grid.cell).T

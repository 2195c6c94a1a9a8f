"""The Coulomb potential of a charge that has no images along some axes: a molecule, a wire or a slab.

It splits 1/r into erfc(r/2σ)/r, which does not reach across the vacuum and so may stay periodic, and a smooth rest.
For that rest the charge is cut out of the cell and put into a larger one, on a coarse grid. There the interaction is
truncated at a distance that spans the charge and misses its images (Rozzi et al., Phys. Rev. B 73, 205119).
"""

from itertools import combinations_with_replacement, product
from math import ceil, log, pi

import numpy as np
import scipy.fft
from scipy.special import exprel, j0, j1, k0, k1

from albdft.grids.separable import along_axes
from albdft.grids.uniform import UniformGrid
from albdft.model.structure import Structure, heights
from albdft.model.vacuum import RAMP, Vacuum, across

_SIGMA = 1.0  # Bohr
_SMOOTH_WAVEVECTOR = 3.8 / _SIGMA  # exp(-σ²G²) is 5e-7 there
_MARGIN = RAMP + 3 * _SIGMA
_TINY = 1e-7  # 1/Bohr; a shorter wavevector is zero but for rounding
_STRAIN_STEP = 1e-4


def _in_sphere(normal: np.ndarray, parallel: np.ndarray, radius: float) -> np.ndarray:
    return 2 * pi * (radius * np.sinc(normal * radius / (2 * pi))) ** 2


def _in_cylinder(normal: np.ndarray, parallel: np.ndarray, radius: float) -> np.ndarray:
    x = np.maximum(normal, _TINY) * radius
    y = np.maximum(parallel, _TINY) * radius
    waves = (1 + x * j1(x) * k0(y) - y * j0(x) * k1(y)) / (x**2 + y**2)
    # A uniform line has the potential -2 ln r, with r in Bohr.
    lines = np.where(normal > _TINY, (1 - j0(x)) / x**2, 1 / 4) - log(radius) * j1(x) / x
    return 4 * pi * radius**2 * np.where(parallel > _TINY, waves, lines)


def _in_layer(normal: np.ndarray, parallel: np.ndarray, radius: float) -> np.ndarray:
    x = np.maximum(normal, _TINY) * radius
    y = np.maximum(parallel, _TINY) * radius
    waves = (1 + np.exp(-y) * (x / y * np.sin(x) - np.cos(x))) / (x**2 + y**2)
    # A uniform plane has the potential -2π|z|.
    planes = 2 * (np.sin(x / 2) / x) ** 2 - np.sin(x) / x
    return 4 * pi * radius**2 * np.where(parallel > _TINY, waves, planes)


# The transform of 1/r up to a radius, by the number of open axes. G is split into its parts `normal` and `parallel`
# to the periodic axes.
_TRUNCATED = {3: _in_sphere, 2: _in_cylinder, 1: _in_layer}


class OpenCoulomb:
    """Maps the Fourier coefficients of a charge to those of its potential. Call `move_atoms` first."""

    def __init__(self, grid: UniformGrid, open_axes: tuple[int, ...]) -> None:
        self._grid = grid
        self._axes = open_axes
        diagonals = np.array(list(product((1, -1), repeat=3))) @ grid.cell @ across(grid.cell, open_axes)
        self._radius = float(np.linalg.norm(diagonals, axis=1).max()) + _MARGIN
        self._periods = 1 + np.isin(range(3), open_axes) * (self._radius + _MARGIN) / heights(grid.cell)
        cell = grid.cell * self._periods[:, None]
        needed = np.ceil(_SMOOTH_WAVEVECTOR * np.linalg.norm(cell, axis=1) / pi).astype(int) + 1
        self._padded = UniformGrid(cell, tuple(scipy.fft.next_fast_len(count, real=True) for count in needed))
        self._short_kernel = self._short_range(grid)
        self._long_kernel = self._long_range(self._padded)

    @staticmethod
    def _short_range(grid: UniformGrid) -> np.ndarray:
        return 4 * pi * _SIGMA**2 * exprel(-(_SIGMA**2) * grid.g_squared) * grid.resolved

    def _long_range(self, padded: UniformGrid) -> np.ndarray:
        wavevectors = np.array([padded.wavevectors(x) for x in range(3)])
        normal = np.tensordot(across(padded.cell, self._axes), wavevectors, 1)
        lengths = np.linalg.norm(normal, axis=0), np.linalg.norm(wavevectors - normal, axis=0)
        truncated = _TRUNCATED[len(self._axes)](*lengths, self._radius)
        return truncated * np.exp(-(_SIGMA**2) * padded.g_squared) * padded.resolved

    def _embedding(self, axis: int, vacuum: Vacuum) -> np.ndarray:
        """Return the matrix that takes a charge along one axis from the cell's points to the padded cell's."""
        fine = self._grid.shape[axis]
        coarse = self._padded.shape[axis]
        period = self._periods[axis]
        points = np.arange(fine) / fine
        shares = np.ones((1, fine))
        if axis in self._axes:
            points, shares = vacuum.shared(axis, points)
        modes = np.arange(ceil(min(coarse, period * fine) / 2))
        analysis = np.sum(shares * np.exp(-2j * pi * modes[:, None, None] * points / period), axis=1)
        return scipy.fft.irfft(analysis, coarse, axis=0, norm="forward") / (fine * period)

    def move_atoms(self, structure: Structure) -> None:
        """Place the cuts in the middle of the vacuum."""
        vacuum = Vacuum(structure, self._axes)
        self._embeddings = [self._embedding(axis, vacuum) for axis in range(3)]

    def _padded_charge(self, charge: np.ndarray) -> np.ndarray:
        return self._padded.to_fourier(along_axes(self._embeddings, self._grid.to_real(charge)))

    def __call__(self, charge: np.ndarray) -> np.ndarray:
        grid = self._grid
        smooth = self._padded.to_real(self._long_kernel * self._padded_charge(charge))
        in_cell = along_axes([matrix.T for matrix in self._embeddings], smooth)
        long_range = grid.to_fourier(in_cell) * (self._padded.point_volume / grid.point_volume)
        return self._short_kernel * charge + long_range * grid.resolved

    def kernel_strain_derivative(self, charge: np.ndarray) -> np.ndarray:
        """Return the derivative by strain of ½ Ω Σ kernel |charge|², where only the kernel changes."""
        padded_charge = self._padded_charge(charge)

        def energy(strain: np.ndarray) -> float:
            grid, padded = (UniformGrid(g.cell + g.cell @ strain, g.shape) for g in (self._grid, self._padded))
            short_range = self._grid.inner(charge, self._short_range(grid) * charge)
            return (short_range + self._padded.inner(padded_charge, self._long_range(padded) * padded_charge)) / 2

        derivative = np.zeros((3, 3))
        for a, b in combinations_with_replacement(range(3), 2):
            step = np.zeros((3, 3))
            step[a, b] += _STRAIN_STEP / 2
            step[b, a] += _STRAIN_STEP / 2
            derivative[a, b] = derivative[b, a] = (energy(step) - energy(-step)) / (2 * _STRAIN_STEP)
        return derivative

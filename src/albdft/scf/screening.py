"""A model of the inverse dielectric operator, which preconditions the mixing of metals, insulators and vacuum alike.

The electrons answer a potential u with the density -χ u, where χ = D + h B h. The local density of states D at the
Fermi level makes a metal (Herbst and Levitt, J. Phys. Condens. Matter 33, 085503). B is what the Thomas-Fermi gas has
beyond D. Those electrons are bound, so h² = G²/(G² + q²) keeps them from screening long waves fully. Vacuum has
neither.
"""

from collections.abc import Callable
from functools import partial
from math import pi

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.model.sensitivity import kinetic_energy_per_electron
from albdft.model.system import System
from albdft.parallel.elementwise import elementwise

_SCREENING = 0.75  # of the Thomas-Fermi value, which is too large for all but the longest waves
SCREENED_WAVEVECTOR = 3.0  # 1/Bohr; shorter waves are hardly screened
_SPREAD = 0.9  # λ² t, for a bound electron's variance λ² along an axis and its kinetic energy t


class Screening:
    """The model for one system, on a grid that holds only the long waves. Every rank has the whole of it."""

    def __init__(self, fine: UniformGrid, counts: tuple[int, ...], system: System, density: np.ndarray) -> None:
        needed = np.ceil(SCREENED_WAVEVECTOR * np.linalg.norm(fine.cell, axis=1) / pi).astype(int)
        grid = UniformGrid(fine.cell, tuple(np.minimum(needed + needed % 2, fine.shape)))
        self._grid = grid
        self._ranks = fine.ranks
        is_long = np.isin(fine.modes[1], grid.modes[1])
        self._in_fine = np.ix_(grid.modes[0], np.flatnonzero(is_long), grid.modes[2])  # this rank's long waves ...
        self._own = fine.modes[1][is_long]  # ... and their places along the second axis of the coarse grid
        self._laplacian = grid.g_squared / (4 * pi)
        self._blur = np.exp(-grid.g_squared / 2) * grid.resolved
        smooth = np.maximum(grid.to_real(self._long_waves(density) * self._blur), 1e-12)
        # k_F/π², turned off in the tails of the density
        self._gas = _SCREENING * np.cbrt(3 * pi**2 * smooth) / pi**2 * smooth / (smooth + 1e-3)
        along_axes = [np.arange(points) * count // points for points, count in zip(grid.shape, counts, strict=True)]
        places = np.ix_(*along_axes)
        self._elements = np.ravel_multi_index(tuple(np.broadcast_arrays(*places)), counts)
        totals = np.bincount(self._elements.ravel(), self._gas.ravel()) * grid.point_volume
        self._shares = self._gas / totals[self._elements]
        # The dielectric constant of bound electrons is 1 + 16π n λ⁴, which is 1 + 4π B/q².
        variance = _SPREAD / kinetic_energy_per_electron(system)
        q_squared = self._gas.sum() / (4 * smooth.sum() * variance**2)
        self._binding = np.sqrt(grid.g_squared / (grid.g_squared + q_squared)) * grid.resolved

    def _long_waves(self, coefficients: np.ndarray) -> np.ndarray:
        """Return those of all ranks."""
        waves = np.zeros(self._grid.g_squared.shape, complex)
        waves[:, self._own] = coefficients[self._in_fine]
        return self._ranks.sum(waves)

    def for_softness(self, softness: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the operator, given each element's states at the Fermi level, which lie where the gas's do."""
        grid = self._grid
        metallic = grid.to_real(grid.to_fourier(softness[self._elements] * self._shares) * self._blur)
        return partial(self._screen, np.clip(metallic, 1e-12, 1.5 * self._gas + 1e-12))

    def _induced(self, metallic: np.ndarray, bound: np.ndarray, potential: np.ndarray) -> np.ndarray:
        grid = self._grid
        u = grid.to_real(potential)
        free_part = grid.to_fourier(metallic * (u - np.vdot(u, metallic) / metallic.sum())) * grid.resolved
        return free_part + self._binding * grid.to_fourier(bound * grid.to_real(self._binding * potential))

    def _screen(self, metallic: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return the charge -Δu/4π, where conjugate gradients solve (-Δ/4π + χ) u = residual. A magnetisation stays."""
        grid = self._grid
        source = self._long_waves(residual[0])
        bound = np.maximum(self._gas - metallic, 0)
        uniform = (grid.coulomb > 0) / (self._laplacian + metallic.mean() + bound.mean() * self._binding**2)
        potential = np.zeros_like(source)
        rest = source.copy()
        direction = uniform * rest
        norm = first_norm = grid.inner(rest, direction)
        for _ in range(200):
            if norm <= 1e-5 * first_norm:
                break
            image = self._laplacian * direction + self._induced(metallic, bound, direction)
            step = norm / grid.inner(direction, image)
            potential += step * direction
            rest -= step * image
            last_norm = norm
            norm = grid.inner(rest, uniform * rest)
            direction = uniform * rest + norm / last_norm * direction
        screened = elementwise(np.copy, residual)
        screened[0][self._in_fine] = np.where(grid.resolved, self._laplacian * potential, source)[:, self._own]
        return screened

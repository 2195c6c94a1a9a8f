"""The exchange-correlation energy on the uniform grid."""

from functools import cached_property

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.model.functionals import functional
from albdft.parallel.threads import parallel_map, shares

_MOST_POINTS_AT_ONCE = 20_000


class ExchangeCorrelation:
    """The `energy` and its derivatives, for the density of each spin as Fourier coefficients."""

    def __init__(self, grid: UniformGrid, name: str, density: np.ndarray) -> None:
        self._grid = grid
        spins = len(density)
        xc = functional(name)
        self._axes = range(3 if xc.is_gga else 0)
        # They hold the density and its gradient, until the derivatives by those take their place.
        self._by_density = grid.to_real(density).reshape(spins, -1)
        self._by_gradient = np.empty((spins, len(self._axes), self._by_density.shape[1]))
        for axis in self._axes:
            self._by_gradient[:, axis] = grid.to_real(self._derivative(density, axis)).reshape(spins, -1)

        def at_points(part: slice) -> tuple[float, np.ndarray]:
            """Store the derivatives at these points, and return their share of the energy and of the virial."""
            rho = self._by_density[:, part].copy()
            gradient = self._by_gradient[..., part].copy()
            energy, by_density, by_gradient = xc.evaluate(rho, gradient)
            self._by_density[:, part] = by_density
            self._by_gradient[..., part] = by_gradient
            virial = np.vdot(by_density, rho) * np.eye(3)
            if self._axes:
                flux_times_gradient = (by_gradient @ gradient.swapaxes(1, 2)).sum(axis=0)
                virial += flux_times_gradient + np.trace(flux_times_gradient) * np.eye(3)
            return float(energy.sum()), virial

        parts = parallel_map(at_points, shares(self._by_density.shape[1], _MOST_POINTS_AT_ONCE))
        self.energy = grid.point_volume * grid.total(sum(energy for energy, _ in parts))
        self._virial = grid.point_volume * grid.ranks.sum(np.sum([virial for _, virial in parts], axis=0))

    def _derivative(self, coefficients: np.ndarray, axis: int) -> np.ndarray:
        """Return the Fourier coefficients of a field's derivative along a Cartesian axis."""
        factors = self._grid.wavevectors(axis)
        factors *= self._grid.resolved
        derivative = coefficients * factors
        derivative *= 1j
        return derivative

    @cached_property
    def potential(self) -> np.ndarray:
        """The potential ∂e/∂ρ - ∇·∂e/∂∇ρ of each spin, at the grid points."""
        grid = self._grid
        shape = (len(self._by_density), *grid.own_shape)
        potential = self._by_density.reshape(shape)
        if self._axes:
            divergence = np.zeros((len(potential), *grid.g_squared.shape), complex)
            for axis in self._axes:
                divergence += self._derivative(grid.to_fourier(self._by_gradient[:, axis].reshape(shape)), axis)
            potential -= grid.to_real(divergence)
        del self._by_gradient
        return potential

    def strain_derivative(self) -> np.ndarray:
        """Return the energy's derivative by strain, for a density that moves with the cell and keeps its charge."""
        return self.energy * np.eye(3) - self._virial

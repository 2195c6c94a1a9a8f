"""The exchange-correlation energy on the uniform grid."""

from functools import cached_property

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.model.xc import FUNCTIONALS, evaluate
from albdft.parallel.threads import parallel_map, shares

_MOST_POINTS_AT_ONCE = 100_000


class ExchangeCorrelation:
    """For the density of each spin, as Fourier coefficients."""

    def __init__(self, grid: UniformGrid, functional: str, density: np.ndarray) -> None:
        self._grid, self._density = grid, grid.to_real(density).reshape(len(density), -1)
        self._wavevectors = [grid.wavevectors(axis) * grid.resolved for axis in range(3) if FUNCTIONALS[functional].mu]
        self._gradient = np.empty((len(density), len(self._wavevectors), self._density.shape[1]))
        for axis, g in enumerate(self._wavevectors):
            self._gradient[:, axis] = grid.to_real(1j * g * density).reshape(len(density), -1)
        self._by_density, self._by_gradient = np.empty_like(self._density), np.empty_like(self._gradient)

        def at_points(part: slice) -> float:
            fields = (np.ascontiguousarray(field[..., part]) for field in (self._density, self._gradient))
            energy, self._by_density[:, part], self._by_gradient[..., part] = evaluate(FUNCTIONALS[functional], *fields)
            return grid.integrate(energy)

        self.energy = sum(parallel_map(at_points, shares(self._density.shape[1], _MOST_POINTS_AT_ONCE)))

    @cached_property
    def potential(self) -> np.ndarray:
        """∂e/∂ρ - ∇·∂e/∂∇ρ of each spin, at the grid points."""
        grid, shape = self._grid, (-1, *self._grid.shape)
        terms = [g * grid.to_fourier(self._by_gradient[:, a].reshape(shape)) for a, g in enumerate(self._wavevectors)]
        return self._by_density.reshape(shape) - (grid.to_real(1j * np.sum(terms, axis=0)) if terms else 0)

    def strain_derivative(self) -> np.ndarray:
        """For a density that is carried along with the cell and keeps its charge."""
        local = self.energy - self._grid.point_volume * np.vdot(self.potential, self._density)
        if not self._wavevectors:
            return local * np.eye(3)
        return local * np.eye(3) - self._grid.point_volume * np.einsum("sin,sjn->ij", self._by_gradient, self._gradient)

"""Integrals of a function of the density, its gradient and τ, on the uniform grid or on shifted copies of it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from albdft.grids import interlaced
from albdft.grids.uniform import UniformGrid
from albdft.model.functionals import Functional
from albdft.parallel.elementwise import elementwise
from albdft.parallel.threads import parallel_map, shares

_MOST_POINTS_AT_ONCE = 20_000

Evaluate = Callable[..., tuple[np.ndarray, ...]]  # a `Functional`'s, told first which points it has


class AtPoints:
    """The `energy` of a density, its gradient and perhaps τ. Its derivatives take the place of those arrays."""

    @staticmethod
    def fields(
        grid: UniformGrid, coefficients: np.ndarray, with_gradient: bool, dtype: type = np.float64
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the density as [spin, point], and its gradient in this precision as [spin, axis, point]."""
        spins = len(coefficients)
        density = grid.to_real(coefficients).reshape(spins, -1)
        gradient = grid.gradient(coefficients, dtype) if with_gradient else np.zeros(0, dtype)
        return density, gradient.reshape(spins, 3 * with_gradient, density.shape[1])

    def __init__(
        self, grid: UniformGrid, evaluate: Evaluate, density: np.ndarray, gradient: np.ndarray, *tau: np.ndarray
    ) -> None:
        self._grid = grid
        self._axes = range(gradient.shape[1])
        self._by_density = density
        self._by_gradient = gradient
        self._by_tau = tau

        def at_points(part: slice) -> tuple[float, np.ndarray]:
            """Store the derivatives at these points, and return their share of the energy and of the virial."""
            rho, slopes, *taus = (field[..., part].astype(float) for field in (density, gradient, *tau))
            energy, by_density, by_gradient, *by_taus = evaluate(part, rho, slopes, *taus)
            for field, derivative in zip((density, gradient, *tau), (by_density, by_gradient, *by_taus), strict=True):
                field[..., part] = derivative
            virial = (np.vdot(by_density, rho) + sum(map(np.vdot, by_taus, taus))) * np.eye(3)
            if self._axes:
                flux_times_gradient = (by_gradient @ slopes.swapaxes(1, 2)).sum(axis=0)
                virial += flux_times_gradient + np.trace(flux_times_gradient) * np.eye(3)
            return float(energy.sum()), virial

        parts = parallel_map(at_points, shares(density.shape[1], _MOST_POINTS_AT_ONCE))
        self.energy = grid.point_volume * grid.total(sum(energy for energy, _ in parts))
        self._virial = grid.point_volume * grid.ranks.sum(np.sum([virial for _, virial in parts], axis=0))

    def _on_grid(self, field: np.ndarray) -> np.ndarray:
        return field.reshape(len(field), *self._grid.own_shape)

    @cached_property
    def _divergence(self) -> np.ndarray | float:
        """The Fourier coefficients of ∇·∂e/∂∇ρ."""
        fluxes = self._by_gradient.reshape(*self._by_gradient.shape[:2], *self._grid.own_shape)
        divergence = self._grid.divergence(fluxes) if self._axes else 0.0
        del self._by_gradient
        return divergence

    @property
    def potentials(self) -> list[np.ndarray]:
        """∂e/∂ρ - ∇·∂e/∂∇ρ, and then ∂e/∂τ if there is one, for each spin at the grid points."""
        local = self._on_grid(self._by_density)
        if self._axes:
            local = elementwise(np.subtract, local, self._grid.to_real(np.asarray(self._divergence)))
        return [local, *map(self._on_grid, self._by_tau)]

    @property
    def coefficients(self) -> list[np.ndarray]:
        """The Fourier coefficients of the `potentials`."""
        local, *on_tau = (self._grid.to_fourier(self._on_grid(field)) for field in (self._by_density, *self._by_tau))
        elementwise(np.subtract, local, np.asarray(self._divergence), out=local)
        return [local, *on_tau]

    def strain_derivative(self) -> np.ndarray:
        """Return the derivative by strain, for a ρ and a τ that move with the cell and keep their integrals."""
        return self.energy * np.eye(3) - self._virial


def semilocal(
    grid: UniformGrid, xc: Functional, density: np.ndarray, *tau: np.ndarray, dtype: type = np.float64
) -> AtPoints:
    """Return a functional, for the Fourier coefficients of each spin's density, and of its τ in a meta-GGA.

    `dtype` is the precision of the gradient's transforms.
    """
    at_points = (grid.to_real(coefficients).reshape(len(density), -1) for coefficients in tau)
    fields = AtPoints.fields(grid, density, xc.is_gga, dtype)
    return AtPoints(grid, lambda _, *parts: xc.evaluate(*parts), *fields, *at_points)


class Interlaced:
    """The mean of a `semilocal` functional over shifted copies of the grid, with transforms in this precision."""

    def __init__(self, grid: UniformGrid, xc: Functional, shifts: np.ndarray, dtype: type, *fields: np.ndarray) -> None:
        self._grid = grid
        self.energy = 0.0
        self._strain_derivative = np.zeros((3, 3))
        self.coefficients = [np.zeros(field.shape, field.dtype) for field in fields]  # of the `potentials`
        precision = np.result_type(dtype, np.complex64)
        fields = tuple(field.astype(precision, copy=False) for field in fields)
        for shift in shifts:
            phases = interlaced.phases(grid, shift, precision)
            at_points = semilocal(grid, xc, *(elementwise(np.multiply, phases, field) for field in fields), dtype=dtype)
            self.energy += at_points.energy / len(shifts)
            self._strain_derivative += at_points.strain_derivative() / len(shifts)
            for total, part in zip(self.coefficients, at_points.coefficients, strict=True):
                elementwise(lambda total, part, phases: total + part * phases.conj(), total, part, phases, out=total)
        for total in self.coefficients:
            elementwise(lambda total, kept: total * (kept / len(shifts)), total, grid.resolved, out=total)

    @property
    def potentials(self) -> list[np.ndarray]:
        return [self._grid.to_real(coefficients) for coefficients in self.coefficients]

    def strain_derivative(self) -> np.ndarray:
        return self._strain_derivative

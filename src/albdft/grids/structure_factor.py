"""Sums over atoms of exp(-iG·R), as matrix products, for the phase is a product of one along each axis.

The work grows as the atoms times the modes. A non-uniform FFT would win only from a thousand atoms of a species on.
"""

from collections.abc import Callable
from functools import cached_property
from math import pi

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.parallel.threads import parallel_map, shares

_MOST_AT_ONCE = 200_000  # lines of modes, times atoms


class StructureFactor:
    """The sum S(G) = Σ weight exp(-iG·R) over some atoms, as `values`."""

    def __init__(self, grid: UniformGrid, fractional: np.ndarray, weights: np.ndarray | float = 1.0) -> None:
        self._grid = grid
        self._fractional = fractional
        self._weights = np.broadcast_to(np.ravel(weights), len(fractional))

    @cached_property
    def values(self) -> np.ndarray:
        grid, fractional = self._grid, self._fractional
        values = np.empty(grid.resolved.shape, complex)
        second, third = self._phases(1), self._phases(2).T

        def fill(planes: slice) -> None:
            lines = (self._phases(0, planes) * self._weights)[:, None] * second
            found = lines.reshape(-1, len(fractional)) @ third
            np.multiply(found.reshape(values[planes].shape), grid.resolved[planes], out=values[planes])

        parallel_map(fill, self._runs())
        return values

    def forget(self) -> None:
        """Free the `values` until they are asked for again. The forces do not need them."""
        vars(self).pop("values", None)

    def _phases(self, axis: int, part: slice = slice(None)) -> np.ndarray:
        """Return them as [mode, atom]."""
        return np.exp(-2j * pi * np.outer(self._grid.modes[axis][part], self._fractional[:, axis]))

    def _runs(self) -> list[slice]:
        planes, lines, _ = self._grid.resolved.shape
        return shares(planes, max(_MOST_AT_ONCE // max(lines * len(self._fractional), 1), 1))

    def _moments(self, field: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Return each atom's term of ∫ S field, and of the same with each Miller index, as complex [4, atom]."""
        grid = self._grid
        second = self._phases(1).conj()
        third = self._phases(2).conj() * grid.multiplicity[:, None]
        third = np.hstack([third, grid.modes[2][:, None] * third])

        def of_planes(planes: slice) -> np.ndarray:
            values = field(planes) * grid.resolved[planes]
            lines = (values.reshape(-1, len(third)) @ third).reshape(*values.shape[:2], 2, len(self._fractional))
            lines *= second[:, None]
            plain, with_third = lines.sum(axis=1).swapaxes(0, 1)
            with_second = grid.modes[1].astype(complex) @ lines[:, :, 0]
            parts = plain, grid.modes[0][planes, None] * plain, with_second, with_third
            return np.sum(parts * self._phases(0, planes).conj(), axis=1)

        return grid.volume * self._weights * grid.ranks.sum(np.sum(parallel_map(of_planes, self._runs()), axis=0))

    def shares(self, field: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Return each atom's term of grid.inner(S, field). The field is made for runs along its first axis."""
        return self._moments(field)[0].real

    def forces(self, field: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Return minus the gradient of the same by each position."""
        return 2 * pi * self._moments(field)[1:].imag.T @ np.linalg.inv(self._grid.cell).T

"""Anderson mixing of densities, preconditioned by Thomas-Fermi screening. Densities are as in `LocalTerms`."""

from collections import deque
from math import pi

import numpy as np

from albdft.grids.uniform import UniformGrid

_HISTORY = 10
_CAUTIOUS_STEP = 0.6
_SCREENING = 0.75  # of the Thomas-Fermi value; semiconductors screen less
_SCREENED_WAVEVECTOR = 3.0  # 1/Bohr; shorter waves are hardly screened


class ThomasFermiScreening:
    """The inverse dielectric operator of an electron gas whose density of states D(x) follows the local density.

    In a uniform metal it is Kerker's preconditioner; in vacuum it does nothing. The screened potential u solves
    (-Δ/4π + D) u - D <D, u> / ∫D = residual, on a grid that holds only the long waves.
    """

    def __init__(self, grid: UniformGrid, density: np.ndarray) -> None:
        needed = np.ceil(_SCREENED_WAVEVECTOR * np.linalg.norm(grid.cell, axis=1) / pi).astype(int)
        self._grid = UniformGrid(grid.cell, tuple(np.minimum(needed + needed % 2, grid.shape)))
        self._modes = np.ix_(*self._grid.modes)
        smooth = self._grid.to_real(density[self._modes] * np.exp(-self._grid.g_squared / 2) * self._grid.resolved)
        smooth = np.maximum(smooth, 0)
        # k_F/π², turned off in the tails of the density, which hold no states at the Fermi level
        self._states = _SCREENING * np.cbrt(3 * pi**2 * smooth) / pi**2 * smooth / (smooth + 1e-3) + 1e-12
        self._laplacian = self._grid.g_squared / (4 * pi)

    def _induced(self, potential: np.ndarray) -> np.ndarray:
        u = self._grid.to_real(potential)
        return self._grid.to_fourier(self._states * (u - np.average(u, weights=self._states))) * self._grid.resolved

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        grid, source = self._grid, residual[self._modes]
        kerker = (grid.coulomb > 0) / (self._laplacian + self._states.mean())
        potential, rest = np.zeros_like(source), source.copy()
        direction = kerker * rest
        norm = first_norm = grid.inner(rest, direction)
        for _ in range(200):  # conjugate gradients
            if norm <= 1e-6 * first_norm:
                break
            image = self._laplacian * direction + self._induced(direction)
            step = norm / grid.inner(direction, image)
            potential += step * direction
            rest -= step * image
            norm, last_norm = grid.inner(rest, kerker * rest), norm
            direction = kerker * rest + norm / last_norm * direction
        screened = residual.copy()
        screened[self._modes] = np.where(grid.resolved, self._laplacian * potential, source)
        return screened


class AndersonMixer:
    """Keeps differences between steps, which describe the response of the system and so outlive a change of basis."""

    def __init__(self, grid: UniformGrid, density: np.ndarray) -> None:
        self._screen = ThomasFermiScreening(grid, density[0])
        # 1 + 1/G²: long waves count for more, as they do in the Hartree energy
        charged = np.arange(len(density))[:, None, None, None] == 0
        self._metric = (grid.multiplicity * (1 + charged * grid.coulomb / (4 * pi))).astype(np.float32)
        self._differences: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_HISTORY)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._step = 1.0

    def forget_last_step(self) -> None:
        """For when the next residual will differ from the last for another reason than the density."""
        self._last = None

    def next_density(self, density: np.ndarray, residual: np.ndarray) -> np.ndarray:
        if self._last is not None:
            self._differences.append(
                ((density - self._last[0]).astype(np.complex64), (residual - self._last[1]).astype(np.complex64))
            )
        # Whole steps suit sp-bonded solids. Tight shells overreact to them, which shows as slow progress.
        if self._last is not None and np.linalg.norm(residual) > 0.5 * np.linalg.norm(self._last[1]):
            self._step = _CAUTIOUS_STEP
        self._last = density, residual
        if self._differences:
            for weight, (step, change) in zip(self._least_squares(residual), self._differences, strict=True):
                density, residual = density - weight * step, residual - weight * change
        return density + self._step * np.array([self._screen(residual[0]), *residual[1:]])

    def _least_squares(self, residual: np.ndarray) -> list[float]:
        """The combination of past changes that best cancels the residual."""
        changes, target = [change for _, change in self._differences], residual.astype(np.complex64)
        normal = np.empty((len(changes), len(changes) + 1))
        for row, change in zip(normal, changes, strict=True):
            weighted = self._metric * change
            row[:] = [np.vdot(weighted, other).real for other in (*changes, target)]
        scale = 1 / np.sqrt(normal.diagonal() + 1e-300)
        solution = np.linalg.lstsq(normal[:, :-1] * np.outer(scale, scale), normal[:, -1] * scale, rcond=1e-5)[0]
        return (solution * scale).tolist()

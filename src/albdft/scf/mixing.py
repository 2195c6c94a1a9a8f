"""Anderson mixing of densities, preconditioned by a model of the screening. Densities are as in `LocalTerms`."""

from collections import deque
from collections.abc import Callable
from math import inf, pi

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.scf.passenger import Passenger

_HISTORY = 10
_CAUTIOUS_STEP = 0.6
_SLOW = 0.5  # the ratio of successive residuals from which steps are cautious
_PROGRESS = 0.7  # of the least residual so far ...
_PATIENCE = 15  # ... which must be reached within this many steps
_PLAIN_STEPS = 8  # after a stall; they lower the energy where Anderson's rest in a minimum of the residual
_SHORTER = 0.7  # times the step of the charge, after a stall


class AndersonMixer:
    """Proposes each input density from the earlier ones and their residuals.

    It keeps differences between steps, which describe the response of the system and so outlive a change of basis.
    """

    def __init__(self, grid: UniformGrid, spins: int, passenger: Passenger | None = None) -> None:
        self._grid = grid
        self._passenger = passenger
        # 1 + 1/G²: long waves count for more, as they do in the Hartree energy
        charged = np.arange(spins)[:, None, None, None] == 0
        self._metric = (grid.multiplicity * (1 + charged * grid.coulomb / (4 * pi))).astype(np.float32)
        self._differences: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_HISTORY)
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._step = 1.0
        self._best_residual = inf
        self._steps_since_best = 0
        self._plain_steps = 0  # still to be taken

    def restart_if_stalled(self, residual: float) -> bool:
        """Return whether this residual over its tolerance has long failed to fall, and if so go on with plain steps."""
        self._steps_since_best += 1
        if residual < max(_PROGRESS * self._best_residual, 1.0):
            self._best_residual = residual
            self._steps_since_best = 0
        if self._steps_since_best < _PATIENCE:
            return False
        self._differences.clear()
        self._plain_steps = _PLAIN_STEPS
        self._step = min(self._step, _CAUTIOUS_STEP) * _SHORTER
        self._best_residual = inf
        return True

    def next_density(
        self, density: np.ndarray, residual: np.ndarray, screen: Callable[[np.ndarray], np.ndarray], is_disturbed: bool
    ) -> np.ndarray:
        """Return the next input. `is_disturbed` says that more than the density changed the residual in this step."""
        if self._last is not None and not is_disturbed:
            self._learn(density - self._last[0], self._last[1], residual)
        self._last = density, residual
        weights = []
        if self._plain_steps:
            self._plain_steps -= 1
        elif self._differences:
            weights = self._least_squares(residual)
            for weight, (step, change) in zip(weights, self._differences, strict=True):
                density = density - weight * step
                residual = residual - weight * change
        if self._passenger:
            self._passenger.advance(weights, self._step)
        # The magnetisation has no Hartree potential to overreact to, and takes whole steps.
        screened = np.array([self._step * screen(residual[0]), *residual[1:]])
        return density + screened

    def _learn(self, step: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """Learn from a step of the density, and the residuals before and after it."""
        # Whole steps suit sp-bonded solids. Tight shells overreact to them, which shows as slow progress.
        if self._grid.total(np.vdot(after, after).real - _SLOW**2 * np.vdot(before, before).real) > 0:
            self._step = min(self._step, _CAUTIOUS_STEP)
        self._differences.append((step.astype(np.complex64), (after - before).astype(np.complex64)))
        if self._passenger:
            self._passenger.learn(len(self._differences))

    def _least_squares(self, residual: np.ndarray) -> list[float]:
        """Return the combination of past changes that best cancels the residual."""
        changes = [change for _, change in self._differences]
        target = residual.astype(np.complex64)
        normal = np.empty((len(changes), len(changes) + 1))
        for row, change in zip(normal, changes, strict=True):
            weighted = self._metric * change
            row[:] = [np.vdot(weighted, other).real for other in (*changes, target)]
        normal = self._grid.ranks.sum(normal)
        if self._passenger:
            normal += self._passenger.normal_equations()
        scale = 1 / np.sqrt(normal.diagonal() + 1e-300)
        solution = np.linalg.lstsq(normal[:, :-1] * np.outer(scale, scale), normal[:, -1] * scale, rcond=1e-5)[0]
        return (solution * scale).tolist()

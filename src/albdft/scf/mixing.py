"""Anderson mixing of the electrons, preconditioned by a model of the screening.

Short plain steps follow the flow dρ/dt = residual, which lowers the energy. Anderson's step is one of infinite time,
and also seeks out saddles, and places where the residual is merely small. So where it would go against the flow, it
becomes an implicit step over a finite time (Kelley and Keyes, SIAM J. Numer. Anal. 35, 508).
"""

from collections.abc import Callable
from copy import copy
from math import inf, pi, sqrt

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.parallel.elementwise import elementwise, summed
from albdft.scf.screening import SCREENED_WAVEVECTOR
from albdft.terms.interface import Electrons, combined

_HISTORY = 10
_CAUTIOUS_STEP = 0.6
_SLOW = 0.5  # the ratio of successive residuals from which steps are cautious
_NOISE = 3e-3  # the relative error of a secant
_PATIENCE = 3  # steps, within which ...
_PROGRESS = 0.5  # ... the least residual must fall to this share, or the iteration has stalled
_UPHILL = -0.1  # the cosine between a step and the residual
_DAMPINGS = np.geomspace(0.02, 4.0, 12)  # one over the time of the implicit step, in plain steps
_FADING = 0.85  # of the damping and the reach, from step to step
_REACH_ON_A_SHOULDER = 8.0  # Where a step has gone against the flow, a small residual may be far from any fixed point.
_SHELL_DENSITY = 0.2  # ∫ φ⁴ of a 3d orbital is about this, so that an occupation counts as its density does


class AndersonMixer:
    """Proposes each input from the earlier ones and their residuals.

    It keeps differences between steps, which describe the response of the system and so outlive a change of basis.
    `reach` is the last input's distance from the fixed point over its residual. Soft modes make it large.
    """

    def __init__(self, grid: UniformGrid, spins: int) -> None:
        self._grid = grid
        # 1 + q²/G²: screened waves count as in the Hartree energy. Shorter ones vanish in a plain step anyway.
        self._is_charge = np.arange(spins)[:, None, None, None] == 0
        long_waves = self._is_charge * SCREENED_WAVEVECTOR**2 / (4 * pi)
        self._metric = (grid.multiplicity * (1 + long_waves * grid.coulomb)).astype(np.float32)
        self._secants: list[Electrons] = []  # a step, the change of the residual in it, the next step, ...
        self._products = np.zeros((0, 0))  # of those
        self._last: tuple[Electrons, Electrons] | None = None
        self._step = 1.0
        self._sizes: list[float] = []  # of all residuals
        self._has_stalled = False
        self._damping = 0.0
        self.reach = 1.0

    def for_another_map(self) -> "AndersonMixer":
        """Return a copy that knows the response of the system, and will not mistake the change of the map for it."""
        other = copy(self)
        other._last = None
        other._sizes = []
        return other

    def _inner(self, left: Electrons, rights: list[Electrons]) -> np.ndarray:
        def products(metric: np.ndarray, own: np.ndarray, *others: np.ndarray) -> np.ndarray:
            weighted = (metric * own).reshape(-1, own.shape[-1])
            return np.array(
                [np.vecdot(weighted, part.reshape(weighted.shape)).real.sum(dtype=float) for part in others]
            )

        of_densities = summed(products, self._metric, left.density, *(right.density for right in rights))
        of_sites = np.array([np.vdot(left.sites, right.sites) for right in rights])
        return self._grid.ranks.sum(of_densities) + _SHELL_DENSITY / self._grid.volume * of_sites

    def _learn(self, value: Electrons, residual: Electrons, last_value: Electrons, last_residual: Electrons) -> None:
        # Whole steps suit sp-bonded solids. Tight shells overreact to them, which shows as slow progress.
        now, before = (summed(lambda x: np.vdot(x, x).real, part.density) for part in (residual, last_residual))
        if self._grid.total(now - _SLOW**2 * before) > 0:
            self._step = _CAUTIOUS_STEP
        new = [combined([1.0, -1.0], pair, np.complex64) for pair in ([value, last_value], [residual, last_residual])]
        self._secants = [*self._secants, *new][-2 * _HISTORY :]
        old = slice(len(self._products) + 2 - len(self._secants), None)
        rows = np.array([self._inner(vector, self._secants) for vector in new])
        self._products = np.block([[self._products[old, old], rows[:, :-2].T], [rows]])

    def _weights(self, residual: Electrons) -> np.ndarray:
        """Return those of the secants in the longest step that follows the flow, and set its damping."""
        *overlaps, square = self._inner(residual, [*self._secants, residual])
        along_steps, along_changes = np.reshape(overlaps, (-1, 2)).T
        steps, crossed, changes = self._products[::2, ::2], self._products[::2, 1::2], self._products[1::2, 1::2]
        self._sizes = [*self._sizes, sqrt(square)]
        earlier, recent = self._sizes[:-_PATIENCE], self._sizes[-_PATIENCE:]
        self._has_stalled |= min(recent) > _PROGRESS * min(earlier, default=inf)
        noise = np.diag(_NOISE**2 * changes.diagonal() + 1e-300)

        def implicit(damping: float) -> tuple[np.ndarray, float]:
            """Return the weights that bring the new residual nearest to damping × step, and the step's length."""
            normal = changes - damping * (crossed + crossed.T) + damping**2 * steps + noise
            weights = np.linalg.solve(normal, damping * along_steps - along_changes)
            return weights, sqrt(max(float(weights @ steps @ weights), 0.0))

        least = _FADING * self._damping
        for damping in (least, *_DAMPINGS[least < _DAMPINGS]):
            weights, length = implicit(damping)
            if not self._has_stalled or weights @ along_steps >= _UPHILL * length * sqrt(square):
                break
        self._damping = float(damping)
        least_reach = _REACH_ON_A_SHOULDER if damping else 1.0
        # A soft mode stays one, though a single residual may hardly show it.
        self.reach = max(implicit(0.0)[1] / sqrt(square + 1e-300), _FADING * self.reach, least_reach)
        return weights

    def next_input(
        self, value: Electrons, residual: Electrons, screen: Callable[[np.ndarray], np.ndarray], is_disturbed: bool
    ) -> Electrons:
        """Return the input that follows this one. `is_disturbed` says that more than the input changed the residual."""
        if is_disturbed:
            self._sizes = []  # A larger residual is then no stall.
        elif self._last:
            self._learn(value, residual, *self._last)
        self._last = value, residual
        if self._secants:
            weights = self._weights(combined([1.0], [residual], np.complex64))
            value = combined([1.0, *weights.tolist()], [value, *self._secants[::2]])
            damped = (-self._damping * weights).tolist() if self._damping else []
            parts = [residual, *self._secants[1::2], *self._secants[: 2 * len(damped) : 2]]
            residual = combined([1.0, *weights.tolist(), *damped], parts)
        return self._stepped(value, residual._replace(density=screen(residual.density)))

    def _stepped(self, value: Electrons, change: Electrons) -> Electrons:
        """Magnetisation and short waves of charge have no Hartree potential to overreact to, and take whole steps."""
        caution = (1 - self._step) * self._is_charge

        def of_density(x: np.ndarray, r: np.ndarray, g_squared: np.ndarray) -> np.ndarray:
            return x + (1 - caution / (1 + g_squared / SCREENED_WAVEVECTOR**2)) * r

        density = elementwise(of_density, value.density, change.density, self._grid.g_squared)
        pairs = zip(value[1:], change[1:], strict=True)
        return Electrons(
            density, *(elementwise(lambda x, c, r: x + (1 - c) * r, x, caution[: len(r)], r) for x, r in pairs)
        )

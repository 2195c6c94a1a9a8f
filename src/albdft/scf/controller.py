"""What the SCF loop spends its effort on: always the largest error. docs/method.md explains it.

Within a step that is the basis or the density, by their residuals. Once both have converged, it is whatever a
measurement of the forces shows: the iteration, the size of the basis, or the cutoff.
"""

from dataclasses import dataclass, field

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from albdft.basis.interface import Estimate, Order
from albdft.basis.settings import Settings
from albdft.basis.stored import State, Stored, section, under
from albdft.model.structure import Structure
from albdft.scf.builds import Builds

ALLOWED = 0.85  # the share of the promise that a measured error may reach; it is itself uncertain
ALLOWED_LATER = 0.92  # once atoms move. With the same share, any fluctuation would raise the cutoff.
_OF_A_LARGE_FORCE = 1e-3  # the share that is allowed to be wrong, as in a collision
_LAG_PER_RESIDUAL = 0.8  # a basis with a larger residual is improved again in the same potential
_NEAR_THE_END = 2.5  # times the tolerances; from here on new functions would cost further steps
_SLACKS = (
    1.2,
    2.5,
)  # by which a least occupation may miss its aim: while a cold start or a remedy raises it, and otherwise
GROWING_STEPS = 3  # one that adds functions, and two that fill them
_STRICTER = 3.0  # divides the tolerances when the iteration may be to blame
_WATCHED = 10.0  # times the tolerance; the next step may meet it
_LAST_MOVE = 0.5  # of the promise; the steps to come add up to less than that
_MOVED = 0.3  # the share of an error by which further steps must move the forces, to be its cause
_FAR_START = 0.075  # half the residual of free atoms; the last measurement says little about such a geometry
_GEOMETRIES_PER_MEASUREMENT = 20
_STEEPNESS = 16  # As two atoms collide, the error may grow as this inverse power of their distance.
_CLOSER = 0.9, 0.995  # than in any measured geometry: the range in which two atoms ask for a measurement
_BOND_REACH = 6.0  # Bohr


def bounds(forces: np.ndarray, promise: float) -> np.ndarray:
    """Return the error that is promised for each atom."""
    return np.maximum(promise, _OF_A_LARGE_FORCE * np.linalg.norm(forces, axis=1))


def _shortest_bonds(structure: Structure) -> np.ndarray:
    """Return the least distance between each two species."""
    _, kinds = np.unique(structure.symbols, return_inverse=True)
    first, second, vectors = structure.pairs_within(_BOND_REACH)
    shortest = np.full((kinds.max() + 1,) * 2, _BOND_REACH)
    np.minimum.at(shortest, (kinds[first], kinds[second]), np.linalg.norm(vectors, axis=1))
    return shortest


@dataclass
class Findings:
    """What the last measurement found. It holds for the geometries that follow, until it is out of date."""

    errors: dict[str, np.ndarray] = field(default_factory=dict)  # those that further steps would not remove
    age: int = 0  # in geometries
    bonds: np.ndarray = field(default_factory=lambda: np.array(np.inf))  # the shortest that any measurement has met
    strictness: float = 1.0  # divides the tolerances

    def misses_a_bond_of(self, structure: Structure, promise: float) -> bool:
        """Return whether two atoms are so much closer that they may miss the promise, or none was measured."""
        if not self.errors:
            return True
        share = Estimate(self.errors).by_atom.max() / (ALLOWED_LATER * promise)
        closer = np.clip(share ** (1 / _STEEPNESS), *_CLOSER)
        radii = covalent_radii[[atomic_numbers[symbol] for symbol in np.unique(structure.symbols)]] / Bohr
        shortest = _shortest_bonds(structure)
        is_colliding = shortest < radii + radii[:, None]
        return bool(np.any(shortest < np.where(is_colliding, closer, _CLOSER[0]) * self.bonds))

    @property
    def is_old(self) -> bool:
        return self.age >= _GEOMETRIES_PER_MEASUREMENT

    def renew(self, estimate: Estimate, structure: Structure) -> None:
        self.errors = {name: estimate.by_cause[name] for name in ("cutoff", "quadrature")}
        self.age = 0
        self.bonds = np.minimum(self.bonds, _shortest_bonds(structure))

    def export_state(self) -> State:
        state = {"age": np.array(self.age), "bonds": self.bonds, "strictness": np.array(self.strictness)}
        return state | under("errors", self.errors)

    @classmethod
    def from_state(cls, state: Stored) -> "Findings":
        return cls(dict(section("errors", state)), int(state["age"]), state["bonds"], float(state["strictness"]))


@dataclass
class Controller:
    """That of one SCF loop. `residual` is the density's in the last step, or a guess before the first."""

    settings: Settings
    findings: Findings
    residual: float
    is_cold: bool = False
    is_on_course: bool = False  # as on a trajectory, where the basis keeps its size
    is_following: bool = False  # and every geometry gets the same effort
    least_steps: int = 1
    measures: bool = False  # the error of the forces, at the end
    extra_strictness: float = 1.0
    builds: Builds | None = None  # of exact exchange
    _steps: int = 0
    _growing_step: int = -1
    _basis_excess: float = np.inf
    _forces: np.ndarray | None = None

    @property
    def tolerance(self) -> float:
        strictness = self.findings.strictness * self.extra_strictness
        return max(self.settings.scf_tolerance / strictness, self.settings.least_tolerance)

    @property
    def _is_build_due(self) -> bool:
        return bool(self.builds and self.builds.is_due(self.residual, self.tolerance))

    def order(self) -> Order:
        """Return what the basis is to do in the next step."""
        is_density_far = self.residual > _NEAR_THE_END * self.tolerance
        slack = None
        if not self.is_on_course and (is_density_far or self._basis_excess > _NEAR_THE_END):
            slack = _SLACKS[0] if (self.is_cold and is_density_far) or self._steps == self._growing_step else _SLACKS[1]
        allowed_lag = max(_LAG_PER_RESIDUAL * self.residual, _NEAR_THE_END * self.settings.basis_tolerance)
        allowed_lag = allowed_lag if is_density_far and not self.is_following else np.inf
        following = self._steps if self.is_following else None
        order = Order(self.residual, self.tolerance, allowed_lag, slack, self.is_on_course, fixed_step=following)
        return (
            order._replace(builds_exchange=self._is_build_due, momentum=self.builds.momentum) if self.builds else order
        )

    def trial_order(self) -> Order:
        return Order(self.residual, self.tolerance, is_on_course=self.is_on_course, is_trial=True)

    def judge(self, residual: float, reach: float, basis_excess: float) -> bool:
        """Take the errors of a step, and return whether they end the iteration.

        They are the density's residual, the mixer's `reach`, and the basis's residual over its tolerance.
        """
        if self.builds:
            self.builds.count(residual, self._is_build_due)
        if not (self._steps or self.is_following) and residual > _FAR_START:
            self.measures = self.settings.measures_forces
        self._steps += 1
        self.residual = residual
        self._basis_excess = basis_excess * self.findings.strictness
        is_at_rounding = residual < self.settings.least_tolerance
        distance = residual if self.is_following else reach * residual
        is_settled = distance < self.tolerance or is_at_rounding
        return is_settled and self._basis_excess <= 1 and self._steps >= self.least_steps

    def watches(self, lag: float) -> bool:
        """Return whether the forces of a step are needed, to show how far the next one moves them.

        A basis that lags can leave more in the forces than its residual tells. A trial or a check would show that.
        """
        return self._builds_need_forces or (self._must_watch(lag) and self.residual < _WATCHED * self.tolerance)

    @property
    def _builds_need_forces(self) -> bool:
        return bool(self.builds and self.builds.need_forces(self.residual, self.tolerance))

    def _must_watch(self, lag: float) -> bool:
        return lag > 0 and not (self.measures or self.is_following or self.extra_strictness > 1)

    def judge_forces(self, forces: np.ndarray | None, lag: float) -> bool:
        """Take the forces of a step if they are known, and return whether they let the iteration end."""
        last, self._forces = self._forces, forces
        if self.builds and forces is not None and self._builds_need_forces:
            self.builds.take_forces(forces)
        if self.builds and not self.builds.are_enough(self.tolerance):
            return False
        if not self._must_watch(lag):
            return True
        if forces is None or last is None:
            return False
        return bool(
            np.all(np.linalg.norm(forces - last, axis=1) < _LAST_MOVE * bounds(forces, self.settings.force_error))
        )

    def expect_growth(self) -> None:
        """Let the basis change its size in the next step, and fill the new functions after it."""
        self._basis_excess = np.inf
        self._growing_step = self._steps
        self.least_steps = self._steps + GROWING_STEPS

    def tighten(self) -> bool:
        """Ask for further steps, and return whether the tolerance allows that."""
        if self.settings.is_tolerance_given or self.tolerance <= self.settings.least_tolerance:
            return False
        self.findings.strictness *= _STRICTER
        return True

    def acquits_iteration(self, moves: np.ndarray, errors: np.ndarray) -> bool:
        """Return whether further steps moved the forces much less than their errors. If so, undo `tighten`."""
        is_acquitted = bool(np.linalg.norm(moves, axis=1).max() < _MOVED * errors.max())
        if is_acquitted:
            self.findings.strictness /= _STRICTER
        return is_acquitted

"""When the iterative solver takes its shortcuts for large cells at Γ: an atomic start, and localised orbitals."""

from collections.abc import Callable
from functools import partial

import numpy as np

from albdft.model.occupations import Filling
from albdft.parallel.monitor import Monitor
from albdft.solvers.atomic import AtomicOrbitals, atomic_states
from albdft.solvers.insulator import Insulator, States
from albdft.solvers.packed import PackedHamiltonian

AtomicSource = Callable[[int], AtomicOrbitals]  # given a spin

_MOST_RANKS = 8  # Rank 0 solves the matrices of both. Beyond this it is quicker to share the work on extended states.
_FEWEST_STATES = 500  # for the atomic start
_ORBITALS_PER_STATE = 1.2, 1.9  # Fewer would miss some of the states, and more cost too much.
_FEWEST_OCCUPIED = 512  # for localised orbitals
_GAPS = 0.1, 0.05  # Hartree: the least to localise the orbitals, and to keep them so
_MOST_FAILURES = 3
_STALLED = 3.0  # times the tolerance


class Shortcuts:
    """The Hamiltonians must be real and in single precision, with one for each spin."""

    def __init__(
        self, filling: Filling, atomic: AtomicSource, emptiness: float, may_localise: bool, monitor: Monitor
    ) -> None:
        self._filling = filling
        self._atomic = atomic
        self._emptiness = emptiness
        self._monitor = monitor
        self._failures = 0
        self._is_localised = False  # as the log last said
        occupied = filling.electrons / 2
        is_closed_shell = len(filling.capacities) == 1 and occupied == round(occupied)
        self._insulator = None
        if may_localise and is_closed_shell and occupied >= _FEWEST_OCCUPIED:
            self._insulator = Insulator(round(occupied), emptiness, monitor)

    def place_atoms(self) -> None:
        if self._insulator:
            self._insulator.forget_gauge()

    def has_gap(self, levels: np.ndarray, least: float = _GAPS[0]) -> bool:
        """Return whether these levels allow localised orbitals: they have a gap, and those left out would be empty."""
        if not self._insulator or len(levels) <= self._insulator.occupied:
            return False
        filling = self._filling
        highest, lowest, *above = levels[self._insulator.occupied - 1 : self._insulator.count]
        depth = ((highest + lowest) / 2 - max([lowest, *above])) / filling.smearing
        return bool(lowest - highest > least and 2 * filling.kind.bound(np.array([depth]))[0] < self._emptiness)

    def first_states(self, spin: int, hamiltonian: PackedHamiltonian, count: int) -> tuple[np.ndarray, bool]:
        """Return up to `count` states from atomic orbitals, or none if that would not pay, and `has_gap` for them."""
        none = np.zeros((hamiltonian.blocks.own_size, 0), np.float32)
        if count < _FEWEST_STATES or hamiltonian.ranks.size > _MOST_RANKS:
            return none, False
        _, orbitals = self._atomic(spin).in_strips(hamiltonian.blocks)
        fewest, most = (count * share for share in _ORBITALS_PER_STATE)
        insulator = self._insulator if self._insulator and self._insulator.has_room(orbitals) else None
        if not (insulator.occupied if insulator else fewest) < orbitals.count < min(most, hamiltonian.blocks.size / 2):
            return none, False
        levels, vectors = atomic_states(hamiltonian, orbitals, count)
        if insulator and self.has_gap(levels):  # Its empty states start from noise, which leaves none out.
            return vectors[:, : insulator.occupied], True
        return vectors, False

    def _say(self, is_localised: bool, text: str) -> None:
        if is_localised != self._is_localised:
            self._monitor.say(f"      solver: {text}")
        self._is_localised = is_localised

    def _give_up(self, insulator: Insulator, reason: str, is_final: bool = False) -> None:
        self._say(False, f"extended states, because {reason}")
        insulator.forget_gauge()
        self._failures += 1
        if is_final or self._failures == _MOST_FAILURES:
            self._insulator = None

    def localised_states(self, hamiltonian: PackedHamiltonian, vectors: np.ndarray, tolerance: float) -> States | None:
        """Return the states of an insulator by way of localised orbitals, given their last ones.

        If that fails they are None. The vectors may then have been overwritten, with others as good or better.
        """
        insulator = self._insulator
        if insulator is None or hamiltonian.ranks.size > _MOST_RANKS:
            return None
        if not insulator.localise(hamiltonian, vectors, partial(self._atomic, 0)):
            self._give_up(insulator, "localised orbitals would fill too much of the cell", is_final=True)
            return None
        states = insulator.solve(hamiltonian, vectors, tolerance)
        if not hamiltonian.ranks.broadcast(self.has_gap(states.levels, _GAPS[1])):
            self._give_up(insulator, "the gap has closed")
            return None
        if states.errors[0] > (_STALLED * tolerance) ** 2:
            self._give_up(insulator, "localised orbitals converge too slowly")
            return None
        self._say(True, f"localised orbitals, each in {insulator.fill:.0%} of the elements")
        return states

"""The occupied states of every channel by subspace iteration, started from the last orbitals."""

from functools import partial
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.model.occupations import LEAST_PER_OCCUPIED, Filling
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import parallel_map
from albdft.solvers.base import BELOW_GAP, Orbitals, Solution, orbital_solution
from albdft.solvers.channel_groups import Problem, solved_in_groups
from albdft.solvers.chebyshev import FilteredSubspace
from albdft.solvers.packed import PackedHamiltonian
from albdft.solvers.panel_plan import Factors, low_rank_couplings
from albdft.solvers.shortcuts import Shortcuts

_MOST_CYCLES = 30
_MOST_SWEEPS = 4
_STALLED = 0.7  # the ratio of successive residuals
_CHARGED = 0.3  # of the electrons that the highest state may hold
_SPARE = 4  # states
_FEWEST_KEPT = 400  # Below this many, spare states cost less than adding one later.
_LEVEL_HINTS = "fermi_level", "second_fermi_level"  # Each spin has its own if the moment is fixed.


class _Levels(NamedTuple):
    values: np.ndarray
    errors: np.ndarray  # squared residuals


def _weighted_residual(errors: np.ndarray, fillings: np.ndarray) -> float:
    """Return the root of the mean of the squared residuals, weighted by the fillings."""
    return sqrt(errors @ fillings / max(fillings.sum(), 0.1))


def _take_as_columns(orbitals: Orbitals, hamiltonian: BlockHamiltonian) -> np.ndarray:
    """Return this rank's rows of the orbitals in one array, and empty `orbitals` to free their memory."""
    own_count = max((rows.shape[1] for rows in orbitals.values()), default=0)
    count = max(hamiltonian.ownership.communicator.all_gather(own_count))
    count = min(count, hamiltonian.size)
    if not orbitals:
        return np.zeros((hamiltonian.own_size, count))
    columns = np.empty((hamiltonian.own_size, count), np.result_type(*{rows.dtype for rows in orbitals.values()}))
    parallel_map(lambda k: np.copyto(columns[hamiltonian.rows[k]], orbitals.pop(k)[:, :count]), list(orbitals))
    return columns


class IterativeSolver:
    """The `Solver` that filters a subspace.

    States are added until the highest holds less than `emptiness` electrons.
    """

    def __init__(
        self,
        filling: Filling,
        states: int,
        emptiness: float,
        dtype: type,
        monitor: Monitor,
        shortcuts: Shortcuts | None = None,
    ) -> None:
        self._shortcuts = shortcuts
        self._filling = filling
        self._states = states
        self._emptiness = emptiness
        self._dtype = dtype
        self._monitor = monitor
        self.orbitals: list[Orbitals] = []
        self.hints: dict[str, float] = {}
        self._factors: list[tuple[object, Factors]] = []  # with the couplings that they belong to

    def __copy__(self) -> "IterativeSolver":
        other = object.__new__(IterativeSolver)
        vars(other).update(vars(self), _shortcuts=self._shortcuts and self._shortcuts.forked())
        return other

    def place_atoms(self) -> None:
        if self._shortcuts:
            self._shortcuts.place_atoms()

    def _low_rank(self, hamiltonians: list[BlockHamiltonian]) -> list[Factors]:
        """Return the factors of each Hamiltonian's couplings, and keep them for the next call.

        Couplings change only with the basis, and all k-points share them.
        """
        known = {id(couplings): factors for couplings, factors in self._factors}
        for hamiltonian in hamiltonians:
            if id(hamiltonian.couplings) not in known:
                known[id(hamiltonian.couplings)] = low_rank_couplings(hamiltonian)
        self._factors = [(h.couplings, known[id(h.couplings)]) for h in hamiltonians]
        return [factors for _, factors in self._factors]

    def _fillings(self, channel: int, values: np.ndarray) -> np.ndarray:
        """Return the bounds on the fillings of one channel's levels.

        They are taken at the last Fermi level if there are several channels; otherwise as if all were like this one.
        """
        filling = self._filling
        spin = 0 if filling.moment is None else 2 * channel // len(filling.capacities)
        level = self.hints.get(_LEVEL_HINTS[spin])
        if level is None or len(filling.capacities) == 1:
            level = filling.level([values], np.ones(1), filling.electrons_of_spin(spin))
        return filling.kind.bound((level - values) / filling.smearing)

    def _has_enough(self, hamiltonian: BlockHamiltonian, fillings: np.ndarray) -> bool:
        """Return whether the highest state is empty, or there are no more."""
        return bool(2 * fillings[-1] < self._emptiness or len(fillings) == hamiltonian.size)

    def _needed(self, channel: int, values: np.ndarray) -> int:
        """Return how many of the first states to keep. In a semiconductor the electron gas guessed too many."""
        fillings = self._fillings(channel, values)
        charged = np.count_nonzero(2 * fillings > _CHARGED * self._emptiness)
        return max(ceil(LEAST_PER_OCCUPIED * fillings.sum()) + _SPARE, int(charged) + _SPARE, _FEWEST_KEPT)

    def _converge(self, problem: Problem, tolerance: float) -> tuple[_Levels, Orbitals]:
        """Return the levels of one channel, and its improved orbitals."""
        channel, hamiltonian, factors, orbitals = problem
        packed = PackedHamiltonian(hamiltonian, factors, self._dtype)
        shortcuts = self._shortcuts
        vectors = _take_as_columns(orbitals, hamiltonian)
        is_cold = not vectors.shape[1]
        has_gap = bool(self.hints.pop(BELOW_GAP, 0))
        if shortcuts and is_cold:
            vectors, has_gap = shortcuts.first_states(channel, packed, self._states)
        if shortcuts and has_gap and (states := shortcuts.localised_states(packed, vectors, tolerance)):
            vectors, values, errors = states
        else:
            subspace = FilteredSubspace(packed, vectors)
            del vectors
            count = len(subspace.values)
            was_localised = has_gap and 2 * count < LEAST_PER_OCCUPIED * self._filling.electrons
            if (is_cold or was_localised) and count < self._states:
                subspace.start(self._states)
            self._improve(channel, hamiltonian, subspace, tolerance, least_cycles=0 if is_cold else 1)
            kept = packed.ranks.broadcast(self._needed(channel, subspace.values)) if shortcuts and is_cold else None
            vectors = subspace.vectors[:, :kept].astype(packed.exact.dtype, copy=False)
            values = subspace.values[:kept]
            errors = subspace.errors[:kept]
            has_gap = packed.ranks.broadcast(bool(shortcuts and shortcuts.has_gap(values)))
        if has_gap:
            self.hints[BELOW_GAP] = self._filling.electrons / 2
        return _Levels(values, errors), {k: vectors[rows] for k, rows in hamiltonian.rows.items()}

    def _improve(
        self,
        channel: int,
        hamiltonian: BlockHamiltonian,
        subspace: FilteredSubspace,
        tolerance: float,
        least_cycles: int,
    ) -> None:
        """Filter extended states until they meet the tolerance, and add more while the highest is not empty."""
        ranks = hamiltonian.ownership.communicator
        error = np.inf
        for cycle in range(_MOST_CYCLES + 1):
            previous = error
            fillings = self._fillings(channel, subspace.values)
            error = _weighted_residual(subspace.errors, fillings)
            enough = self._has_enough(hamiltonian, fillings)
            error, enough = ranks.broadcast((error, enough))
            self._monitor.progress(f"cycle {cycle}, residual {error:.1e}")
            converged = cycle >= least_cycles and enough and error < tolerance
            if converged or cycle == _MOST_CYCLES:
                break
            # The highest states converge slowly, and may be all that is left of the error.
            held_back = cycle % 5 == 4 and subspace.errors[-2:] @ fillings[-2:] > subspace.errors @ fillings / 2
            too_few = cycle > 0 and not enough
            has_room = len(fillings) < hamiltonian.size
            if ranks.broadcast(bool(too_few or (held_back and has_room))):
                subspace.enlarge(ceil(1.06 * len(fillings)) + 4)
            elif _STALLED * previous < error < subspace.rounding:
                subspace.use_double_precision()
            else:
                subspace.improve(subspace.gain_for(error / tolerance, fillings))

    def solve(self, hamiltonians: list[BlockHamiltonian], tolerance: float) -> Solution:
        filling = self._filling
        factors = self._low_rank(hamiltonians)
        channels = range(len(hamiltonians))
        may_split = bool(self.orbitals) or not self._shortcuts  # Atomic orbitals are made where their elements are.
        self.orbitals = self.orbitals or [{} for _ in channels]
        converge = partial(self._converge, tolerance=tolerance)
        found: dict[int, _Levels] = {}
        unfinished = list(channels)
        for _ in range(_MOST_SWEEPS if len(channels) > 1 else 1):
            problems = [Problem(c, hamiltonians[c], factors[c], self.orbitals[c]) for c in unfinished]
            solved = solved_in_groups(problems, converge) if may_split else map(converge, problems)
            for channel, (levels, orbitals) in zip(unfinished, solved, strict=True):
                found[channel] = levels
                self.orbitals[channel] = orbitals
            values, errors = zip(*found.values(), strict=True)
            occupations = filling.occupy(values)
            self.hints.update(zip(_LEVEL_HINTS, occupations.spin_levels or [occupations.fermi_level], strict=False))
            unfinished = []
            for channel, fillings in enumerate(occupations.bounds):
                error = _weighted_residual(errors[channel], fillings)
                if error > tolerance or not self._has_enough(hamiltonians[channel], fillings):
                    unfinished.append(channel)
            unfinished = hamiltonians[0].ownership.communicator.broadcast(unfinished)
            if not unfinished:
                break
        return orbital_solution(hamiltonians, self.orbitals, filling, occupations, not unfinished)

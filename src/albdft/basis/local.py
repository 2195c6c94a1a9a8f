"""From a potential to a density matrix in a local basis: its functions, and a solver with its warm start."""

from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Self

import numpy as np

from albdft.basis import local_links
from albdft.basis.extrapolation import ColumnHistory, Prediction
from albdft.basis.interface import (
    Adaptation,
    Carry,
    Estimate,
    LocalFunctions,
    MissingEnergy,
    Occupied,
    Order,
    Outcome,
    Transition,
)
from albdft.basis.momentum import Filled, ahead, fullest_first, marked
from albdft.basis.optimised.basis import OptimisedBasis
from albdft.basis.optimised.exchange import sampled_orbitals
from albdft.basis.settings import LocalSettings
from albdft.basis.states import iterated_states
from albdft.basis.stored import State, Stored, history, named_history, section, under
from albdft.dg.matrix import DensityMatrix
from albdft.errors import InputError
from albdft.model.orbitals import Shells
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.heap import release, release_if_scarce
from albdft.parallel.monitor import Monitor
from albdft.parallel.state_matrices import StateAlgebra
from albdft.parallel.threads import parallel_map
from albdft.solvers.base import BELOW_GAP, OrbitalDensityMatrix, Orbitals, Solver, unsigned
from albdft.solvers.dense import DenseSolver
from albdft.solvers.iterative import IterativeSolver
from albdft.solvers.poles import PoleSolver
from albdft.solvers.shortcuts import AtomicSource, Shortcuts
from albdft.terms.interface import Potential
from albdft.terms.orbitals import AllOrbitals, Compressed, levels_that_matter
from albdft.terms.together import Terms


def _solver(
    system: System, settings: LocalSettings, ranks: Communicator, monitor: Monitor, atomic: AtomicSource | None
) -> Solver:
    filling = system.filling
    if settings.solver == "dense":
        return DenseSolver(filling)
    if settings.solver == "poles":
        return PoleSolver(filling, settings.partition, settings.pole_error, monitor)
    states = iterated_states(system, settings)
    shortcuts = None
    if atomic and not any(settings.sampled) and settings.dtype is np.float32:
        shortcuts = Shortcuts(filling, atomic, settings.emptiness, settings.may_localise, ranks, monitor)
    return IterativeSolver(filling, states, settings.emptiness, settings.dtype, monitor, shortcuts)


def _refuse_hybrid(terms: Terms) -> None:
    if terms.need_orbitals:
        raise InputError('with a hybrid, only basis="planewaves" has levels beyond those of the ground state')


class SolvedLocalBasis:
    """Local functions with their solver. `Basis` says what the methods do."""

    def __init__(
        self,
        functions: LocalFunctions,
        system: System,
        settings: LocalSettings,
        monitor: Monitor,
        atomic: AtomicSource | None = None,
    ) -> None:
        self.functions = functions
        self.grid = functions.discretization.grid
        self.counts = functions.discretization.partition.counts
        self._system = system
        self._monitor = monitor
        self._ranks = functions.ownership.communicator
        self._solver = _solver(system, settings, self._ranks, monitor, atomic)
        self._fillings: list[np.ndarray] = []  # of the orbitals that exact exchange needs, if there is any
        self._shown: dict[int, tuple[dict[int, np.ndarray], np.ndarray]] = {}  # the last `orbitals` of each spin
        self._is_solved = False  # at this geometry
        self._has_new_exchange = False
        self._past_orbitals = [ColumnHistory() for _ in system.capacities]
        # For each channel and element, the overlap of the present basis with that of the past orbitals
        self._overlaps: list[dict[int, np.ndarray]] = [{} for _ in system.capacities]

    @property
    def sizes(self) -> list[int]:
        return self.functions.operators[0].sizes.tolist()

    @property
    def penalty(self) -> float:
        return self.functions.operators[0].penalty

    @property
    def shortfall(self) -> str:
        return self.functions.shortfall

    @property
    def lag(self) -> float:
        return self.functions.lag

    def place_atoms(self, system: System, atomic_density: np.ndarray) -> None:
        self._system = system
        self.functions.place_atoms(system, atomic_density)
        self._solver.place_atoms()
        self._is_solved = False
        self._shown = {}

    def _channels(self, spin: int) -> range:
        count = len(self._system.kpoints.points)
        return range(spin * count, (spin + 1) * count)

    @property
    def _carry(self) -> Carry | None:
        return self._carry_orbitals if self._solver.orbitals else None

    def extrapolate(self, prediction: Prediction) -> None:
        """Predict the basis and the orbitals from those at the last geometries."""
        self.functions.extrapolate(prediction, self._carry)
        with self._monitor.stage("solver"):
            for channel in range(len(self._solver.orbitals)):
                self._update_history(channel)
                predicted = self._past_orbitals[channel].predict(prediction)
                # The history's columns mix the levels more and more, but the filter needs them apart.
                states = self._stacked(channel)
                edges = {0, predicted.shape[1]}
                if self._fillings:  # Exact exchange comes from the full ones, before any solver has sorted them out.
                    predicted = fullest_first(predicted, self._ranks)
                    edges.add(int(np.count_nonzero(self._fillings[channel] > 0.5)))
                for first, end in pairwise(sorted(edges)):
                    algebra = StateAlgebra(end - first, self._ranks)
                    states[:, first:end] = algebra.project(states[:, first:end], predicted[:, first:end])
                self._solver.orbitals[channel] = self._by_element(channel, states)

    def _stacked(self, channel: int) -> np.ndarray:
        """Return this rank's rows of the orbitals. A rank without elements still takes part in the sums."""
        parts = list(self._solver.orbitals[channel].values())
        no_rows = self._ranks.broadcast([rows[:0] for rows in parts[:1]])
        return np.vstack(no_rows + parts)

    def _by_element(self, channel: int, stacked: np.ndarray) -> dict[int, np.ndarray]:
        orbitals = self._solver.orbitals[channel]
        ends = np.cumsum([len(rows) for rows in orbitals.values()], dtype=int)
        return dict(zip(orbitals, np.split(stacked, ends), strict=False))

    def _carry_orbitals(self, spin: int, k: int, transition: Transition) -> None:
        overlap = transition.overlap
        if spin in self._shown:
            self._shown[spin][0][k] = transition.of_states @ self._shown[spin][0][k]
        for channel in self._channels(spin):
            self._solver.orbitals[channel][k] = transition.of_states @ self._solver.orbitals[channel][k]
            if not self._past_orbitals[channel].past:
                continue
            earlier = self._overlaps[channel].get(k)
            self._overlaps[channel][k] = overlap if earlier is None else overlap @ earlier

    def _update_history(self, channel: int) -> None:
        """Bring the past orbitals into the present basis."""
        overlaps = [overlap for _, overlap in sorted(self._overlaps[channel].items())]
        self._overlaps[channel] = {}
        if not overlaps:
            return
        ends = np.cumsum([overlap.shape[1] for overlap in overlaps])
        past = self._past_orbitals[channel].past
        for age, stacked in enumerate(past):
            pairs = list(zip(overlaps, np.split(stacked, ends), strict=False))
            past[age] = np.vstack(parallel_map(lambda pair: pair[0] @ pair[1], pairs))

    def remember(self, outcome: Outcome) -> None:
        self.functions.remember(outcome)
        # Localised orbitals meet no empty state in a Ritz step, so their own span must be predicted.
        followed = slice(round(self._solver.hints.get(BELOW_GAP, 0)) or None)
        with self._monitor.stage("solver"):
            for channel in range(len(self._solver.orbitals)):
                self._update_history(channel)
                states = self._stacked(channel)[:, followed]
                states = marked(states, self._fillings[channel]) if self._fillings else states
                self._past_orbitals[channel].record(states, self._ranks)

    def adapt(self, potential: Potential, order: Order) -> Adaptation:
        for projectors, on_sites in zip(self.functions.projectors, potential.on_sites, strict=True):
            projectors.on_sites = on_sites
        if self._has_new_exchange and self._is_solved:  # The basis is improved for the levels of the new operator.
            self.solve(potential, self.functions.adapt(potential, order, None).tolerance)
        adaptation = self.functions.adapt(potential, order, self._carry)
        if order.is_trial:  # Its conjugate gradients are the peak of a run, and mostly the last.
            release()
        release_if_scarce(self._ranks.ranks_on_node)
        return adaptation

    def solve(self, potential: Potential, tolerance: float) -> Occupied:
        pairs = zip(self.functions.operators, potential.fields, strict=True)
        hamiltonians = [h for operators, fields in pairs for h in operators.hamiltonians(fields)]
        with self._monitor.stage("solver"):
            matrices, occupations, converged, softness = self._solver.solve(hamiltonians, tolerance)
        release_if_scarce(self._ranks.ranks_on_node)
        softness = self._ranks.sum(softness)
        occupied = Occupied(self._by_spin(matrices), matrices, occupations, converged, softness)
        self.functions.keep(occupied)
        self._is_solved = True
        self._has_new_exchange = False
        if self._system.xc.interaction:
            self._fillings = [levels_that_matter(fillings) for fillings in occupations.fillings]
        return occupied

    def _by_spin(self, channels: list[DensityMatrix]) -> list[DensityMatrix]:
        operators = self.functions.operators
        return [o.summed([channels[c] for c in self._channels(spin)]) for spin, o in enumerate(operators)]

    def density(self, occupied: Occupied) -> np.ndarray:
        pairs = zip(self.functions.operators, occupied.matrices, strict=True)
        by_spin = [operators.density(matrix, occupied.is_signed) for operators, matrix in pairs]
        return np.array(by_spin) if len(by_spin) > 1 else by_spin[0][None]

    def tau(self, occupied: Occupied) -> np.ndarray:
        pairs = zip(self.functions.operators, occupied.matrices, strict=True)
        return np.array([operators.tau(matrix, occupied.is_signed) for operators, matrix in pairs])

    def orbitals(self, momentum: float = 0.0) -> AllOrbitals | None:
        functions = self.functions
        if not self._fillings:
            return None
        assert isinstance(functions, OptimisedBasis)
        own = {}
        for spin, fillings in enumerate(self._fillings):
            now = Filled(self._stacked(spin)[:, : len(fillings)].copy(), fillings)
            before = None
            if spin in self._shown:
                rows, old_fillings = self._shown[spin]
                before = Filled(np.vstack([np.zeros((0, len(old_fillings))), *rows.values()]), old_fillings)
            self._shown[spin] = self._by_element(spin, now.columns), fillings
            columns, fillings = ahead(now, before, momentum, self._ranks)
            parts = functions.functions_of(spin), self._by_element(spin, columns)
            own[spin] = sampled_orbitals(functions.discretization, *parts, fillings)

        def give(spin: int, compressed: Compressed) -> None:
            self._has_new_exchange = not functions.take_exchange(spin, compressed)

        return AllOrbitals(own, lambda spin: [own[spin]], give, self._ranks, self._ranks)

    def observe(self, outcome: Outcome) -> float:
        return self.functions.observe(outcome)

    def finer(self, outcome: Outcome) -> Self:
        trial = copy(self)
        trial.functions = self.functions.finer(outcome)
        trial._shown = {}
        trial._solver = copy(self._solver)
        trial._solver.orbitals = [dict(of_channel) for of_channel in self._solver.orbitals]
        trial._solver.hints = dict(self._solver.hints)
        trial._past_orbitals = [ColumnHistory() for _ in self._past_orbitals]
        return trial

    def estimate(self, outcome: Outcome, terms: Terms) -> Estimate:
        if outcome.occupied.is_signed:  # The errors of a state count whatever its sign.
            channels = [unsigned(matrix) for matrix in outcome.occupied.channels]
            occupied = outcome.occupied._replace(matrices=self._by_spin(channels), channels=channels)
            outcome = replace(outcome, occupied=occupied, density=self.density(occupied))
        return self.functions.estimate(outcome, terms)

    def missing_energy(self, outcome: Outcome) -> MissingEnergy:
        return self.functions.missing_energy(outcome)

    def refine(self, estimate: Estimate) -> bool:
        return self.functions.refine(estimate)

    def nonlocal_term(self, occupied: Occupied) -> tuple[float, np.ndarray]:
        atoms = len(self._system.valences)
        terms = [o.nonlocal_term(p, atoms) for o, p in zip(self.functions.operators, occupied.matrices, strict=True)]
        return sum(term.energy for term in terms), np.sum([term.forces for term in terms], axis=0)

    def strain_derivative(self, outcome: Outcome) -> np.ndarray:
        spins = zip(self.functions.operators, outcome.occupied.matrices, outcome.potential.fields, strict=True)
        parts = [o.kinetic_strain_derivative(p, v.on_tau) + o.nonlocal_strain_derivative(p) for o, p, v in spins]
        return np.sum(parts, axis=0)

    def optimised_levels(self, outcome: Outcome) -> int | None:
        return self.functions.optimised_levels(outcome)

    def levels(self, potential: Potential, terms: Terms, kpoints: np.ndarray, count: int) -> list[list[np.ndarray]]:
        _refuse_hybrid(terms)
        by_spin = (self.functions.bands(spin, v, kpoints, count) for spin, v in enumerate(potential.fields))
        return [[levels for levels, _ in bands.states] for bands in by_spin]

    def _states(self, outcome: Outcome, spin: int) -> list[Orbitals]:
        matrices = [outcome.occupied.channels[channel] for channel in self._channels(spin)]
        return [matrix.orbitals for matrix in matrices if isinstance(matrix, OrbitalDensityMatrix)]

    def links(self, outcome: Outcome, spin: int, bands: int) -> np.ndarray:
        parts = self.functions.discretization, self.functions.operators[spin].bases, self._states(outcome, spin)
        return self._ranks.sum(local_links.links(*parts, bands, self._system.kpoints))

    def orbital(self, outcome: Outcome, spin: int, k: int, band: int) -> np.ndarray:
        parts = self.functions.discretization, self.functions.operators[spin].bases, self._states(outcome, spin)[k]
        return self._ranks.sum(local_links.on_grid(*parts, band))

    def projected_levels(
        self, potential: Potential, terms: Terms, kpoints: np.ndarray, count: int, shells: Shells
    ) -> np.ndarray:
        from albdft.basis.local_projection import projected_bands

        _refuse_hybrid(terms)
        by_spin = [self.functions.bands(spin, v, kpoints, count) for spin, v in enumerate(potential.fields)]
        return projected_bands(self.functions, self._system, kpoints, by_spin, shells)

    def site_occupations(self, occupied: Occupied) -> np.ndarray:
        pairs = zip(self.functions.operators, occupied.matrices, strict=True)
        with self._monitor.stage("density"):
            return np.array([o.site_occupations(matrix) for o, matrix in pairs]) * self._system.spins / 2

    def lag_work(self, outcome: Outcome) -> float:
        return self.functions.lag_work(outcome)

    def resize(self, outcome: Outcome) -> bool:
        return self.functions.resize(outcome)

    def take_orbitals(self, earlier: "SolvedLocalBasis") -> None:
        """Go on from the orbitals of a basis whose functions these are, in a slightly other cell."""
        if not np.array_equal(earlier._system.kpoints.points, self._system.kpoints.points):
            return
        self._solver.orbitals = earlier._solver.orbitals
        self._solver.hints = earlier._solver.hints
        self._fillings = earlier._fillings
        self._past_orbitals = earlier._past_orbitals
        self._overlaps = earlier._overlaps

    def export_state(self) -> State:
        """Return the warm start of this rank's elements."""
        state = under("solver", {name: np.array(value) for name, value in self._solver.hints.items()})
        state |= under("basis", self.functions.export_state()) | named_history("fillings", self._fillings)
        for channel, orbitals in enumerate(self._solver.orbitals):
            self._update_history(channel)
            past = [self._by_element(channel, stacked) for stacked in self._past_orbitals[channel].past]
            for k, rows in orbitals.items():
                state[f"orbitals/{channel}/{k}/0"] = rows
                state |= named_history(f"past/{channel}/{k}", [by_element[k] for by_element in past])
        return state

    def _stored_stacks(self, state: Stored, name: str) -> list[np.ndarray]:
        """Return this rank's rows of the orbitals at each stored geometry."""
        no_rows = [rows[:0] for rows in history(state, f"{name}/0")]
        of_elements = [history(state, f"{name}/{k}") for k in self.functions.ownership.own]
        return [np.vstack(parts) for parts in zip(no_rows, *of_elements, strict=True)]

    def import_state(self, state: Stored) -> None:
        self._solver.hints |= {name: float(value) for name, value in section("solver", state).items()}
        self.functions.import_state(section("basis", state))
        self._fillings = history(state, "fillings")
        if "orbitals/0/0/0" not in state:
            return
        own = self.functions.ownership.own
        for channel in range(len(self._system.capacities)):
            self._solver.orbitals.append({k: state[f"orbitals/{channel}/{k}/0"] for k in own})
            self._past_orbitals[channel] = ColumnHistory(self._stored_stacks(state, f"past/{channel}"))

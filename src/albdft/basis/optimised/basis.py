"""The optimised basis of all spins, and how hard it is optimised in each SCF step."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np

from albdft.basis.extrapolation import Prediction
from albdft.basis.interface import (
    RESIDUAL_PER_DENSITY,
    Adaptation,
    Carry,
    Estimate,
    LocalBands,
    MissingEnergy,
    Occupied,
    Outcome,
)
from albdft.basis.optimised.correction import Space
from albdft.basis.optimised.effort import (
    FIRST_TRUST,
    ROUGH,
    SOLVER_TOLERANCES,
    converging_effort,
    following_effort,
    is_beside_a_corner,
)
from albdft.basis.optimised.estimate import (
    ALLOWED_SHARE,
    MARGINS,
    ForceDrift,
    distance_left,
    iteration_errors,
    next_rate,
    size_errors,
    starvation_errors,
)
from albdft.basis.optimised.finer import FinerFindings, finer_findings
from albdft.basis.optimised.levels import optimised_levels
from albdft.basis.optimised.probes import DOUBT, Probes
from albdft.basis.optimised.sizes import LATE_SLACK, first_sizes, growth_slack, next_size, size_on_trajectory
from albdft.basis.optimised.space import Embedding, discretization_for, grid_for, least_penalty
from albdft.basis.optimised.spin_basis import Effort, SpinBasis
from albdft.basis.optimised.start import AtomicStart
from albdft.basis.optimised.weights import empty_weight, served_levels, smoothly_weighted, weighted
from albdft.basis.settings import Settings
from albdft.basis.stored import State, Stored, section, under
from albdft.dg.axis_operators import AxisOperators
from albdft.dg.column_operators import ColumnOperators
from albdft.dg.matrix import DensityMatrix
from albdft.errors import InputError
from albdft.grids.discretization import Discretization
from albdft.model.sensitivity import kinetic_energy_per_electron
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Ownership
from albdft.solvers.atomic import AtomicOrbitals
from albdft.solvers.base import OrbitalDensityMatrix
from albdft.terms.local_terms import LocalTerms
from albdft.terms.nonlocal_potential import NonlocalPotential

_SHIFT = 1.5  # of the preconditioner, per kinetic energy of an electron
_FIRST_TOLERANCE = 0.04  # of the solver, in atomic orbitals
_UNSETTLED_STEPS = 3  # from a cold start, in which the basis changes the density as much as the mixing does
_UNSETTLED_TRUST = 0.6
_ROUNDING = 1e-12  # the error of an occupation that comes from orbitals
_HARD_SHIFT = 1.5  # Hartree; beyond it the preconditioner is made for tight shells, and leaves more soft modes
_GEOMETRIES_PER_ESTIMATE = 20  # for the parts that take a finer space
_SLOW = 0.65  # the ratio of successive residuals from which a momentum helps
_MOMENTUM = 0.45
_WATCHED = 0.45  # the same ratio, from which the steps to come add up to nearly as much as the last
_NEAR_THE_END = 3.0  # times the tolerances; the next step may meet them
_REACHED_BY_STEPS = 0.95  # the share of the allowed error that may be left when the iteration has converged
_LEAST_SHIFT = 0.5  # Hartree
_REPORTED_FILLING = 1e-5


class OptimisedBasis:
    @staticmethod
    def discretize(system: System, settings: Settings, ranks: Communicator) -> Discretization:
        return discretization_for(
            settings.partition_of(system.structure.cell), settings, grid_for(system, settings, ranks)
        )

    def __init__(
        self,
        discretization: Discretization,
        system: System,
        settings: Settings,
        ranks: Communicator,
        monitor: Monitor,
        atomic_density: np.ndarray,
        earlier: "OptimisedBasis | None" = None,
    ) -> None:
        """Size the elements, or start from `earlier`: the same ones, in a slightly other cell or with fewer χ."""
        assert settings.penalty is not None
        self.discretization = discretization
        self._system = system
        self._settings = settings
        self._monitor = monitor
        partition = discretization.partition
        self._kinetic = AxisOperators(discretization, settings.penalty)
        if settings.penalty < (least := least_penalty(partition, settings.box, [settings.rim] * 3)):
            message = f"penalty {settings.penalty:g} is below {least:.1f}, the least that ensures stability"
            warnings.warn(message, stacklevel=1)
        self._most = int(self._kinetic.is_real.sum()) // 2
        self._first_sizes = np.minimum(first_sizes(system, settings, discretization, atomic_density), self._most)
        if self._first_sizes.sum() <= system.occupied_states:
            raise InputError(
                f"ecut allows only {self._first_sizes.sum()} functions, too few for {system.electrons:g} electrons"
            )
        costs = self._first_sizes * (self._first_sizes + 100.0)
        self.ownership: Ownership = earlier.ownership if earlier else Ownership.by_cost(ranks, costs)
        self._noise = 10 * settings.pole_error if settings.solver == "poles" else _ROUNDING
        self._aim: float = earlier._aim if earlier else settings.least_occupation
        self._spins: list[SpinBasis] = []
        if earlier:
            embedding = Embedding(earlier.discretization, discretization)
            self._spins = [basis.embedded(embedding) for basis in earlier._spins]
        self.operators: list[ColumnOperators] = []
        self._space_errors: dict[str, np.ndarray] = {}  # of the last estimate in a finer space ...
        self._their_age = 0  # ... which was this many geometries ago
        if earlier and earlier._settings == settings:
            self._space_errors = earlier._space_errors
            self._their_age = earlier._their_age

    @property
    def shortfall(self) -> str:
        return f"the basis residual {self._residuals.max():.1e}, against {self._tolerance:.1e}"

    def place_atoms(self, system: System, atomic_density: np.ndarray) -> None:
        self._system = system
        self.projectors = NonlocalPotential(self.discretization, system).for_each_spin(system.spins)
        shift = max(_SHIFT * kinetic_energy_per_electron(system), _LEAST_SHIFT)
        self._space = Space(self.discretization, self.ownership, self._kinetic, self.projectors[0], shift)
        self.operators = []
        self._occupied: Occupied | None = None
        self._atomic_start: AtomicStart | None = None  # while the functions are its own
        self._is_warm = bool(self._spins)
        self._steps_taken = _UNSETTLED_STEPS if self._is_warm else 0
        self._tolerance = self._settings.basis_tolerance
        self._residuals = np.full(len(self._first_sizes), np.inf)  # of each element, before its last improvement
        self._least_occupations = np.zeros(len(self._first_sizes))
        self._dropped_energies = np.zeros(len(self._first_sizes))
        self._electrons = np.ones(len(self._first_sizes))
        self._refined_at: int | None = None  # the step at which the estimate last asked for more functions
        self._density_residuals: list[float] = []
        self._has_grown = False
        self._rate = 0.0  # the ratio of the last two residuals
        self._earlier_rate = 0.0
        self._drift = ForceDrift()
        self._slack: float | None = None  # if the sizes may change in this step
        self._is_on_course = False  # then only `resize` changes the sizes ...
        self._new_sizes: dict[int, int] = {}  # ... to these
        self._is_following = False  # a trajectory, with the same effort at every geometry
        self._momentum = 0.0
        self._enlarged: set[int] = set()  # these keep their new functions, which start nearly empty
        self._gains: dict[int, float] = {}  # the missing energy at this geometry, by the size of the basis
        self._their_age += 1

    def extrapolate(self, prediction: Prediction, carry: Carry | None) -> None:
        self._is_on_course = prediction.is_on_course
        self._is_following = prediction.is_reversible
        for spin, basis in enumerate(self._spins):
            basis.extrapolate(prediction, partial(carry, spin) if carry else None)

    def _space_of(self, spin: int) -> Space:
        return replace(self._space, projectors=self.projectors[spin])

    def _assemble(self, spin: int, basis: SpinBasis) -> ColumnOperators:
        projectors = self.projectors[spin]
        kpoints = self._system.kpoints.points
        parts = self.discretization, self.ownership, dict(basis.functions), projectors, kpoints
        return ColumnOperators(*parts, self._kinetic, self._monitor)

    def _start(self) -> None:
        self._atomic_start = start = AtomicStart(self.discretization, self._system)
        sizes = self._first_sizes
        own = self.ownership.own
        functions = self._monitor.over_elements("basis", lambda k: start.basis(k, sizes[k]), own)
        self._spins = [SpinBasis(dict(functions), self._noise, self._monitor) for _ in range(self._system.spins)]

    def atomic_orbitals(self, spin: int) -> AtomicOrbitals:
        start = self._atomic_start or AtomicStart(self.discretization, self._system)
        return start.orbitals(self._spins[spin].functions)

    def _weighted_matrices(self, occupied: Occupied) -> list[DensityMatrix]:
        """Return the density matrix of each spin, with the lowest empty states in them."""
        system = self._system
        count = len(self._system.kpoints.points)
        pairs = zip(occupied.channels, system.capacities, strict=True)
        weigh = smoothly_weighted if self._is_on_course else weighted
        channels = [weigh(matrix, system, capacity, self._settings) for matrix, capacity in pairs]
        return [o.summed(channels[spin * count : (spin + 1) * count]) for spin, o in enumerate(self.operators)]

    @property
    def _aim_of_a_spin(self) -> float:
        return max(self._aim / self._system.spins, 3 * self._noise)

    def _next_size(self, element: int, occupations: np.ndarray) -> int:
        if self._slack is None:
            return self._new_sizes.get(element, len(occupations))
        size = min(next_size(occupations, self._aim_of_a_spin, self._slack), self._most)
        if size > len(occupations):
            self._enlarged.add(element)
        return max(size, len(occupations)) if element in self._enlarged else size

    @property
    def _is_hard(self) -> bool:
        return self._space.shift > _HARD_SHIFT

    @property
    def _is_rough(self) -> bool:
        return self._settings.force_error >= ROUGH

    def _effort(self) -> Effort:
        force_error = self._settings.force_error
        if self._is_following:
            return following_effort(force_error, self._is_hard)
        feels_corners = is_beside_a_corner(self.discretization.partition, self._system.structure.fractional)
        effort = converging_effort(force_error, self._is_warm, self._is_hard, feels_corners)
        return effort._replace(momentum=self._momentum)

    def _improve(self, potential: np.ndarray, residual: float, occupied: Occupied, carry: Carry | None) -> None:
        matrices = self._weighted_matrices(occupied)
        # An empty function can decay into the padding, and never returns. Along a trajectory that starves the basis.
        # A tight tolerance needs that refuge, or such functions never settle.
        effort = self._effort()._replace(clears_padding=self._is_rough and self._settings.dtype is np.float32)
        is_free = self._settings.basis_per_atom is None and not self._is_on_course
        is_first = not self._is_warm and self._refined_at is None
        excesses = residual / self._settings.scf_tolerance, self._basis_excess
        slack = growth_slack(*excesses, is_first, any(self._settings.sampled))
        # Atomic orbitals say little about the natural ones.
        self._slack = slack if is_free and self._steps_taken > 1 else None
        self.operators = []  # they hold the old functions
        found = [
            basis.improve(
                self._space_of(spin), v, matrix, self._next_size, effort, partial(carry, spin) if carry else None
            )
            for spin, (basis, v, matrix) in enumerate(zip(self._spins, potential, matrices, strict=True))
        ]
        # An element is judged by its own electrons, so that a large cell does not hide a defect.
        electrons = np.sum([part.electrons for part in found], axis=0)
        errors = np.abs(np.sum([part.errors for part in found], axis=0))
        before = self._residuals.max()
        self._residuals = np.sqrt(errors / np.maximum(electrons, np.average(electrons, weights=electrons)))
        self._least_occupations = np.sum([part.least_occupations for part in found], axis=0)
        self._electrons = electrons
        self._dropped_energies = np.sum([part.dropped_energies for part in found], axis=0)
        if not self._has_grown:  # New functions bring a residual of their own, which says nothing about the pace.
            self._earlier_rate = self._rate
            self._rate = float(self._residuals.max() / max(before, 1e-300))
        # At first the residual follows the changes of the potential, and says nothing about the basis's own pace.
        is_telling = self._steps_taken > _UNSETTLED_STEPS + 1 and not self._has_grown
        if is_telling and _SLOW < self._rate < 1 and self._residuals.max() > residual:
            self._momentum = _MOMENTUM
        self._has_grown = any(part.has_grown for part in found)

    def adapt(self, potential: np.ndarray, residual: float, carry: Carry | None) -> Adaptation:
        """Improve the basis, in every step: any change of potential that it misses is an error of the forces."""
        tolerance = RESIDUAL_PER_DENSITY * max(residual, self._settings.scf_tolerance)
        occupied = self._occupied
        self._occupied = None
        self._atomic_start = None
        if not self._spins:
            self._start()
            tolerance = _FIRST_TOLERANCE
        elif occupied is not None:
            self._improve(potential, residual, occupied, carry)
        self.operators = [self._assemble(spin, basis) for spin, basis in enumerate(self._spins)]
        self._steps_taken += 1
        if self._is_following:
            taken = len(self._density_residuals)
            tolerance = SOLVER_TOLERANCES[taken > 0] * self._settings.scf_tolerance
            return Adaptation(True, tolerance, spoils_secant=taken < 2, trust=1.0 if taken else FIRST_TRUST)
        if self._refined_at is not None:  # New functions change the density far more than the last steps of mixing.
            return Adaptation(True, tolerance, spoils_secant=self._steps_taken <= self._refined_at + _UNSETTLED_STEPS)
        is_unsettled = self._steps_taken <= _UNSETTLED_STEPS
        # DFT+U reinforces whichever orbitals are filled first, and a rough basis fills the wrong ones.
        if is_unsettled and self._system.hubbard:
            return Adaptation(True, tolerance, spoils_secant=True, trust=0.0)
        # Tight shells overreact to whole steps, and the mixing has no history yet to learn that from.
        return Adaptation(True, tolerance, is_unsettled, _UNSETTLED_TRUST if is_unsettled and self._is_hard else 1.0)

    def observe(self, outcome: Outcome, terms: LocalTerms) -> bool:
        self._occupied = outcome.occupied
        self._density_residuals.append(outcome.residual)
        excess = max(self._basis_excess, outcome.residual / self._settings.scf_tolerance)
        is_near = excess < _NEAR_THE_END and not self._has_grown
        is_wanted = is_near and (self._must_watch or self._drift.is_watched) and not self._is_following
        self._drift.record(self._forces(outcome, terms) if is_wanted else None)
        return self._is_converged

    @property
    def _is_converged(self) -> bool:
        return self._basis_excess < 1 and not self._has_grown

    @property
    def _basis_excess(self) -> float:
        """The largest residual of an element, over its tolerance."""
        return float(self._residuals.max() / self._tolerance)

    @property
    def _must_watch(self) -> bool:
        """Whether the residuals alone may never end the iteration."""
        return self._rate > _WATCHED or self._is_hard or not self._is_rough

    def _forces(self, outcome: Outcome, terms: LocalTerms) -> np.ndarray:
        atoms = len(self._system.valences)
        forces = terms.forces(terms.coefficients(outcome.density), outcome.potential)
        for operators, matrix in zip(self.operators, outcome.occupied.matrices, strict=True):
            forces = forces + operators.nonlocal_term(matrix, atoms).forces
        return forces

    def _in_finer_space(self, outcome: Outcome, terms: LocalTerms | None, with_energy: bool) -> FinerFindings:
        channels = [matrix for matrix in outcome.occupied.channels if isinstance(matrix, OrbitalDensityMatrix)]
        count = len(self._system.kpoints.points)
        probes = [
            Probes(channels[spin * count : (spin + 1) * count], self._spins[spin].functions, operators.summed)
            for spin, operators in enumerate(self.operators)
            if with_energy and channels
        ]
        spaces = [self._space_of(spin) for spin in range(self._system.spins)]
        found = finer_findings(self._system, self._settings, spaces, self._spins, outcome, terms, probes)
        if probes:
            self._gains[self._size] = found.missing_energy
        return found

    @property
    def _size(self) -> int:
        return sum(int(operators.sizes.sum()) for operators in self.operators)

    def missing_energy(self, outcome: Outcome) -> MissingEnergy:
        has_orbitals = isinstance(outcome.occupied.channels[0], OrbitalDensityMatrix)  # Probes are made of them.
        if not (has_orbitals and self._settings.measures_energy):
            return MissingEnergy(float(self._dropped_energies.sum()), doubt=1.0)
        if self._size not in self._gains:
            self._in_finer_space(outcome, None, with_energy=True)
        return MissingEnergy(self._gains[self._size], DOUBT)

    def estimate(self, outcome: Outcome, terms: LocalTerms) -> Estimate:
        is_outdated = self._their_age >= _GEOMETRIES_PER_ESTIMATE and not self._is_following
        if is_outdated or not self._space_errors:
            with_energy = self._settings.measures_energy and not self._space_errors
            self._space_errors = self._in_finer_space(outcome, terms, with_energy).force_errors
            self._their_age = 0
        partition = self.discretization.partition
        dropped = size_errors(self._system, partition, self._dropped_energies, self._electrons)
        starved = starvation_errors(self._system, self._settings, self._least_occupations)
        errors = {"jumps": np.maximum(dropped, starved)}
        errors |= iteration_errors(self._system, partition, distance_left(self._density_residuals), self._residuals)
        to_come = self._drift.still_to_come(next_rate(self._earlier_rate, self._rate))
        errors["stale"] = np.maximum(errors["stale"], to_come)
        return Estimate(self.ownership.communicator.broadcast(errors | self._space_errors), margins=MARGINS)

    def refine(self, estimate: Estimate) -> bool:
        """Ask for more steps or more functions, if what they would leave of the error is within the promise."""
        if self._is_following:
            return False
        allowed = ALLOWED_SHARE * self._settings.force_error
        parts = estimate.by_cause
        may_grow = self._settings.basis_per_atom is None and not self._is_on_course
        lasting = [parts["cutoff"], parts["quadrature"], parts["jumps"] * (not may_grow)]
        if np.linalg.norm(lasting, axis=0).max() > allowed:
            return False
        if estimate.by_atom.max() < allowed:
            return self._must_watch and not self._drift.is_known
        after_more_steps = np.linalg.norm([parts["cutoff"], parts["quadrature"], parts["jumps"]], axis=0)
        worst = estimate.parts
        is_mainly_size = worst["jumps"] > np.hypot(worst["stale"], worst["density"])
        if may_grow and is_mainly_size and after_more_steps.max() > _REACHED_BY_STEPS * allowed:
            self._aim = min(self._aim, self._least_occupations.max()) / 3
            self._refined_at = self._steps_taken
            self._residuals = np.full_like(self._residuals, np.inf)
        return True

    def remember(self, outcome: Outcome) -> None:
        for basis, matrix in zip(self._spins, self._weighted_matrices(outcome.occupied), strict=True):
            basis.remember(matrix)
        self._is_following = False

    def lag_work(self, outcome: Outcome) -> float:
        of_spins = zip(self.operators, outcome.occupied.matrices, outcome.potential, self._spins, strict=True)
        with self._monitor.stage("forces"):
            return sum(operators.pulay_work(matrix, v, basis.tangent) for operators, matrix, v, basis in of_spins)

    def resize(self, outcome: Outcome) -> bool:
        if self._settings.basis_per_atom is not None:
            return False
        matrices = self._weighted_matrices(outcome.occupied)
        spectra = [basis.spectra(matrix) for basis, matrix in zip(self._spins, matrices, strict=True)]
        aim = self._aim_of_a_spin
        # Growth takes many steps, so it waits until some element needs it badly.
        is_starved = any(found[-1] > LATE_SLACK * aim for of_spin in spectra for found in of_spin.values())
        may_grow = any(self.ownership.communicator.all_gather(is_starved))
        for k in self.ownership.own:
            sizes = [min(size_on_trajectory(of_spin[k], aim, may_grow), self._most) for of_spin in spectra]
            if max(sizes) != max(len(of_spin[k]) for of_spin in spectra):
                self._new_sizes[k] = max(sizes)
        if not any(self.ownership.communicator.all_gather(bool(self._new_sizes))):
            return False
        for basis, matrix in zip(self._spins, matrices, strict=True):
            basis.hold(matrix)
        return True

    def optimised_levels(self, outcome: Outcome) -> int | None:
        fillings = outcome.occupied.occupations.bounds
        filled = max((int(np.count_nonzero(part > _REPORTED_FILLING)) for part in fillings), default=0)
        has_room = self._least_occupations.max() < empty_weight(self._settings)
        return max(filled, served_levels(self._system) * has_room)

    def bands(self, spin: int, potential: np.ndarray, kpoints: np.ndarray, count: int) -> LocalBands:
        copy = SpinBasis(dict(self._spins[spin].functions), _ROUNDING, self._monitor)
        return optimised_levels(copy, self._space_of(spin), partial(self._assemble, spin), potential, kpoints, count)

    def export_state(self) -> State:
        state = {"aim": np.array(self._aim), "age": np.array(self._their_age)} | under("errors", self._space_errors)
        for spin, basis in enumerate(self._spins):
            state |= under(str(spin), basis.export_state())
        return state

    def import_state(self, state: Stored) -> None:
        elements = len(self._first_sizes)
        fits = f"0/functions/{elements - 1}" in state and f"0/functions/{elements}" not in state
        if not fits or len(state["0/functions/0"]) != len(self._kinetic.diagonal):
            raise InputError("the stored state belongs to another cell or to other settings")
        self._aim = float(state["aim"])
        self._their_age = int(state["age"])
        self._space_errors = dict(section("errors", state))
        self._spins = [SpinBasis({}, self._noise, self._monitor) for _ in range(self._system.spins)]
        for spin, basis in enumerate(self._spins):
            basis.import_state(section(str(spin), state), self.ownership.own)

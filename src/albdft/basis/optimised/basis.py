"""The optimised basis of all spins, which takes one step towards the potential whenever it is told to."""

import warnings
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from albdft.basis.extrapolation import Prediction
from albdft.basis.interface import (
    Adaptation,
    Carry,
    Estimate,
    LocalBands,
    MissingEnergy,
    Occupied,
    Order,
    Outcome,
)
from albdft.basis.optimised.effort import adaptation_for, effort_for, vacuum_for
from albdft.basis.optimised.estimate import size_errors, starvation_errors
from albdft.basis.optimised.exchange import in_elements
from albdft.basis.optimised.finer import carried, finer_space
from albdft.basis.optimised.gradient import Space
from albdft.basis.optimised.levels import optimised_levels
from albdft.basis.optimised.probes import DOUBT, Measurement, Probes
from albdft.basis.optimised.sizes import LATE_SLACK, element_electrons, first_sizes, next_size, size_on_trajectory
from albdft.basis.optimised.space import Embedding, discretization_for, grid_for, least_penalty
from albdft.basis.optimised.spin_basis import SpinBasis, element_residuals
from albdft.basis.optimised.start import AtomicStart
from albdft.basis.optimised.weights import empty_weight, served_levels, weighted
from albdft.basis.settings import ROUNDED_OCCUPATION, OptimisedSettings
from albdft.basis.stored import State, Stored, section, under
from albdft.dg.axis_operators import AxisOperators
from albdft.dg.column_operators import ColumnOperators
from albdft.dg.matrix import DensityMatrix
from albdft.errors import InputError
from albdft.grids.discretization import Discretization
from albdft.model.sensitivity import forces_per_residual, kinetic_energy_per_electron
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.heap import release_if_scarce
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Ownership
from albdft.solvers.atomic import AtomicOrbitals
from albdft.solvers.base import OrbitalDensityMatrix
from albdft.terms.interface import Fields, Potential
from albdft.terms.nonlocal_potential import NonlocalPotential
from albdft.terms.orbitals import Compressed
from albdft.terms.together import Terms

_SHIFT = 1.5  # of the preconditioner, per kinetic energy of an electron
_LEAST_SHIFT = 0.5  # Hartree
_FIRST_TOLERANCE = 0.04  # of the solver, in atomic orbitals
_LEFT_BY_A_STEP = 0.15  # of the residual, which is known only before the step
_PROGRESS = 0.8  # A step that leaves more than this share of r·K r is a setback ...
_MOST_SETBACKS = 2  # ... and after so many, the rough curvature may be misleading the soft modes.
_MOSTLY_NEW = 0.5  # the share of the elements with new functions, from which the loop waits for those to fill
_SIZE_SHARE = 0.5  # of the promise, beyond which the basis grows
_LOWER_AIMS = 1 / 3, 0.75  # times the last one
_REPORTED_FILLING = 1e-5


class OptimisedBasis:
    @staticmethod
    def discretize(system: System, settings: OptimisedSettings, ranks: Communicator) -> Discretization:
        return discretization_for(
            settings.partition_of(system.structure.cell), settings, grid_for(system, settings, ranks)
        )

    def __init__(
        self,
        discretization: Discretization,
        system: System,
        settings: OptimisedSettings,
        ranks: Communicator,
        monitor: Monitor,
        atomic_density: np.ndarray,
        earlier: "OptimisedBasis | None" = None,
    ) -> None:
        """Size the elements, or start from `earlier`: the same ones, in a slightly other cell or with fewer χ."""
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
        self._atomic_electrons = element_electrons(discretization, atomic_density)
        costs = self._first_sizes * (self._first_sizes + 100.0)
        self.ownership: Ownership = earlier.ownership if earlier else Ownership.by_cost(ranks, costs)
        self._noise = settings.occupation_noise
        self._aim: float = earlier._aim if earlier else settings.least_occupation
        self._spins: list[SpinBasis] = []
        if earlier:
            embedding = Embedding(earlier.discretization, discretization)
            self._spins = [basis.embedded(embedding) for basis in earlier._spins]
        self.operators: list[ColumnOperators] = []

    @property
    def shortfall(self) -> str:
        return f"the basis residual {self.lag:.1e}, against {self._settings.basis_tolerance:.1e}"

    @property
    def lag(self) -> float:
        return float(self._residuals.max())

    def place_atoms(self, system: System, atomic_density: np.ndarray) -> None:
        self._system = system
        self.projectors = NonlocalPotential(self.discretization, system).for_each_spin(system.spins)
        shift = max(_SHIFT * kinetic_energy_per_electron(system), _LEAST_SHIFT)
        self._space = Space(
            self.discretization, self.ownership, self._kinetic, self.projectors[0], shift, 2 / system.spins
        )
        self.operators = []
        self._occupied: Occupied | None = None
        self._atomic_start: AtomicStart | None = None  # while the functions are its own
        self._residuals = np.full(len(self._first_sizes), np.inf)  # of each element, before its last improvement
        self._least_occupations = np.zeros(len(self._first_sizes))
        self._dropped_energies = np.zeros(len(self._first_sizes))
        self._dropped_after_growth = np.zeros(len(self._first_sizes))
        self._is_filling = False
        self._electrons = np.ones(len(self._first_sizes))
        self._order = Order(1.0, 1.0)
        self._last_steps = 0  # of conjugate gradients, outside a trial
        self._error = np.inf  # r·K r of the whole basis
        self._setbacks = 0
        self._new_sizes: dict[int, int] = {}  # that `resize` has chosen
        self._enlarged: set[int] = set()  # these keep their new functions, which start nearly empty
        self._gains: dict[int, float] = {}  # the missing energy at this geometry, by the size of the basis

    def extrapolate(self, prediction: Prediction, carry: Carry | None) -> None:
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
        channels = [
            weighted(matrix, system, capacity, self._settings, self._order.is_on_course) for matrix, capacity in pairs
        ]
        return [o.summed(channels[spin * count : (spin + 1) * count]) for spin, o in enumerate(self.operators)]

    @property
    def _aim_of_a_spin(self) -> float:
        return max(self._aim / self._system.spins, 3 * self._noise)

    def _next_size(self, slack: float | None, vacuum: np.ndarray, element: int, occupations: np.ndarray) -> int:
        if slack is None:
            return self._new_sizes.get(element, len(occupations))
        slack = np.inf if occupations.sum() < vacuum[element] else slack
        size = min(next_size(occupations, self._aim_of_a_spin, slack), self._most)
        if size > len(occupations):
            self._enlarged.add(element)
        return max(size, len(occupations)) if element in self._enlarged else size

    def _improve(self, potential: Potential, occupied: Occupied, carry: Carry | None) -> None:
        settings = self._settings
        matrices = self._weighted_matrices(occupied)
        vacuum = vacuum_for(self._order, self._aim_of_a_spin, self._atomic_electrons)
        effort = effort_for(self._order, settings.force_error, self._last_steps)
        effort = effort._replace(is_rough=self._setbacks < _MOST_SETBACKS, vacuum=vacuum)
        # Atomic orbitals say little about the natural ones.
        is_free = settings.basis_per_atom is None and self._atomic_start is None
        sizing = partial(self._next_size, self._order.slack if is_free else None, vacuum)
        projections = [operators.projections for operators in self.operators]
        self.operators = []  # they hold the old functions
        self._atomic_start = None
        found = []
        for spin, (basis, v, matrix) in enumerate(zip(self._spins, potential.fields, matrices, strict=True)):
            carried_spin = partial(carry, spin) if carry else None
            found.append(
                basis.improve(self._space_of(spin), v, matrix, sizing, effort, carried_spin, projections[spin])
            )
        electrons = np.sum([part.electrons for part in found], axis=0)
        self._residuals = element_residuals(np.sum([part.errors for part in found], axis=0), electrons)
        self._least_occupations = np.sum([part.least_occupations for part in found], axis=0)
        self._electrons = electrons
        if not self._order.is_trial:
            self._last_steps = max(part.steps for part in found)
            last, self._error = self._error, float(sum(part.errors.sum() for part in found))
            self._setbacks += self._error > _PROGRESS * last
        # New functions start nearly empty, and would make an element look complete.
        dropped = np.sum([part.dropped_energies for part in found], axis=0)
        self._dropped_energies = np.maximum(dropped, self._dropped_after_growth)
        self._is_filling = bool(np.mean(self._dropped_after_growth > 0) > _MOSTLY_NEW)
        self._dropped_after_growth = np.sum([part.dropped_after_growth for part in found], axis=0)

    def adapt(self, potential: Potential, order: Order, carry: Carry | None) -> Adaptation:
        """Improve the basis, in every step: any change of potential that it misses is an error of the forces."""
        self._order = order
        adaptation = adaptation_for(order, 0.0)
        occupied, self._occupied = self._occupied, None
        if not self._spins:
            self._start()
            adaptation = adaptation._replace(tolerance=_FIRST_TOLERANCE)
        elif occupied is not None:
            self._improve(potential, occupied, carry)
            adaptation = adaptation_for(order, self.lag)
        self.operators = [self._assemble(spin, basis) for spin, basis in enumerate(self._spins)]
        return adaptation

    def keep(self, occupied: Occupied) -> None:
        self._occupied = occupied

    def functions_of(self, spin: int) -> dict[int, np.ndarray]:
        return self._spins[spin].functions

    def take_exchange(self, spin: int, compressed: Compressed) -> bool:
        """Return whether the last states still show how to improve the basis. They do not if the rank has changed."""
        projectors = self.projectors[spin]
        if projectors.exchange is None or len(projectors.exchange.mixing) != len(compressed.mixing):
            self._occupied = None
        projectors.take_exchange(None)  # frees it
        projectors.take_exchange(in_elements(self.discretization, compressed, self.ownership.own))
        return self._occupied is not None

    def observe(self, outcome: Outcome) -> float:
        """The residual hardly shows functions that are still filling. If most elements have some, that takes a step."""
        return max(self.lag / self._settings.basis_tolerance, 2.0 * self._is_filling)

    def _in_finer_space(self, outcome: Outcome, with_energy: bool) -> tuple[Space, list[NonlocalPotential], Embedding]:
        """Return that space, its projectors and the way in. It may measure the missing energy there."""
        count = len(self._system.kpoints.points)
        channels = [matrix for matrix in outcome.occupied.channels if isinstance(matrix, OrbitalDensityMatrix)]
        measurements = []
        for spin, basis in enumerate(self._spins if with_energy and channels else []):
            probes = Probes(channels[spin * count : (spin + 1) * count], basis.functions, self.operators[spin].summed)
            measurements.append(
                Measurement(self._space_of(spin), outcome.potential.fields[spin], probes, basis.functions)
            )
        self.projectors[0].forget_coefficients()
        release_if_scarce(self.ownership.communicator.ranks_on_node)
        space = finer_space(self._space, self._system, self._settings)
        embedding = Embedding(self.discretization, space.discretization)
        projectors = [carried(own, space.projectors, embedding) for own in self.projectors]
        for measurement, of_spin in zip(measurements, projectors, strict=False):
            gain = measurement.gain(replace(space, projectors=of_spin), embedding)
            self._gains[self._size] = self._gains.get(self._size, 0.0) + gain
        return space, projectors, embedding

    def finer(self, outcome: Outcome) -> "OptimisedBasis":
        space, projectors, embedding = self._in_finer_space(
            outcome, self._settings.measures_energy and self._size not in self._gains
        )
        trial = copy(self)
        trial.discretization = space.discretization
        trial._space = space
        trial._kinetic = space.kinetic
        trial.projectors = projectors
        trial._spins = [basis.in_wider(embedding) for basis in self._spins]
        trial._new_sizes = {}
        return trial

    @property
    def _size(self) -> int:
        return sum(int(operators.sizes.sum()) for operators in self.operators)

    def missing_energy(self, outcome: Outcome) -> MissingEnergy:
        has_orbitals = isinstance(outcome.occupied.channels[0], OrbitalDensityMatrix)  # Probes are made of them.
        if not (has_orbitals and self._settings.measures_energy):
            return MissingEnergy(float(self._dropped_energies.sum()), doubt=1.0)
        if self._size not in self._gains:
            self._in_finer_space(outcome, with_energy=True)
        return MissingEnergy(self._gains[self._size], DOUBT)

    def estimate(self, outcome: Outcome, terms: Terms) -> Estimate:
        system = self._system
        partition = self.discretization.partition
        dropped = size_errors(system, partition, self._dropped_energies, self._electrons)
        starved = starvation_errors(system, self._settings, self._least_occupations)
        stale = _LEFT_BY_A_STEP * self._residuals[partition.elements_of(system.structure.fractional)]
        per_residual = forces_per_residual(system)
        errors = {"stale": per_residual * stale, "density": per_residual * outcome.residual}
        return Estimate(self.ownership.communicator.broadcast({"jumps": np.maximum(dropped, starved)} | errors))

    def refine(self, estimate: Estimate) -> bool:
        """Lower the least occupation that is kept, if the size takes more than its share of the promise."""
        may_grow = self._settings.basis_per_atom is None and not self._order.is_on_course
        excess = estimate.by_cause["jumps"].max() / (_SIZE_SHARE * self._settings.force_error)
        if not may_grow or excess < 1:
            return False
        least = self._least_occupations.max()  # The error goes with it, and is to fall to half its share.
        self._aim = float(np.clip(least / (2 * excess), *(np.array(_LOWER_AIMS) * min(self._aim, least))))
        return True

    def remember(self, outcome: Outcome) -> None:
        for basis, matrix in zip(self._spins, self._weighted_matrices(outcome.occupied), strict=True):
            basis.remember(matrix)

    def lag_work(self, outcome: Outcome) -> float:
        of_spins = zip(self.operators, outcome.occupied.matrices, outcome.potential.fields, self._spins, strict=True)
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

    def bands(self, spin: int, potential: Fields, kpoints: np.ndarray, count: int) -> LocalBands:
        copy = SpinBasis(dict(self._spins[spin].functions), ROUNDED_OCCUPATION, self._monitor)
        return optimised_levels(copy, self._space_of(spin), partial(self._assemble, spin), potential, kpoints, count)

    def export_state(self) -> State:
        state = {"aim": np.array(self._aim)}
        for spin, basis in enumerate(self._spins):
            state |= under(str(spin), basis.export_state())
        return state

    def import_state(self, state: Stored) -> None:
        elements = len(self._first_sizes)
        fits = f"0/functions/{elements - 1}" in state and f"0/functions/{elements}" not in state
        if not fits or len(state["0/functions/0"]) != len(self._kinetic.diagonal):
            raise InputError("the stored state belongs to another cell or to other settings")
        self._aim = float(state["aim"])
        self._spins = [SpinBasis({}, self._noise, self._monitor) for _ in range(self._system.spins)]
        for spin, basis in enumerate(self._spins):
            basis.import_state(section(str(spin), state), self.ownership.own)

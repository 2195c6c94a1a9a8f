"""Ground states of one system at successive geometries, each started from those before it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from albdft.basis.extrapolation import Prediction, displacement, prediction_for
from albdft.basis.interface import Basis, Outcome
from albdft.basis.settings import OptimisedSettings, Settings
from albdft.basis.stored import State, Stored
from albdft.model.orbitals import Shells
from albdft.model.spectrum import Spectrum
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import blas_threads
from albdft.scf.bases import basis_and_terms
from albdft.scf.builds import Builds
from albdft.scf.controller import ALLOWED, GROWING_STEPS, Controller, Findings
from albdft.scf.loop import SelfConsistency, Solution
from albdft.scf.path_force import path_force
from albdft.scf.results import GroundState, Step
from albdft.scf.steps import Stepper
from albdft.scf.trail import Trail
from albdft.terms.interface import NO_TAU, Electrons, of_each_spin, total_and_magnetisation

_COLD_RESIDUAL = 0.15  # typical of superposed atoms
_LONGEST_MOVE = 1.0  # Bohr; after a longer one the last states are no better than the atoms', and may mislead
_CHECK_TOLERANCE = 0.3  # of the usual one
_CHECK_STEPS = 2  # at least
_SLOW_STEPS = 6  # Soft modes lower the energy slowly.
_STALE_ENERGY = 0.01  # Bohr; times the promised force error, it is an energy per atom
_RESIZING_ENERGY = 0.003  # likewise
_MOST_ROUNDS = 5
_RESIZED = 0.03  # the share of its functions by which a basis must change to miss another energy
_LOST_MOMENT = 0.2, 0.5  # a share of the free atoms' magnetisation, and μB; a radical in a large cell has just one


class Engine:
    def __init__(
        self, system: System, settings: Settings, ranks: Communicator, monitor: Monitor, earlier: "Engine | None" = None
    ) -> None:
        """Set up the grids and the basis.

        `earlier` gives a warm start. It has the same elements, but may have a slightly different cell, a lower cutoff
        or other k-points.
        """
        self.system = settings.applied_to(system)
        self.settings = settings
        self._ranks = ranks
        self._monitor = monitor
        self._basis: Basis
        with blas_threads(1), monitor.stage("setup"):
            self._basis, self._terms = basis_and_terms(
                self.system, settings, ranks, monitor, earlier and earlier._basis
            )
        self._grid = self._basis.grid
        self._trail: Trail = earlier._trail.on_grid(self._grid, earlier._grid) if earlier else Trail()
        # A trajectory keeps its energy when the cutoff rises.
        self._is_on_course = False
        self._last_energy = 0.0
        self._energy_to_keep: float | None = None
        if earlier and earlier.settings != settings:
            self._trail.findings = Findings(strictness=self._trail.findings.strictness)
            if earlier._is_on_course:
                self._energy_to_keep = earlier._last_energy
            else:
                self._trail.missing = None
        self._iteration: SelfConsistency | None = None  # while it runs
        self._unfinished: tuple[Electrons, float] | None = None  # of a stopped iteration, less the free atoms' ρ and τ
        self._last: tuple[Outcome, Electrons] | None = None  # with its output

    @property
    def is_cold(self) -> bool:
        return not self._trail.structures

    @property
    def has_lost_moments(self) -> bool:
        """Whether the starting moments died away. Equal spins stay so in a warm start, even where that is unstable."""
        if self.system.spins == 1 or self.is_cold:
            return False
        at_start = self._terms.atomic_density()[1]
        now = at_start + self._trail.bonding.past[0][1]
        sizes = [self._grid.integrate(np.abs(self._grid.to_real(magnetisation))) for magnetisation in (now, at_start)]
        return self._ranks.broadcast(bool(sizes[0] < min(_LOST_MOMENT[0] * sizes[1], _LOST_MOMENT[1])))

    def forget_measurements(self) -> None:
        """Measure the errors and the missing energy of the next geometry anew."""
        self._trail.findings = Findings(strictness=self._trail.findings.strictness)
        self._trail.missing = None

    def is_near(self, system: System) -> bool:
        """Return whether the atoms are near enough to the last ones for a warm start. The cell may be strained."""
        cell = system.structure.cell
        moves = displacement(cell, system.structure.positions, self.system.structure.fractional @ cell)
        return bool(np.linalg.norm(moves, axis=1).max() < _LONGEST_MOVE)

    def serves(self, system: System) -> bool:
        """Return whether the system has this cell and these k-points, which its symmetry may have changed."""
        mesh = self.settings.applied_to(system).kpoints
        own = self.system.kpoints
        is_same_mesh = np.array_equal(mesh.points, own.points) and np.array_equal(mesh.weights, own.weights)
        return is_same_mesh and np.allclose(self.system.structure.cell, system.structure.cell, rtol=0, atol=1e-10)

    def ground_state(
        self, system: System, observe: Callable[[Step], None], is_trajectory: bool | None = None, least_steps: int = 1
    ) -> GroundState:
        """Return the ground state of a system that this engine `serves`. An exception spoils the engine.

        `is_trajectory` says whether the atoms follow one. If it is None, their positions tell.
        """
        self._last = None
        trail = self._trail
        trail.findings.age += 1
        with blas_threads(1):
            electrons, prediction = self._move_atoms(system, is_trajectory)
            self._is_on_course = prediction.is_on_course or self._energy_to_keep is not None
            residual = _COLD_RESIDUAL if self.is_cold else 2 * self.settings.scf_tolerance
            if self._unfinished:
                stopped, residual = self._unfinished
                electrons = stopped._replace(
                    density=electrons.density + stopped.density, tau=electrons.tau + stopped.tau
                )
                self._unfinished = None
            controller = self._controller(residual, prediction)
            controller.least_steps = min(max(controller.least_steps, least_steps), self.settings.max_iterations)
            self._iteration = self._self_consistency(controller, electrons)
            solution = self._iteration.solve(observe)
            steps = self._iteration.steps
            self._iteration = None
            self._remember(solution, prediction)
            self._measure_missing_energy(solution.outcome, prediction)
            if self._energy_to_keep is not None:
                trail.energy_offset = self._energy_to_keep - solution.energies.free
                self._energy_to_keep = None
            if not prediction.is_reversible:
                return self._result(solution)
            trail.pace.count(steps)
            state = self._result(solution, is_lagging=True)
            is_due = trail.pace.is_check_due or self._has_unmeasured_bond
            return self._checked(solution, state.forces, observe) if is_due else state

    @property
    def _has_unmeasured_bond(self) -> bool:
        findings, promise = self._trail.findings, self.settings.force_error
        return self.settings.measures_forces and findings.misses_a_bond_of(self.system.structure, promise)

    def _controller(self, residual: float, prediction: Prediction) -> Controller:
        """Return that of a new geometry. Along a trajectory only the checks measure the error."""
        findings = self._trail.findings
        controller = Controller(self.settings, findings, residual, self.is_cold, prediction.is_on_course)
        if prediction.is_reversible:
            steps = min(self._trail.pace.least_steps, self.settings.max_iterations)
            return replace(controller, is_following=True, least_steps=steps)
        is_outdated = self._has_unmeasured_bond or (self.settings.measures_forces and findings.is_old)
        return replace(controller, measures=is_outdated)

    def _measure_missing_energy(self, outcome: Outcome, prediction: Prediction) -> None:
        """Measure it at the first geometry, and again where a change of the basis's size has made a step anyway."""
        trail = self._trail
        size = sum(self._basis.sizes)
        is_resized = isinstance(self.settings, OptimisedSettings) and abs(size - trail.measured_size) > _RESIZED * size
        if trail.missing is None or (is_resized and not prediction.is_on_course and not trail.energy_offset):
            with self._monitor.stage("estimate"):
                trail.missing = self._ranks.broadcast(self._basis.missing_energy(outcome))
            trail.measured_size = size

    def _self_consistency(self, controller: Controller, electrons: Electrons) -> SelfConsistency:
        stepper = Stepper(self.system, self._terms, self._basis, self._ranks, self._monitor, electrons)
        if self._terms.need_orbitals:
            has_orbitals = not self.is_cold and self._basis.orbitals() is not None
            controller.builds = Builds(has_orbitals, self.settings.force_error, controller.is_following)
        return SelfConsistency(stepper, controller)

    def _converged_further(
        self, solution: Solution, steps: int, observe: Callable[[Step], None], measures: bool = False
    ) -> Solution:
        residual = _CHECK_TOLERANCE * self.settings.scf_tolerance
        controller = Controller(self.settings, self._trail.findings, residual, is_on_course=True)
        controller.measures = measures and self.settings.measures_forces
        controller.least_steps = min(steps, self.settings.max_iterations)
        controller.extra_strictness = 1 / _CHECK_TOLERANCE
        return self._self_consistency(controller, solution.next_input).solve(observe)

    def _caught_up(self, solution: Solution, observe: Callable[[Step], None]) -> Solution:
        """Return the converged solution. If the basis had fallen behind the atoms, the history starts anew from it.

        Soft modes hardly show in the residuals, so the energy tells.
        """
        noticeable = _STALE_ENERGY * self.settings.force_error * len(self.system.valences)
        rounds = 0
        while True:
            before = solution.energies.free
            solution = self._converged_further(solution, _SLOW_STEPS if rounds else _CHECK_STEPS, observe, not rounds)
            if before - solution.energies.free < noticeable or rounds == _MOST_ROUNDS:
                break
            rounds += 1
        if rounds:
            self._remember(solution, Prediction(np.ones(1), kept=1))
        return solution

    def _resized(self, solution: Solution, observe: Callable[[Step], None]) -> Solution:
        """Return the solution in the basis's new size. What new functions gain later would show as a drift."""
        noticeable = _RESIZING_ENERGY * self.settings.force_error * len(self.system.valences)
        for number in range(_MOST_ROUNDS):
            before = solution.energies.free
            solution = self._converged_further(solution, _CHECK_STEPS if number else GROWING_STEPS, observe)
            if before - solution.energies.free < noticeable:
                break
        return solution

    def _checked(self, solution: Solution, forces: np.ndarray, observe: Callable[[Step], None]) -> GroundState:
        """Return the fully converged state, with the error of these forces of the solution.

        Only here does the basis change its size, because the step in the energy can be measured and undone.
        """
        self._last = None
        solution = self._caught_up(solution, observe)
        state = self._result(solution)
        error = float(np.linalg.norm(state.forces - forces, axis=1).max())
        promise = self.settings.force_error
        room = max(ALLOWED**2 - (solution.estimate.by_atom.max() / promise) ** 2, 0.0) ** 0.5
        self._trail.pace.judge(error / promise, self._ranks.broadcast(room))
        if self._basis.resize(solution.outcome):
            resized = self._resized(solution, observe)
            self._basis.remember(resized.outcome)
            if len(self._trail.structures) > 1:  # Otherwise the energy has just taken a step anyway.
                self._trail.energy_offset += solution.energies.free - resized.energies.free
            state = self._result(resized)
        return replace(state, checked_error=error)

    def stress(self) -> np.ndarray:
        """Return the last ground state's derivative of the free energy by strain, over the volume."""
        assert self._last is not None
        outcome, output = self._last
        with blas_threads(1):
            derivative = self._basis.strain_derivative(outcome)
            with self._monitor.stage("stress"):
                derivative = derivative + self._terms.strain_derivative(output, outcome.potential)
                if orbitals := self._basis.orbitals():
                    derivative += self._terms.orbital_strain_derivative(orbitals)
        if self.system.crystal_symmetry:
            derivative = self.system.crystal_symmetry.symmetric_tensor(self._grid.cell, derivative)
        return self._ranks.broadcast((derivative + derivative.T) / (2 * self._grid.volume))

    def levels(self, kpoints: np.ndarray, count: int) -> list[list[np.ndarray]]:
        """Return the lowest eigenvalues in the last ground state's potential, by spin and k-point."""
        assert self._last is not None
        with blas_threads(1):
            return self._basis.levels(self._last[0].potential, self._terms, kpoints, count)

    def projected_levels(self, kpoints: np.ndarray, count: int, shells: Shells) -> np.ndarray:
        """Return the last ground state's lowest levels and their weights on the shells, as [spin, k, row, level]."""
        assert self._last is not None
        with blas_threads(1):
            return self._basis.projected_levels(self._last[0].potential, self._terms, kpoints, count, shells)

    def links(self, bands: list[int]) -> list[np.ndarray]:
        """Return the last ground state's links of `model.berry`, among so many bands of each spin."""
        assert self._last is not None
        with blas_threads(1):
            return [self._basis.links(self._last[0], spin, count) for spin, count in enumerate(bands)]

    def orbital(self, spin: int, k: int, band: int) -> np.ndarray:
        """Return one of the last ground state on the uniform grid."""
        assert self._last is not None
        return self._basis.orbital(self._last[0], spin, k, band)

    def electrostatic_potential(self) -> np.ndarray:
        """Return that of the last ground state on the uniform grid."""
        assert self._last is not None
        return self._grid.whole(self._terms.electrostatic_potential(self._solved_for))

    def charges_and_moments(self) -> np.ndarray:
        """Return the charge and the moment of each atom in the last ground state, as two rows."""
        assert self._last is not None
        with blas_threads(1):
            return self._ranks.broadcast(self._terms.charges_and_moments(self._last[0].density))

    def _move_atoms(self, system: System, is_trajectory: bool | None) -> tuple[Electrons, Prediction]:
        """Move the atoms and the warm start, and return the starting electrons with the prediction that gave them."""
        with self._monitor.stage("setup"):
            if system.structure is not self.system.structure:
                self.system = self.settings.applied_to(system)
                self._terms.move_atoms(self.system)
            density = self._atomic_density = self._terms.atomic_density()
            tau = self._atomic_tau = self._terms.atomic_tau()
            self._basis.place_atoms(self.system, self._grid.to_real(density[0]))
        prediction = Prediction(np.ones(1), kept=1)
        if not self.is_cold:
            prediction = self._ranks.broadcast(prediction_for(system.structure, self._trail.structures, is_trajectory))
            self._basis.extrapolate(prediction)
            density = density + self._trail.bonding.predict(prediction)
        if self._trail.tau.past:
            tau = tau + self._trail.tau.predict(prediction)
        if self._trail.sites.past:
            return Electrons(density, self._trail.sites.predict(prediction), tau), prediction
        return Electrons(density, total_and_magnetisation(self._terms.sites.atomic_occupations()), tau), prediction

    def _path_force(self, solution: Solution) -> np.ndarray:
        outcome = solution.outcome
        trail = self._trail
        work = self._basis.lag_work(outcome)
        with self._monitor.stage("forces"):
            change = Electrons(trail.bonding.tangent(), tau=trail.tau.tangent() if trail.tau.past else NO_TAU)
            work += self._terms.lag_work(solution.output, outcome.potential, change)
        return path_force(work, trail.structures, self.settings.force_error)

    def _result(self, solution: Solution, is_lagging: bool = False) -> GroundState:
        """Return the ground state with its forces, and keep what its stress will need.

        A solution `is_lagging` if it has had only the fixed effort of a trajectory.
        """
        outcome = solution.outcome
        forces, nonlocal_energy = solution.forces
        if is_lagging:
            forces = self._ranks.broadcast(forces + self._path_force(solution))
        kinetic_energy = solution.energies.kinetic - nonlocal_energy
        energies = replace(solution.energies, kinetic=kinetic_energy, nonlocal_pseudopotential=nonlocal_energy)
        energies = replace(energies, basis_offset=self._trail.energy_offset)
        self._last_energy = energies.free
        if self.system.crystal_symmetry:
            forces = self.system.crystal_symmetry.symmetric_forces(self.system.structure, forces)
        self._last = outcome, solution.output
        self._solved_for = solution.input  # The levels belong to its potential.
        assert self._trail.missing is not None
        return GroundState(
            energies=energies,
            forces=forces,
            occupations=outcome.occupied.occupations,
            basis_sizes=self._basis.sizes,
            penalty=self._basis.penalty,
            residual=outcome.residual,
            density=self._grid.whole(outcome.density),
            potential=self._grid.whole(outcome.potential.local),
            estimate=solution.estimate,
            missing=self._trail.missing,
            spectrum=self._ranks.broadcast(Spectrum.of(self.system, outcome.occupied.occupations)),
            optimised_levels=self._basis.optimised_levels(outcome),
            input_profiles=self._grid.profiles(solution.input.density[0]),
            profiles=self._grid.profiles(solution.next_input.density[0]),
            site_occupations=of_each_spin(solution.output.sites),
        )

    def _remember(self, solution: Solution, prediction: Prediction) -> None:
        self._trail.structures = [self.system.structure, *self._trail.structures][: prediction.kept]
        self._trail.bonding.record(solution.next_input.density - self._atomic_density)
        self._basis.remember(solution.outcome)
        if self._terms.need_tau:
            self._trail.tau.record(solution.next_input.tau - self._atomic_tau)
        if self.system.sites:
            self._trail.sites.record(solution.next_input.sites)

    def export_state(self) -> State:
        """Return this rank's share of all that the next geometry's result depends on.

        Between two SCF steps, it is instead what a new iteration needs to go on from there.
        """
        if self._iteration:
            electrons, residual = self._iteration.progress
            bonding = self._grid.gathered(electrons.density - self._atomic_density)
            state = {"unfinished/bonding": bonding, "unfinished/residual": np.array(residual)}
            state["hubbard/unfinished"] = electrons.sites
            if self._terms.need_tau:
                state["unfinished/tau"] = self._grid.gathered(electrons.tau - self._atomic_tau)
        else:
            state = self._trail.export_state(self._grid)
        return (state if self._ranks.rank == 0 else {}) | self._basis.export_state()

    def import_state(self, state: Stored) -> None:
        with blas_threads(1):
            self._basis.import_state(state)
        if "unfinished/bonding" in state:
            sites = state["hubbard/unfinished"] if self.system.sites else self._terms.sites.atomic_occupations()
            tau = self._grid.own_part(state["unfinished/tau"]) if self._terms.need_tau else NO_TAU
            electrons = Electrons(self._grid.own_part(state["unfinished/bonding"]), sites, tau)
            self._unfinished = electrons, float(state["unfinished/residual"])
        else:
            self._trail = Trail.from_state(state, self.system.structure.symbols, self._grid)

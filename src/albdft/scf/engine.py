"""The self-consistent field iteration, and what it carries from one geometry to the next.

Each step is taken in a fixed basis. The basis is refreshed when it has fallen further behind the potential than the
potential is from self-consistency, and the iteration ends only with a basis that is up to date. If the estimated
force error then misses the promise, the basis is refined and the iteration goes on.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from albdft.errors import SCFError
from albdft.grids.discretization import Discretization
from albdft.model.structure import Structure
from albdft.model.system import System
from albdft.parallel.communicator import world
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import blas_threads
from albdft.scf.electrons import Electrons, Occupied
from albdft.scf.estimate import Estimate, estimate_errors
from albdft.scf.extrapolation import GEOMETRIES_KEPT, extrapolation_weights
from albdft.scf.mixing import AndersonMixer
from albdft.scf.refinement import growth_factors
from albdft.scf.results import Energies, GroundState, Step
from albdft.scf.settings import Settings
from albdft.scf.stored import State
from albdft.terms.dispersion import dispersion
from albdft.terms.local_terms import LocalTerms, total_and_magnetisation

_COLD_RESIDUAL = 0.15  # typical of superposed atoms
_RESIDUAL_PER_DENSITY = 0.1  # the residual of an eigenvector that goes with a given error of the density
_STALE_PER_TOLERANCE = 2.0  # a smooth change of the potential spoils a basis less than a residual of the same size
_REFRESH_BELOW = 3.0  # the density residual at which a refresh is due, per Hartree of the basis's lag
_PROGRESS = 0.25  # of the first residual in a basis; with no steps between refreshes the mixer would learn nothing
_MOST_REFINEMENTS = 5  # for one geometry
_GROWTH_PAYS = 0.9  # jumps that a larger basis left above this share have another cause
_STEPS_TO_REFINE = 10  # with fewer left, a converged result that says it misses the promise is better than none


def _spread(change: np.ndarray, density: np.ndarray) -> float:
    """The standard deviation of a change in the potential over the electrons: the residual that it gives a state."""
    mean = np.sum(change * density, (1, 2, 3), keepdims=True) / (density.sum((1, 2, 3), keepdims=True) + 1e-300)
    deviation = change - mean
    return float(np.sqrt(np.vdot(deviation * density, deviation) / density.sum()))


class Engine:
    def __init__(self, system: System, settings: Settings, monitor: Monitor, earlier: "Engine | None" = None) -> None:
        """`earlier` gives a warm start. It has the same atoms and settings, in a slightly different cell."""
        self.system, self.settings, self._monitor = system, settings, monitor
        with blas_threads(1), monitor.stage("setup"):
            partition = settings.partition_of(system.structure.cell)
            self.discretization = Discretization(
                partition, settings.cutoff, settings.oversampling, settings.basis_tolerance / 4, settings.dtype
            )
            self._grid = self.discretization.grid
            self._terms = LocalTerms(self._grid, system)
            atoms = self._grid.to_real(self._terms.atomic_density()[0])
            self._electrons: Electrons = Electrons(
                self.discretization, system, settings, monitor, atoms, earlier._electrons if earlier else None
            )
        self._past_positions: list[np.ndarray] = []
        self._past_bonding: list[np.ndarray] = []  # the density less that of free atoms
        if earlier:
            self._past_positions = [earlier.system.structure.fractional @ system.structure.cell]
            self._past_bonding = [self._grid.adopt(earlier._past_bonding[0], earlier._grid)]
        self._last: tuple[Occupied, GroundState, np.ndarray] | None = None  # with the strain derivative so far

    def ground_state(self, structure: Structure, observe: Callable[[Step], None]) -> GroundState:
        """For the same atoms and cell as before, at any positions. After an exception the engine is spoilt."""
        self._last, self._jumps_at_growth = None, np.inf
        with blas_threads(1):
            return self._converge(self._move_atoms(structure), observe)

    def stress(self) -> np.ndarray:
        """Of the last ground state: the derivative of the free energy by strain, over the volume."""
        assert self._last is not None
        occupied, state, derivative = self._last
        with blas_threads(1):
            derivative = derivative + self._electrons.kinetic_strain_derivative(occupied)
            with self._monitor.stage("stress"):
                density = self._grid.to_fourier(total_and_magnetisation(state.density)) * self._grid.resolved
                derivative += self._terms.strain_derivative(density, state.potential)
        return world().broadcast((derivative + derivative.T) / (2 * self._grid.volume))

    def levels(self, kpoints: np.ndarray) -> list[list[np.ndarray]]:
        """The eigenvalues in the last ground state's potential and basis, by spin and k-point."""
        assert self._last is not None
        with blas_threads(1):
            return self._electrons.levels(self._last[1].potential, kpoints)

    def _move_atoms(self, structure: Structure) -> np.ndarray:
        """Returns the starting density."""
        with self._monitor.stage("setup"):
            if structure is not self.system.structure:
                self.system = replace(self.system, structure=structure)
                self._terms.move_atoms(self.system)
            density = self._atomic_density = self._terms.atomic_density()
            self._electrons.place_atoms(self.system, self._grid.to_real(density[0]))
        if self._past_positions:
            weights = extrapolation_weights(structure.cell, structure.positions, self._past_positions)
            self._electrons.extrapolate(weights)
            for weight, bonding in zip(weights, self._past_bonding, strict=True):
                density = density + weight * bonding
        return density

    def _distance(self, difference: np.ndarray) -> float:
        return self._grid.integrate(np.abs(self._grid.to_real(difference))) / self.system.electrons

    def _converge(self, density: np.ndarray, observe: Callable[[Step], None]) -> GroundState:
        settings, grid, electrons = self.settings, self._grid, self._electrons
        stage, agreed = self._monitor.stage, world().broadcast
        with stage("mixing"):
            mixer = AndersonMixer(grid, density)
        residual = 2 * settings.scf_tolerance if self._past_positions else _COLD_RESIDUAL
        with stage("potential"):
            potential = self._terms.potential(density)
        refresh, local_residual, first_residual, refinements = True, 0.0, residual, 0
        for number in range(1, settings.max_iterations + 1):
            target, refining = _RESIDUAL_PER_DENSITY * max(residual, settings.scf_tolerance), False
            if refresh:
                least = settings.basis_tolerance * (0.05 if settings.planewaves_only else 1)
                behind = 0.0 if settings.planewaves_only else local_residual  # and so is the density, in the new basis
                local_residual, adapted_to = electrons.refresh_basis(potential, max(target, least)), potential
                target = max(target, _RESIDUAL_PER_DENSITY * behind)
            occupied = electrons.solve(potential, target)
            by_spin = electrons.density(occupied)
            with stage("potential"):
                one_body = occupied.occupations.band_energy - grid.integrate(potential * by_spin)
                weights = np.abs(by_spin)
                output = grid.to_fourier(total_and_magnetisation(by_spin)) * grid.resolved
                energies = Energies(one_body, 0.0, *self._terms.energies(output), occupied.occupations.entropy_term)
                # Every rank must take the same decisions, whatever its rounding.
                energies, residual = agreed((energies, self._distance(output - density)))
            observe(step := Step(number, energies.free, residual, refresh))
            if not np.isfinite(energies.free + residual):
                raise SCFError(f"the energy is not finite in SCF step {number}")
            with stage("mixing"):
                density = mixer.next_density(density, output - density)
                current = self._is_current(local_residual, agreed(_spread(potential - adapted_to, weights)))
            if occupied.converged and current and residual < settings.scf_tolerance:
                estimate = self._estimate(occupied, potential - adapted_to, residual)
                may_refine = refinements < _MOST_REFINEMENTS and number + _STEPS_TO_REFINE < settings.max_iterations
                if not (may_refine and self._refine(estimate)):
                    self._remember(density)
                    return self._result(occupied, energies, step, by_spin, potential, estimate)
                refinements, refining = refinements + 1, True
            del occupied
            with stage("potential"):
                potential = self._terms.potential(density)
                stale = agreed(_spread(potential - adapted_to, weights))
            first_residual = residual if refresh else first_residual
            due_below = min(_REFRESH_BELOW * max(stale, local_residual), _PROGRESS * first_residual)
            due = residual < max(due_below, settings.scf_tolerance)
            refresh = settings.planewaves_only or refining or (due and not self._is_current(local_residual, stale))
            if refresh and not settings.planewaves_only:
                mixer.forget_last_step()
        raise SCFError(
            f"not converged in {settings.max_iterations} SCF steps: the density residual is {residual:.1e}, against "
            f"{settings.scf_tolerance:.1e}, and the basis residual {local_residual:.1e}, against "
            f"{settings.basis_tolerance:.1e}. Raise max_iterations or smearing"
        )

    def _estimate(self, occupied: Occupied, stale: np.ndarray, residual: float) -> Estimate:
        """`stale` is the change of the potential since the basis was made."""
        with self._monitor.stage("estimate"):
            forces = self._terms.rigid_forces(stale) if stale.any() else np.zeros((1, 3))
            return estimate_errors(self.discretization, self.system, self._electrons.jumps(occupied), forces, residual)

    def _refine(self, estimate: Estimate) -> bool:
        """Whether a new basis, perhaps a larger one, is needed and would help."""
        factors = growth_factors(estimate, self.system, self.settings)
        if factors is None or factors.max() == 1:
            return factors is not None
        before, self._jumps_at_growth = self._jumps_at_growth, float(estimate.jumps.max())
        return self._jumps_at_growth < _GROWTH_PAYS * before and self._electrons.grow_basis(factors)

    def _result(
        self,
        occupied: Occupied,
        energies: Energies,
        step: Step,
        by_spin: np.ndarray,
        potential: np.ndarray,
        estimate: Estimate,
    ) -> GroundState:
        """So far `energies` has the nonlocal term within the kinetic."""
        projectors, basis = self._electrons.nonlocal_term(occupied), self._electrons.bases[0]
        with self._monitor.stage("forces"):
            density = self._grid.to_fourier(total_and_magnetisation(by_spin)) * self._grid.resolved
            forces = world().broadcast(projectors.forces + self._terms.forces(density, potential))
        nonlocal_energy = world().broadcast(float(projectors.energy))
        energies = replace(
            energies, kinetic=energies.kinetic - nonlocal_energy, nonlocal_pseudopotential=nonlocal_energy
        )
        strain_derivative = projectors.strain_derivative
        if self.system.dispersion:
            d3 = world().broadcast(dispersion(self.system.structure, self.system.functional, self.system.dispersion))
            energies, forces = replace(energies, dispersion=d3.energy), forces + d3.forces
            strain_derivative = strain_derivative + d3.strain_derivative
        progress = basis.operators.sizes.tolist(), basis.penalty, step.number, step.residual
        state = GroundState(energies, forces, occupied.occupations, *progress, by_spin, potential, estimate)
        self._last = occupied, state, strain_derivative
        return state

    def _is_current(self, local_residual: float, stale: float) -> bool:
        """Whether the basis is converged, and for a potential that is near enough."""
        return max(local_residual, stale / _STALE_PER_TOLERANCE) <= self.settings.basis_tolerance

    def _remember(self, density: np.ndarray) -> None:
        self._past_positions = [self.system.structure.positions, *self._past_positions][:GEOMETRIES_KEPT]
        self._past_bonding = [density - self._atomic_density, *self._past_bonding][:GEOMETRIES_KEPT]

    def export_state(self) -> State:
        """All that the next geometry's result depends on. Only rank 0 gets the elements of all ranks."""
        history = {"positions": np.array(self._past_positions), "bonding": np.array(self._past_bonding)}
        return history | {
            name: value for part in world().gather(self._electrons.export_state()) for name, value in part.items()
        }

    def import_state(self, state: State) -> None:
        with blas_threads(1):
            self._electrons.import_state(state)
        self._past_positions, self._past_bonding = list(state["positions"]), list(state["bonding"])

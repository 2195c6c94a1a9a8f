"""The self-consistent field iteration, and what it carries from one geometry to the next.

Each step is taken in a fixed basis. The basis is refreshed when it has fallen further behind the potential than the
potential is from self-consistency, and the iteration ends only with a basis that is up to date.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from albdft.errors import SCFError
from albdft.grids.discretization import Discretization
from albdft.grids.partition import Partition
from albdft.model.structure import Structure
from albdft.model.system import System
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import blas_threads
from albdft.scf.electrons import Electrons
from albdft.scf.extrapolation import GEOMETRIES_KEPT, extrapolation_weights
from albdft.scf.mixing import AndersonMixer
from albdft.scf.results import Energies, GroundState, Step
from albdft.scf.settings import Settings
from albdft.terms.local_terms import LocalTerms

_COLD_RESIDUAL = 0.15  # typical of superposed atoms
_RESIDUAL_PER_DENSITY = 0.1  # the residual of an eigenvector that goes with a given error of the density
_STALE_PER_TOLERANCE = 2.0  # a smooth change of the potential spoils a basis less than a residual of the same size
_REFRESH_BELOW = 3.0  # the density residual at which a refresh is due, per Hartree of the basis's lag
_PROGRESS = 0.25  # of the first residual in a basis; with no steps between refreshes the mixer would learn nothing


def _spread(change: np.ndarray, density: np.ndarray) -> float:
    """The standard deviation of a change in the potential over the electrons: the residual that it gives a state."""
    deviation = change - np.vdot(change, density) / density.sum()
    return float(np.sqrt(np.vdot(deviation * density, deviation) / density.sum()))


class Engine:
    def __init__(self, system: System, settings: Settings, monitor: Monitor) -> None:
        self.system, self.settings, self._monitor = system, settings, monitor
        with blas_threads(1), monitor.stage("setup"):
            partition = Partition(system.structure.cell, settings.partition, settings.buffer)
            self.discretization = Discretization(
                partition, settings.cutoff, settings.oversampling, settings.basis_tolerance / 4, settings.dtype
            )
            self._grid = self.discretization.grid
            self._terms = LocalTerms(self._grid, system)
            self._electrons = Electrons(self.discretization, system, settings, monitor)
        self._past_positions: list[np.ndarray] = []
        self._past_bonding: list[np.ndarray] = []  # the density less that of free atoms

    def ground_state(self, structure: Structure, observe: Callable[[Step], None]) -> GroundState:
        """For the same atoms and cell as before, at any positions. After an exception the engine is spoilt."""
        with blas_threads(1):
            return self._converge(self._move_atoms(structure), observe)

    def _move_atoms(self, structure: Structure) -> np.ndarray:
        """Returns the starting density."""
        with self._monitor.stage("setup"):
            if structure is not self.system.structure:
                self.system = replace(self.system, structure=structure)
                self._terms.move_atoms(self.system)
            density = self._atomic_density = self._terms.atomic_density()
            self._electrons.place_atoms(self.system, self._grid.to_real(density))
        if self._past_positions:
            weights = extrapolation_weights(structure.cell, structure.positions, self._past_positions)
            self._electrons.extrapolate(weights)
            for weight, bonding in zip(weights, self._past_bonding, strict=True):
                density = density + weight * bonding
        return density

    def _distance(self, difference: np.ndarray) -> float:
        return self._grid.integrate(np.abs(self._grid.to_real(difference))) / self.system.electrons

    def _converge(self, density: np.ndarray, observe: Callable[[Step], None]) -> GroundState:
        settings, grid, electrons, stage = self.settings, self._grid, self._electrons, self._monitor.stage
        with stage("mixing"):
            mixer = AndersonMixer(grid, density)
        residual = 2 * settings.scf_tolerance if self._past_positions else _COLD_RESIDUAL
        with stage("potential"):
            potential = self._terms.potential(density)
        refresh, local_residual, first_residual = True, 0.0, residual
        for number in range(1, settings.max_iterations + 1):
            target = _RESIDUAL_PER_DENSITY * max(residual, settings.scf_tolerance)
            if refresh:
                least = settings.basis_tolerance * (0.05 if settings.planewaves_only else 1)
                behind = 0.0 if settings.planewaves_only else local_residual  # and so is the density, in the new basis
                local_residual, adapted_to = electrons.refresh_basis(potential, max(target, least)), potential
                target = max(target, _RESIDUAL_PER_DENSITY * behind)
            matrix, solved = electrons.solve(potential, target)
            output = electrons.operators.density(matrix)
            with stage("potential"):
                one_body = matrix.band_energy - grid.integrate(potential * output)
                weights = np.abs(output)
                output = grid.to_fourier(output) * grid.resolved
                energies = Energies(one_body, 0.0, *self._terms.energies(output), matrix.entropy_term)
                residual = self._distance(output - density)
            observe(Step(number, energies.free, residual, refresh))
            if not np.isfinite(energies.free + residual):
                raise SCFError(f"the energy is not finite in SCF step {number}")
            with stage("mixing"):
                density = mixer.next_density(density, output - density)
                current = self._is_current(local_residual, _spread(potential - adapted_to, weights))
            if solved and current and residual < settings.scf_tolerance:
                self._remember(density)
                projector_energy, forces = electrons.operators.nonlocal_term(matrix, len(self.system.valences))
                with stage("forces"):
                    forces += self._terms.forces(output, potential)
                energies = replace(
                    energies, kinetic=one_body - projector_energy, nonlocal_pseudopotential=projector_energy
                )
                return GroundState(
                    energies, forces, matrix.occupations, electrons.basis_sizes, electrons.penalty, number, residual
                )
            with stage("potential"):
                potential = self._terms.potential(density)
                stale = _spread(potential - adapted_to, weights)
            first_residual = residual if refresh else first_residual
            due_below = min(_REFRESH_BELOW * max(stale, local_residual), _PROGRESS * first_residual)
            due = residual < max(due_below, settings.scf_tolerance)
            refresh = settings.planewaves_only or (due and not self._is_current(local_residual, stale))
            if refresh and not settings.planewaves_only:
                mixer.forget_last_step()
        raise SCFError(
            f"not converged in {settings.max_iterations} SCF steps: the density residual is {residual:.1e}, against "
            f"{settings.scf_tolerance:.1e}, and the basis residual {local_residual:.1e}, against "
            f"{settings.basis_tolerance:.1e}. Raise max_iterations or smearing"
        )

    def _is_current(self, local_residual: float, stale: float) -> bool:
        """Whether the basis is converged, and for a potential that is near enough."""
        return max(local_residual, stale / _STALE_PER_TOLERANCE) <= self.settings.basis_tolerance

    def _remember(self, density: np.ndarray) -> None:
        self._past_positions = [self.system.structure.positions, *self._past_positions][:GEOMETRIES_KEPT]
        self._past_bonding = [density - self._atomic_density, *self._past_bonding][:GEOMETRIES_KEPT]

    def export_state(self) -> dict[str, np.ndarray]:
        """All that the next geometry's result depends on."""
        history = {"positions": np.array(self._past_positions), "bonding": np.array(self._past_bonding)}
        return history | self._electrons.export_state()

    def import_state(self, state: dict[str, np.ndarray]) -> None:
        with blas_threads(1):
            self._electrons.import_state(state)
        self._past_positions, self._past_bonding = list(state["positions"]), list(state["bonding"])

"""The self-consistent field iteration at one geometry.

It ends only once the basis is converged too. If the estimated force error then misses the promise, the basis is refined
and the iteration goes on.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from albdft.basis.interface import Basis, Estimate, Occupied, Outcome
from albdft.basis.settings import Settings
from albdft.errors import SCFError
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.monitor import Monitor
from albdft.scf.hubbard import HubbardOccupations
from albdft.scf.mixing import AndersonMixer
from albdft.scf.results import Energies, Step
from albdft.scf.screening import Screening
from albdft.terms.local_terms import LocalTerms

_MOST_REFINEMENTS = 5
_STEPS_TO_REFINE = 10  # with fewer left, a converged result that says it misses the promise is better than none
_MORE_STEPS = "Raise max_iterations or smearing"
_SOLVER_FELL_SHORT = f"The solver had not found the states of the last step. {_MORE_STEPS}, or take another solver"


@dataclass(frozen=True)
class Solution:
    outcome: Outcome
    energies: Energies  # with the nonlocal term within the kinetic
    steps: int
    estimate: Estimate
    next_density: np.ndarray  # the best guess at the self-consistent one
    input_density: np.ndarray  # of the last step


class SelfConsistency:
    """Finds the fixed point of the map from a density to that of its states. Densities are as in `LocalTerms`."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        terms: LocalTerms,
        basis: Basis,
        ranks: Communicator,
        monitor: Monitor,
        hubbard: HubbardOccupations | None = None,
    ) -> None:
        self._hubbard = hubbard
        self._system = system
        self._settings = settings
        self._terms = terms
        self._stage = monitor.stage
        self._basis = basis
        self._grid = basis.grid
        self._ranks = ranks
        self._refinements = 0

    def solve(
        self, density: np.ndarray, residual: float, observe: Callable[[Step], None], least_steps: int = 1
    ) -> Solution:
        """Return the converged solution, from a first density and a guess at its residual, or raise `SCFError`."""
        least_steps = min(least_steps, self._settings.max_iterations)
        with self._stage("mixing"):
            screening = Screening(self._grid, self._basis.counts, self._system, density[0])
            mixer = AndersonMixer(self._grid, self._system.spins, self._hubbard.mixed if self._hubbard else None)
        for number in range(1, self._settings.max_iterations + 1):
            with self._stage("potential"):
                potential = self._terms.potential(density)
                input_terms = self._terms.energies(density)
                self._terms.forget_density()  # The basis needs the memory.
                if self._hubbard:
                    self._basis.set_hubbard(self._ranks.broadcast(self._hubbard.next_potential()))
            adaptation = self._basis.adapt(potential, residual)
            occupied = self._basis.solve(potential, adaptation.tolerance)
            output, outcome = self._output_density(density, potential, occupied)
            with self._stage("mixing"):
                mixed = density
                if adaptation.trust:
                    screen = screening.for_softness(occupied.softness)
                    mixed = mixer.next_density(density, output - density, screen, adaptation.spoils_secant)
                if adaptation.trust < 1:
                    mixed = density + adaptation.trust * (mixed - density)

            is_converged = self._is_converged(outcome) and number >= least_steps
            energies = self._energies(outcome, density, output, None if is_converged else input_terms)
            self.progress = mixed, outcome.residual
            is_stalled = mixer.restart_if_stalled(outcome.residual / self._settings.scf_tolerance)
            observe(Step(number, energies.free, outcome.residual, adaptation.is_new, is_stalled))
            if is_converged and (estimate := self._final_estimate(outcome, number)):
                return Solution(outcome, energies, number, estimate, mixed, density)
            density = mixed
            residual = outcome.residual
            advice = _MORE_STEPS if occupied.converged else _SOLVER_FELL_SHORT
            del occupied, outcome, output  # the next step needs their memory
        raise SCFError(
            f"not converged in {self._settings.max_iterations} SCF steps: the density residual is {residual:.1e}, "
            f"against {self._settings.scf_tolerance:.1e}, and {self._basis.shortfall}. {advice}"
        )

    def _output_density(
        self, density: np.ndarray, potential: np.ndarray, occupied: Occupied
    ) -> tuple[np.ndarray, Outcome]:
        """Return the density of the occupied states, and the outcome of the step that began with `density`."""
        by_spin = self._basis.density(occupied)
        on_sites = self._hubbard.observe(self._basis.hubbard_occupations(occupied)) if self._hubbard else 0.0
        with self._stage("potential"):
            output = self._terms.coefficients(by_spin)
            misplaced = self._grid.integrate(np.abs(self._grid.to_real(output - density)))
            # All ranks must take the same decisions, whatever their rounding.
            residual = self._ranks.broadcast(max(misplaced, on_sites) / self._system.electrons)
        if not np.isfinite(residual + occupied.occupations.band_energy):
            raise SCFError("the density or the energy is not finite")
        return output, Outcome(potential, occupied, by_spin, residual)

    def _is_converged(self, outcome: Outcome) -> bool:
        with self._stage("estimate"):
            basis_is_converged = self._basis.observe(outcome, self._terms)
        return basis_is_converged and outcome.occupied.converged and outcome.residual < self._settings.scf_tolerance

    def _energies(
        self, outcome: Outcome, density: np.ndarray, output: np.ndarray, input_terms: tuple[float, float] | None
    ) -> Energies:
        """Return Kohn and Sham's energy of the output at the end, and until then Harris and Foulkes's of the input.

        The latter takes the `input_terms`, which came with the input's potential and so cost nothing.
        """
        with self._stage("potential"):
            is_converged = input_terms is None
            by_spin = outcome.density if is_converged else self._terms.by_spin(density)
            occupations = outcome.occupied.occupations
            one_body = occupations.band_energy - self._grid.integrate(outcome.potential * by_spin)
            electrostatic, exchange_correlation = input_terms or self._terms.energies(output)
            energies = Energies(one_body, 0.0, electrostatic, exchange_correlation, occupations.entropy_term)
            if self._hubbard:
                energies = self._hubbard.added_to(energies, is_converged)
            return self._ranks.broadcast(energies)

    def _final_estimate(self, outcome: Outcome, number: int) -> Estimate | None:
        """Return the estimated force error, or None if the basis will lower it in further steps."""
        with self._stage("estimate"):
            estimate = self._basis.estimate(outcome, self._terms)
        has_steps_left = number + _STEPS_TO_REFINE < self._settings.max_iterations
        if has_steps_left and self._refinements < _MOST_REFINEMENTS and self._basis.refine(estimate):
            self._refinements += 1
            return None
        return estimate

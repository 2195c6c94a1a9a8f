"""The steps of the self-consistent field iteration, one at a time."""

from copy import copy
from typing import NamedTuple

import numpy as np

from albdft.basis.interface import Adaptation, Basis, Occupied, Order, Outcome
from albdft.errors import SCFError
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.elementwise import combination, elementwise
from albdft.parallel.monitor import Monitor
from albdft.scf.mixing import AndersonMixer
from albdft.scf.screening import Screening
from albdft.terms.interface import Electrons, Energies, Potential, of_each_spin, total_and_magnetisation
from albdft.terms.together import Terms

_MOST_ROUNDS = 4  # of a basis in one potential


class Taken(NamedTuple):
    """A step that has been taken."""

    outcome: Outcome
    input: Electrons
    output: Electrons
    input_terms: Energies
    has_new_basis: bool
    reach: float  # the input's distance from the fixed point, over its residual


class Forces(NamedTuple):
    """Those of the electrons and the ions, with the nonlocal energy that comes with them."""

    values: np.ndarray
    nonlocal_energy: float


class Stepper:
    """Maps each input to the electrons of its states, and mixes the next. That is `electrons`."""

    def __init__(
        self,
        system: System,
        terms: Terms,
        basis: Basis,
        ranks: Communicator,
        monitor: Monitor,
        electrons: Electrons,
    ) -> None:
        self.system = system
        self.terms = terms
        self.basis = basis
        self.ranks = ranks
        self.monitor = monitor
        self.electrons = electrons
        self._grid = basis.grid
        with monitor.stage("mixing"):
            self._screening = Screening(self._grid, basis.counts, system, electrons.density[0])
            self._mixer = AndersonMixer(self._grid, system.spins)

    def in_basis(self, basis: Basis) -> "Stepper":
        """Return one that goes on from here in another basis on the same grid, and leaves this one as it is."""
        other = copy(self)
        other.basis = basis
        other._mixer = self._mixer.for_another_map()
        return other

    def _states(self, potential: Potential, order: Order) -> tuple[Occupied, Adaptation]:
        """Return the states in a basis that lags no more than the order allows."""
        for _ in range(_MOST_ROUNDS):
            occupied = None  # This round needs the last one's memory.
            adaptation = self.basis.adapt(potential, order)
            occupied = self.basis.solve(potential, adaptation.tolerance)
            if self.basis.lag <= order.allowed_lag or not occupied.converged:
                break
        assert occupied is not None
        return occupied, adaptation

    def _roughly(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the values at the points in single precision, which is enough to follow the iteration."""
        return self._grid.to_real(combination([1.0], [coefficients], np.complex64), may_overwrite=True)

    def step(self, order: Order) -> Taken:
        given = self.electrons
        terms = self.terms
        if order.builds_exchange:
            with self.monitor.stage("exchange"):
                orbitals = self.basis.orbitals(order.momentum)
                assert orbitals is not None
                terms.take_orbitals(orbitals, self.monitor.progress)
            del orbitals
        with self.monitor.stage("potential"):
            potential = terms.potential(given)
            potential = potential._replace(on_sites=self.ranks.broadcast(potential.on_sites))
            input_terms = terms.energies(given)
            terms.forget()  # The basis needs the memory.
        try:
            occupied, adaptation = self._states(potential, order)
        except np.linalg.LinAlgError as error:
            raise SCFError(f"the states have diverged: {error}") from error
        by_spin = self.basis.density(occupied)
        tau = self.basis.tau(occupied) if terms.need_tau else None
        sites = given.sites
        if sites.size:
            sites = total_and_magnetisation(terms.sites.symmetric(self.basis.site_occupations(occupied)))
        with self.monitor.stage("potential"):
            output = Electrons(
                terms.coefficients(by_spin), sites, given.tau if tau is None else terms.coefficients(tau)
            )
            change = output.plus(-1, given)
            misplaced = self._grid.integrate(elementwise(np.abs, self._roughly(change.density)))
            misplaced = max(misplaced, terms.sites.misplaced(of_each_spin(change.sites)))
            # All ranks must take the same decisions, whatever their rounding.
            residual = self.ranks.broadcast(misplaced / self.system.electrons)
        if not np.isfinite(residual + occupied.occupations.band_energy):
            raise SCFError("the density or the energy is not finite")
        with self.monitor.stage("mixing"):
            screen = self._screening.for_softness(occupied.softness)
            self.electrons = self._mixer.next_input(
                given, change, screen, adaptation.spoils_secant or order.builds_exchange
            )
            if adaptation.trust < 1:
                self.electrons = given.plus(adaptation.trust, self.electrons.plus(-1, given))
        reach = self.ranks.broadcast(self._mixer.reach)
        outcome = Outcome(potential, occupied, by_spin, residual)
        return Taken(outcome, given, output, input_terms, adaptation.is_new, reach)

    def energies(self, taken: Taken, of_output: bool) -> Energies:
        """Return Kohn and Sham's energy of the last step's output, or Harris and Foulkes's of its input.

        The latter came with the input's potential, and so costs nothing.
        """
        with self.monitor.stage("potential"):
            outcome = taken.outcome
            potential = outcome.potential
            electrons = taken.output if of_output else taken.input
            by_spin = outcome.density if of_output else self._roughly(of_each_spin(taken.input.density))
            occupations = outcome.occupied.occupations
            one_body = occupations.band_energy - self._grid.integrate(potential.local, by_spin)
            one_body -= self.terms.on_sites(potential, electrons) + self.terms.on_tau(potential.on_tau, electrons.tau)
            of_terms = self.terms.energies(taken.output) if of_output else taken.input_terms
            return self.ranks.broadcast(of_terms + Energies(kinetic=one_body, entropy_term=occupations.entropy_term))

    def forces(self, taken: Taken) -> Forces:
        nonlocal_energy, forces = self.basis.nonlocal_term(taken.outcome.occupied)
        nonlocal_energy -= self.terms.on_sites(taken.outcome.potential, taken.output)
        with self.monitor.stage("forces"):
            forces = forces + self.terms.forces(taken.output, taken.outcome.potential)
        if self.system.crystal_symmetry:
            forces = self.system.crystal_symmetry.symmetric_forces(self.system.structure, forces)
        return self.ranks.broadcast(Forces(forces, nonlocal_energy))

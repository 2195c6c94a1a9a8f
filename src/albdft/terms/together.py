"""The sum of the terms, but for the kinetic energy and the nonlocal pseudopotential, which belong to the basis."""

from collections.abc import Callable

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.model.atom import pseudo_atom
from albdft.model.atomic_tau import atomic_tau
from albdft.model.system import System
from albdft.parallel.elementwise import elementwise
from albdft.terms.dispersion import Dispersion
from albdft.terms.electrostatics import Electrostatics
from albdft.terms.exact_exchange.term import ExactExchange
from albdft.terms.exchange_correlation import ExchangeCorrelation, MetaExchangeCorrelation
from albdft.terms.hirshfeld import charges_and_moments
from albdft.terms.hubbard import Hubbard
from albdft.terms.interface import (
    NO_TAU,
    Electrons,
    Energies,
    Geometry,
    Potential,
    Sampling,
    Term,
    of_each_spin,
    total_and_magnetisation,
)
from albdft.terms.ions import Couplings, FormFactors, Ions
from albdft.terms.nonlocal_correlation import NonlocalCorrelation
from albdft.terms.orbitals import AllOrbitals
from albdft.terms.sites import Sites

KINDS: tuple[type[Term], ...] = (
    Electrostatics,
    ExchangeCorrelation,
    MetaExchangeCorrelation,
    NonlocalCorrelation,
    ExactExchange,
    Hubbard,
    Dispersion,
)
_PLAIN = Sampling()
_TAIL = 0.005  # a density


def _weighted_sum(shares: np.ndarray, by_spin: np.ndarray) -> np.ndarray:
    return np.sum(shares * by_spin, axis=0)


class Terms:
    """Those of a system, on one grid: their energies, potential, forces and stress."""

    def __init__(self, grid: UniformGrid, system: System, sampling: Sampling = _PLAIN) -> None:
        self._grid = grid
        self._sampling = sampling
        pseudos = system.pseudopotentials
        self._terms = [kind(grid, system) for kind in KINDS if kind.is_in(system)]
        self.need_tau = any(term.needs_tau for term in self._terms)
        self.need_orbitals = any(term.needs_orbitals for term in self._terms)
        # The free atoms' ρ, and their τ if it is needed
        self._atom_forms = [FormFactors(grid, pseudos, lambda p, g: (p.density or pseudo_atom(p).density)(g))]
        if self.need_tau:
            self._atom_forms.append(FormFactors(grid, pseudos, lambda p, g: atomic_tau(p)(g)))
        self._core_forms = None
        if any(pseudo.core for pseudo in pseudos.values()):
            self._core_forms = FormFactors(grid, pseudos, lambda p, g: p.core(g) if p.core else 0 * g)
        self.move_atoms(system)

    def move_atoms(self, system: System) -> None:
        """Take on new positions of the same atoms in the same cell."""
        self._system = system
        self._ions = Ions(self._grid, system.structure)
        self.sites = Sites(system)
        core = self._ions.superpose(self._core_forms) if self._core_forms else np.zeros(1)
        for term in self._terms:
            term.move_atoms(Geometry(system, self._ions, self.sites, self._core_forms, core, self._sampling))
        self.forget()

    def forget(self) -> None:
        """Free what is kept of the last electrons."""
        self._last: tuple[Electrons, Energies] | None = None
        for term in self._terms:
            term.forget()

    def take_orbitals(self, found: AllOrbitals, progress: Callable[[str], None]) -> None:
        self.forget()
        for term in self._terms:
            term.take_orbitals(found, progress)

    @property
    def exchange(self) -> ExactExchange:
        (term,) = (term for term in self._terms if isinstance(term, ExactExchange))
        return term

    def electrostatic_potential(self, electrons: Electrons) -> np.ndarray:
        """Return an electron's energy in the potential of Hartree and the local one of the ions."""
        self.energies(electrons)
        potential = Potential(np.zeros((1, *self._grid.own_shape)), electrons.sites, NO_TAU, NO_TAU)
        next(term for term in self._terms if isinstance(term, Electrostatics)).add_potential(potential)
        return potential.local[0]

    def orbital_strain_derivative(self, found: AllOrbitals) -> np.ndarray | float:
        return sum(term.orbital_strain_derivative(found) for term in self._terms)

    def _superposed(self, forms: FormFactors) -> np.ndarray:
        system = self._system
        parts = [self._ions.superpose(forms) * (system.electrons / system.valences.sum())]
        if system.moments is not None:
            magnetic_ions = Ions(self._grid, system.structure, system.moments / system.valences)
            parts.append(magnetic_ions.superpose(forms))
        return np.array(parts)

    def atomic_density(self) -> np.ndarray:
        """Return the superposition of free atoms, with the system's charge and moments."""
        return self._superposed(self._atom_forms[0])

    def atomic_tau(self) -> np.ndarray:
        """Return the τ that goes with it."""
        return self._superposed(self._atom_forms[1]) if self.need_tau else NO_TAU

    def coefficients(self, by_spin: np.ndarray) -> np.ndarray:
        """Return the Fourier coefficients of the total density and the magnetisation, from each spin's values."""
        found = self._grid.to_fourier(total_and_magnetisation(by_spin))
        return elementwise(np.multiply, found, self._grid.resolved, out=found)

    def by_spin(self, density: np.ndarray) -> np.ndarray:
        """Return the density of each spin at the grid points."""
        return self._grid.to_real(of_each_spin(density))

    def charges_and_moments(self, by_spin: np.ndarray) -> np.ndarray:
        """Return Hirshfeld's charge and moment of each atom as two rows, from each spin's values."""
        return charges_and_moments(self._grid, self._ions, self._atom_forms[0], by_spin)

    def energies(self, electrons: Electrons) -> Energies:
        """The terms keep the last electrons, because the forces follow the energy of the same ones."""
        if self._last is None or self._last[0] is not electrons:
            self.forget()
            self._last = electrons, sum((term.take(electrons) for term in self._terms), Energies())
        return self._last[1]

    def potential(self, electrons: Electrons) -> Potential:
        """Return the effective potential V_eff of the paper's Eq. (8)."""
        self._ions.forget()
        self.energies(electrons)
        spins = len(electrons.density)
        local = np.zeros((spins, *self._grid.own_shape))
        of_tau = (np.zeros_like(local) if self.need_tau else NO_TAU for _ in range(2))
        potential = Potential(local, np.zeros((spins, *electrons.sites.shape[1:])), *of_tau)
        for term in self._terms:
            term.add_potential(potential)
        return potential

    def on_sites(self, potential: Potential, electrons: Electrons) -> float:
        """Return the electrons' energy in the potential on the sites."""
        return self.sites.trace(potential.on_sites, of_each_spin(electrons.sites))

    def on_tau(self, potential: np.ndarray, tau: np.ndarray) -> float:
        """Return the energy of a τ in the potential on it."""
        return self._grid.integrate(potential * self.by_spin(tau)) if self.need_tau else 0.0

    def _unconverged(self, electrons: Electrons, given: Potential) -> list[np.ndarray]:
        """Return V_out - V_in, on ρ and on τ. A meta-GGA's part is left out in the tails.

        It is rough there, and its effects through ρ and through τ cancel only for the true electrons.
        """
        output = self.potential(electrons)
        local = elementwise(np.subtract, output.local, given.local, out=output.local)
        if not self.need_tau:
            return [local, NO_TAU]
        left_out = 1 / (1 + (self._grid.to_real(electrons.density[0]) / _TAIL) ** 2)
        return [
            local - left_out * (output.beside_tau - given.beside_tau),
            (1 - left_out) * (output.on_tau - given.on_tau),
        ]

    def _spin_shares(self, electrons: Electrons) -> np.ndarray:
        """Return each spin's share of the density. The potential of one that is empty is noise, and moves nothing."""
        if len(electrons.density) == 1:
            return np.ones(1)
        by_spin = np.abs(self.by_spin(electrons.density)) + 1e-300
        return by_spin / by_spin.sum(axis=0)

    def _couplings(self, electrons: Electrons, given: Potential) -> Couplings:
        """Return the terms' own, and last the fields that act on the free atoms.

        Short of self-consistency the energy also changes through ∫ (V_out - V_in) ∂ρ/∂R. The last couplings estimate
        that with rigid atoms (Chan, Bohnen and Ho, Phys. Rev. B 47, 4771).
        """
        on_atoms = self._on_free_atoms(electrons, given)
        return [*(coupling for term in self._terms for coupling in term.couplings()), *on_atoms]

    def _on_free_atoms(self, electrons: Electrons, given: Potential) -> Couplings:
        pairs = zip(self._atom_forms, self._unconverged(electrons, given), strict=False)
        shares = self._spin_shares(electrons)
        return [(forms, self._grid.to_fourier(elementwise(_weighted_sum, shares, field))) for forms, field in pairs]

    def unconverged_forces(self, electrons: Electrons, given: Potential) -> np.ndarray:
        """Return the part of the `forces` that stands in for further steps."""
        return self._ions.forces(self._on_free_atoms(electrons, given))

    def forces(self, electrons: Electrons, given: Potential) -> np.ndarray:
        """Return the forces on the atoms, for the electrons that the `given` potential gave."""
        return self._ions.forces(self._couplings(electrons, given)) + sum(term.forces() for term in self._terms)

    def strain_derivative(self, electrons: Electrons, given: Potential) -> np.ndarray:
        """Return the derivative by strain, for the electrons that the `given` potential gave."""
        of_couplings = self._ions.strain_derivative(self._couplings(electrons, given))
        return of_couplings + sum(term.strain_derivative() for term in self._terms)

    def lag_work(self, electrons: Electrons, given: Potential, change: Electrons) -> float:
        """Return ∫ (V_out - V_in) δρ and the same of τ, for a change beyond that of the rigid atoms."""
        local, on_tau = self._unconverged(electrons, given)
        return self._grid.integrate(local, self.by_spin(change.density)) + self.on_tau(on_tau, change.tau)

    def rigid_forces(self, potential: np.ndarray) -> np.ndarray:
        """Return the forces that a local potential exerts on the densities of free atoms."""
        return self._ions.forces([(self._atom_forms[0], self._grid.to_fourier(potential.mean(axis=0)))])

    def sampling_forces(self, electrons: Electrons) -> np.ndarray:
        """Return the false forces from sampling the terms on the grid."""
        self.energies(electrons)
        couplings: Couplings = []
        for own, potentials in (term.grid_error() for term in self._terms):
            couplings += [*own, *zip(self._atom_forms, potentials, strict=False)]
        return self._ions.forces(couplings)

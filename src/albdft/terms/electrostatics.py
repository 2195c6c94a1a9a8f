"""Electrons and ions in one Poisson solve: the paper's appendix, with Gaussian pseudocharges.

The pseudocharges overlap, and their potential is not quite the local pseudopotential. Both corrections are
short-ranged: an erfc pair energy, and a remainder potential whose G = 0 part is the constant that planewave codes keep.
Densities and potentials here are Fourier coefficients.
"""

from math import pi, sqrt

import numpy as np
from scipy.special import erfc

from albdft.grids.uniform import UniformGrid
from albdft.model.structure import volume
from albdft.model.system import System
from albdft.parallel.elementwise import elementwise
from albdft.terms.interface import Electrons, Energies, Geometry, Potential, Term
from albdft.terms.ions import Couplings, FormFactors

_GAUSSIAN_REACH = 5.5  # exp(-x²) and erfc(x) are below 1e-13 from here on


def _mean_tail(system: System, width: float) -> float:
    """Return the mean of the ions' erfc potentials. Left in, it would tie levels and charged cells to the width."""
    if system.open_axes:  # Levels are measured from the vacuum, and there is no background.
        return 0.0
    return 2 * pi * width**2 * float(system.valences.sum()) / volume(system.structure.cell)


def _pair_term(system: System, width: float) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the energy, forces and strain derivative of point ions less those of their pseudocharges.

    The energy includes -E_s, the pseudocharges' self-energy in the paper's Eq. (A.2).
    """
    charges = system.valences
    first, second, vectors = system.structure.pairs_within(2 * width * _GAUSSIAN_REACH)
    r = np.linalg.norm(vectors, axis=1)
    products = charges[first] * charges[second]
    energies = products * erfc(r / (2 * width)) / r
    slopes = -(energies + products * np.exp(-((r / (2 * width)) ** 2)) / (width * sqrt(pi))) / r
    forces = np.zeros((len(charges), 3))
    np.add.at(forces, first, (slopes / r)[:, None] * vectors)
    background = -charges.sum() * _mean_tail(system, width)
    self_energy = charges @ charges / (2 * width * sqrt(pi))
    energy = energies.sum() / 2 - self_energy + background
    strain_derivative = (vectors.T * slopes / r) @ vectors / 2 - background * np.eye(3)
    return float(energy), forces, strain_derivative


class Electrostatics(Term):
    """The Hartree, local-pseudopotential and ion-ion terms together."""

    def __init__(self, grid: UniformGrid, system: System) -> None:
        super().__init__(grid, system)
        largest_wavevector = np.min(pi * (np.array(grid.shape) - 1) / np.linalg.norm(grid.cell, axis=1))
        width = max(0.8, _GAUSSIAN_REACH / max(largest_wavevector, 1.0))
        self._width = width
        pseudos = system.pseudopotentials
        self._charge_forms = FormFactors(grid, pseudos, lambda p, g: p.valence * np.exp(-((g * width) ** 2) / 2))
        self._remainder_forms = FormFactors(grid, pseudos, lambda p, g: p.short_range(g, width))
        self._open = None
        if system.open_axes:
            from albdft.terms.open_coulomb import OpenCoulomb

            self._open = OpenCoulomb(grid, system.open_axes)

    def move_atoms(self, geometry: Geometry) -> None:
        system, ions = geometry.system, geometry.ions
        self._pseudocharge = ions.superpose(self._charge_forms)
        self._remainder = ions.superpose(self._remainder_forms)
        self._remainder[self._grid.g_squared == 0] += _mean_tail(system, self._width)
        self._pair_energy, self._pair_forces, self._pair_strain = _pair_term(system, self._width)
        if self._open:
            self._open.move_atoms(system.structure)

    def take(self, electrons: Electrons) -> Energies:
        """Return the electrostatic terms of the paper's Eq. (A.2), with the two short-ranged corrections."""
        grid = self._grid
        self._density = electrons.density[0]
        charge = elementwise(np.subtract, self._density, self._pseudocharge)
        # V_C of the paper's Eq. (A.3)
        self._coulomb = self._open(charge) if self._open else elementwise(np.multiply, grid.coulomb, charge)
        self._energy = grid.inner(charge, self._coulomb) / 2 + grid.inner(self._density, self._remainder)
        return Energies(electrostatic=self._energy + self._pair_energy)

    def forget(self) -> None:
        self._density = self._coulomb = np.zeros(1)

    def add_potential(self, potential: Potential) -> None:
        values = self._grid.to_real(elementwise(np.add, self._coulomb, self._remainder), may_overwrite=True)
        elementwise(np.add, potential.local, values, out=potential.local)

    def couplings(self) -> Couplings:
        """With `forces`, they give the first term of the paper's Eq. (A.4)."""
        return [(self._charge_forms, elementwise(np.negative, self._coulomb)), (self._remainder_forms, self._density)]

    def forces(self) -> np.ndarray:
        return self._pair_forces

    def strain_derivative(self) -> np.ndarray:
        if self._open:
            field_energy = self._open.kernel_strain_derivative(self._density - self._pseudocharge)
        else:
            field_energy = self._grid.second_moment(np.abs(self._coulomb) ** 2) / (4 * pi)
        return field_energy - self._energy * np.eye(3) + self._pair_strain

"""All terms that depend on the electrons through the density alone. Densities are Fourier coefficients."""

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.model.atom import pseudo_atom
from albdft.model.system import System
from albdft.terms.electrostatics import Electrostatics
from albdft.terms.exchange_correlation import exchange_correlation
from albdft.terms.ions import Ions, form_factors


class LocalTerms:
    def __init__(self, grid: UniformGrid, system: System) -> None:
        self._grid = grid
        self._ions = Ions(grid, system.structure)
        self._electrostatics = Electrostatics(grid, system, self._ions)
        self._atom_forms = form_factors(grid, system.pseudopotentials, lambda p, g: pseudo_atom(p).density(g))

    def move_atoms(self, system: System) -> None:
        self._ions = Ions(self._grid, system.structure)
        self._electrostatics.move_atoms(system, self._ions)

    def atomic_density(self) -> np.ndarray:
        """The superposition of free atoms."""
        return self._ions.superpose(self._atom_forms)

    def potential(self, density: np.ndarray) -> np.ndarray:
        """V_eff of Eq. (Veff), at the grid points."""
        xc = exchange_correlation(self._grid, self._grid.to_real(density))[1]
        return self._grid.to_real(self._electrostatics.potential(density)) + xc

    def energies(self, density: np.ndarray) -> tuple[float, float]:
        """The electrostatic and the exchange-correlation energy."""
        return self._electrostatics.energy(density), exchange_correlation(self._grid, self._grid.to_real(density))[0]

    def forces(self, density: np.ndarray, input_potential: np.ndarray) -> np.ndarray:
        """Forces for the density that `input_potential` gave.

        Short of self-consistency the energy also changes through ∫ (V_out - V_in) ∂ρ/∂R, estimated here with rigid
        atoms (Chan, Bohnen and Ho, Phys. Rev. B 47, 4771).
        """
        unconverged = self._atom_forms, self._grid.to_fourier(self.potential(density) - input_potential)
        couplings = [*self._electrostatics.couplings(density), unconverged]
        return self._ions.forces(couplings) + self._electrostatics.pair_forces

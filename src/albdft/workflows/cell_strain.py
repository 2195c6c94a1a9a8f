"""The strain of the cell as further coordinates of a relaxation."""

import numpy as np
from ase import Atoms, units
from ase.constraints import FixCom
from ase.filters import FrechetCellFilter

from albdft.errors import InputError
from albdft.runs.constraints.per_atom import PER_ATOM

_STIFFNESS = 400 * units.GPa  # a first guess, on the stiff side so that the first step does not overshoot
_BOND_STIFFNESS = 70.0  # eV/Å², the optimiser's first guess for every coordinate
_LARGEST_STRAIN = 0.05  # of one step


class CellStrain:
    """The strains that the periodic axes allow, counted from the `first_cell`, under a pressure."""

    def __init__(self, atoms: Atoms, first_cell: np.ndarray, pressure_GPa: float) -> None:
        if not atoms.pbc.any():
            raise InputError("the cell has no periodic axis to relax")
        is_spanned = np.abs(first_cell[atoms.pbc]).max(axis=0) > 1e-6
        if is_spanned.sum() != atoms.pbc.sum():
            raise InputError("to relax the cell of a slab or a wire, turn its periodic axes onto the Cartesian ones")
        if pressure_GPa and not atoms.pbc.all():
            raise InputError("a pressure needs a cell that is periodic along all three axes")
        for constraint in atoms.constraints:
            if not (isinstance(constraint, (*PER_ATOM, FixCom)) or hasattr(constraint, "adjust_stress")):
                name = type(constraint).__name__
                raise InputError(f"a changing cell cannot honour {name}, whose forces would be missing from the stress")
        self.first_cell = first_cell
        self._mask = np.outer(is_spanned, is_spanned)
        self._pressure = pressure_GPa * units.GPa
        # Times this length, a strain is about as stiff as the move of an atom, in a cell of any size.
        self._length = float(np.sqrt(abs(np.linalg.det(first_cell)) * _STIFFNESS / _BOND_STIFFNESS))
        self.longest_step = _LARGEST_STRAIN * self._length

    def joined_to(self, atoms: Atoms) -> FrechetCellFilter:
        """Return the atoms with the strain as three more of them."""
        cell = atoms.get_cell()
        atoms.cell = self.first_cell  # The filter counts the strain from the cell that it finds.
        joined = FrechetCellFilter(atoms, self._mask, self._length, scalar_pressure=self._pressure)
        atoms.cell = cell
        return joined

    def largest_stress_GPa(self, atoms: Atoms) -> float:
        """Return the largest component of σ + P that the cell is free to relieve."""
        excess = atoms.get_stress(voigt=False) + self._pressure * np.eye(3)
        return float(np.abs(self._mask * excess).max() / units.GPa)

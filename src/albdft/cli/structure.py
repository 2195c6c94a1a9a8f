"""The options that change a structure: its periodic axes, its vacuum, its repeats and its fixed atoms."""

import warnings
from math import prod
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from albdft.errors import InputError
from albdft.runs.checks import atom_indices, positive

_MOST_ATOMS = 1_000_000  # Beyond any memory, and refused before the copies are made.


def shaped(atoms: Atoms, settings: dict[str, Any]) -> Atoms:
    """Return the atoms to calculate, from those of the file."""
    atoms = atoms.copy()
    atoms.pbc = settings.get("pbc", atoms.pbc)
    if "vacuum" in settings:
        _add_vacuum(atoms, positive("vacuum", settings["vacuum"]))
    if atoms.cell.rank < 3:
        raise InputError(f"{settings['structure']} lacks a cell: give it three cell vectors, or use --vacuum 5")
    if settings.get("repeat", [1, 1, 1]) != [1, 1, 1]:
        atoms = _repeated(atoms, settings)
    if settings.get("fix"):
        from ase.constraints import FixAtoms  # It loads much of SciPy.

        atoms.set_constraint([*atoms.constraints, FixAtoms(atom_indices(settings["fix"], len(atoms)))])
    return atoms


def _add_vacuum(atoms: Atoms, vacuum: float) -> None:
    open_axes = [axis for axis in range(3) if not (atoms.pbc[axis] and atoms.cell[axis].any())]
    if not open_axes:
        raise InputError("vacuum is added along axes that are not periodic, and this structure has none")
    _join_across_faces(atoms, [axis for axis in open_axes if atoms.cell[axis].any()])
    atoms.center(vacuum=vacuum, axis=open_axes)
    atoms.pbc[open_axes] = False


def _join_across_faces(atoms: Atoms, axes: list[int]) -> None:
    """Put together what lies across a face, as the calculator would, so that the new vacuum does not tear it."""
    cell = atoms.cell.complete().array
    if not axes or not np.linalg.det(cell):
        return
    from albdft.model.structure import Structure  # They load SciPy.
    from albdft.model.vacuum import Vacuum

    vacuum = Vacuum(Structure(cell / Bohr, atoms.positions / Bohr, tuple(atoms.symbols)), tuple(axes))
    fractional = atoms.positions @ np.linalg.inv(cell)
    for axis in vacuum.joined_axes:
        if vacuum.given_widths[axis] > 0:  # Otherwise the cell is too small to be theirs.
            fractional[:, axis] = vacuum.along(axis, fractional[:, axis])
            atoms.positions = fractional @ cell
            warnings.warn(f"the atoms lie across a face along axis {axis}, and are put together first", stacklevel=1)


def _repeated(atoms: Atoms, settings: dict[str, Any]) -> Atoms:
    total = len(atoms) * prod(settings["repeat"])
    if total > _MOST_ATOMS:
        raise InputError(f"--repeat makes {total} atoms, which no memory holds: the limit is {_MOST_ATOMS}")
    if atoms.get_momenta().any():
        message = f"--repeat drops the velocities of {settings['structure']}, as the copies would move in step for ever"
        warnings.warn(message, stacklevel=1)
    atoms.set_array("momenta", None)
    try:
        return atoms.repeat(settings["repeat"])
    except NotImplementedError as error:
        raise InputError(f"cannot repeat the constraints in {settings['structure']}") from error

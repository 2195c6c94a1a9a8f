"""The units and the cell that i-PI writes into the title of an XYZ or a PDB frame."""

import re

import numpy as np
from ase import Atoms
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from albdft.errors import InputError

_LENGTHS = {"atomic_unit": Bohr, "angstrom": 1.0, "nanometer": 10.0, "picometer": 0.01, "meter": 1e10}
_QUANTITY = re.compile(r"\b([a-z_]+)\{([a-z_]*)\}")
_CELL = re.compile(r"CELL[(\[{](abcABC|H|GENH)[)\]}]:((?:\s+[-+.\d][-+.\deE]*)+)")
_POSITIONS = ("positions", "x_centroid")


def _unit(stated: dict[str, str], *names: str) -> float:
    """Without a unit in the title, it is in i-PI's own input."""
    word = next((stated[name] for name in names if name in stated), None)
    if word is None:
        example = f"{names[0]}{{angstrom}} or {names[0]}{{atomic_unit}}"
        raise InputError(f"its title is i-PI's, and states no unit of the {names[0]}: add {example} to it")
    if word not in _LENGTHS:
        raise InputError(f"its title has the unit {word!r} for the {names[0]}: take {', '.join(_LENGTHS)}")
    return _LENGTHS[word]


def _cell(form: str, numbers: np.ndarray) -> np.ndarray:
    count = 6 if form == "abcABC" else 9
    if len(numbers) < count:
        raise InputError(f"CELL({form}) in its title needs {count} numbers")
    if form == "abcABC":
        return cellpar_to_cell(numbers[:6])
    rows = numbers[:9].reshape(3, 3)
    return rows.T if form == "H" else rows


def follow_title(atoms: Atoms, title: str) -> None:
    """Give atoms, whose numbers were taken for Å, the cell and the units of a title if that is i-PI's."""
    stated = dict(_QUANTITY.findall(title))
    cell = _CELL.search(title)
    if not cell and stated.keys().isdisjoint({"cell", *_POSITIONS}):
        return
    others = stated.keys() - {"cell"}
    if others and others.isdisjoint(_POSITIONS):
        raise InputError(f"its title says that it holds the {min(others)} of i-PI, and not the positions")
    atoms.positions *= _unit(stated, *_POSITIONS)
    if cell:
        atoms.cell = _cell(cell[1], np.array(cell[2].split(), float))
        atoms.pbc = True
    if atoms.cell.any():
        atoms.cell *= _unit(stated, "cell")

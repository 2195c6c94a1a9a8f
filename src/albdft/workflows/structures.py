"""Structure files, read and written through ASE."""

import io
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from albdft.errors import InputError
from albdft.text import read_text

# The per-atom arrays that matter to a calculation. Labels that a file format adds are dropped.
ATOM_ARRAYS = ("numbers", "positions", "momenta", "masses", "initial_magmoms", "initial_charges", "tags")


def read_structure(path: Path, file_format: str | None = None) -> Atoms:
    """The last structure in a file of any format that ASE reads."""
    text = read_text(path)
    if text is not None and not text.strip():
        raise InputError(f"{path} is empty")
    try:
        atoms = _read_with_ase(path, file_format) if text is None else _read_text(text, path.name, file_format)
    except UnknownFileTypeError as error:
        raise InputError(f"cannot tell the format of {path}: name it with --format, such as extxyz or vasp") from error
    except Exception as error:  # ASE's readers raise whatever a malformed line happens to cause.
        cause = str(error) or "it is incomplete, or in another format"
        raise InputError(f"cannot read {path} as a structure: {cause}") from error
    _check(atoms, path)
    return bare_copy(atoms)


def bare_copy(atoms: Atoms) -> Atoms:
    """A copy with the cell, the constraints and `ATOM_ARRAYS`, and nothing else."""
    copy = atoms.copy()
    copy.info = {}
    copy.arrays = {name: array for name, array in copy.arrays.items() if name in ATOM_ARRAYS}
    return copy


def format_frame(atoms: Atoms, free_energy: float, forces: np.ndarray, **info: float) -> str:
    """One extended XYZ frame. The forces on fixed atoms are written as calculated."""
    frame = bare_copy(atoms)
    frame.info = info
    frame.calc = SinglePointCalculator(frame, energy=free_energy, free_energy=free_energy, forces=forces)
    text = io.StringIO()
    ase.io.write(text, frame, format="extxyz", parallel=False)
    return text.getvalue()


def free_coordinates(atoms: Atoms) -> np.ndarray:
    """Which Cartesian coordinates may move, as booleans of shape (atom, axis)."""
    free = np.ones((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            free[constraint.index] = False
        elif isinstance(constraint, FixCartesian):
            free[constraint.index] &= ~constraint.mask
        else:
            raise InputError(f"this job honours FixAtoms and FixCartesian, but not {type(constraint).__name__}")
    if not free.any():
        raise InputError("every atom is fixed")
    return free


def _read_text(text: str, name: str, file_format: str | None) -> Atoms:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / name  # ASE tells formats apart by name as well as by content.
        copy.write_text(text.rstrip() + "\n", encoding="utf-8")
        file_format = file_format or filetype(str(copy))
        if file_format in ("xyz", "extxyz"):
            copy.write_text(text.strip() + "\n", encoding="utf-8")
        return _read_with_ase(copy, file_format)


def _read_with_ase(path: Path, file_format: str | None) -> Atoms:
    name = str(path.resolve())  # ASE would take a relative name that begins with "postgres" for a server.
    file_format = file_format or filetype(name)
    if file_format not in ioformats:
        raise UnknownFileTypeError(file_format)
    atoms = ase.io.read(name, index=-1, format=file_format, do_not_split_by_at_sign=True, parallel=False)
    assert isinstance(atoms, Atoms)
    return atoms


def _check(atoms: Atoms, path: Path) -> None:
    if len(atoms) == 0:
        raise InputError(f"{path} holds no atoms")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError(f"{path} has a position or a cell vector that is not a finite number")
    for site in atoms.info.get("occupancy", {}).values():
        if len(site) > 1 or any(isinstance(share, float) and share < 0.999 for share in site.values()):
            raise InputError(f"{path} has a partly occupied site ({', '.join(site)}): build an ordered cell from it")

"""The formats that are left to ASE, which reads a structure and passes over any settings."""

import tempfile
from contextlib import suppress
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import ioformats

from albdft.errors import InputError
from albdft.formats import electrons
from albdft.formats.account import Account
from albdft.formats.files import plain_name
from albdft.formats.structures import ATOM_ARRAYS
from albdft.model.text import read_bytes

# They hold no settings of a calculation.
_STRUCTURES_ONLY = {"traj", "json", "db", "bundletrajectory", "xsf", "cube", "gen", "vasp-xdatcar", "struct_out"}
_HARMLESS_ARRAYS = {"forces", "spacegroup_kinds", "id", "type"}


def read(text: str | None, file_format: str, account: Account) -> Atoms:
    """Return the last structure in a file, whose `text` is None if it is binary."""
    if file_format == "lammps-dump-binary":
        raise InputError("a binary LAMMPS dump states neither elements nor units: convert it with binary2txt")
    frames = _read_file(account.path, file_format) if text is None else _read_text(text, account.path, file_format)
    *earlier, atoms = frames
    if earlier:
        account.warn_of_frames("several")
    for site in atoms.info.get("occupancy", {}).values():
        if len(site) > 1 or min(site.values()) < 1:
            raise InputError(f"it has a partly occupied site ({', '.join(site)}): build an ordered cell from it")
    moments = getattr(atoms.calc, "results", {}).get("magmoms")
    if moments is not None and np.any(moments):
        electrons.start_from_moments(atoms, np.array(moments))
    if isinstance(charge := atoms.info.get("charge"), int | float | np.number):
        account.take_charge(float(charge), "charge")
    account.ignore(*(f"the array {name}" for name in atoms.arrays if name not in {*ATOM_ARRAYS, *_HARMLESS_ARRAYS}))
    if account.command is not None and file_format not in _STRUCTURES_ONLY:
        account.warn(
            f"of the format {file_format} only the structure is read: give any functional, charge, spin or k-points"
            " as options; --structure-only silences this"
        )
    return atoms


def _read_text(text: str, path: Path, file_format: str) -> list[Atoms]:
    if read_bytes(path) == text.encode():  # Some formats need their last blank line, or a second file beside them.
        with suppress(Exception):
            return _read_file(path, file_format)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / plain_name(path)
        copy.write_text(text.rstrip() + "\n", encoding="utf-8")
        return _read_file(copy, file_format)


def _read_file(path: Path, file_format: str) -> list[Atoms]:
    """Return the last two structures, or the only one."""
    name = str(path.resolve())  # ASE would take a relative name that begins with "postgres" for a server.
    last = slice(None) if ioformats[file_format].single else slice(-2, None)
    frames = list(ase.io.iread(name, last, file_format, do_not_split_by_at_sign=True, parallel=False))
    if not frames:
        raise InputError("it holds no atoms")
    return frames

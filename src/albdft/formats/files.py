"""The text of a structure file, and the format that it shows."""

import bz2
import gzip
import lzma
import re
import tempfile
import zlib
from pathlib import Path

from albdft.errors import InputError
from albdft.model.text import NOT_UTF_8, decode, read_bytes, suggestion

_ALIASES = {
    "xyz": "extxyz",
    "poscar": "vasp",
    "pdb": "proteindatabank",
    "pwi": "espresso-in",
    "abi": "abinit-in",
    "lmp": "lammps-data",
    "dump": "lammps-dump-text",
}
_XYZ = r"\s*\d+[ \t]*\n.*\n\s*\w+([ \t]+[-+.\d]\S*){3}|\s*\d+[ \t]*\n.*\bProperties="
# Inputs have any name, and to ASE `.in` and `.data` mean other programs.
_SIGNATURES = {
    "dgdft": r"^[ \t]*begin[ \t]+(super_?cell|atom_?(red|bohr|ang|crystal))",
    "espresso-in": r"^[ \t]*&system\b",
    "lammps-dump-text": r"^ITEM: TIMESTEP",
    "lammps-data": r"^[ \t]*\d+[ \t]+atom[ \t]+types\b",
    "abinit-in": r"^[^#!\n]*\bznucl\d*[\s=]+[\d*]",
    "cif": r"^[ \t]*_cell[_.]length_a\b",
    "proteindatabank": r"^CRYST1 ",
    "vasp": r"\A.*\n(?:[ \t]*[-+.\d].*\n){4}(?:[ \t]*[a-z].*\n)?[ \t]*\d.*\n[ \t]*[sdck].*\n",
}
_DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh9": bz2.decompress, b"\xfd7zXZ": lzma.decompress}


def structure_text(path: Path) -> str | None:
    """Return the text of a file, decompressed and decoded, or None if it is binary."""
    data = read_bytes(path)
    for mark, decompress in _DECOMPRESSORS.items():
        try:
            data = decompress(data) if data.startswith(mark) else data
        except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
            raise InputError(f"cannot decompress {path}: it is damaged or cut short") from error
    text = decode(data)
    if text is None and data.isascii():
        raise InputError(f"{path} has NUL bytes in it: it is damaged, or is not saved as UTF-8")
    if text is not None and not text.strip():
        raise InputError(f"{path} is empty")
    return text


def plain_name(path: Path) -> str:
    """Return the file's name without the extension of its compression."""
    return re.sub(r"(?<=.)\.(gz|bz2|xz)$", "", path.name, flags=re.I)


def format_of(path: Path, text: str | None, named: str | None) -> str:
    """Return ASE's name for the format that the user has named, or else for the one that the file shows."""
    if named:
        return _named_format(named)
    if text is not None and re.match(_XYZ, text):
        return "extxyz"
    guess = _guess_of_ase(path, text)
    if guess.endswith(("-out", "-xdatcar", "-xml")):  # An output may quote its input.
        return guess
    shown = next((name for name, signature in _SIGNATURES.items() if re.search(signature, text or "", re.I | re.M)), "")
    found = guess or shown if shown in ("", "vasp") else shown  # Other bare tables look like a POSCAR.
    if not found:
        if text is None:
            raise InputError(NOT_UTF_8)
        raise InputError("its format is unknown: name it with --format, such as extxyz or vasp")
    return found


def _named_format(named: str) -> str:
    found = _ALIASES.get(named, named)
    if found == "extxyz" or found in _SIGNATURES:
        return found
    from ase.io.formats import ioformats  # Only where needed: it loads every plug-in, and much of SciPy.

    known = [*_SIGNATURES, *(name for name, entry in ioformats.items() if entry.can_read)]
    if found not in known:
        raise InputError(f"there is no format {named!r}{suggestion(named, [*known, *_ALIASES])}")
    return found


def _guess_of_ase(path: Path, text: str | None) -> str:
    """Return the format that ASE tells from a file's name and its start, or "" if there is none."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    with tempfile.TemporaryDirectory() as folder:
        if text is not None:
            path = Path(folder) / plain_name(path)
            path.write_text(text[:100_000], encoding="utf-8")
        try:
            guess = filetype(str(path.resolve()))
        except UnknownFileTypeError:
            return ""
    guess = _ALIASES.get(guess, guess)
    return guess if guess in ioformats else ""

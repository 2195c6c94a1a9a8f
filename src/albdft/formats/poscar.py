"""VASP's POSCAR and CONTCAR, with the elements of the POTCAR beside them."""

import re
from itertools import takewhile

import numpy as np
from ase import Atoms, units

from albdft.errors import InputError
from albdft.formats import labels
from albdft.formats.account import Account
from albdft.formats.fixing import fix_coordinates
from albdft.formats.rows import LOGICAL, Row, exact_thirds, filled, fortran_number, rows_of
from albdft.model.text import read_text, refuse_decimal_comma

_LATTICE_VELOCITY_LINES = 8
_ISOTOPE = 0.02  # A POTCAR rounds the mass of H by 0.8%. One that is further off is meant.


def read(text: str, account: Account) -> Atoms:
    title, _, body = text.partition("\n")
    body = re.sub(r"[!#].*", "", body)
    refuse_decimal_comma(body, 2)
    rows = rows_of(_without_repeat_counts(body.replace(",", " ")), first_line=2)
    if len(rows) < 8:
        raise InputError("it is cut short: a POSCAR has eight lines or more")
    lattice = np.array([row.numbers(0, 3) for row in rows[1:4]])
    scale = _scale(rows[0], lattice)
    names, counts, rows = _species(rows[4:])
    is_selective = _initial(rows[0]) == "s"
    mode, *rows = rows[1:] if is_selective else rows
    if mode.words and fortran_number(mode.words[0]) is not None:
        raise InputError(f"expected Direct or Cartesian on {mode}")
    sites = rows[: sum(counts)]
    if len(filled(sites)) < sum(counts):
        raise InputError(f"it is cut short: it counts {sum(counts)} atoms and lists {len(filled(sites))}")
    atoms = _atoms(names, counts, title, account)
    atoms.cell = lattice * scale
    atoms.pbc = True
    coordinates = np.array([row.numbers(0, 3) for row in sites])
    is_cartesian = _initial(mode) in ("c", "k")
    atoms.positions = coordinates * scale if is_cartesian else exact_thirds(coordinates) @ atoms.cell.array
    if is_selective:
        free = np.array([[row.logical(column) for column in (3, 4, 5)] for row in sites])
        fix_coordinates(atoms, ~free, along_cell=True)
    _check_remarks(atoms, [row.words[6 if is_selective else 3 :] for row in sites], account)
    _read_velocities(atoms, rows[len(atoms) :], account)
    if account.command is not None and account.path.name.upper().startswith(("POSCAR", "CONTCAR")):
        beside = [name for name in ("INCAR", "KPOINTS") if account.path.with_name(name).is_file()]
        account.ignore(*(f"the {name} beside it" for name in beside))
    return atoms


def _without_repeat_counts(text: str) -> str:
    """Return the text with Fortran's 3*F written out."""
    return re.sub(r"(?<!\S)([1-3])\*(\S+)", lambda found: " ".join([found[2]] * int(found[1])), text)


def _initial(row: Row) -> str:
    """Return the first letter of a line, which is all that VASP reads of a heading."""
    return row.words[0][0].lower() if row.words else ""


def _leading_numbers(row: Row) -> int:
    """Return how many numbers a line starts with. What follows them is a comment."""
    return len(list(takewhile(lambda word: fortran_number(word) is not None, row.words)))


def _scale(row: Row, lattice: np.ndarray) -> np.ndarray:
    """Return the factors of the Cartesian components. A single negative number is the volume."""
    factors = np.array(row.numbers(0, _leading_numbers(row)))
    volume = abs(np.linalg.det(lattice))
    if len(factors) == 1 and factors[0] < 0 and volume > 0:
        return np.cbrt(-factors / volume)
    if len(factors) not in (1, 3) or not (factors > 0).all():
        raise InputError(f"expected a scaling factor, three of them, or a negative volume on {row}")
    return factors


def _species(rows: list[Row]) -> tuple[list[str], list[int], list[Row]]:
    """Return the names of the species, if any, their counts, and the rows after them. Both may take several lines."""
    name_rows = list(takewhile(lambda row: row.words and not _leading_numbers(row), rows))
    names = [word for row in name_rows for word in row.words]
    rows = rows[len(name_rows) :]
    counts: list[int] = []
    while len(rows) > 2 and _leading_numbers(rows[0]) and len(counts) < max(len(names), 1):
        counts += [rows[0].integer(column) for column in range(_leading_numbers(rows[0]))]
        rows = rows[1:]
    if not counts or min(counts) < 0:
        raise InputError("it is cut short, or lacks the line that counts the atoms of each species")
    if names and len(names) != len(counts):
        raise InputError(f"it names {len(names)} species ({' '.join(names)[:40]}) and counts {len(counts)}")
    return names, counts, rows


def _atoms(names: list[str], counts: list[int], title: str, account: Account) -> Atoms:
    """Return the atoms, with the elements of --species, of the file, of the POTCAR or, failing those, of the title."""
    potentials, masses = _potcar(account)
    symbols = account.options.get("species") or [labels.symbol_of(name) for name in names] or potentials
    if not symbols:
        symbols = _symbols_of_title(title, len(counts))
        account.warn(f"it names no species and has no POTCAR, so they are taken from its title: {' '.join(symbols)}")
    if len(symbols) != len(counts):
        raise InputError(f"it counts {len(counts)} species, and --species or the POTCAR has {' '.join(symbols)}")
    if potentials and potentials != symbols:
        account.warn(f"read as {' '.join(symbols)}, though the POTCAR beside it has {' '.join(potentials)}", "species")
    atoms = labels.atoms_of(np.repeat(symbols, counts).tolist())
    if potentials == symbols and len(masses) == len(counts):
        stated = np.repeat(masses, counts)
        if not np.allclose(stated, atoms.get_masses(), rtol=_ISOTOPE):
            atoms.set_masses(stated)
    return atoms


def _potcar(account: Account) -> tuple[list[str], list[float]]:
    """Return the elements and the masses in the POTCAR beside the file, if there is one."""
    path = account.path.with_name("POTCAR")
    text = (read_text(path) or "") if path.is_file() else ""
    names = re.findall(r"^\s*TITEL\s*=\s*\S+\s+(\S+)", text, re.M) or re.findall(r"VRHFIN\s*=\s*(\w+)", text)
    masses = re.findall(r"POMASS\s*=\s*(\d+\.?\d*)", text)
    return [labels.symbol_of(name) for name in names], [float(mass) for mass in masses]


def _symbols_of_title(title: str, count: int) -> list[str]:
    """Return the elements of a title that starts with just so many, as `Si O` and `SiO2` do."""
    formula = takewhile(lambda word: re.fullmatch(r"([A-Z][a-z]?\d*)+", word), title.split())
    symbols = re.findall(r"[A-Z][a-z]?", "".join(formula))
    if len(symbols) != count or not all(map(labels.is_element, symbols)):
        raise InputError("it names no species and has no POTCAR beside it: name them in order, as in --species Al Si")
    return symbols


def _check_remarks(atoms: Atoms, remarks: list[list[str]], account: Account) -> None:
    """Name what follows the coordinates and looks meant: VASP passes over it."""
    for index, (symbol, words) in enumerate(zip(atoms.symbols, remarks, strict=True)):
        if len(words) >= 3 and all(LOGICAL.fullmatch(word) for word in words[:3]):
            account.ignore("the flags T and F, which need the line Selective dynamics")
        elif words and fortran_number(words[0]) is not None:
            account.ignore("the numbers after the coordinates")
        elif words and labels.is_element(remark := words[0].rstrip("0123456789+-")) and remark != symbol:
            account.warn(f"atom {index} is {symbol} by the counts, though its line says {words[0]}", "species")


def _read_velocities(atoms: Atoms, rows: list[Row], account: Account) -> None:
    """Read what follows the positions. After the velocities comes only the state of VASP's integrator."""
    if rows and _initial(rows[0]) == "l":
        account.ignore("the lattice velocities")
        rows = rows[_LATTICE_VELOCITY_LINES:]
    if not filled(rows):
        return
    mode, *rest = rows
    block = list(takewhile(lambda row: _leading_numbers(row) >= 3, rest))
    if _leading_numbers(mode) or 0 < len(block) != len(atoms):
        raise InputError(
            f"it has more lines than its {len(atoms)} counted atoms, and they are not a velocity for each:"
            f" see {filled(rows)[0]}"
        )
    if not block:
        account.ignore(f"all from {filled(rows)[0]} on")
        return
    velocities = np.array([row.numbers(0, 3) for row in block])
    if _initial(mode) in ("", "c", "k"):
        atoms.set_velocities(velocities / units.fs)
    elif velocities.any():
        account.ignore("the velocities, which are in cell vectors per time step of the INCAR")

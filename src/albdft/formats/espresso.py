"""The structure in an input of Quantum ESPRESSO's pw.x, as its description INPUT_PW defines it."""

import re

import numpy as np
from ase import Atoms, units

from albdft.errors import InputError
from albdft.formats import labels
from albdft.formats.account import Account
from albdft.formats.espresso_cards import Card, Input, arithmetic
from albdft.formats.espresso_lattices import bravais_cell, lattice_constant
from albdft.formats.espresso_settings import RYDBERG_TIME_FS, take_settings
from albdft.formats.espresso_species import Species, read_species
from albdft.formats.fixing import fix_coordinates
from albdft.formats.rows import Row

_LENGTHS = {"bohr": units.Bohr, "angstrom": 1.0}
_ROUNDING = 1e-4


def read(text: str, account: Account) -> Atoms:
    given = Input(text, account)
    system = given.namelist("system")
    for key in ("ibrav", "nat", "ntyp"):
        if system.integer(key) is None:
            raise InputError(f"&SYSTEM lacks {key}")
    if system.is_set("space_group"):
        raise InputError("it builds its atoms from space_group: list all of them")
    cell, alat = _cell(given)
    species = read_species(given, account)
    card = given.required_card("ATOMIC_POSITIONS")
    rows = given.rows(card, system.integer("nat") or 0, width=7)
    kinds = [_kind(row, species) for row in rows]
    atoms = labels.atoms_of([species[kind].symbol for kind in kinds])
    atoms.cell = cell
    atoms.pbc = True
    stated = np.array([species[kind].mass for kind in kinds])
    atoms.set_masses(np.where(stated > 0, stated, atoms.get_masses()))  # pw.x has the same default.
    _read_positions(atoms, card, rows, alat)
    _read_velocities(atoms, given, rows, account)
    if system.integer("nspin") == 2:
        moments = system.array("starting_magnetization")
        atoms.set_initial_magnetic_moments([moments.get(kind + 1, 0.0) for kind in kinds])
    if account.command is not None:
        take_settings(given, atoms, alat, species, account)
    return atoms


def _cell(given: Input) -> tuple[np.ndarray, float]:
    """Return the cell, and the length that pw.x calls alat."""
    system = given.namelist("system")
    alat = lattice_constant(system)
    if system.integer("ibrav"):
        if given.card("CELL_PARAMETERS") is not None:
            raise InputError("it has both an ibrav and CELL_PARAMETERS: set ibrav = 0, or remove the card")
        return bravais_cell(system), alat or 0.0
    card = given.card("CELL_PARAMETERS")
    if card is None:
        raise InputError("it has ibrav = 0 and no CELL_PARAMETERS: it may be cut short")
    vectors = np.array([row.numbers(0, 3) for row in given.rows(card, 3, width=3)])
    if pasted := re.fullmatch(r"alat\s*=\s*(\d+\.?\d*)", card.option):  # from an output
        if alat and abs(float(pasted[1]) * units.Bohr / alat - 1) > _ROUNDING:
            raise InputError(f"CELL_PARAMETERS has alat = {pasted[1]}, and &SYSTEM has another celldm(1) or A")
        alat = alat or float(pasted[1]) * units.Bohr
        return alat * vectors, alat
    default = "alat" if alat else "bohr"
    unit = default if card.option in ("cubic", "hexagonal") else card.choice([default, "alat", *_LENGTHS])  # of old
    if unit == "alat":
        if alat is None:
            raise InputError("CELL_PARAMETERS is in units of alat, and &SYSTEM has neither celldm(1) nor A")
        return alat * vectors, alat
    if alat is not None:
        raise InputError(f"it gives the size of the cell twice: in CELL_PARAMETERS {unit}, and as celldm(1) or A")
    cell = _LENGTHS[unit] * vectors
    return cell, float(np.linalg.norm(cell[0]))


def _kind(row: Row, species: list[Species]) -> int:
    """Return the index of a row's species. The case of a label counts only where it tells two apart."""
    for spelt in (str, str.lower):
        for index, kind in enumerate(species):
            if spelt(kind.label) == spelt(row.words[0]):
                return index
    raise InputError(f"the species of {row} is not in ATOMIC_SPECIES")


def _read_positions(atoms: Atoms, card: Card, rows: list[Row], alat: float) -> None:
    for row in rows:
        if len(row.words) not in (4, 7):
            raise InputError(f"it is cut short, or {row} is not a label, three coordinates and, if any, three flags")
    coordinates = np.array([[arithmetic(row, column) for column in (1, 2, 3)] for row in rows])
    unit = card.choice(["alat", "crystal", *_LENGTHS])
    if unit == "crystal":
        atoms.set_scaled_positions(coordinates)
    else:
        atoms.positions = coordinates * _LENGTHS.get(unit, alat)
    factors = np.array([row.numbers(4, 3) if len(row.words) == 7 else [1, 1, 1] for row in rows])
    if not np.isin(factors, (0, 1)).all():
        raise InputError("the flags after the coordinates in ATOMIC_POSITIONS must be 0 or 1")
    fix_coordinates(atoms, factors == 0)


def _read_velocities(atoms: Atoms, given: Input, sites: list[Row], account: Account) -> None:
    are_used = given.namelist("ions").word("ion_velocities") == "from_input"
    card = given.required_card("ATOMIC_VELOCITIES") if are_used else given.card("ATOMIC_VELOCITIES")
    if card is None:
        return
    if not are_used:
        account.ignore("ATOMIC_VELOCITIES (as in pw.x without ion_velocities = 'from_input')")
        return
    card.choice(["a.u.", "a.u", "au"])
    rows = given.rows(card, len(atoms), width=4)
    for row, site in zip(rows, sites, strict=True):
        if row.words[0].lower() != site.words[0].lower():
            raise InputError(f"the velocity on {row} is not of the species of {site}")
    atoms.set_velocities(np.array([row.numbers(1, 3) for row in rows]) * units.Bohr / (RYDBERG_TIME_FS * units.fs))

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
from albdft.formats.named_pseudopotentials import valence
from albdft.formats.namelists import Namelist
from albdft.formats.rows import Row, exact_thirds

_LENGTHS = {"bohr": units.Bohr, "angstrom": 1.0}
_ROUNDING = 1e-4


def read(text: str, account: Account) -> Atoms:
    given = Input(text, account)
    system = given.namelist("system")
    for key in ("nat", "ntyp") if system.is_set("space_group") else ("ibrav", "nat", "ntyp"):
        if system.integer(key) is None:
            raise InputError(f"&SYSTEM lacks {key}")
    species = read_species(given, account)
    card = given.required_card("ATOMIC_POSITIONS")
    rows = given.rows(card, system.integer("nat") or 0, width=7)
    if system.is_set("space_group"):
        cell, positions, rows = _built_by_symmetry(system, card, rows)
        alat = lattice_constant(system) or 0.0
    else:
        cell, alat = _cell(given)
        positions = _positions(card, rows, cell, alat)
    kinds = [_kind(row, species) for row in rows]
    atoms = labels.atoms_of([species[kind].symbol for kind in kinds])
    atoms.cell = cell
    atoms.positions = positions
    atoms.pbc = True
    stated = np.array([species[kind].mass for kind in kinds])
    atoms.set_masses(np.where(stated > 0, stated, atoms.get_masses()))  # pw.x has the same default.
    _read_fixed(atoms, rows)
    _read_velocities(atoms, given, rows, account)
    magnetisations = system.array("starting_magnetization") if system.integer("nspin") == 2 else {}
    if account.command is not None:
        take_settings(given, atoms, alat, species, account)
    if magnetisations:
        atoms.set_initial_magnetic_moments(_moments(magnetisations, species, account)[kinds])
    return atoms


def _moments(magnetisations: dict[int, float], species: list[Species], account: Account) -> np.ndarray:
    """Return the moment of each species. The numbers are shares of the valence, unless one is beyond 1."""
    values = np.array([magnetisations.get(number, 0.0) for number in range(1, len(species) + 1)])
    if np.abs(values).max() > 1:
        return values
    return values * [valence(kind.symbol, account) for kind in species]


def _cell(given: Input) -> tuple[np.ndarray, float]:
    """Return the cell, and the length that pw.x calls alat."""
    system = given.namelist("system")
    alat = lattice_constant(system)
    if kind := system.integer("ibrav"):
        if given.card("CELL_PARAMETERS") is not None:
            raise InputError("it has both an ibrav and CELL_PARAMETERS: set ibrav = 0, or remove the card")
        return bravais_cell(system, kind), alat or 0.0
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


def _coordinates(rows: list[Row]) -> np.ndarray:
    for row in rows:
        if len(row.words) not in (4, 7):
            raise InputError(f"it is cut short, or {row} is not a label, three coordinates and, if any, three flags")
    return np.array([[arithmetic(row, column) for column in (1, 2, 3)] for row in rows])


def _positions(card: Card, rows: list[Row], cell: np.ndarray, alat: float) -> np.ndarray:
    unit = card.choice(["alat", "crystal", *_LENGTHS])
    coordinates = _coordinates(rows)
    return exact_thirds(coordinates) @ cell if unit == "crystal" else coordinates * _LENGTHS.get(unit, alat)


def _built_by_symmetry(system: Namelist, card: Card, rows: list[Row]) -> tuple[np.ndarray, np.ndarray, list[Row]]:
    """Return the cell, the positions, and the row from which each atom comes."""
    from albdft.formats.espresso_space_groups import SpaceGroup  # It loads gemmi.

    if card.option != "crystal_sg":
        raise InputError("space_group needs ATOMIC_POSITIONS crystal_sg")
    for row in rows:
        if re.fullmatch(r"\d+[a-zA-Z]|[a-zA-Z]\d+", row.word(1)):
            raise InputError(f"{row} names a Wyckoff position: give its three coordinates")
    group = SpaceGroup(system)
    orbits = [group.positions(site) for site in _coordinates(rows)]
    return group.cell, np.vstack(orbits), [row for row, orbit in zip(rows, orbits, strict=True) for _ in orbit]


def _read_fixed(atoms: Atoms, rows: list[Row]) -> None:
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

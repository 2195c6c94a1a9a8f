"""Text dumps of LAMMPS, in the styles `atom` and `custom`."""

import numpy as np
from ase import Atoms

from albdft.errors import InputError
from albdft.formats.account import Account
from albdft.formats.lammps import Units, atoms_of_types
from albdft.formats.rows import Row, filled, rows_of

_ITEMS = ("UNITS", "TIMESTEP", "TIME", "NUMBER OF ATOMS", "BOX BOUNDS", "ATOMS")
_POSITIONS = [tuple(axis + suffix for axis in "xyz") for suffix in ("u", "su", "", "s")]  # unwrapped first
_IMAGES = ("ix", "iy", "iz")
_VELOCITIES = ("vx", "vy", "vz")
_READ = {"id", "type", "element", "typelabel", "mass", "q"}
_HARMLESS = {"mol", "proc", "procp1", "fx", "fy", "fz"}


class _Table:
    """The rows of the atoms in the order of their IDs, by the names of the columns."""

    def __init__(self, columns: list[str], rows: list[Row]) -> None:
        self.columns = columns
        for row in rows:
            if len(row.words) != len(columns):
                raise InputError(f"it is cut short, or {row} does not have the {len(columns)} columns of ITEM: ATOMS")
        self._rows = sorted(rows, key=lambda row: row.integer(columns.index("id"))) if "id" in columns else rows

    def has(self, *names: str) -> bool:
        return all(name in self.columns for name in names)

    def words(self, name: str) -> list[str]:
        """Return a column as it is written, or nothing if there is none."""
        return [row.words[self.columns.index(name)] for row in self._rows] if self.has(name) else []

    def numbers(self, *names: str) -> np.ndarray:
        return np.array([[row.number(self.columns.index(name)) for name in names] for row in self._rows])


def read(text: str, account: Account) -> Atoms:
    """Return the last frame."""
    items = _last_items(text, account)
    account.warn_of_frames(text.count("ITEM: TIMESTEP"))
    units = Units(items["UNITS"][1].word(0) if "UNITS" in items else None, account)
    heading, *rows = items["ATOMS"]
    count = items["NUMBER OF ATOMS"][1].integer(0)
    if len(rows) != count or count == 0:
        cause = "it has more lines than atoms" if len(rows) > count else "it is cut short"
        raise InputError(f"{cause}: its last frame counts {count} atoms and lists {len(rows)}")
    table = _Table([word.lower() for word in heading.words[2:]], rows)
    atoms = _atoms(table, units, account)
    cell, origin, atoms.pbc = _box(items["BOX BOUNDS"])
    atoms.cell = units.converted(cell, "distance")
    atoms.positions = units.converted(_positions(table, cell, origin), "distance")
    if table.has("q"):
        atoms.set_initial_charges(units.converted(table.numbers("q")[:, 0], "charge"))
    if table.has(*_VELOCITIES):
        units.set_velocities(atoms, table.numbers(*_VELOCITIES))
    triples = {name for triple in (*_POSITIONS, _IMAGES, _VELOCITIES) if table.has(*triple) for name in triple}
    account.ignore(*(f"the column {name}" for name in table.columns if name not in _READ | _HARMLESS | triples))
    return atoms


def _last_items(text: str, account: Account) -> dict[str, list[Row]]:
    """Return the heading and the rows of each item of the last frame. Only the first frame states the units."""
    start = max(text.rfind("ITEM: TIMESTEP"), 0)
    opening = text[: max(text.find("ITEM: TIMESTEP"), 0)]
    rows = rows_of(opening) + rows_of(text[start:], first_line=text.count("\n", 0, start) + 1)
    items: dict[str, list[Row]] = {}
    current = None
    for row in filled(rows):
        if row.words[0].upper() == "ITEM:":
            heading = " ".join(row.words[1:]).upper()
            name = next((name for name in _ITEMS if heading.startswith(name)), heading)
            current = [row]
            items[name] = current
        elif current is None:
            account.ignore(str(row))
        else:
            current.append(row)
    for name in ("NUMBER OF ATOMS", "BOX BOUNDS", "ATOMS"):
        if len(items.get(name, [])) < (4 if name == "BOX BOUNDS" else 2):
            raise InputError(f"it is cut short: its last frame lacks ITEM: {name}")
    account.ignore(*(f"ITEM: {name}" for name in items if name not in _ITEMS))
    return items


def _atoms(table: _Table, units: Units, account: Account) -> Atoms:
    kinds = table.words("type")
    types = [int(kind) for kind in kinds] if kinds and all(map(str.isdecimal, kinds)) else None
    names = table.words("element") or table.words("typelabel") or kinds
    masses = units.converted(table.numbers("mass")[:, 0], "mass") if table.has("mass") else None
    if set(names) == {"C"} and len(set(kinds)) > 1:
        account.warn("all its types are C, which LAMMPS writes if it was not told the elements", "species")
    return atoms_of_types(types, names, masses, account)


def _box(item: list[Row]) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """Return the box's vectors, its origin, and whether each axis is periodic."""
    heading, *rows = item
    words = [word.lower() for word in heading.words[3:]]
    boundaries = [word for word in words if set(word) <= set("pfsm")]
    periodic = [word == "pp" for word in boundaries] or [True] * 3
    if "abc" in words:
        table = np.array([row.numbers(0, 4) for row in rows])
        return table[:, :3], table[:, 3], periodic
    xy, xz, yz = (row.number(2) for row in rows) if "xy" in words else (0.0, 0.0, 0.0)
    # The bounds are those of the upright box around the tilted one.
    low = np.array([row.number(0) for row in rows]) - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = np.array([row.number(1) for row in rows]) - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    cell = np.diag(high - low)
    cell[np.tril_indices(3, -1)] = xy, xz, yz
    return cell, low, periodic


def _positions(table: _Table, cell: np.ndarray, origin: np.ndarray) -> np.ndarray:
    names = next((names for names in _POSITIONS if table.has(*names)), None)
    if names is None:
        raise InputError("it has no columns of positions, such as x y z")
    positions = table.numbers(*names)
    if "s" in names[0]:
        positions = origin + positions @ cell
    if "u" not in names[0] and table.has(*_IMAGES):
        positions += table.numbers(*_IMAGES) @ cell
    return positions

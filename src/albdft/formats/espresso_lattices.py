"""The cell vectors that pw.x takes for each `ibrav`."""

from math import sqrt

import numpy as np
from ase.geometry import cellpar_to_cell
from ase.units import Bohr

from albdft.errors import InputError
from albdft.formats.namelists import Namelist

_CENTRED = {  # Rows, in halves of the conventional cell's vectors.
    2: [(-1, 0, 1), (0, 1, 1), (-1, 1, 0)],
    3: [(1, 1, 1), (-1, 1, 1), (-1, -1, 1)],
    -3: [(-1, 1, 1), (1, -1, 1), (1, 1, -1)],
    7: [(1, -1, 1), (1, 1, 1), (-1, -1, 1)],
    9: [(1, 1, 0), (-1, 1, 0), (0, 0, 2)],
    -9: [(1, -1, 0), (1, 1, 0), (0, 0, 2)],
    91: [(2, 0, 0), (0, 1, -1), (0, 1, 1)],
    10: [(1, 0, 1), (1, 1, 0), (0, 1, 1)],
    11: [(1, 1, 1), (-1, 1, 1), (-1, -1, 1)],
    13: [(1, 0, -1), (0, 2, 0), (1, 0, 1)],
    -13: [(1, 1, 0), (-1, 1, 0), (0, 0, 2)],  # since version 6.5
}
_COSINES = {  # Which celldm holds each cosine that is free.
    5: {"cosab": 4},
    -5: {"cosab": 4},
    12: {"cosab": 4},
    -12: {"cosac": 5},
    13: {"cosab": 4},
    -13: {"cosac": 5},
    14: {"cosbc": 4, "cosac": 5, "cosab": 6},
}


def lattice_constant(system: Namelist) -> float | None:
    """Return celldm(1) or A, in Å."""
    in_bohr = system.array("celldm").get(1)
    in_angstrom = system.number("a")
    if in_bohr and in_angstrom:
        raise InputError("&SYSTEM has both celldm and A: keep one")
    return in_bohr * Bohr if in_bohr else in_angstrom or None


def bravais_cell(system: Namelist, kind: int) -> np.ndarray:
    if kind not in (1, 4, 6, 8, *_CENTRED, *_COSINES):
        raise InputError(f"pw.x has no ibrav = {kind}")
    celldm = system.array("celldm")

    def length(name: str, index: int) -> float:
        alat = lattice_constant(system) or 0.0
        value = alat if index == 1 else (alat * celldm.get(index, 0) if celldm.get(1) else system.number(name))
        if not value or value < 0:
            raise InputError(f"ibrav = {kind} needs celldm({index}) or {name}, above zero")
        return value

    a = length("a", 1)
    b = length("b", 2) if abs(kind) >= 8 else a
    c = length("c", 3) if abs(kind) >= 6 or kind == 4 else a
    cosines = {"cosbc": 0.0, "cosac": 0.0, "cosab": -0.5 if kind == 4 else 0.0}
    for name, index in _COSINES.get(kind, {}).items():
        cosines[name] = (celldm.get(index) if celldm.get(1) else system.number(name)) or 0.0
    if abs(kind) == 5:
        return a * _rhombohedron(cosines["cosab"], about_z=kind > 0)
    values = np.array(list(cosines.values()))
    if abs(values).max() >= 1 or 1 - values @ values + 2 * values.prod() <= 0:
        raise InputError(f"the cosines of ibrav = {kind} make no cell")
    conventional = cellpar_to_cell([a, b, c, *np.degrees(np.arccos(values))])
    return np.array(_CENTRED[kind]) @ conventional / 2 if kind in _CENTRED else conventional


def _rhombohedron(cosine: float, about_z: bool) -> np.ndarray:
    """Return three unit vectors at equal angles, whose threefold axis is z or else (1, 1, 1)."""
    if not -0.5 < cosine < 1:
        raise InputError("the cosine of a rhombohedral cell must be between -0.5 and 1")
    x = sqrt((1 - cosine) / 2)
    y = sqrt((1 - cosine) / 6)
    z = sqrt((1 + 2 * cosine) / 3)
    if about_z:
        return np.array([(x, -y, z), (0, 2 * y, z), (-x, -y, z)])
    return np.where(np.eye(3), z - 2 * sqrt(2) * y, z + sqrt(2) * y) / sqrt(3)

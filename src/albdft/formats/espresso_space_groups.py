"""The cell and the atoms of a pw.x input that gives a `space_group`. pw.x calculates the primitive cell."""

import re

import gemmi
import numpy as np

from albdft.errors import InputError
from albdft.formats.cif_symmetry import orbit, within_reach
from albdft.formats.espresso_lattices import bravais_cell
from albdft.formats.namelists import Namelist

_IBRAV = {  # by the crystal system and the centring; that of P is the conventional cell
    "triclinic": {"P": 14},
    "monoclinic": {"P": 12, "B": 13},
    "monoclinic, unique b": {"P": -12, "C": -13},
    "orthorhombic": {"P": 8, "C": 9, "A": 91, "F": 10, "I": 11},
    "tetragonal": {"P": 6, "I": 7},
    "trigonal": {"P": 4},
    "hexagonal": {"P": 4},
    "cubic": {"P": 1, "F": 2, "I": 3},
}


def _setting(system: Namelist) -> gemmi.SpaceGroup:
    number = system.integer("space_group")
    settings = [group for group in gemmi.spacegroup_table_itb() if group.number == number]
    if not settings:
        raise InputError(f"space_group takes a number from 1 to 230, not {number}")
    origin = str(system.integer("origin_choice") or 1)
    is_unique_b = system.is_set("uniqueb")
    if settings[0].crystal_system_str() == "monoclinic" and not is_unique_b:
        # pw.x centres the face B, and glides along b.
        return next(each for each in settings if re.fullmatch(r"[PB] 1 1 [^an]+", each.hm))
    if settings[0].hm[0] == "R" and system.value("rhombohedral") is False:
        raise InputError("it has hexagonal axes for a rhombohedral space_group: take the rhombohedral ones")
    return next((each for each in settings if each.ext in ("R", origin)), settings[0])


class SpaceGroup:
    """The operations in the conventional cell, in which the sites are given, and the primitive `cell`."""

    def __init__(self, system: Namelist) -> None:
        group = _setting(system)
        family = group.crystal_system_str() + ", unique b" * group.qualifier.startswith("b")
        kinds = {"P": 5, "R": 5} if group.hm[0] == "R" else _IBRAV[family]
        kind = kinds[group.hm[0]]
        if system.integer("ibrav") not in (None, kind):
            raise InputError(f"space_group {group.number} has ibrav = {kind}, and the input has another")
        self.cell = bravais_cell(system, kind)
        self._conventional = bravais_cell(system, kinds["P"])
        self._operations = np.array([operation.float_seitz() for operation in group.operations()])

    def positions(self, site: np.ndarray) -> np.ndarray:
        """Return the Cartesian positions of a site's images in the primitive cell."""
        images = orbit(site, self._operations, self._conventional) @ self._conventional @ np.linalg.inv(self.cell)
        firsts = {int(within_reach(images, image, self.cell).argmax()) for image in images}
        return images[sorted(firsts)] @ self.cell

"""What the atoms of any file say about its charge, its spin and their images."""

from collections.abc import Iterable
from math import prod

import numpy as np
from ase import Atoms

from albdft.formats.account import Account

_ROUNDING = 0.01  # of a sum of partial charges
_ACROSS_A_GAP = 0.005  # eV


def take_net_charge(atoms: Atoms, account: Account) -> None:
    """Take the sum of the atoms' charges as that of the cell, if it is a whole number and the file states no other."""
    total = float(atoms.get_initial_charges().sum())
    if abs(total) < _ROUNDING or "charge" in account.origins:
        return
    if abs(total - round(total)) < _ROUNDING:
        account.take_charge(round(total), "the sum of the atoms' charges")
    else:
        account.warn(f"its atoms' charges add up to {total:.3g}, and the cell stays neutral: see --charge", "charge")


def start_from_moments(atoms: Atoms, moments: np.ndarray) -> None:
    """Start from calculated moments, unless the atoms have initial ones."""
    if not atoms.get_initial_magnetic_moments().any():
        atoms.set_initial_magnetic_moments(None)  # The shapes may differ.
        atoms.set_initial_magnetic_moments(moments)


def make_collinear(atoms: Atoms) -> None:
    """Replace moments that are vectors along z by their z components. The calculator refuses other vectors."""
    moments = atoms.get_initial_magnetic_moments()
    if moments.ndim == 2 and not moments[:, :2].any():
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(moments[:, 2])


def take_fixed_occupations(account: Account) -> None:
    """Take a smearing that leaves the states on either side of a gap full and empty."""
    account.take("smearing", _ACROSS_A_GAP, "fixed occupations")


def take_total_moment(total: float, origin: str, account: Account) -> None:
    """Take the moment at which the file holds its cell. Each copy of the cell carries it."""
    copies = prod(account.repeat)
    if account.options.get("spinpol") is False:
        account.ignore(origin)
    else:
        account.take("magmom", total * copies, origin if copies == 1 else f"{origin}, times the repeats")


def take_open_axes(atoms: Atoms, axes: Iterable[int], origin: str, account: Account) -> None:
    """Take the axes along which the file asks for no images."""
    atoms.pbc[list(axes)] = False
    account.take("electrostatics", "open", origin)

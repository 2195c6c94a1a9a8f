"""Small structures for the tests."""

import numpy as np
from ase.units import Hartree

from albdft import ALBDFT
from albdft.model.gth import builtin_pseudopotential
from albdft.model.structure import Structure
from albdft.model.system import System
from validation.references import read_cell

SKEW_CELL = np.array([[6.5, 0.4, -0.3], [1.5, 7.0, 0.6], [-1.1, 2.0, 9.0]])


def silicon(repeat=(1, 1, 2), seed=1):
    """Disordered, in a cell with no right angle."""
    atoms = read_cell("si2_primitive").repeat(repeat)
    atoms.rattle(0.08, seed=seed)
    return atoms


def solve(atoms, **keywords):
    atoms = atoms.copy()
    atoms.calc = ALBDFT(**{"smearing": 0.01 * Hartree} | keywords)
    return atoms.get_potential_energy(), atoms.get_forces()


def system(symbols, cell=SKEW_CELL, seed=0, positions=None):
    """In atomic units, with the atoms anywhere."""
    positions = np.random.default_rng(seed).random((len(symbols), 3)) @ cell if positions is None else positions
    pseudopotentials = {symbol: builtin_pseudopotential(symbol, "lda") for symbol in symbols}
    return System(Structure(cell, positions, tuple(symbols)), pseudopotentials, 0.01)

"""The calculator's keywords and atoms: checked, and turned into the engine's atomic units."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree

from albdft.errors import InputError
from albdft.model.gth import builtin_pseudopotential
from albdft.model.structure import Structure, heights
from albdft.model.system import System
from albdft.scf.presets import PRESETS, Request

DEFAULTS: dict[str, Any] = {
    "xc": "lda",
    "smearing": 0.1,
    "accuracy": "normal",
    "ecut": None,
    "partition": None,
    "basis_per_atom": None,
    "buffer": None,
    "penalty": None,
    "solver": "auto",
    "pseudopotentials": None,
    "kpts": None,
    "charge": 0,
    "spinpol": None,
    "dispersion": None,
    "scf_tolerance": None,
    "max_iterations": 100,
}
_CLOSEST_APPROACH = 0.3  # Å; the bond of H₂ is 0.74


def _suggestion(word: object, known: Sequence[str]) -> str:
    close = get_close_matches(str(word).lower(), known, 1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


def _choice(name: str, value: object, supported: Sequence[str], planned: Sequence[str] = ()) -> str:
    word = str(value).lower()
    if word in planned:
        raise InputError(f"{name}={value!r} is not supported yet: choose from {', '.join(supported)}")
    if word not in supported:
        raise InputError(f"unknown {name} {value!r}: {_suggestion(value, supported)}")
    return word


def _positive(name: str, value: Any, zero_allowed: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if value < 0 or (value == 0 and not zero_allowed):
        raise InputError(f"{name} must be {'zero or more' if zero_allowed else 'positive'}, not {value!r}")
    return float(value)


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} takes positive integers, not {value!r}")
    return int(value)


def _three_counts(name: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 3:
        raise InputError(f"{name} must be three positive integers, not {value!r}")
    return [_count(name, count) for count in value]


def _gamma_only(value: Any) -> list[int]:
    size = _three_counts("kpts", value.get("size") if isinstance(value, Mapping) else value)
    if size != [1, 1, 1] or (isinstance(value, Mapping) and set(value) - {"size", "gamma"}):
        raise InputError("k-points other than Γ are not supported yet: repeat the cell instead")
    return size


def _builtin_names(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(
        str(name)[:1] == "q" and str(name)[1:].isdigit() for name in value.values()
    ):
        raise InputError("pseudopotential files are not supported yet: name built-in ones, as in {'Ga': 'q3'}")
    for symbol, name in value.items():
        if symbol not in chemical_symbols:
            raise InputError(f"pseudopotentials: {symbol!r} is not a chemical symbol")
        builtin_pseudopotential(symbol, "lda", name)
    return dict(value)


def _checked(name: str, value: Any) -> Any:
    match name:
        case "xc":
            return _choice(name, value, ["lda"], planned=["pw92", "teter", "pbe", "pbesol"])
        case "accuracy":
            return _choice(name, value, list(PRESETS))
        case "solver":
            return _choice(name, value, ["auto", "dense", "iterative"], planned=["poles"])
        case "smearing" | "ecut" | "basis_per_atom" | "penalty" | "scf_tolerance" | "buffer":
            return _positive(name, value, zero_allowed=name == "buffer")
        case "max_iterations":
            return _count(name, value)
        case "partition":
            return _three_counts(name, value)
        case "kpts":
            return _gamma_only(value)
        case "pseudopotentials":
            return _builtin_names(value)
    if value:
        raise InputError(f"{name}={value!r} is not supported yet")
    return value


def checked_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """As plain Python values, without those that are None."""
    for name in keywords:
        if name not in DEFAULTS:
            raise InputError(f"unknown keyword {name!r}: {_suggestion(name, list(DEFAULTS))}")
    return {name: _checked(name, value) for name, value in keywords.items() if value is not None}


def request_from(keywords: Mapping[str, Any]) -> Request:
    given = DEFAULTS | dict(keywords)
    return Request(
        accuracy=given["accuracy"],
        cutoff=given["ecut"] and given["ecut"] / Hartree,
        partition=given["partition"] and tuple(given["partition"]),
        buffer=given["buffer"] and given["buffer"] / Bohr,
        basis_per_atom=given["basis_per_atom"],
        penalty=given["penalty"],
        solver=given["solver"],
        scf_tolerance=given["scf_tolerance"],
        max_iterations=given["max_iterations"],
    )


def _structure_from(atoms: Atoms) -> Structure:
    if len(atoms) == 0:
        raise InputError("the structure has no atoms")
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
        raise InputError("the positions or the cell hold a number that is not finite")
    if atoms.cell.rank < 3:
        raise InputError(
            "the structure has no cell in three dimensions: add one with --vacuum or atoms.center(vacuum=5)"
        )
    if atoms.cell.volume < 1e-6 or heights(atoms.cell.array).min() < 0.05:
        raise InputError("the cell is singular: its vectors lie nearly in a plane")
    structure = Structure(atoms.cell.array / Bohr, atoms.positions / Bohr, tuple(atoms.get_chemical_symbols()))
    for i, j, vector in zip(*structure.pairs_within(_CLOSEST_APPROACH / Bohr), strict=True):
        pair = f"atoms {i} ({structure.symbols[i]}) and {j} ({structure.symbols[j]})"
        raise InputError(f"{pair}, or their images, are only {np.linalg.norm(vector) * Bohr:.3f} Å apart")
    return structure


def system_from(atoms: Atoms, keywords: Mapping[str, Any]) -> System:
    given, structure = DEFAULTS | dict(keywords), _structure_from(atoms)
    if given["spinpol"] is None and atoms.get_initial_magnetic_moments().any():
        raise InputError("the atoms carry magnetic moments, and spin is not supported yet: spinpol=False ignores them")
    names = given["pseudopotentials"] or {}
    pseudopotentials = {
        symbol: builtin_pseudopotential(symbol, "lda", names.get(symbol)) for symbol in structure.species
    }
    return System(structure, dict(pseudopotentials), given["smearing"] / Hartree)

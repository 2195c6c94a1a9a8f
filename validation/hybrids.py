"""Hybrids against pw.x: python -m validation.hybrids [CASE ...]

pw.x treats G = 0 as albdft does. The 32 waters are CP2K's benchmark, in the folder structures of ALBDFT_SHARED.
"""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.io import read as read_atoms
from ase.units import Bohr, Hartree

from validation.physics_cases import Case, in_box, nickel_oxide
from validation.physics_espresso import RECORDS, measure
from validation.real_cells import STRUCTURES
from validation.records import Records
from validation.references import errors, pinned, read_cell

RESULTS = Records(Path(__file__).parent / "results" / "hybrids.json")
_MESH = 3, 3, 3
_BASES = "planewaves", "optimised"
_ACCURACIES = "md", "normal"


def _rattled(atoms: Atoms) -> Atoms:
    atoms.rattle(0.06, seed=7)
    atoms.pbc = True
    return atoms


def _case(atoms: Atoms, cutoff: float, xc: str, bands: int, **physics: Any) -> Case:
    return Case(atoms, cutoff, {"xc": xc, "pseudopotentials": "spms", "smearing": 0.03} | physics, bands)


CASES = {
    "8 waters, PBE0": _case(read_cell("water8"), 48, "pbe0", 34),
    "NH2, PBE0": _case(_rattled(in_box(molecule("NH2"), 5)), 45, "pbe0", 6),
    "Si, HSE06": _case(_rattled(bulk("Si")), 20, "hse06", 6, kpts={"size": _MESH, "gamma": True}),
    "NiO, HSE06": _case(nickel_oxide(), 55, "hse06", 28),
}
if (_water := STRUCTURES / "water32_cp2k.extxyz").exists():
    CASES["32 waters, PBE0"] = replace(_case(read_atoms(_water), 40, "pbe0", 130), exchange_cutoff=105)


def compared(name: str, basis: str, accuracy: str) -> dict[str, Any]:
    """Return the errors in Ha/atom, Ha/Bohr and eV. The optimised basis takes a mesh as its supercell."""
    case = CASES[name]
    expected = RECORDS.all().get(name) or RECORDS.get(name, partial(measure, case))
    atoms, keywords = (
        case.atoms.copy(),
        case.keywords | {"basis": basis, "accuracy": accuracy, "energy_correction": True},
    )
    if basis == "optimised" and keywords.pop("kpts", None):
        atoms = atoms.repeat(_MESH)
    copies = len(atoms) // len(case.atoms)
    atoms.calc = pinned(**keywords, max_iterations=200)
    forces = atoms.get_forces()
    found = atoms.get_potential_energy(), forces - forces.mean(axis=0)  # as in pw.x
    summary = atoms.calc.summary()
    energy, force = errors(found, (copies * expected["free_energy"], np.tile(expected["forces"], (copies, 1))))
    row = {"energy_error": energy, "force_error": force, "estimate": summary["estimated_force_error"] * Bohr / Hartree}
    row["gap_error"] = summary["band_gap"] - expected["band_gap"]
    return {key: float(f"{value:.1e}") for key, value in row.items()} | {"scf_steps": summary["scf_steps"]}


def main() -> None:
    warnings.filterwarnings("ignore", "the k-mesh|.*was made with")
    for name in sys.argv[1:] or CASES:
        for accuracy in _ACCURACIES:
            for basis in _BASES:
                RESULTS.get(f"{name}, {basis}, {accuracy}", partial(compared, name, basis, accuracy))


if __name__ == "__main__":
    main()

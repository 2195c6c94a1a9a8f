"""The promise and the estimate of `md` on real cells: python -m validation.real_cells [NAME ...] [--espresso]

The cells are in the folder structures of ALBDFT_SHARED, but for the amorphous Si. That is our own: a melt of Stillinger
and Weber's potential with a quarter more angular stiffness, quenched to 500 K. All have PBE, SPMS, Γ and no spin.
The reference is albdft at `normal`, or pw.x where that has been run.
"""

import argparse
import json
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from albdft import ALBDFT
from validation import codes
from validation.promise import PHYSICS, judged
from validation.records import Records
from validation.references import DATA, SPMS

RESULTS = Records(Path(__file__).parent / "results" / "real_cells.json")
SHARED = Path(os.environ.get("ALBDFT_SHARED", ""))
STRUCTURES = SHARED.absolute() / "structures"
NAMES = "water64_cp2k", "nacl_water202", "liquid_na100", "liquid_fe", "ausurf112", "amorphous_si216"
SMEARING = 0.1  # eV
_FOR_REFERENCE = {"liquid_fe": {"ecut": 56 * Hartree}}  # which spares it a first run at a lower cutoff
_ESPRESSO_FOR_WATER = codes.PeerSettings(cutoff=50.0, threshold=1e-9, bands=260)


def cell(name: str) -> Atoms:
    atoms = ase.io.read((DATA if name == "amorphous_si216" else STRUCTURES) / f"{name}.extxyz")
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


def true_forces(name: str) -> np.ndarray | None:
    """Return those of the reference in eV/Å, if it is on record."""
    row = RESULTS.all().get(f"{name} reference")
    return np.array(row["forces"]) * Hartree / Bohr if row else None


def _solved(name: str, **keywords: Any) -> dict[str, Any]:
    atoms = cell(name)
    atoms.calc = ALBDFT(**PHYSICS, smearing=SMEARING, spinpol=False, energy_correction=False, **keywords)
    atoms.get_forces()
    return atoms.calc.summary()


def _in_atomic_units(forces: Any, code: str) -> dict[str, Any]:
    return {"code": code, "forces": (np.array(forces) * Bohr / Hartree).round(7).tolist()}


def _reference(name: str, with_espresso: bool) -> dict[str, Any]:
    if name == "liquid_na100":
        return {
            "code": "pw.x",
            "forces": json.loads((SHARED / "reference/liquid_na100_pbe.json").read_text())["forces"],
        }
    if name == "water64_cp2k" and with_espresso:
        files = {symbol: str(SPMS / f"{symbol}.upf") for symbol in "HO"}
        run = codes.espresso(cell(name), SMEARING, _ESPRESSO_FOR_WATER, parallel=False, pseudopotentials=files)
        assert run.result is not None
        return _in_atomic_units(run.result[1], "pw.x")
    return _in_atomic_units(_solved(name, accuracy="normal", **_FOR_REFERENCE.get(name, {}))["forces"], "albdft")


def _run(name: str, reference: dict[str, Any]) -> dict[str, Any]:
    summary = _solved(name, accuracy="md")
    if reference["code"] == "pw.x":  # It takes the mean force off every atom.
        summary["forces"] -= np.mean(summary["forces"], axis=0)
    return judged(summary, np.array(reference["forces"])) | {"reference": reference["code"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="NAME")
    parser.add_argument("--espresso", action="store_true", help="take the reference of the water from pw.x")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the k-mesh")
    for name in arguments.names:
        reference = RESULTS.get(f"{name} reference", partial(_reference, name, arguments.espresso))
        RESULTS.get(name, partial(_run, name, reference))


if __name__ == "__main__":
    main()

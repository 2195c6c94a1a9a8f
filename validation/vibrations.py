"""Frozen phonons of Si and the bond of H₂, both partitioned: python -m validation.vibrations [phonons|bond]

Runs are kept under runs/, and go on from there if the script is started again.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from ase.vibrations import VibrationsData

from albdft import workflows
from validation.records import Records
from validation.references import DATA, pinned, read_cell

PLANEWAVES = json.loads((DATA / "vibrations.json").read_text())


def run(job: Any, atoms: Atoms, **options: Any) -> dict[str, Any]:
    folder = Path("runs") / f"validation-{job.__name__}"
    if folder.exists():
        return workflows.resume(folder, progress=sys.stderr)
    return job(atoms, folder, progress=sys.stderr, **options)


def planewave_frequencies(atoms: Atoms) -> np.ndarray:
    """The reference has the rows of the Hessian for atoms 0 and 1. Every other atom is a translate of one of them."""
    rows, fractional = np.array(PLANEWAVES["si16_hessian_rows"]) * Hartree / Bohr**2, atoms.get_scaled_positions()
    hessian = np.empty((len(atoms), 3, len(atoms), 3))
    for atom in range(len(atoms)):
        offsets = fractional[:, None] - fractional - (fractional[atom] - fractional[atom % 2])
        hessian[atom] = rows[atom % 2][:, np.abs(offsets - np.rint(offsets)).sum(axis=2).argmin(axis=1)]
    matrix = hessian.reshape(3 * len(atoms), -1)
    frequencies = VibrationsData.from_2d(atoms, (matrix + matrix.T) / 2).get_frequencies()
    return frequencies.real - frequencies.imag


def phonons() -> dict[str, Any]:
    atoms = read_cell("si16_column")
    atoms.calc = pinned(accuracy="tight", basis="adaptive", smearing=0.01 * Hartree)
    result, expected = run(workflows.phonons, atoms), planewave_frequencies(atoms)
    found, optical = np.array(result["frequencies_per_cm"]), np.sort(np.argsort(np.abs(expected))[3:])
    return {
        "largest_error_per_cm": np.abs(found - expected)[optical].max(),
        "partition": result["settings"]["partition"],
        "frequencies_per_cm": found.round(3).tolist(),
        "planewave_frequencies_per_cm": expected.round(3).tolist(),
    }


def bond() -> dict[str, Any]:
    atoms = Atoms("H2", np.array([[5, 5, 9.0], [5, 5, 10.42]]) * Bohr, cell=np.array([10, 10, 20]) * Bohr, pbc=True)
    atoms.calc = pinned(smearing=0.01 * Hartree, partition=(1, 1, 2), basis="adaptive")  # a face cuts the bond
    positions = np.array(run(workflows.relax, atoms, fmax=2e-3)["positions"])
    expected = np.polyval(np.polyfit(PLANEWAVES["h2_stretching_forces"], PLANEWAVES["h2_lengths"], 2), 0)
    return {"length_bohr": np.linalg.norm(positions[1] - positions[0]) / Bohr, "planewave_length_bohr": expected}


def main() -> None:
    records, wanted = (
        Records(Path(__file__).parent / "results" / "vibrations.json"),
        sys.argv[1:] or ["phonons", "bond"],
    )
    if "phonons" in wanted and records.get("phonons", phonons)["largest_error_per_cm"] > 2:
        sys.exit("a frequency is off by more than 2 cm⁻¹")
    if "bond" in wanted:
        row = records.get("bond", bond)
        if abs(row["length_bohr"] - row["planewave_length_bohr"]) > 0.002:
            sys.exit("the bond length is off by more than 0.002 Bohr")


if __name__ == "__main__":
    main()

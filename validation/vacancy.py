"""NiO with U = 6 eV and an oxygen vacancy among 64 sites: python -m validation.vacancy [BASIS ...]"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from validation.physics_cases import nickel_oxide_with_vacancy
from validation.records import Records
from validation.references import errors, pinned


def ground_state(basis: str) -> dict[str, Any]:
    atoms = nickel_oxide_with_vacancy()
    physics: dict[str, Any] = {"xc": "pbe", "pseudopotentials": "spms", "hubbard": {"Ni": 6.0}}
    atoms.calc = pinned(accuracy="md", basis=basis, log=sys.stderr, **physics)
    by_atom = {"forces": atoms.get_forces(), "charges": atoms.get_charges(), "moments": atoms.get_magnetic_moments()}
    summary = atoms.calc.summary()
    names = "free_energy", "scf_steps", "band_gap", "magnetic_moment", "estimated_force_error", "meets_accuracy"
    found = {name: summary[name] for name in names} | {"seconds": round(summary["timings"]["total"])}
    found |= {name: summary["settings"][name] for name in ("ecut", "partition", "solver")}
    return found | {name: values.round(5).tolist() for name, values in by_atom.items()}


def main() -> None:
    records = Records(Path(__file__).parent / "results" / "vacancy.json")
    rows = [records.get(basis, partial(ground_state, basis)) for basis in sys.argv[1:] or ["optimised", "planewaves"]]
    if len(rows) == 2:
        energy, force = errors(*((row["free_energy"], np.array(row["forces"])) for row in rows))
        charge, moment = (np.abs(np.subtract(*(row[name] for row in rows))).max() for name in ("charges", "moments"))
        print(f"The bases differ by {energy:.1e} Ha/atom, {force:.1e} Ha/Bohr, {charge:.4f} e and {moment:.4f} μB")


if __name__ == "__main__":
    main()

"""Energy and force errors against converged planewaves: python -m validation.accuracy [CASE ...]"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

from ase.units import Bohr, Hartree

from validation.records import Records
from validation.references import errors, pinned, reference

PAPER_WIRE = {"accuracy": "tight", "partition": (1, 1, 6), "buffer": 6.8 * Bohr, "penalty": 20, "ecut": 40 * Hartree}
PAPER_H2 = {
    "accuracy": "tight",
    "basis": "adaptive",
    "partition": (1, 1, 4),
    "ecut": 160 * Hartree,
    "basis_per_atom": 10,
}
UNLIMITED = float("inf")
PROMISES = {"md": (UNLIMITED, 1e-3), "normal": (3e-4, 2e-4), "tight": (3e-5, 2e-5)}

# The reference, the keywords, and the largest errors allowed in the energy and in the force
CASES: dict[str, tuple[str, dict[str, Any], tuple[float, float]]] = {
    "wire32-9": ("si32_wire", PAPER_WIRE | {"basis_per_atom": 9}, (UNLIMITED, 2e-3)),
    "wire32-15.75": ("si32_wire", PAPER_WIRE | {"basis_per_atom": 15.75}, (UNLIMITED, 1e-4)),
    "wire32-25.5": ("si32_wire", PAPER_WIRE | {"basis_per_atom": 25.5}, (UNLIMITED, 1e-5)),
    "wire32-45": ("si32_wire", PAPER_WIRE | {"basis_per_atom": 45, "ecut": 60 * Hartree}, (2e-6, 1e-5)),
    "h2": ("h2_chain", PAPER_H2, (UNLIMITED, 1e-5)),
} | {
    f"{label}-{accuracy}": (name, {"accuracy": accuracy}, PROMISES[accuracy])
    for label, name, accuracies in [
        ("wire32", "si32_wire", ["tight"]),
        ("wire128", "si8_k1_1_16", ["md", "normal"]),
        ("alsi200", "alsi25_k222", ["md", "normal"]),
        ("graphene72", "graphene2_k661", ["md"]),
    ]
    for accuracy in accuracies
}


def measure(name: str, keywords: dict[str, Any]) -> dict[str, Any]:
    expected = reference(name)
    atoms = expected.atoms
    atoms.calc = pinned(smearing=expected.smearing, log=sys.stderr, **keywords)
    energy, force = errors((atoms.get_potential_energy(), atoms.get_forces()), expected.result)
    summary = atoms.calc.summary()
    settings = {key: summary["settings"][key] for key in ("ecut", "partition", "basis_per_atom")}
    return {"energy_error": energy, "force_error": force, "scf_steps": summary["scf_steps"]} | settings


def main() -> None:
    records, missed = Records(Path(__file__).parent / "results" / "accuracy.json"), []
    for case in sys.argv[1:] or CASES:
        name, keywords, (energy_bound, force_bound) = CASES[case]
        row = records.get(case, partial(measure, name, keywords))
        if row["energy_error"] > energy_bound or row["force_error"] > force_bound:
            missed.append(case)
    sys.exit(f"beyond the bound: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()

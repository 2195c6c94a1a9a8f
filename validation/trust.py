"""The presets and their estimate, against planewaves: python -m validation.trust [CASE ...]

A case is "NAME ACCURACY", in the optimised basis with a forced partition. A third word varies it: "faces" puts the
hardest nucleus on a corner of the elements, "repeated" takes a supercell with nothing forced, and "adaptive" takes the
paper's basis. "planewaves" takes those, with no partition. The case "slab" compares the adaptive basis's sizes with
uniform ones. ALBDFT_SHARED is as for `materials`.
"""

import re
import sys
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from albdft.calculator.choices import system_from
from albdft.model.sensitivity import rigidity
from validation.accuracy import PROMISES
from validation.records import Records
from validation.references import Result, errors, pinned, pinned_keywords
from validation.systems import calibration_cases, fresh_cases, prepared, repeated, trial_cases

RESULTS = Records(Path(__file__).parent / "results" / "trust.json")
CASES = trial_cases() | fresh_cases()
SLAB = "Al(111)"
ON_FACES = ["Pd", "Fe", "MgO", "SiO2"]
COPIES = {
    "liquid Na": [2, 2, 1],
    "Mg": [2, 2, 2],
    "Al(111)": [3, 2, 1],
    "Ge vacancy": [3, 2, 1],
    "GaAs": [3, 3, 2],
    "InSb": [3, 3, 1],
    "NaCl": [3, 3, 1],
}


def _structure(name: str, variant: str) -> tuple[Atoms, Result, dict[str, Any]]:
    case = (CASES | calibration_cases())[name]
    keywords = case.keywords | {"basis": variant if variant in ("adaptive", "planewaves") else "optimised"}
    if variant == "planewaves":
        keywords["partition"] = None
    if variant == "repeated":
        return *repeated(name, case, COPIES[name]), keywords | {"partition": None, "kpts": None}
    atoms, expected = prepared(name, case)
    if variant == "faces":
        pseudos = system_from(atoms, pinned_keywords(keywords)).pseudopotentials
        atoms.translate(-max(atoms, key=lambda atom: rigidity(pseudos[atom.symbol])).position)
    return atoms, expected, keywords


def measure(name: str, accuracy: str, variant: str = "", **more: Any) -> dict[str, Any]:
    atoms, expected, keywords = _structure(name, variant)
    atoms.calc = pinned(accuracy=accuracy, **keywords | more)
    found = errors((atoms.get_potential_energy(), atoms.get_forces()), expected)
    summary = atoms.calc.summary()
    row = dict(zip(("energy_error", "force_error"), found, strict=True))
    row |= {"estimate": summary["estimated_force_error"] * Bohr / Hartree}
    row |= {name: part * Bohr / Hartree for name, part in summary["force_error_parts"].items()}
    row = {key: float(f"{value:.3g}") for key, value in row.items()}
    row |= {"ecut": round(summary["settings"]["ecut"] / Hartree, 1), "sizes": summary["basis_sizes"]}
    return row | {"atoms": len(atoms), "scf_steps": summary["scf_steps"]}


def slab(sharing: str, functions: int) -> dict[str, Any]:
    """At `normal`, with this many functions in all."""
    case = CASES[SLAB]
    sizes = np.full(np.prod(case.partition), functions // np.prod(case.partition))
    uniform = patch("albdft.basis.adaptive.basis.basis_sizes", return_value=sizes)
    with uniform if sharing == "uniform" else nullcontext():
        return measure(SLAB, "normal", "adaptive", basis_per_atom=functions / len(case.ideal))


def _all_labels() -> list[str]:
    labels = [f"{name} {accuracy}" for accuracy in PROMISES for name in CASES]
    labels += [f"{name} {accuracy} faces" for accuracy in PROMISES for name in ON_FACES]
    labels += [f"{name} {accuracy} planewaves" for accuracy in PROMISES for name in CASES]
    return labels + [f"{name} {accuracy} repeated" for accuracy in PROMISES for name in COPIES]


def main() -> None:
    missed, ratios = [], []
    for label in sys.argv[1:] or _all_labels():
        if label == "slab":
            for sharing, functions in product(["adapted", "uniform"], range(120, 280, 20)):
                RESULTS.get(f"{SLAB} {sharing} {functions}", partial(slab, sharing, functions))
            continue
        if not (match := re.fullmatch(r"(.+) (md|normal|tight) ?(|faces|repeated|adaptive|planewaves)", label)):
            sys.exit(f"{label!r} is not a case")
        name, accuracy, variant = match.groups()
        row = RESULTS.get(label, partial(measure, name, accuracy, variant))
        ratios.append(row["estimate"] / row["force_error"])
        missed += [] if np.all(np.less([row["energy_error"], row["force_error"]], PROMISES[accuracy])) else [label]
    print(f"the estimate is within 3× in {np.sum(np.abs(np.log(ratios)) < np.log(3))} of {len(ratios)} cases")
    sys.exit(f"beyond the promise: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()

"""The presets and their estimate, on systems that had no part in setting them: python -m validation.trust [CASE ...]

A case is "NAME ACCURACY", or "slab" for the adapted basis against a uniform one. ALBDFT_SHARED is as for `materials`.
"""

import sys
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from ase.units import Bohr, Hartree

from albdft import ALBDFT
from validation.accuracy import PROMISES
from validation.records import Records
from validation.references import errors
from validation.systems import prepared, trial_cases

RESULTS = Records(Path(__file__).parent / "results" / "trust.json")
SLAB = "Al(111)"


def measure(name: str, accuracy: str, **keywords: Any) -> dict[str, Any]:
    case = trial_cases()[name]
    atoms, expected = prepared(name, case)
    atoms.calc = ALBDFT(accuracy=accuracy, **case.keywords | keywords)
    found = errors((atoms.get_potential_energy(), atoms.get_forces()), expected)
    summary = atoms.calc.summary()
    row = dict(zip(("energy_error", "force_error"), found, strict=True))
    row |= {"estimate": summary["estimated_force_error"] * Bohr / Hartree}
    row |= {name: part * Bohr / Hartree for name, part in summary["force_error_parts"].items()}
    row = {key: float(f"{value:.3g}") for key, value in row.items()}
    return row | {"ecut": round(summary["settings"]["ecut"] / Hartree, 1), "sizes": summary["basis_sizes"]}


def slab(sharing: str, functions: int) -> dict[str, Any]:
    """At `normal`, with this many functions in all."""
    case = trial_cases()[SLAB]
    sizes = np.full(np.prod(case.partition), functions // np.prod(case.partition))
    with patch("albdft.scf.electrons.basis_sizes", return_value=sizes) if sharing == "uniform" else nullcontext():
        return measure(SLAB, "normal", basis_per_atom=functions / len(case.ideal))


def main() -> None:
    missed, ratios = [], []
    for label in sys.argv[1:] or [*(f"{name} {accuracy}" for accuracy in PROMISES for name in trial_cases()), "slab"]:
        if label == "slab":
            for sharing, functions in product(["adapted", "uniform"], range(120, 280, 20)):
                RESULTS.get(f"{SLAB} {sharing} {functions}", partial(slab, sharing, functions))
            continue
        name, accuracy = label.rsplit(" ", 1)
        row = RESULTS.get(label, partial(measure, name, accuracy))
        ratios.append(row["estimate"] / row["force_error"])
        missed += [] if np.all(np.less([row["energy_error"], row["force_error"]], PROMISES[accuracy])) else [label]
    print(f"the estimate is within 3× in {np.sum(np.abs(np.log(ratios)) < np.log(3))} of {len(ratios)} cases")
    sys.exit(f"beyond the promise: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()

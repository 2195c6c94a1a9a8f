"""How each stage grows with the length of a Si wire: python -m benchmarks.scaling"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Hartree

from albdft import ALBDFT
from validation.records import Records
from validation.references import read_cell

RESULTS = Records(Path(__file__).parent / "results" / "scaling.json")
SIZES = [64, 128, 256, 512, 1024]


def measure(size: int) -> dict[str, Any]:
    atoms = read_cell("si8").repeat((1, 1, size // 8))
    atoms.calc = ALBDFT(accuracy="md", smearing=0.01 * Hartree)
    atoms.get_forces()
    summary = atoms.calc.summary()
    return {"scf_steps": summary["scf_steps"]} | {stage: round(value, 3) for stage, value in summary["timings"].items()}


def main() -> None:
    measure(SIZES[0])  # loads the compiled kernels
    rows = [RESULTS.get(str(size), partial(measure, size)) for size in SIZES]
    for stage in ("basis", "assembly", "density", "forces", "solver", "total"):
        exponent = np.polyfit(np.log(SIZES), np.log([row[stage] for row in rows]), 1)[0]
        print(f"{stage:10} N^{exponent:.2f}")


if __name__ == "__main__":
    main()

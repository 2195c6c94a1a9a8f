"""How each stage grows with the length of a Si wire: python -m benchmarks.scaling [iterative] [poles] [dense]"""

import resource
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Hartree

from validation.records import Records
from validation.references import pinned, read_cell

RESULTS = Records(Path(__file__).parent / "results" / "scaling.json")
SIZES = {"iterative": [64, 128, 256, 512, 1024], "poles": [256, 512, 1024, 2048], "dense": [32, 64, 128]}
STAGES = ("basis", "assembly", "density", "forces", "solver", "total")


def measure(solver: str, size: int) -> dict[str, Any]:
    atoms = read_cell("si8").repeat((1, 1, size // 8))
    atoms.calc = pinned(accuracy="md", basis="adaptive", smearing=0.01 * Hartree, solver=solver)
    atoms.get_forces()
    summary, peak = atoms.calc.summary(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    row = {
        "scf_steps": summary["scf_steps"],
        "energy_per_atom": summary["free_energy"] / size,
        "peak_gb": round(peak, 2),
    }
    return row | {stage: round(value, 3) for stage, value in summary["timings"].items()}


def main() -> None:
    for solver in sys.argv[1:] or SIZES:
        measure(solver, 64)  # loads the compiled kernels
        rows = [RESULTS.get(f"{solver} {size}", partial(measure, solver, size)) for size in SIZES[solver]]
        series = {stage: [row[stage] for row in rows] for stage in STAGES}
        series["SCF step"] = [row["total"] / row["scf_steps"] for row in rows]
        for name, seconds in series.items():
            print(f"{name:10} N^{np.polyfit(np.log(SIZES[solver]), np.log(seconds), 1)[0]:.2f}")


if __name__ == "__main__":
    main()

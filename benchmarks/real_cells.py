"""Real cells against an earlier version: python -m benchmarks.real_cells OLD_CHECKOUT [NAME ...]

That checkout and this one solve each cell at `md` in turn, as new processes on two threads. The cells are in the folder
structures of ALBDFT_SHARED, and the true forces are those of `validation.real_cells`. The names that end in "dynamics"
take 50 steps. Only this checkout runs "vacuum", which doubles that of the gold slab, and "psiwat586".
"""

import argparse
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from validation import codes, real_cells
from validation.records import Records
from validation.references import errors, read_cell

RESULTS = Records(Path(__file__).parent / "results" / "real_cells.json")
CELLS = "water64_cp2k", "nacl_water202", "liquid_na100", "liquid_fe", "ausurf112", "li6ps5cl_416", "water256_cp2k"
PHYSICS = "--xc pbe --pseudopotentials spms --kpts 1 1 1 --smearing 0.1 --electrostatics periodic --accuracy md"
_ALLOY = "--xc lda --kpts 1 1 1 --smearing 973K --accuracy md"
_MOTION = "--thermostat nve --seed 1 --temperature"
LIQUIDS: dict[str, tuple[Callable[[], Atoms], str]] = {
    "water64_cp2k dynamics": (partial(real_cells.cell, "water64_cp2k"), f"{PHYSICS} {_MOTION} 330K --timestep 0.5fs"),
    "alsi200 dynamics": (lambda: read_cell("alsi25").repeat(2), f"{_ALLOY} {_MOTION} 973K --timestep 100au"),
}
STEPS = 50
_FIRST_WARM = 5


def words(job: str, options: str, checkout: Path | None = None) -> list[str]:
    """Version 0.1.0 has no correction of the energy and tries no spin, so later ones are told to leave them out."""
    is_later = checkout is None or "energy_correction" in (checkout / "src/albdft/calculator/keywords.py").read_text()
    return [job, *options.split(), *is_later * ["--no-energy-correction", "--moments", "none"]]


def ground_state(name: str, atoms: Atoms, checkout: Path | None = None) -> dict[str, Any]:
    run, result = codes.command(atoms, words("scf", PHYSICS, checkout), checkout=checkout)
    row = {"seconds": round(run.seconds, 1), "peak_gb": round(run.peak_gb, 2), "scf_steps": result["scf_steps"]}
    row["estimate"] = float(f"{result['estimated_force_error'] * Bohr / Hartree:.2e}")
    if (true := real_cells.true_forces(name)) is not None:
        row["force_error"] = float(f"{errors((0.0, np.array(result['forces'])), (0.0, true))[1]:.2e}")
    plan = codes.command(atoms, [*words("scf", PHYSICS, checkout), "--dry-run"], checkout=checkout)[1]
    row |= {"forecast_seconds": round(plan["seconds"], 1), "forecast_gb": round(plan["memory_GB"], 2)}
    return row | {"timings": {stage: round(seconds, 1) for stage, seconds in result["timings"].items()}}


def _dynamics(atoms: Atoms, options: str, checkout: Path | None) -> dict[str, Any]:
    """A warm step is the mean from the fifth on, with the checks."""
    run, result = codes.command(atoms, words("md", f"{options} --steps {STEPS}", checkout), checkout=checkout)
    warm = run.details["step_seconds"][_FIRST_WARM:]
    row = {"seconds": round(run.seconds, 1), "peak_gb": round(run.peak_gb, 2), "warm_seconds": round(np.mean(warm), 2)}
    drift = result["stages"][-1]["drift_meV_per_ps_per_atom"]
    return row | {"median_seconds": round(np.median(warm), 2), "drift_meV_per_ps_per_atom": drift}


def _vacuum() -> dict[str, Any]:
    """The slab with its own vacuum, and with twice that."""
    slab = real_cells.cell("ausurf112")
    gap = np.diff(
        np.sort(slab.get_scaled_positions()[:, 2] % 1), append=slab.get_scaled_positions()[:, 2].min() + 1
    ).max()
    wider = slab.copy()
    wider.cell[2] *= 1 + gap
    rows = {"own": ground_state("ausurf112", slab), "doubled": ground_state("ausurf112", wider)}
    return {"vacuum": round(gap * slab.cell.lengths()[2], 1)} | rows


_ALONE = {"vacuum": _vacuum, "psiwat586": lambda: ground_state("psiwat586", real_cells.cell("psiwat586"))}


def _in_turn(name: str, old: Path) -> dict[str, Any]:
    if name in LIQUIDS:
        build, options = LIQUIDS[name]
        measure = partial(_dynamics, build(), options)
    else:
        measure = partial(ground_state, name, real_cells.cell(name))
    commit = subprocess.check_output(["git", "log", "-1", "--format=%h"], cwd=old, text=True).strip()
    return {"old_commit": commit, "old": measure(old), "new": measure(None)}


def compile_kernels(checkout: Path | None) -> None:
    """Run what the cells need, with the shortcuts of a large insulator."""
    atoms = Atoms("H2", [(1.5, 1.5, 1.1), (1.5, 1.6, 1.9)], cell=[3, 3, 3], pbc=True).repeat((2, 2, 130))
    codes.command(atoms, words("md", f"{PHYSICS} --ecut 6Ha --steps 5 --temperature 300K", checkout), checkout=checkout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("old", type=Path, metavar="OLD_CHECKOUT")
    parser.add_argument("names", nargs="*", default=CELLS, metavar="NAME", help=", ".join([*CELLS, *LIQUIDS, *_ALONE]))
    parser.add_argument("--compiled", action="store_true", help="both versions have their kernels already")
    given = parser.parse_intermixed_args()
    old = given.old.absolute()
    for checkout in () if given.compiled else (old, None):
        compile_kernels(checkout)
    for name in given.names:
        RESULTS.get(name, _ALONE.get(name, partial(_in_turn, name, old)))
    if ratios := [
        row["old"]["seconds"] / row["new"]["seconds"] for name, row in RESULTS.all().items() if name in CELLS
    ]:
        print(f"geometric mean of {len(ratios)} speed-ups: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()

"""Whether a change slows the jobs that name their settings: python -m validation.overhead OLD_CHECKOUT [NAME ...]

That checkout and this one run each job as a new process on two threads, in turns. The least time counts, so a first
turn may compile. This one runs it without the correction of the energy, as the benchmarks do, and with it.
The water is CP2K's benchmark, in the folder structures of ALBDFT_SHARED.
"""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from validation.codes import CORES, scratch
from validation.records import Records
from validation.references import DATA

ROOT = Path(__file__).parents[1]
STRUCTURES = Path(os.environ.get("ALBDFT_SHARED", ""), "structures").absolute()
_COMMON = "--kpts 1 1 1 --smearing 0.1 --electrostatics periodic --xc lda"
_PAPER = "--basis adaptive --accuracy tight --ecut 20Ha --partition 1 1 6 --buffer 6.8bohr --basis-per-atom 15"
JOBS = {  # the structure, its options, and the turns
    "Si8, planewaves": (DATA / "si8.extxyz", "--accuracy md --basis planewaves", 5),
    "Si2, 4x4x4 k-points": (DATA / "si2_primitive.extxyz", "--kpts 4 4 4 --kpts-gamma", 5),
    "Si32 wire, the paper's": (DATA / "si32_wire.extxyz", f"{_PAPER} --penalty 20 --smearing 0.01Ha", 2),
    "Si64": (DATA / "si8.extxyz", "--repeat 2 2 2 --accuracy md", 3),
    "Si216": (DATA / "si8.extxyz", "--repeat 3 3 3 --accuracy md", 2),
    "water64_cp2k": (STRUCTURES / "water64_cp2k.extxyz", "--accuracy md --xc pbe --pseudopotentials spms", 2),
}


def _seconds(checkout: Path, structure: Path, options: str) -> float:
    command = [sys.executable, "-m", "albdft", "scf", str(structure), *f"{_COMMON} {options} --quiet".split()]
    environment = os.environ | {"PYTHONPATH": str(checkout / "src"), "OMP_NUM_THREADS": str(CORES)}
    with scratch() as folder:
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start


def _compare(old: Path, structure: Path, options: str, turns: int) -> dict[str, float | str]:
    runs = {"old": (old, ""), "new": (ROOT, "--no-energy-correction"), "corrected": (ROOT, "")}
    times = [[_seconds(root, structure, f"{options} {more}") for root, more in runs.values()] for _ in range(turns)]
    least = {f"{name}_seconds": round(min(each), 2) for name, *each in zip(runs, *times, strict=True)}
    commit = subprocess.check_output(["git", "log", "-1", "--format=%h"], cwd=old, text=True).strip()
    return {"old_commit": commit, **least}


def main() -> None:
    records = Records(Path(__file__).parent / "results" / "overhead.json")
    old, *names = sys.argv[1:]
    for name in names or JOBS:
        records.get(name, partial(_compare, Path(old).absolute(), *JOBS[name]))


if __name__ == "__main__":
    main()

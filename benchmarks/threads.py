"""What two threads gain, and what many might: python -m benchmarks.threads [NAME ...]

Each real cell is timed as a new process on one thread and on two. A third run cuts its work as for 64 threads, and
does the tasks one by one. Its time outside the pool and the transforms is serial, and py-spy tells how long the rest
holds the GIL. A name that ends in "dynamics" has only that run, over three warm steps.
"""

import json
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms

from benchmarks.real_cells import PHYSICS, words
from validation import codes
from validation.real_cells import cell
from validation.records import Records

RESULTS = Records(Path(__file__).parent / "results" / "threads.json")
NAMES = "water64_cp2k", "ausurf112", "water64_cp2k dynamics"
CORES = 16, 64
SPY = Path(sys.executable).with_name("py-spy")
_RATE = 250  # samples a second


def _projection(name: str, atoms: Atoms) -> dict[str, Any]:
    """A pass takes its share of the work or its longest task, and all together at least their time in the GIL."""
    with codes.scratch() as folder:
        ase.io.write(folder / "in.extxyz", atoms)
        spy = [str(SPY), "record", "--gil", "--nonblocking", "-r", str(_RATE), "-f", "raw"]
        script = f"from benchmarks.passes import cut_up; cut_up({name!r}, 'in.extxyz')"
        path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
        line = ["env", f"PYTHONPATH={path}", *spy, "-o", "stacks", "--", sys.executable, "-c", script]
        whole = codes.execute(line, folder, max(CORES))[0].seconds
        found = json.loads((folder / "passes.json").read_text())
        stacks = [line.rpartition(" ") for line in (folder / "stacks").read_text().splitlines()]
    held = sum(int(count) for stack, _, count in stacks if "measured (" in stack and "in_pool (" in stack) / _RATE
    seconds = found["seconds"] if name.endswith("dynamics") else whole  # A cold start includes the loading.
    serial = seconds - found["transforms"] - sum(total for total, _ in found["tasks"])
    row = {"cut_up_seconds": round(seconds, 1), "serial": round(serial / seconds, 3), "gil": round(held / seconds, 3)}
    for cores in CORES:
        in_pool = max(sum(max(total / cores, longest) for total, longest in found["tasks"]), held)
        row[f"projected_on_{cores}"] = round(serial + found["transforms"] / cores + in_pool, 1)
    return row


def _measure(name: str) -> dict[str, Any]:
    atoms = cell(name.split()[0])
    counts = () if name.endswith("dynamics") else (1, 2)
    row = {f"on_{n}": round(codes.command(atoms, words("scf", PHYSICS), threads=n)[0].seconds, 1) for n in counts}
    return row | _projection(name, atoms)


def main() -> None:
    for name in sys.argv[1:] or NAMES:
        RESULTS.get(name, partial(_measure, name))


if __name__ == "__main__":
    main()

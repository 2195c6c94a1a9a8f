"""Time, memory and traffic of bulk Si₅₁₂ at `md` on single-threaded ranks: python -m benchmarks.ranks [RANKS ...]"""

import json
import os
import resource
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from albdft.basis.optimised.correction import Gradient
from albdft.parallel.world import world
from albdft.solvers import shortcuts
from albdft.solvers.chebyshev import FilteredSubspace
from albdft.solvers.panels import PanelMatrix
from benchmarks.compare import SYSTEMS
from validation.records import Records
from validation.references import errors, pinned, read_cell

RESULTS = Records(Path(__file__).parent / "results" / "ranks.json")
PARTITION = 5, 5, 5
_KEYWORDS = {"accuracy": "md", "basis": "optimised", "solver": "iterative"}


def _peak_gb() -> float:
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 3)


def idle() -> dict[str, Any]:
    """Return the memory of a process that has loaded the kernels for a job of next to no size."""
    pinned(**_KEYWORDS, partition=(1, 1, 2), smearing=0.3).get_forces(read_cell("si8"))
    return {"idle_gb": max(world().all_gather(_peak_gb()))}


def _counters() -> Counter[str]:
    """Return the counts of the operations on which benchmarks/projection.py rests, which grow as the job runs."""
    counts: Counter[str] = Counter()

    def watch(owner: Any, method: str, name: str, amount: Callable[..., int]) -> None:
        original = getattr(owner, method)

        def counted(*arguments: Any) -> Any:
            counts[name] += amount(*arguments)
            return original(*arguments)

        setattr(owner, method, counted)

    watch(FilteredSubspace, "_rayleigh_ritz", "ritz_steps", lambda _: 1)
    watch(FilteredSubspace, "_rayleigh_ritz", "ritz_vectors", lambda subspace: subspace.vectors.shape[1])
    watch(PanelMatrix, "filter", "filter_products", lambda *arguments: int((arguments[-1] - 1).sum()))
    watch(PanelMatrix, "__call__", "exact_products", lambda _, vectors: vectors.shape[1])
    watch(shortcuts, "atomic_states", "atomic_orbitals", lambda _, orbitals, __: orbitals.count)
    watch(PanelMatrix, "changes", "atomic_filter_products", lambda _, drive, *rest: drive.count * (rest[-1] - 1))
    watch(Gradient, "exchange", "gradients", lambda *_: 1)
    return counts


def ground_state() -> dict[str, Any]:
    counts = _counters()
    case = SYSTEMS["si512"]()
    atoms = case.atoms
    atoms.calc = pinned(**_KEYWORDS, smearing=case.smearing, partition=PARTITION)
    force_error = errors((atoms.get_potential_energy(), atoms.get_forces()), case.result)[1]
    summary = atoms.calc.summary()
    peaks = world().all_gather(_peak_gb())
    traffic = {kind: list(counts) for kind, counts in getattr(world(), "traffic", {}).items()}
    return {
        "free_energy": summary["free_energy"],
        "scf_steps": summary["scf_steps"],
        "force_error": force_error,
        "functions": round(summary["settings"]["basis_per_atom"] * len(atoms)),
        "points": atoms.calc.get_pseudo_density().size,
        "counts": counts,
        "forecast_gb": round(atoms.calc.plan(atoms)["memory_GB"], 2),
        "peak_gb": peaks,
        "messages_and_bytes": traffic,
        "timings": {stage: round(value, 1) for stage, value in summary["timings"].items()},
    }


_JOBS = {"--idle": idle, "--ground-state": ground_state}


def _launched(ranks: int, job: str) -> dict[str, Any]:
    launcher = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks)]
    command = [*launcher, sys.executable, "-W", "ignore", "-m", "benchmarks.ranks", job]
    return json.loads(subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}))


def measure(ranks: int) -> dict[str, Any]:
    row = _launched(ranks, "--idle")
    start = time.perf_counter()
    row |= _launched(ranks, "--ground-state")
    return {"seconds": round(time.perf_counter() - start, 1)} | row


def main() -> None:
    if sys.argv[1:] and sys.argv[1] in _JOBS:
        row = _JOBS[sys.argv[1]]()
        if world().rank == 0:
            print(json.dumps(row))
        return
    for ranks in sys.argv[1:] or ["1", "2", "4", "8"]:
        RESULTS.get(ranks, partial(measure, int(ranks)))


if __name__ == "__main__":
    main()

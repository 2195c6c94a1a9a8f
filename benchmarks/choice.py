"""Both bases at `md` against the size of the cell, and what "auto" takes: python -m benchmarks.choice [CASE ...]

It draws docs/figures/choice.png, with the peer's times from `compare` and `small_cells`.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

from ase import Atoms
from matplotlib.figure import Figure

from albdft.runs.files import write_figure
from benchmarks.compare import RESULTS as LARGE
from benchmarks.small_cells import RESULTS as SMALL
from validation import codes
from validation.records import Records
from validation.references import Reference, pinned, reference

RESULTS = Records(Path(__file__).parent / "results" / "choice.json")
FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "choice.png"
_BASES = ("optimised", "planewaves")
_PATIENCE = 2.0  # times the optimised basis's seconds, after which planewaves are stopped
_LONG = 60.0  # seconds, from which they get no more time than it took


_SILICON = {8: (1, 1, 1), 32: (2, 2, 1), 64: (2, 2, 2), 96: (3, 2, 2), 144: (3, 3, 2), 216: (3, 3, 3), 512: (4, 4, 4)}
# The reference whose cell is repeated, and its copies along each axis
SYSTEMS = {f"si{atoms}": ("si8_k222", copies) for atoms, copies in _SILICON.items()} | {
    "water8": ("water8_pbe_k222", (1, 1, 1)),
    "water12": ("water12_pbe", (1, 1, 1)),
    "water24": ("water12_pbe", (2, 1, 1)),
    "water32": ("water8_pbe_k222", (2, 2, 1)),
    "water64": ("water8_pbe_k222", (2, 2, 2)),
    "water96": ("water12_pbe", (2, 2, 2)),
}


def _system(name: str) -> tuple[Atoms, Reference]:
    source, copies = SYSTEMS[name]
    case = reference(source)
    return case.cell.repeat(copies), case


def measure(name: str) -> dict[str, Any]:
    """Return the seconds of each basis as a new process. Those of planewaves are None if they were stopped."""
    atoms, case = _system(name)

    def seconds(basis: str, limit: float | None = None) -> float | None:
        run = codes.albdft(atoms, case.smearing, "md", None, case.xc, ["--basis", basis], limit)
        return None if run.result is None else round(run.seconds, 2)

    compared = LARGE.all().get(f"{name}-md albdft", {})
    optimised = compared["seconds"] if compared.get("basis") == "optimised" else seconds("optimised")
    limit = optimised if optimised > _LONG else _PATIENCE * optimised
    return {"atoms": len(atoms), "optimised": optimised, "planewaves": seconds("planewaves", limit), "limit": limit}


def automatic(name: str) -> dict[str, Any]:
    """Return the basis that "auto" takes, and its time over that of the faster one."""
    atoms, case = _system(name)
    basis = pinned(accuracy="md", **case.keywords).check(atoms)["basis"]
    seconds = {key: RESULTS.all()[name][key] or float("inf") for key in _BASES}
    return {"basis": basis, "over_the_faster": round(seconds[basis] / min(seconds.values()), 2)}


def plot() -> None:
    rows = RESULTS.all()
    peers = LARGE.all() | SMALL.all()
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (prefix, title) in zip(figure.subplots(1, 2), [("si", "bulk Si"), ("water", "water")], strict=True):
        names = [name for name in SYSTEMS if name.startswith(prefix) and name in rows]
        curves = {f"albdft, {basis}": {name: rows[name][basis] for name in names} for basis in _BASES}
        curves["Quantum ESPRESSO"] = {name: peers.get(f"{name}-md espresso", {}).get("seconds") for name in names}
        for label, curve in curves.items():
            points = [(rows[name]["atoms"], seconds) for name, seconds in curve.items() if seconds]
            axes.loglog(*zip(*points, strict=True), "o-", label=label)
        axes.set(title=title, xlabel="atoms", ylabel="seconds from a structure to its forces")
        axes.set_xticks([10, 30, 100, 300], ["10", "30", "100", "300"])
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend()
    write_figure(FIGURE, figure)


def main() -> None:
    for name in sys.argv[1:] or SYSTEMS:
        RESULTS.get(name, partial(measure, name))
        RESULTS.get(f"{name} auto", partial(automatic, name))
    plot()


if __name__ == "__main__":
    main()

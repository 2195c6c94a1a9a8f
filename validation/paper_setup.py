"""What the scripts that reproduce the paper share: its partitions, and where results, runs and figures go."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.units import Bohr, Hartree
from matplotlib.figure import Figure

from albdft import ALBDFT
from validation.records import Records
from validation.references import pinned

HERE = Path(__file__).parent
RUNS = HERE / "runs"
SMEARING = 0.01 * Hartree
CODES = {"albdft": "albdft", "espresso": "Quantum ESPRESSO"}

# In the paper an extended element is three elements wide. Ours are the presets' elements of one cubic cell.
PARTITIONS: dict[str, dict[str, dict[str, Any]]] = {
    "wire": {
        "paper": {"partition": (1, 1, 6), "buffer": 6.8 * Bohr, "penalty": 20, "solver": "dense"},
        "ours": {"partition": (1, 1, 4), "buffer": 7 * Bohr, "solver": "dense"},
    },
    "bulk": {
        "paper": {"partition": (4, 4, 4), "buffer": 7.65 * Bohr, "penalty": 20},
        "ours": {"partition": (1, 1, 1), "buffer": 5.5 * Bohr, "kpts": {"size": (3, 3, 3), "gamma": True}},
    },
    # One element of 4 atoms, whose extended element holds 94, where those of the paper's Si₂₁₆ hold 91
    "element": {
        "paper": {
            "partition": (1, 1, 1),
            "buffer": 7.3 * Bohr,
            "penalty": 20,
            "kpts": {"size": (3, 3, 2), "gamma": True},
        }
    },
}


def calculator(cutoff: float, functions: float, **keywords: Any) -> ALBDFT:
    """`cutoff` is in Hartree, and `functions` is per atom."""
    defaults = {"accuracy": "tight", "basis": "adaptive", "smearing": SMEARING, "log": sys.stderr}
    return pinned(ecut=cutoff * Hartree, basis_per_atom=functions, **defaults | keywords)


def energy_and_forces(atoms: Atoms) -> tuple[float, Any]:
    return atoms.get_potential_energy(), atoms.get_forces()


def processor_seconds() -> float:
    """Of this process, and of the programs that it has run to their end."""
    return sum(os.times()[:4])


class TimedRecords(Records):
    def __init__(self, name: str, folder: Path = HERE / "results") -> None:
        super().__init__(folder / f"paper_{name}.json")

    def timed(self, name: str, measure: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        def with_time() -> dict[str, Any]:
            start = processor_seconds()
            return measure(*arguments) | {"cpu_seconds": round(processor_seconds() - start, 1)}

        return self.get(name, with_time)


def save_figure(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.savefig(HERE.parent / "docs" / "figures" / f"paper_{name}.png", dpi=100)

"""The error of the chosen k-mesh and of coarser ones, beside its estimate, in crystals that no constant was fitted to.

python -m validation.sampling [NAME ...]. The reference has 1.6 times the points along each periodic axis.
"""

import sys
import warnings
from functools import partial
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, mx2
from ase.spacegroup import crystal

from albdft import ALBDFT
from validation.records import Records

RESULTS = Records(Path(__file__).parent / "results" / "sampling.json")
_SHARES = 0.35, 0.6  # of the chosen mesh's size
_NOISE = 0.3  # meV/atom; a smaller error is not resolved


def cases() -> dict[str, Atoms]:
    return {
        "SiC": bulk("SiC", "zincblende", a=4.38),
        "InP": bulk("InP", "zincblende", a=5.96),
        "LiF": bulk("LiF", "rocksalt", a=4.06),
        "BaO": bulk("BaO", "rocksalt", a=5.58),
        "AlN": bulk("AlN", "wurtzite", a=3.13, c=5.02),
        "ZrO2": crystal("ZrO", [(0, 0, 0), (0.25,) * 3], spacegroup=225, cellpar=5.12, primitive_cell=True),
        "WS2 sheet": mx2("WS2", a=3.19, thickness=3.14, vacuum=4),
        "K": bulk("K"),
        "Ta": bulk("Ta"),
        "Au": bulk("Au", a=4.16),
        "ZrN": bulk("ZrN", "rocksalt", a=4.6),
        "Al(100)": fcc100("Al", (1, 1, 5), vacuum=5),
    }


def measure(atoms: Atoms) -> dict[str, Any]:
    def solved(**keywords: Any) -> dict[str, Any]:
        calculator = ALBDFT(basis="planewaves", **keywords)
        calculator.get_potential_energy(atoms)
        return calculator.summary()

    def scaled(share: float) -> dict[str, Any]:
        size = [ceil(share * count) if count > 1 else 1 for count in chosen["settings"]["kpts"]]
        return solved(kpts={"size": size, "gamma": True})

    chosen = solved()
    exact = scaled(1.6)["free_energy"]
    runs = [chosen, *map(scaled, _SHARES)]
    return {
        "meshes": [run["settings"]["kpts"] for run in runs],
        "errors": [round(1e3 * (run["free_energy"] - exact) / len(atoms), 2) for run in runs],
        "estimates": [round(1e3 * run["estimated_sampling_error"] / len(atoms), 2) for run in runs],
    }


def main() -> None:
    warnings.simplefilter("ignore")  # of the coarse meshes
    rows = [RESULTS.get(name, partial(measure, cases()[name])) for name in sys.argv[1:] or cases()]
    errors, estimates = (np.abs([row[key] for row in rows]) for key in ("errors", "estimates"))
    print(f"chosen meshes: median error {np.median(errors[:, 0]):.1f} meV/atom, largest {errors[:, 0].max():.1f}")
    ratios = (estimates / np.maximum(errors, _NOISE))[errors > _NOISE]
    print(f"estimate ÷ error: {ratios.min():.2g} to {ratios.max():.2g}, median {np.median(ratios):.2g}")
    print(f"within 3×: {np.sum(np.abs(np.log(ratios)) < np.log(3))} of {len(ratios)}")


if __name__ == "__main__":
    main()

"""Differences of energies with no numerical keyword, against converged planewaves on the same meshes.

python -m validation.differences [NAME ...]. The references are albdft's planewaves at one high cutoff, without any
correction. `validation.same_cutoff` ties those to pw.x and ABINIT.
"""

import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.units import Hartree

from albdft import ALBDFT
from validation.records import Records

RESULTS = Records(Path(__file__).parent / "results" / "differences.json")


@dataclass(frozen=True)
class Difference:
    terms: list[tuple[float, Atoms]]
    cutoff: float  # of the reference, Ha


def _adsorption(slab: Atoms, adsorbate: Atoms | str, height: float, site: str) -> list[tuple[float, Atoms]]:
    covered = slab.copy()
    add_adsorbate(covered, adsorbate, height, site, mol_index=1 if isinstance(adsorbate, Atoms) else 0)
    return [(1, covered), (-1, slab)]


def cases() -> dict[str, Difference]:
    oxygen = molecule("O2", vacuum=4)
    oxygen.set_initial_magnetic_moments(None)
    platinum = _adsorption(fcc111("Pt", (2, 2, 3), a=3.97, vacuum=5.5), molecule("CO"), 1.85, "ontop")
    aluminium = _adsorption(fcc111("Al", (3, 3, 4), a=4.04, vacuum=5), "O", 0.7, "fcc")
    silicon = bulk("Si", a=5.47, cubic=True)
    return {
        "CO on Pt(111)": Difference([*platinum, (-1, molecule("CO", vacuum=4))], 65),
        "O on Al(111)": Difference([*aluminium, (-0.5, oxygen)], 60),
        "MgO": Difference([(1, bulk("MgO", "rocksalt", a=4.25)), (-0.5, bulk("Mg")), (-0.5, oxygen)], 90),
        "Si vacancy": Difference([(1, silicon.repeat((2, 2, 3))[1:]), (-95 / 8, silicon)], 28),
    }


def _summary(atoms: Atoms, **keywords: Any) -> dict[str, Any]:
    calculator = ALBDFT(log=sys.stderr, **keywords)
    calculator.get_potential_energy(atoms)
    return calculator.summary()


def measure(case: Difference, accuracy: str) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(["energy", "uncorrected", "reference", "estimate", "seconds"], 0.0)
    used = []
    for factor, atoms in case.terms:
        start = time.perf_counter()
        own = _summary(atoms, accuracy=accuracy)
        row["seconds"] += time.perf_counter() - start
        settings = own["settings"]
        same = {"kpts": {"size": settings["kpts"], "gamma": True}, "spinpol": settings["spinpol"]}
        converged = _summary(atoms, basis="planewaves", ecut=case.cutoff * Hartree, scf_tolerance=1e-4, **same)
        row["energy"] += factor * own["free_energy"]
        row["uncorrected"] += factor * (own["free_energy"] - own["energies"]["correction"])
        row["reference"] += factor * converged["free_energy"]
        row["estimate"] += abs(factor) * own["estimated_energy_error"]
        used.append({key: settings[key] for key in ("kpts", "basis", "spinpol")} | {"ecut": round(settings["ecut"])})
    return {key: round(value, 4) for key, value in row.items()} | {"settings": used}


def main() -> None:
    lines = []
    for name in sys.argv[1:] or cases():
        for accuracy in ("md", "normal"):
            row = RESULTS.get(f"{name} {accuracy}", partial(measure, cases()[name], accuracy))
            error, uncorrected = (row[key] - row["reference"] for key in ("energy", "uncorrected"))
            figures = f"{error:+.4f} (estimate {row['estimate']:.3f}, uncorrected {uncorrected:+.3f})"
            lines.append(f"{name:14} {accuracy:7} {row['reference']:8.3f} eV, off by {figures}")
    print("\n".join(lines))


if __name__ == "__main__":
    main()

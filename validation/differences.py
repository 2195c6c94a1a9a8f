"""Differences of energies with no numerical keyword, against converged planewaves on the same meshes.

python -m validation.differences [NAME ...]. The references are albdft's planewaves at one high cutoff, without any
correction. `validation.same_cutoff` ties those to pw.x and ABINIT.
"""

import sys
from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.units import Hartree

from albdft import ALBDFT
from validation.records import Records

RESULTS = Records(Path(__file__).parent / "results" / "differences.json")


@dataclass(frozen=True)
class Term:
    """A cell with its factor. If it repeats a smaller one, the reference is calculated in that."""

    factor: float
    cell: Atoms
    repeat: tuple[int, int, int] = (1, 1, 1)


def _adsorption(slab: Atoms, size: int, adsorbate: Atoms | str, height: float, site: str) -> list[Term]:
    covered = slab.repeat((size, size, 1))
    covered.info["adsorbate_info"].pop("top layer atom index", None)
    add_adsorbate(covered, adsorbate, height, site, mol_index=1 if isinstance(adsorbate, Atoms) else 0)
    return [Term(1, covered), Term(-1, slab, (size, size, 1))]


def cases() -> dict[str, tuple[list[Term], float]]:
    """Return the terms of each difference, and the cutoff of its reference in Ha."""
    oxygen = molecule("O2", vacuum=4)
    oxygen.set_initial_magnetic_moments(None)
    platinum = _adsorption(fcc111("Pt", (1, 1, 3), a=3.97, vacuum=5.5), 2, molecule("CO"), 1.85, "ontop")
    aluminium = _adsorption(fcc111("Al", (1, 1, 4), a=4.04, vacuum=5), 3, "O", 0.7, "fcc")
    silicon = bulk("Si", a=5.47, cubic=True)
    return {
        "CO on Pt(111)": ([*platinum, Term(-1, molecule("CO", vacuum=4))], 65),
        "O on Al(111)": ([*aluminium, Term(-0.5, oxygen)], 60),
        "MgO": ([Term(1, bulk("MgO", "rocksalt", a=4.25)), Term(-0.5, bulk("Mg")), Term(-0.5, oxygen)], 90),
        "Si vacancy": ([Term(1, silicon.repeat((2, 2, 3))[1:]), Term(-95 / 8, silicon)], 20),
    }


def _calculated(atoms: Atoms, **keywords: Any) -> dict[str, Any]:
    calculator = ALBDFT(log=sys.stderr, **keywords)
    energy = calculator.get_potential_energy(atoms)
    summary = calculator.summary()
    settings = summary["settings"]
    found = {"energy": energy, "correction": summary["energies"]["correction"]}
    found |= {"estimate": summary["estimated_energy_error"], "ecut": round(settings["ecut"])}
    return found | {key: settings[key] for key in ("kpts", "basis", "spinpol")}


def measure(name: str, term: Term, cutoff: float) -> dict[str, dict[str, Any]]:
    """Return the term at both presets and converged, each on the mesh that `normal` chooses."""
    atoms = term.cell.repeat(term.repeat)

    def run(label: str, cell: Atoms, **keywords: Any) -> dict[str, Any]:
        return RESULTS.get(f"{name}, {atoms.get_chemical_formula()}, {label}", partial(_calculated, cell, **keywords))

    normal = run("normal", atoms)
    rough = run("md", atoms, accuracy="md", kpts={"size": normal["kpts"], "gamma": True})
    unfolded = {"size": np.multiply(normal["kpts"], term.repeat), "gamma": True}
    same = {"kpts": unfolded, "spinpol": normal["spinpol"]}
    converged = run("converged", term.cell, basis="planewaves", ecut=cutoff * Hartree, **same)
    return {"normal": normal, "md": rough, "converged": {"energy": prod(term.repeat) * converged["energy"]}}


def main() -> None:
    lines = []
    for name in sys.argv[1:] or cases():
        terms, cutoff = cases()[name]
        runs = [measure(name, term, cutoff) for term in terms]
        factors = np.array([term.factor for term in terms])
        reference = factors @ [run["converged"]["energy"] for run in runs]
        for preset in ("md", "normal"):
            energies, corrections, estimates = (
                [run[preset][key] for run in runs] for key in ("energy", "correction", "estimate")
            )
            error = factors @ energies - reference
            figures = f"estimate {np.abs(factors) @ estimates:.3f}, uncorrected {error - factors @ corrections:+.3f}"
            lines.append(f"{name:14} {preset:7} {reference:8.3f} eV, off by {error:+.4f} ({figures})")
    print("\n".join(lines))


if __name__ == "__main__":
    main()

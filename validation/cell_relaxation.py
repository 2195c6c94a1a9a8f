"""Relaxed cells against the minima of equations of state: python -m validation.cell_relaxation [NAME ...]

A name is a crystal, a preset and a basis. The minimum is that of pw.x's converged energies, and also that of albdft's
own, which shows whether its stress has a false pressure.
"""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Hartree

from albdft.workflows import relax
from validation.codes import PeerSettings, espresso
from validation.records import Records
from validation.references import pinned

RESULTS = Records(Path(__file__).parent / "results" / "cell_relaxation.json")
BOUND = 1e-3  # of the lattice constants
_SMEARING = 0.01 * Hartree
_MOST_STRESS_GPA = 0.01


@dataclass(frozen=True)
class Crystal:
    build: Callable[..., Atoms]
    centre: dict[str, float]  # of the equation of state, Å
    start: dict[str, float]  # of the relaxation
    mesh: list[int]
    potentials: dict[str, str]


CRYSTALS = {
    "Si": Crystal(partial(bulk, "Si", "diamond"), {"a": 5.39}, {"a": 5.55}, [4, 4, 4], {"Si": "q4"}),
    "Mg": Crystal(partial(bulk, "Mg", "hcp"), {"a": 3.13, "c": 5.08}, {"a": 3.21, "c": 5.0}, [6, 6, 4], {"Mg": "q2"}),
}
CASES = [" ".join(words) for words in product(CRYSTALS, ("normal", "md"), ("planewaves", "optimised"))]


def minimum(crystal: Crystal, energy: Callable[[Atoms], float]) -> dict[str, float]:
    """Return the lattice constants at the minimum of a cubic polynomial through energies at strains up to 2%."""
    names = list(crystal.centre)
    centre = np.array(list(crystal.centre.values()))
    steps = np.array([step for step in product(range(-2, 3), repeat=len(names)) if np.abs(step).sum() <= 2])
    energies = [energy(crystal.build(**dict(zip(names, centre * (1 + step / 100), strict=True)))) for step in steps]
    powers = np.array([power for power in product(range(4), repeat=len(names)) if sum(power) <= 3])

    def terms(points: np.ndarray) -> np.ndarray:
        return np.prod(points[:, None, :] ** powers, axis=2)

    coefficients = np.linalg.lstsq(terms(steps), energies)[0]
    fine = np.array(list(product(np.linspace(-1.5, 1.5, 601), repeat=len(names))))
    lowest = fine[np.argmin(terms(fine) @ coefficients)]
    return dict(zip(names, (centre * (1 + lowest / 100)).round(5).tolist(), strict=True))


def _espresso_energy(crystal: Crystal, atoms: Atoms) -> float:
    settings = PeerSettings(30, 1e-10, 8, {"nosym": False})
    run = espresso(atoms, _SMEARING, settings, crystal.mesh, parallel=False, pseudopotentials=crystal.potentials)
    assert run.result is not None
    return run.result[0]


def measure(label: str) -> dict[str, Any]:
    name, accuracy, basis = label.split()
    crystal = CRYSTALS[name]
    expected = RESULTS.get(f"{name} espresso", partial(minimum, crystal, partial(_espresso_energy, crystal)))
    physics = {"smearing": _SMEARING, "pseudopotentials": crystal.potentials}
    atoms = crystal.build(**crystal.start)
    atoms.calc = pinned(accuracy=accuracy, basis=basis, kpts={"size": crystal.mesh, "gamma": True}, **physics)
    with tempfile.TemporaryDirectory() as folder:
        result = relax(atoms, Path(folder, "run"), cell=True, max_stress_GPa=_MOST_STRESS_GPA)
    stretches = atoms.cell.lengths() / crystal.build(**crystal.start).cell.lengths()
    found = {axis: length * stretches["abc".index(axis)] for axis, length in crystal.start.items()}
    own = minimum(crystal, atoms.calc.get_potential_energy)
    return found | {
        "steps": result["steps"],
        "from_own_minimum": max(abs(found[axis] / own[axis] - 1) for axis in found),
        "from_espresso": max(abs(found[axis] / expected[axis] - 1) for axis in found),
    }


def main() -> None:
    rows = {label: RESULTS.get(label, partial(measure, label)) for label in sys.argv[1:] or CASES}
    missed = [label for label, row in rows.items() if row["from_own_minimum"] > BOUND]
    sys.exit(f"beyond the bound: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()

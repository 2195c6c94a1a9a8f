"""Lattice constants from `albdft relax --cell` with no other option, against pw.x on converged meshes.

python -m validation.lattice_constants [references]
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk

from validation.codes import command
from validation.converged import birch_murnaghan, converged_cutoff, espresso_energy, espresso_run, scaled
from validation.records import Records

RESULTS = Path(__file__).parent / "results"
SMEARING = 0.1  # eV, albdft's default
_VOLUMES = 0.955, 0.985, 1.015, 1.045
_BY_STRESS = {"GaAs": [4, 4, 4], "Mg": [9, 9, 5]}  # with their coarse meshes; several volumes would take pw.x hours
_LOW_CUTOFF = 36  # Ha
_STRAIN = 0.01

# Each starts from its lattice constant in experiment. pw.x's volumes lie around the second number.
CRYSTALS = {
    "Si": (bulk("Si", a=5.431), 5.47, [12] * 3),
    "Al": (bulk("Al", a=4.05), 4.04, [32] * 3),
    "Cu": (bulk("Cu", a=3.615), 3.63, [24] * 3),
    "Fe": (bulk("Fe", a=2.867), 2.83, [20] * 3),
    "MgO": (bulk("MgO", "rocksalt", a=4.212), 4.25, [8] * 3),
    "GaAs": (bulk("GaAs", "zincblende", a=5.653), 5.75, [12] * 3),
    "Mg": (bulk("Mg", a=3.209, c=5.211), 3.195, [21, 21, 12]),
}


def constants(atoms: Atoms) -> list[float]:
    """Return a, and c if the cell is hexagonal."""
    lattice = atoms.cell.get_bravais_lattice(eps=1e-3).vars()
    return [round(lattice[name], 5) for name in ("a", "c") if name in lattice]


def _least_energy(atoms: Atoms, mesh: list[int]) -> Atoms:
    volume, *_ = birch_murnaghan(_VOLUMES, [espresso_energy(scaled(atoms, r), mesh, SMEARING) for r in _VOLUMES])
    return scaled(atoms, volume)


def _free_of_stress(atoms: Atoms, mesh: list[int], coarse: list[int]) -> Atoms:
    """Return the cell after one step of Newton's. A coarse mesh gives the stiffness, and the effect of the cutoff."""
    modes = np.array([[1, 1, 1]] if len(constants(atoms)) == 1 else [[1, 1, 0], [0, 0, 1]])

    def strained(strains: np.ndarray) -> Atoms:
        changed = atoms.copy()
        changed.set_cell(atoms.cell * (1 + strains @ modes), scale_atoms=True)
        return changed

    def stress(cell: Atoms, points: list[int], cutoff: float = 0.0) -> np.ndarray:
        return modes @ espresso_run(cell, points, SMEARING, cutoff, tstress=True).details["stress"].diagonal()

    rough = stress(atoms, coarse, _LOW_CUTOFF)
    converged = stress(atoms, mesh, _LOW_CUTOFF) + stress(atoms, coarse) - rough
    changes = [stress(strained(step), coarse, _LOW_CUTOFF) - rough for step in _STRAIN * np.eye(len(modes))]
    return strained(-_STRAIN * np.linalg.solve(np.transpose(changes), converged))


def reference(name: str) -> dict[str, Any]:
    atoms, near, mesh = CRYSTALS[name]
    atoms = scaled(atoms, (near / constants(atoms)[0]) ** 3)
    if name == "Fe":
        atoms.set_initial_magnetic_moments([0.2])  # pw.x takes it as a share of the valence.
    best = _free_of_stress(atoms, mesh, _BY_STRESS[name]) if name in _BY_STRESS else _least_energy(atoms, mesh)
    return {"constants": constants(best), "mesh": mesh, "cutoff": converged_cutoff(atoms.symbols)}


def relaxed(name: str) -> dict[str, Any]:
    atoms = CRYSTALS[name][0].copy()
    atoms.set_initial_magnetic_moments(None)
    run, result = command(atoms, ["relax", "--cell"])
    atoms.cell = result["cell"]
    found = {"constants": constants(atoms), "seconds": round(run.seconds, 1), "steps": result["steps"]}
    return found | {"mesh": result["settings"]["kpts"], "moment": round(result["magnetic_moment"], 3)}


def main() -> None:
    references = {
        name: Records(RESULTS / "lattice_espresso.json").get(name, partial(reference, name)) for name in CRYSTALS
    }
    if sys.argv[1:] == ["references"]:
        return
    found = {name: Records(RESULTS / "lattice_constants.json").get(name, partial(relaxed, name)) for name in CRYSTALS}
    for name, own in found.items():
        errors = 100 * (np.divide(own["constants"], references[name]["constants"]) - 1)
        print(f"{name:5} {own['mesh']} {own['constants']} Å, off by {errors.round(3)}%, {own['seconds']} s")


if __name__ == "__main__":
    main()

"""r²SCAN against ABINIT, its lattice constants, and its cost: python -m validation.meta_gga [PART ...]

The parts are abinit, lattice and cost. ABINIT has no τ for a model core, so that comparison takes the SPMS potentials
without theirs. The water of the last part is CP2K's benchmark, in the folder structures of ALBDFT_SHARED.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr, Hartree

from albdft.model.pseudofiles import spms
from validation import codes
from validation.lattice_constants import constants
from validation.physics_cases import in_box
from validation.real_cells import STRUCTURES
from validation.records import Records
from validation.references import errors, pinned

RESULTS = Records(Path(__file__).parent / "results" / "meta_gga.json")
WATER = STRUCTURES / "water64_cp2k.extxyz"
_STEPS = 10  # of dynamics; the last half counts


class Case(NamedTuple):
    atoms: Atoms
    cutoff: float  # ABINIT's, in Ha
    fineness: float  # its boxcutmin
    bands: int
    smearing: float  # eV
    mesh: tuple[int, ...] = (1, 1, 1)
    moment: float = 0.0


def _rattled(atoms: Atoms, size: float) -> Atoms:
    atoms.rattle(size, seed=5)
    atoms.pbc = True
    return atoms


def _on_a_corner(name: str) -> Atoms:
    atoms = _rattled(in_box(molecule(name), 4.6), 0.04)
    atoms.translate(atoms.cell.lengths() / 2 - atoms.positions[0])
    return atoms


CASES = {
    "Si": Case(_rattled(bulk("Si", cubic=True), 0.08), 30, 3.5, 20, 0.1, (2, 2, 2)),
    "Al": Case(_rattled(bulk("Al", cubic=True), 0.1), 25, 3.5, 14, 0.3, (2, 2, 2)),
    "water": Case(_on_a_corner("H2O"), 70, 4.0, 5, 0.02),
    "O2": Case(_on_a_corner("O2"), 70, 4.0, 8, 0.02, moment=2.0),
}
CRYSTALS = {
    "Si": bulk("Si", a=5.44),
    "MgO": bulk("MgO", "rocksalt", a=4.2),
    "NaCl": bulk("NaCl", "rocksalt", a=5.58),
    "Cu": bulk("Cu", a=3.58),
    "Fe": bulk("Fe", a=2.86),
}


def without_core(symbol: str) -> str:
    """Return the text of an SPMS potential, less its model core."""
    lines = spms.file_of(symbol).read_text().splitlines()
    radius, scale, charge, *_ = lines[3].split()
    size = int(lines[2].split()[4])
    last_table = max(n for n, line in enumerate(lines) if line.split()[:1] == [str(size)]) + 1 - size
    if float(scale):  # Its table is the last but one.
        del lines[last_table - size : last_table]
    lines[3] = f"{radius} 0.0 {charge} rchrg fchrg qchrg"
    return "\n".join(lines) + "\n"


def _abinit(case: Case) -> dict[str, Any]:
    options: dict[str, Any] = {"ixc": -497498, "usekden": 1, "boxcutmin": case.fineness, "diemac": 8, "nstep": 100}
    if max(case.mesh) > 1:
        options |= {"kptopt": 2, "nkpt": 0, "ngkpt": case.mesh, "shiftk": [0.5] * 3, "istwfk": "*1"}
    else:
        options["diemac"] = 2
    if case.moment:
        options |= {"toldfe": 2e-9}  # Its energy wavers by that much.
        options |= {
            "nsppol": 2,
            "spinmagntarget": case.moment,
            "spinat": [[0, 0, case.moment / len(case.atoms)]] * len(case.atoms),
        }
    files = {symbol: without_core(symbol) for symbol in case.atoms.symbols}
    run = codes.abinit(case.atoms, case.smearing, codes.PeerSettings(case.cutoff, 1e-11, case.bands, options), files)
    assert run.result is not None
    return {"free_energy": run.result[0], "forces": run.result[1].tolist()} | run.details


def compared(case: Case, basis: str, expected: dict[str, Any]) -> dict[str, Any]:
    atoms = case.atoms.copy()
    atoms.set_initial_magnetic_moments([case.moment / len(atoms)] * len(atoms))
    keywords = {"basis": basis, "partition": (2, 2, 2) if basis == "optimised" else None, "energy_correction": True}
    with codes.scratch() as folder:
        for symbol in set(atoms.symbols):
            (folder / f"{symbol}.psp8").write_text(without_core(symbol))
        atoms.calc = pinned(
            xc="r2scan", pseudopotentials=str(folder), kpts=case.mesh, smearing=case.smearing, **keywords
        )
        forces = atoms.get_forces()
        found = atoms.get_potential_energy(), forces - forces.mean(axis=0)  # as in ABINIT
        summary = atoms.calc.summary()
    energy, force = errors(found, (expected["free_energy"], np.array(expected["forces"])))
    estimate = summary["estimated_force_error"] * Bohr / Hartree
    row = {"energy_error": energy, "force_error": force, "estimate": estimate}
    return {name: float(f"{value:.1e}") for name, value in row.items()} | {"scf_steps": summary["scf_steps"]}


def _relaxed(name: str) -> dict[str, Any]:
    atoms = CRYSTALS[name].copy()
    run, result = codes.command(atoms, ["relax", "--cell", "--xc", "r2scan"])
    atoms.cell = result["cell"]
    found = {"constant": constants(atoms)[0], "moment": round(result["magnetic_moment"], 3)}
    return found | {"mesh": result["settings"]["kpts"], "seconds": round(run.seconds, 1)}


def _cold_cost(xc: str) -> dict[str, Any]:
    run, result = codes.command(ase.io.read(WATER), ["scf", "--xc", xc, "--accuracy", "md"])
    row = {"seconds": round(run.seconds, 1), "gb": round(run.peak_gb, 2), "scf_steps": result["scf_steps"]}
    row["timings"] = {stage: round(seconds, 1) for stage, seconds in result["timings"].items()}
    return row | {
        "estimate": result["estimated_force_error"] * Bohr / Hartree,
        "forces": np.round(result["forces"], 5).tolist(),
    }


def _cost(xc: str) -> dict[str, Any]:
    moving = f"--steps {_STEPS} --timestep 0.5fs --temperature 330K --thermostat nve --seed 1 --xc {xc} --accuracy md"
    warm, _ = codes.command(ase.io.read(WATER), ["md", *moving.split()])
    return {"step_seconds": warm.details["step_seconds"], "dynamics_gb": round(warm.peak_gb, 2)} | _cold_cost(xc)


def _water_error() -> dict[str, float]:
    """Return that of the cold start at `md`, against `normal`."""
    _, result = codes.command(ase.io.read(WATER), ["scf", "--xc", "r2scan", "--no-energy-correction"])
    return {
        "force_error": errors((0, np.array(RESULTS.all()["cost r2scan"]["forces"])), (0, np.array(result["forces"])))[1]
    }


def main() -> None:
    parts = sys.argv[1:] or ["abinit", "lattice", "cost"]
    for name, case in CASES.items() if "abinit" in parts else ():
        expected = RESULTS.get(f"{name} ABINIT", partial(_abinit, case))
        for basis in ("planewaves", "optimised"):
            RESULTS.get(f"{name} {basis}", partial(compared, case, basis, expected))
    for name in CRYSTALS if "lattice" in parts else ():
        RESULTS.get(f"lattice {name}", partial(_relaxed, name))
    if "cost" in parts:
        for xc in ("pbe", "r2scan", "rvv10"):
            RESULTS.get(f"cost {xc}", partial(_cost, xc))
        RESULTS.get("error r2scan", _water_error)


if __name__ == "__main__":
    main()

"""Small disordered systems with a forced partition, and their converged planewave references.

python -m validation.systems [NAME ...] makes the references that are missing, with Quantum ESPRESSO.
"""

import os
import sys
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, fcc111, graphene, molecule, mx2
from ase.calculators.morse import MorsePotential
from ase.md.langevin import Langevin
from ase.spacegroup import crystal
from ase.units import Hartree, fs

from albdft.calculator.choices import system_from
from validation.codes import PeerSettings, espresso
from validation.records import Records
from validation.references import SPMS, Result, pinned_keywords

REFERENCES = Records(Path(__file__).parent / "results" / "planewaves.json")
_DOJO = Path(os.environ.get("ALBDFT_SHARED", ""), "pseudo", "dojo-v0.4.1-sr-lda-standard-upf")


@dataclass(frozen=True)
class Case:
    ideal: Atoms
    partition: tuple[int, int, int]
    cutoff: float  # of the reference, Ha; it costs each free atom about 5e-7 Ha or less
    pseudopotentials: dict[str, str] = field(default_factory=dict)
    mesh: list[int] | None = None
    xc: str = "lda"

    @property
    def keywords(self) -> dict[str, Any]:
        kpts = self.mesh and {"size": self.mesh, "gamma": True}
        given = {"partition": self.partition, "pseudopotentials": self.pseudopotentials or None, "kpts": kpts}
        return given | {"smearing": 0.01 * Hartree, "xc": self.xc}


def _boxed(name: str, cell: tuple[float, float, float]) -> Atoms:
    atoms = molecule(name, cell=cell, pbc=True)
    atoms.center()
    return atoms


def _liquid_sodium() -> Atoms:
    """Melted under a Morse potential, at the density of the liquid."""
    atoms = bulk("Na", a=4.35, cubic=True).repeat(2)
    atoms.calc = MorsePotential(epsilon=0.03, r0=3.7, rho0=4.0, rcut1=1.3, rcut2=1.6)
    Langevin(atoms, 10 * fs, temperature_K=900, friction=0.005 / fs, rng=np.random.default_rng(0), fixcm=False).run(150)
    return Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=True)


def _stishovite() -> Atoms:
    return crystal("SiO", [(0, 0, 0), (0.306, 0.306, 0)], spacegroup=136, cellpar=[4.18, 4.18, 2.67, 90, 90, 90])


def _indium_antimonide() -> Atoms:
    return bulk("InSb", "zincblende", a=6.48, orthorhombic=True).repeat((1, 1, 2))


def _iron() -> Atoms:
    atoms = bulk("Fe", a=2.87, cubic=True).repeat((1, 1, 2))
    atoms.set_initial_magnetic_moments([2.5] * 4)
    return atoms


def calibration_cases() -> dict[str, Case]:
    """Those on which the estimate's constants are fitted, with the references of tests/data."""
    lithia = crystal("OLi", [(0, 0, 0), (0.25, 0.25, 0.25)], spacegroup=225, cellpar=4.6, primitive_cell=True)
    return {
        "Al(100)": Case(fcc100("Al", (2, 2, 3), vacuum=6.0), (1, 1, 4), 45),
        "Ag": Case(bulk("Ag", orthorhombic=True).repeat((1, 1, 2)), (1, 1, 2), 90),
        "diamond": Case(bulk("C", orthorhombic=True).repeat((1, 1, 2)), (1, 1, 2), 130),
        "GaP": Case(bulk("GaP", "zincblende", a=5.45, cubic=True), (2, 2, 2), 60, {"Ga": "q3"}),
        "Li2O": Case(lithia.repeat((1, 1, 2)), (1, 1, 2), 265, {"Li": "q1"}),
        "HCl": Case(_boxed("HCl", (4.0, 4.0, 7.0)), (1, 1, 2), 160),
        "K": Case(bulk("K", cubic=True), (1, 1, 1), 14, {"K": "q1"}, [3, 3, 3]),
    }


def trial_cases() -> dict[str, Case]:
    """Those that had no part in setting the adaptive basis's presets or estimate."""
    dojo = {symbol: str(_DOJO / f"{symbol}.upf") for symbol in ("Si", "O")}
    return {
        "liquid Na": Case(_liquid_sodium(), (2, 2, 2), 16, {"Na": "q1"}),
        "Mg": Case(bulk("Mg").repeat((2, 1, 2)), (2, 1, 2), 28, {"Mg": "q2"}),
        "Al(111)": Case(fcc111("Al", (2, 2, 3), vacuum=8.0), (1, 1, 5), 45),
        "Ge vacancy": Case(bulk("Ge", cubic=True).repeat((1, 1, 2))[1:], (1, 1, 2), 48),
        "GaAs": Case(bulk("GaAs", "zincblende", a=5.65, orthorhombic=True), (1, 1, 1), 60, {"Ga": "q3"}, [1, 1, 3]),
        "InSb": Case(_indium_antimonide(), (1, 1, 2), 48, {"In": "q3"}),
        "NaCl": Case(bulk("NaCl", "rocksalt", a=5.6, orthorhombic=True).repeat((1, 1, 2)), (1, 1, 2), 95, {"Na": "q1"}),
        "Pd": Case(bulk("Pd", orthorhombic=True).repeat((1, 1, 3)), (1, 1, 2), 85),
        "BN sheet": Case(graphene("BN", a=2.5, vacuum=2.6).repeat((2, 1, 1)), (2, 1, 1), 190),
        "MgO": Case(bulk("MgO", "rocksalt", a=4.2, orthorhombic=True).repeat((1, 1, 2)), (1, 1, 2), 265, {"Mg": "q2"}),
        "SiO2": Case(_stishovite(), (2, 1, 1), 150, dojo, xc="pw92"),
        "NH3": Case(_boxed("NH3", (4.0, 4.0, 7.0)), (1, 1, 2), 190),
        "C2H4": Case(_boxed("C2H4", (3.6, 4.4, 7.0)), (1, 1, 2), 160),
        "Fe": Case(_iron(), (1, 1, 2), 140, {"Fe": "q8"}),
    }


def fresh_cases() -> dict[str, Case]:
    """Those that had no part in setting any constant of the optimised basis. They have the SPMS potentials."""

    def soft(atoms: Atoms, partition: tuple[int, int, int], mesh: list[int] | None = None) -> Case:
        return Case(
            atoms, partition, 90, {symbol: str(SPMS / f"{symbol}.upf") for symbol in atoms.symbols}, mesh, "pbe"
        )

    rutile = crystal("TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.59, 4.59, 2.96, 90, 90, 90])
    return {
        "TiO2": soft(rutile, (2, 1, 1)),
        "LiF": soft(bulk("LiF", "rocksalt", a=4.05, cubic=True), (2, 1, 2)),
        "AlN": soft(bulk("AlN", "wurtzite", a=3.11, c=4.98), (1, 1, 2), [2, 1, 1]),
        # At 90 Ha the reference's own forces are off by 2e-5.
        "MgS": replace(soft(bulk("MgS", "rocksalt", a=5.2, orthorhombic=True), (1, 1, 2)), cutoff=170),
        "NaH": soft(bulk("NaH", "rocksalt", a=4.88, cubic=True), (2, 2, 2)),
        "NiAl": soft(bulk("NiAl", "cesiumchloride", a=2.88).repeat((1, 1, 2)), (1, 1, 2)),
        "Ti": soft(bulk("Ti").repeat((1, 1, 2)), (1, 1, 2)),
        "TiS2 sheet": soft(mx2("TiS2", "1T", a=3.4, thickness=2.85, vacuum=2.6), (1, 1, 2)),
        "PH3": soft(_boxed("PH3", (4.6, 4.6, 5.5)), (2, 1, 2)),
        "CH3OH": soft(_boxed("CH3OH", (4.4, 4.4, 5.5)), (1, 1, 2)),
    }


def _planewaves(case: Case) -> dict[str, Any]:
    atoms, rng = case.ideal.copy(), np.random.default_rng(len(case.ideal))
    atoms.positions = (atoms.positions + rng.normal(0, 0.06, (len(atoms), 3)) + rng.uniform(-0.4, 0.4, 3)).round(5)
    atoms.pbc = True
    occupied = system_from(
        atoms, pinned_keywords({"pseudopotentials": case.pseudopotentials, "xc": case.xc})
    ).occupied_states
    options = {"mixing_mode": "local-TF", "mixing_beta": 0.5, "electron_maxstep": 200}
    settings = PeerSettings(case.cutoff, 1e-12, round(1.5 * occupied) + 14, options)
    run = espresso(atoms, 0.01 * Hartree, settings, case.mesh, parallel=False, pseudopotentials=case.pseudopotentials)
    assert run.result is not None
    return {"positions": atoms.positions.tolist(), "free_energy": run.result[0], "forces": run.result[1].tolist()}


def prepared(name: str, case: Case) -> tuple[Atoms, Result]:
    """The displaced atoms, and their reference."""
    row, atoms = REFERENCES.all().get(name) or REFERENCES.get(name, partial(_planewaves, case)), case.ideal.copy()
    atoms.positions, atoms.pbc = row["positions"], True
    return atoms, (row["free_energy"], np.array(row["forces"]))


def repeated(name: str, case: Case, copies: list[int]) -> tuple[Atoms, Result]:
    """The same for a supercell at Γ, whose reference is the cell's on a k-mesh."""
    cell, (energy, forces) = prepared(f"{name} {'×'.join(map(str, copies))}", replace(case, mesh=copies))
    count = int(np.prod(copies))
    return cell.repeat(copies), (count * energy, np.tile(forces, (count, 1)))


if __name__ == "__main__":
    cases = calibration_cases() | trial_cases() | fresh_cases()
    for name in sys.argv[1:] or cases:
        prepared(name, cases[name])

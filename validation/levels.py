"""Gaps, and states that no atomic orbital describes, against Quantum ESPRESSO: python -m validation.levels [CASE ...]

Each case runs at `md` in the optimised basis. ALBDFT_SHARED is as for `materials`.
"""

import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Hartree

from albdft.calculator.choices import system_from
from validation.accuracy import PROMISES
from validation.codes import PeerSettings, espresso
from validation.records import Records
from validation.references import Reference, errors, pinned, pinned_keywords, reference

RESULTS = Records(Path(__file__).parent / "results" / "levels.json")
_SMEARING = 0.001 * Hartree
_LEVEL_BOUND = 0.05  # eV


@dataclass(frozen=True)
class Case:
    structure: Reference
    cutoff: float  # of the planewaves, Ha
    charge: float = 0.0
    extra_levels: int = 0  # that hold electrons, above the valence band


def _f_centre() -> Reference:
    oxide = reference("mgo8_pbe_k222")
    atoms = oxide.atoms
    del atoms[atoms.symbols.index("O")]
    return replace(oxide, cell=atoms, mesh=[1, 1, 1])


def cases() -> dict[str, Case]:
    return {
        "water12": Case(reference("water12_pbe"), 36),
        "water96": Case(reference("water12_pbe_k222"), 34),
        "mgo216": Case(reference("mgo8_pbe_k333"), 34),
        "si216": Case(reference("si8_k333"), 20),
        "f-centre": Case(_f_centre(), 32, extra_levels=1),
        "extra-electron": Case(reference("water12_pbe"), 36, charge=-1, extra_levels=1),
    }


def _above_valence(case: Case, levels: np.ndarray) -> list[float]:
    """The extra levels and the lowest empty one, from the top of the valence band. `levels` is [k-point, band]."""
    cell = case.structure.cell if len(levels) > 1 else case.structure.atoms
    electrons = system_from(cell, pinned_keywords(case.structure.keywords | {"charge": case.charge})).electrons
    valence = int(np.ceil(electrons / 2)) - case.extra_levels
    lowest = levels[:, valence : valence + case.extra_levels + 1].min(axis=0)
    return (lowest - levels[:, valence - 1].max()).round(4).tolist()


def planewaves(case: Case) -> dict[str, Any]:
    structure = case.structure
    bands = round(system_from(structure.cell, pinned_keywords(structure.keywords)).electrons / 2) + 6
    options = {"tot_charge": case.charge, "diago_full_acc": True, "diago_david_ndim": 4}
    settings, mesh = (
        PeerSettings(case.cutoff, 1e-8, bands, options),
        structure.mesh if max(structure.mesh) > 1 else None,
    )
    run = espresso(structure.cell, _SMEARING, settings, mesh, pseudopotentials=structure.files)
    assert run.result is not None
    levels = _above_valence(case, np.array(run.levels))
    return {"levels_eV": levels, "ecut": case.cutoff, "forces": run.result[1].round(6).tolist()}


def measure(case: Case, expected: dict[str, Any]) -> dict[str, Any]:
    atoms, keywords = case.structure.atoms, case.structure.keywords | {"smearing": _SMEARING, "charge": case.charge}
    atoms.calc = pinned(accuracy="md", basis="optimised", **keywords)
    forces = np.tile(expected["forces"], (int(np.prod(case.structure.mesh)), 1))
    force_error = errors((0.0, atoms.get_forces()), (0.0, forces))[1]
    summary = atoms.calc.summary()
    row = {"levels_eV": _above_valence(case, atoms.calc.get_eigenvalues()[None]), "force_error": force_error}
    return row | {"partition": summary["settings"]["partition"], "scf_steps": summary["scf_steps"]}


def main() -> None:
    missed = []
    for name in sys.argv[1:] or cases():
        expected = RESULTS.get(f"{name} espresso", partial(planewaves, cases()[name]))
        found = RESULTS.get(f"{name} albdft", partial(measure, cases()[name], expected))
        level_error = np.abs(np.subtract(found["levels_eV"], expected["levels_eV"])).max()
        if level_error > _LEVEL_BOUND or found["force_error"] > PROMISES["md"][1]:
            missed.append(name)
    sys.exit(f"beyond the bound: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()

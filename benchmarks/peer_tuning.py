"""The cheapest settings with which a peer still meets a bound on the force error."""

import json
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from albdft.calculator.choices import system_from
from validation import codes
from validation.codes import PeerSettings, Run
from validation.records import Records
from validation.references import DATA, Reference, errors, pinned_keywords, read_cell, reference

TUNING = Records(Path(__file__).parent / "results" / "peer_tuning.json")
_CUTOFFS = {1e-3: [6, 7, 8, 9, 10, 11, 12, 14], 2e-4: [10, 12, 14, 16, 17, 18, 20, 22, 25]}
_SPMS_CUTOFFS = [24, 26, 28, 30, 32, 34, 38, 44]
_INSULATOR_OPTIONS: list[dict[str, Any]] = [
    {"mixing_mode": "plain"},
    {"mixing_mode": "plain", "mixing_beta": 0.9},
    {"mixing_mode": "plain", "diago_david_ndim": 4},
    {"mixing_mode": "TF"},
]
_THRESHOLDS = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
_ESPRESSO_OPTIONS: list[dict[str, Any]] = [
    {"mixing_mode": "TF"},
    {"mixing_mode": "TF", "mixing_beta": 1.0},
    {"mixing_mode": "plain"},
    {"mixing_mode": "TF", "startingwfc": "random"},
    {"mixing_mode": "TF", "diago_david_ndim": 4},
    {"mixing_mode": "TF", "diagonalization": "ppcg"},
]
_ABINIT_OPTIONS: list[dict[str, Any]] = [{}, {"paral_kgb": 1, "npband": codes.CORES}]


def bands(atoms: Atoms, smearing: float) -> int:
    """A fifth more than are occupied, which is Quantum ESPRESSO's own choice; a small cell needs eight more."""
    occupied = system_from(atoms, pinned_keywords({"smearing": smearing})).electrons / 2
    return 2 * round(max(1.2 * occupied, occupied + 8) / 2)


def _save_reference(path: Path, cell: Atoms, smearing: float, settings: PeerSettings, mesh: list[int]) -> None:
    result = codes.espresso(cell, smearing, settings, mesh).result
    assert result is not None
    data = {"code": "Quantum ESPRESSO", "xc": "lda", "ecut": settings.cutoff, "smearing": smearing / Hartree}
    data |= {"kpoints": mesh, "free_energy": result[0] / Hartree}
    path.write_text(json.dumps(data | {"forces": (result[1] * Bohr / Hartree).round(9).tolist()}) + "\n")


def silicon_reference(mesh: list[int]) -> Reference:
    """The disordered cell si8 on a k-mesh, calculated if tests/data lacks it. At 25 Ha its forces are good to 2e-5."""
    name = "si8_k" + ("_" if max(mesh) > 9 else "").join(map(str, mesh))
    if not (DATA / f"{name}.json").exists():
        settings = PeerSettings(25, 1e-11, 26, {"mixing_mode": "TF"})
        _save_reference(DATA / f"{name}.json", read_cell(name), 0.01 * Hartree, settings, mesh)
    return reference(name)


def water_reference(mesh: list[int]) -> Reference:
    """Eight molecules, repeated. The result is that of a 2×2×2 mesh, calculated if tests/data lacks it."""
    path = DATA / "water8_pbe_k222.json"
    if not path.exists():
        case = Reference(read_cell("water8"), [2, 2, 2], 0.001 * Hartree, (0.0, np.zeros(0)), "pbe")
        settings = PeerSettings(48, 1e-10, 34, {"mixing_mode": "plain"})
        result = codes.espresso(case.cell, case.smearing, settings, case.mesh, pseudopotentials=case.files).result
        assert result is not None
        data = {"code": "Quantum ESPRESSO", "xc": "pbe", "ecut": settings.cutoff, "smearing": 0.001}
        data |= {"kpoints": case.mesh, "free_energy": result[0] / Hartree}
        path.write_text(json.dumps(data | {"forces": (result[1] * Bohr / Hartree).round(9).tolist()}) + "\n")
    return replace(reference(path.stem), mesh=mesh)


def _fastest_options(candidates: list[dict[str, Any]], run: Callable[[dict[str, Any]], Run]) -> dict[str, Any]:
    seconds = [round(run(options).seconds, 2) for options in candidates]
    return {"options": candidates[int(np.argmin(seconds))], "seconds": seconds}


def espresso_options(wire: bool) -> dict[str, Any]:
    """Mixing, starting orbitals and eigensolver, timed on 64 atoms of the same shape."""
    atoms, smearing = read_cell("si8").repeat((1, 1, 8) if wire else 2), 0.01 * Hartree

    def run(options: dict[str, Any]) -> Run:
        return codes.espresso(atoms, smearing, PeerSettings(9, 1e-7, bands(atoms, smearing), options), limit=25)

    name = f"espresso options, {'wire' if wire else 'bulk'}"
    return TUNING.get(name, lambda: _fastest_options(_ESPRESSO_OPTIONS, run))["options"]


def _loosest(
    case: Reference, bound: float, start: PeerSettings, run: Callable[[PeerSettings], Run], cutoffs: list[int]
) -> dict[str, Any]:
    """The lowest cutoff that meets the bound when converged, then the loosest threshold that still does."""
    tried = []

    def meets(settings: PeerSettings) -> bool:
        result = run(settings).result
        assert result is not None
        tried.append([settings.cutoff, settings.threshold, float(f"{errors(result, case.per_cell)[1]:.2e}")])
        return tried[-1][2] <= bound

    converged = next(filter(meets, (replace(start, cutoff=cutoff) for cutoff in cutoffs)))
    loose = next(filter(meets, (replace(converged, threshold=value) for value in _THRESHOLDS[:-1])), converged)
    return {"settings": asdict(loose), "tried": tried}


def espresso_settings(name: str, case: Reference, bound: float) -> PeerSettings:
    """Found on the small cell with its k-mesh, which has the supercell's errors at a small part of its cost."""
    lengths, mesh = case.atoms.cell.lengths(), case.mesh if max(case.mesh) > 1 else None
    options = espresso_options(wire=lengths.max() > 2 * lengths.min())
    start = PeerSettings(0, _THRESHOLDS[-1], bands(case.cell, case.smearing), options)
    found = TUNING.get(
        f"espresso {name} {bound:g}",
        lambda: _loosest(
            case, bound, start, lambda s: codes.espresso(case.cell, case.smearing, s, mesh), _CUTOFFS[bound]
        ),
    )
    return replace(PeerSettings(**found["settings"]), bands=bands(case.atoms, case.smearing))


def insulator_settings(name: str, small: Reference, case: Reference, bound: float) -> PeerSettings:
    """For water and oxides, which need no empty bands to speak of. They are found on the `small` case."""

    def few_bands(atoms: Atoms) -> int:
        return round(system_from(atoms, pinned_keywords(case.keywords)).electrons / 2) + 2

    def run(settings: PeerSettings) -> Run:
        mesh = small.mesh if max(small.mesh) > 1 else None
        return codes.espresso(small.cell, small.smearing, settings, mesh, pseudopotentials=small.files)

    def tune() -> dict[str, Any]:
        start = PeerSettings(28, 1e-6, few_bands(small.cell))
        fastest = _fastest_options(_INSULATOR_OPTIONS, lambda options: run(replace(start, options=options)))
        start = replace(start, options=fastest["options"], threshold=_THRESHOLDS[-1])
        return _loosest(small, bound, start, run, _SPMS_CUTOFFS) | {"seconds": fastest["seconds"]}

    found = TUNING.get(f"espresso {name} {bound:g}", tune)
    return replace(PeerSettings(**found["settings"]), bands=few_bands(case.atoms))


def abinit_settings(name: str, case: Reference, bound: float) -> PeerSettings:
    """For cells at Γ. The lowest cutoff is the same as Quantum ESPRESSO's."""
    start = replace(espresso_settings(name, case, bound), options={})

    def run(settings: PeerSettings) -> Run:
        return codes.abinit(case.atoms, case.smearing, settings)

    def tune() -> dict[str, Any]:
        options = _fastest_options(_ABINIT_OPTIONS, lambda options: run(replace(start, options=options)))["options"]
        cutoffs = [cutoff for cutoff in _CUTOFFS[bound] if cutoff >= start.cutoff]
        return _loosest(case, bound, replace(start, options=options, threshold=_THRESHOLDS[-1]), run, cutoffs)

    return PeerSettings(**TUNING.get(f"abinit {name} {bound:g}", tune)["settings"])

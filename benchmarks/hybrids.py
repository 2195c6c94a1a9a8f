"""The cost of hybrids at `md`, beside PBE's and pw.x's: python -m benchmarks.hybrids [RUN ...]

A run is "SYSTEM XC", "SYSTEM XC dynamics" or "SYSTEM XC espresso". The water is CP2K's benchmark, in the folder
structures of ALBDFT_SHARED. pw.x is tuned on the cases of validation.hybrids, to just meet the bound there.
"""

import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk

from benchmarks.peer_tuning import TUNING
from validation import codes, hybrids
from validation.codes import PeerSettings, Run
from validation.real_cells import STRUCTURES
from validation.records import Records
from validation.references import PROMISES, errors
from validation.spms_upf import spms_upf

RESULTS = Records(Path(__file__).parent / "results" / "hybrids.json")
_STEPS = 12  # of dynamics
_SMEARING = 0.1  # eV
_PEER_NAMES = {"pbe": "pbe", "pbe0": "pbe0", "hse06": "hse"}


def _with_vacancy(cubic: Atoms, site: int) -> Atoms:
    atoms = cubic.repeat(3)
    atoms.rattle(0.05, seed=1)
    del atoms[site]
    return atoms


SYSTEMS: dict[str, Callable[[], Any]] = {
    **{f"water{n}": partial(ase.io.read, STRUCTURES / f"water{n}_cp2k.extxyz") for n in (64, 256)},
    "Si215": partial(_with_vacancy, bulk("Si", cubic=True), 0),
    "MgO215": partial(_with_vacancy, bulk("MgO", "rocksalt", a=4.21, cubic=True), 1),
}
RUNS = [
    *(f"water64 {xc}{peer}" for xc in ("pbe", "pbe0") for peer in ("", " espresso")),
    *("Si215 pbe", "Si215 hse06", "Si215 hse06 espresso", "MgO215 hse06", "water256 pbe0"),
    *("water64 pbe dynamics", "water64 revpbe0 dynamics"),
]


def _albdft(atoms: Atoms, xc: str, is_moving: bool) -> dict[str, Any]:
    job = f"md --steps {_STEPS} --timestep 0.5fs --temperature 330K --thermostat nve --seed 1" if is_moving else "scf"
    options = f"--xc {xc} --accuracy md --smearing {_SMEARING} --kpts 1 1 1 --no-spinpol"
    run, result = codes.command(atoms, f"{job} {options}".split() + ["--dispersion", "d3"] * (xc == "revpbe0"))
    row = {"seconds": round(run.seconds, 1), "gb": round(run.peak_gb, 2)} | run.details
    row |= {name: result[name] for name in ("scf_steps", "band_gap", "estimated_force_error", "meets_accuracy")}
    row["timings"] = {stage: round(seconds, 1) for stage, seconds in result["timings"].items()}
    return row | {"forces": np.round(result["forces"], 4).tolist()}


def _espresso(atoms: Atoms, xc: str, settings: PeerSettings, mesh: list[int] | None = None) -> Run:
    """An insulator gets only its full bands. The option `ecutfock` is given in units of the cutoff."""
    options = settings.options | {"input_dft": _PEER_NAMES[xc], "x_gamma_extrapolation": False}
    options |= {f"nqx{axis}": count for axis, count in enumerate(mesh or (), 1)}
    options["ecutfock"] = 2 * settings.cutoff * options.get("ecutfock", 4)
    if not settings.bands:
        options |= {"occupations": "fixed", "nbnd": None}
    with codes.scratch() as folder:
        files = {symbol: str(folder / f"{symbol}.upf") for symbol in set(atoms.symbols)}
        for symbol, name in files.items():
            Path(name).write_text(spms_upf(symbol))
        return codes.espresso(atoms, _SMEARING, replace(settings, options=options), mesh, pseudopotentials=files)


def _tuned(name: str, start: PeerSettings, ladders: dict[str, list[float]]) -> dict[str, Any]:
    """Take each setting in turn to the first of its values that still meets the bound."""
    case = hybrids.CASES[name]
    expected = 0.0, np.array(hybrids.RECORDS.all()[name]["forces"])
    mesh = case.keywords.get("kpts", {}).get("size")
    tried, details = [], {}
    for key, values in ladders.items():
        for value in values:
            options = start.options | {key: value}
            settings = replace(start, **{key: value}) if hasattr(start, key) else replace(start, options=options)
            run = _espresso(case.atoms, case.keywords["xc"], settings, mesh)
            assert run.result is not None
            tried.append([key, value, float(f"{errors(run.result, expected)[1]:.2e}"), round(run.seconds, 1)])
            if tried[-1][2] <= PROMISES["md"][1]:
                start, details = settings, run.details
                break
    return {"settings": asdict(start), "tried": tried} | details


def _tuning(atoms: Atoms) -> dict[str, Any]:
    start = PeerSettings(0, 1e-8, 0, {"ecutfock": 2.0, "diago_david_ndim": 4, "adaptive_thr": True})
    ladders = {"ecutfock": [1.0, 1.25, 1.5], "threshold": [1e-5, 1e-6, 1e-7]}
    if "Si" in atoms.symbols:
        return TUNING.get(
            "espresso Si hse06", partial(_tuned, "Si, HSE06", start, {"cutoff": [6, 8, 10, 12]} | ladders)
        )
    small = TUNING.get(
        "espresso water8 pbe0", partial(_tuned, "8 waters, PBE0", start, {"cutoff": [28, 30, 32]} | ladders)
    )
    localising = {"localization_thr": [0.02, 0.01]}
    return TUNING.get(
        "espresso water32 pbe0", partial(_tuned, "32 waters, PBE0", PeerSettings(**small["settings"]), localising)
    )


def _peer(atoms: Atoms, xc: str, ours: dict[str, Any]) -> dict[str, Any]:
    """The vacancy needs a smearing, and some empty bands."""
    codes.require_fast_blas()
    settings = replace(
        PeerSettings(**_tuning(atoms)["settings"]), bands=(2 * len(atoms) + 10) * ("Si" in atoms.symbols)
    )
    if xc == "pbe":
        settings = replace(settings, options={"diago_david_ndim": 4})
    run = _espresso(atoms, xc, settings)
    assert run.result is not None
    forces = np.array(ours["forces"])
    difference = errors(run.result, (0.0, forces - forces.mean(axis=0)))[1]
    row = {"seconds": round(run.seconds, 1), "gb": round(codes.CORES * run.peak_gb, 2)} | run.details
    return row | {"force_difference": float(f"{difference:.1e}"), "settings": asdict(settings)}


def _measure(name: str) -> dict[str, Any]:
    system, xc, *kind = name.split()
    atoms = SYSTEMS[system]()
    if kind == ["espresso"]:
        return _peer(atoms, xc, RESULTS.get(f"{system} {xc}", partial(_albdft, atoms, xc, False)))
    return _albdft(atoms, xc, kind == ["dynamics"])


def main() -> None:
    for name in sys.argv[1:] or RUNS:
        RESULTS.get(name, partial(_measure, name))


if __name__ == "__main__":
    main()

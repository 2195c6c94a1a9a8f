"""Equations of state with albdft's defaults, against the all-electron ones of Bosoni et al., Nat. Rev. Phys. 6, 45.

python -m validation.verification [--part I N] [KEY ...] calculates what the record lacks, or every N-th crystal from
the I-th on, and prints the shares. `--espresso` then gives each outlier to pw.x, with the same potential.
The data are those of github.com/aiidateam/acwf-verification-scripts, in the folder verification of ALBDFT_SHARED.
"""

import argparse
import json
import os
import time
import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.units import Hartree

from albdft import ALBDFT
from albdft.model.pseudofiles import spms
from validation.converged import birch_murnaghan, espresso_energy, scaled
from validation.records import Records

DATA = Path(os.environ.get("ALBDFT_SHARED", ""), "verification")
RESULTS = Path(__file__).parent / "results"
SMEARING = 0.00225 * Hartree
VOLUMES = np.linspace(0.94, 1.06, 7)
OXIDES = ["Li-X2O", "Na-X2O", "Mg-XO", "Ca-XO", "Ba-XO", "Zn-XO", "Si-XO2", "Ti-XO2", "Zr-XO2", "W-XO3"]
_LIMITS = {"excellent": (0.10, 0.06), "good": (0.33, 0.20)}  # of ν, or else of ε
_COARSE_MESH = 8

Fit = tuple[float, float, float]  # V₀ in Å³ for each atom, B₀ in eV/Å³, and B₁


def keys() -> list[str]:
    """Every element of SPMS as an fcc crystal, and the oxides."""
    return [f"{symbol}-X/FCC" for symbol in spms.traits()] + OXIDES


@cache
def _structures() -> dict[str, Atoms]:
    files = (DATA / f"{kind}_central_structures.extxyz" for kind in ("unaries", "oxides"))
    return {atoms.info["key"]: atoms for file in files for atoms in ase.io.read(file, ":")}


def _file(key: str, name: str) -> dict[str, Any]:
    return _json(f"{'unaries' if '/' in key else 'oxides'}_{name}.json")


@cache
def _json(name: str) -> dict[str, Any]:
    return json.loads((DATA / name).read_text())


def all_electron(key: str) -> Fit:
    entry = _file(key, "ae_average")["data"][key]
    return entry["V0_A3_per_cell"] / entry["atoms_in_cell"], entry["B0_eV_A3"], entry["B1"]


def published_espresso(key: str) -> Fit | None:
    """That with PseudoDojo 0.4."""
    data = _file(key, "qe_pseudodojo04")
    entry = data["BM_fit_data"].get(key)
    if not entry:
        return None
    return entry["min_volume"] / data["num_atoms_in_sim_cell"][key], entry["bulk_modulus_ev_ang3"], entry["bulk_deriv"]


def nu(a: Fit, b: Fit) -> float:
    return float(100 * np.linalg.norm(2 * np.subtract(a, b) / np.add(a, b) * [1, 1 / 20, 1 / 400]))


def epsilon(a: Fit, b: Fit) -> float:
    """Return the distance of two curves over ±6% of the volume, relative to their own variation."""
    volumes = (a[0] + b[0]) / 2 * np.linspace(0.94, 1.06, 201)
    curves = []
    for volume, modulus, slope in (a, b):
        x = (volume / volumes) ** (2 / 3) - 1
        energy = 9 / 16 * volume * modulus * (slope * x**3 + x**2 * (2 - 4 * x))
        curves.append(energy - energy.mean())
    return float(np.sqrt(np.mean((curves[0] - curves[1]) ** 2) / np.prod(np.std(curves, axis=1))))


def grade(a: Fit, b: Fit) -> str:
    met = (
        name for name, (most_nu, most_epsilon) in _LIMITS.items() if nu(a, b) < most_nu or epsilon(a, b) < most_epsilon
    )
    return next(met, "outlier")


def _fit(atoms: Atoms, ratios: np.ndarray, energies: Any) -> Fit:
    return birch_murnaghan(ratios * atoms.get_volume() / len(atoms), np.divide(energies, len(atoms)))


def _energies(atoms: Atoms, ratios: np.ndarray, **keywords: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """The study has no spin. One calculator goes from the smallest volume to the largest, as a user's would."""
    calculator = ALBDFT(smearing=SMEARING, spinpol=False, **keywords)
    energies = [calculator.get_potential_energy(scaled(atoms, ratio)) for ratio in ratios]
    return np.array(energies), calculator.summary()["settings"]


def calculated(key: str) -> dict[str, Any]:
    atoms = _structures()[key]
    start = time.perf_counter()
    energies, settings = _energies(atoms, VOLUMES)
    found = {"fit": _fit(atoms, VOLUMES, energies), "energies": energies.round(6).tolist(), "mesh": settings["kpts"]}
    return found | {"ecut": round(settings["ecut"]), "seconds": round(time.perf_counter() - start)}


def by_espresso(key: str, own: dict[str, Any]) -> dict[str, Any]:
    """Return the curve of converged planewaves with the same potential, and the two parts of albdft's error.

    The converged mesh has half as many points again along each axis. Where pw.x would take hours on it, it shows the
    error of albdft's cutoff and iteration on a coarse mesh, and albdft at `md` shows that of the mesh.
    """
    atoms = _structures()[key]
    finer = [round(1.5 * count) for count in own["mesh"]]
    if max(own["mesh"]) <= _COARSE_MESH and len(atoms) == 1:
        return {"fit": _fit(atoms, VOLUMES, [espresso_energy(scaled(atoms, v), finer, SMEARING) for v in VOLUMES])}
    ratios = VOLUMES[::2]

    def on_mesh(size: list[int], **keywords: Any) -> np.ndarray:
        return _energies(atoms, ratios, kpts={"size": size, "gamma": True}, **keywords)[0]

    coarse = [min(count, _COARSE_MESH if len(atoms) == 1 else _COARSE_MESH // 2) for count in own["mesh"]]
    of_basis = on_mesh(coarse) - [espresso_energy(scaled(atoms, ratio), coarse, SMEARING) for ratio in ratios]
    rough = {"accuracy": "md", "scf_tolerance": 1e-4}
    of_mesh = on_mesh(own["mesh"], **rough) - on_mesh(finer, **rough)
    error = np.polynomial.Polynomial.fit(ratios, of_basis + of_mesh, 2)
    found = {"fit": _fit(atoms, VOLUMES, own["energies"] - error(VOLUMES))}
    return found | {"basis_error": of_basis.round(6).tolist(), "mesh_error": of_mesh.round(6).tolist()}


def _shares(grades: list[str]) -> str:
    excellent = grades.count("excellent")
    return f"{excellent} excellent, and {excellent + grades.count('good')} at least good, of {len(grades)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", nargs="*", default=keys())
    parser.add_argument("--part", nargs=2, type=int, default=[0, 1])
    parser.add_argument("--espresso", action="store_true")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "the k-mesh is far too coarse")
    chosen = given.keys[given.part[0] :: given.part[1]]
    own = {key: Records(RESULTS / "verification.json").get(key, partial(calculated, key)) for key in chosen}
    grades = {key: grade(own[key]["fit"], all_electron(key)) for key in chosen}
    peers = {key: fit for key in chosen if (fit := published_espresso(key))}
    outliers = [key for key in chosen if grades[key] == "outlier"]
    record = Records(RESULTS / "verification_espresso.json")
    for key in outliers if given.espresso else []:
        record.get(key, partial(by_espresso, key, own[key]))
    print("albdft:", _shares(list(grades.values())))
    print("Quantum ESPRESSO with PseudoDojo:", _shares([grade(fit, all_electron(key)) for key, fit in peers.items()]))
    for key in outliers:
        line = f"{key:10} ν = {nu(own[key]['fit'], all_electron(key)):.2f}"
        if peer := record.all().get(key):
            verdict = grade(peer["fit"], all_electron(key))
            line += f"; pw.x has {nu(peer['fit'], all_electron(key)):.2f} ({verdict})"
            line += f", and is {nu(peer['fit'], own[key]['fit']):.2f} from albdft"
        print(line)


if __name__ == "__main__":
    main()

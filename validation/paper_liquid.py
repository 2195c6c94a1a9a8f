"""Figures 5 and 6 of the paper, liquid Al-Si at 973 K: python -m validation.paper_liquid"""

import argparse
from functools import partial
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.units import AUT, Bohr, Hartree, fs, kB
from matplotlib.figure import Figure

from albdft.workflows import Stage
from albdft.workflows.analysis import Trajectory, pair_correlation
from validation.paper_espresso_driver import MOVING
from validation.paper_planewaves import espresso
from validation.paper_setup import CODES, RUNS, TimedRecords, calculator, save_figure
from validation.paper_trajectories import run_dynamics
from validation.references import pinned, read_cell

TEMPERATURE = 973
SCATTERING_LENGTHS = {"Al": 0.8318, "Si": 1.0}
KEYWORDS = {"accuracy": "md", "smearing": TEMPERATURE * kB, "partition": (1, 1, 3), "buffer": 5 * Bohr}
FUNCTIONS = 13
BLOCKS = 5
RECORDS = TimedRecords("liquid")
SETTLING_STEPS = 100  # of the 200 atoms


def stage(steps: int, temperature: float = TEMPERATURE) -> Stage:
    return Stage(steps=steps, timestep_fs=100 * AUT / fs, temperature_K=temperature, thermostat_mass_au=10000)


def melt(cutoff: float) -> dict[str, Any]:
    """Two copies of a classical liquid lose their likeness at 4000 K. Both codes go on from the last frame."""
    atoms, folder = read_cell("alsi25").repeat((1, 1, 2)), RUNS / "liquid-melt"
    row = run_dynamics(atoms, calculator(cutoff, FUNCTIONS, **KEYWORDS), folder, [stage(40, 4000), stage(80)], seed=1)
    last = ase.io.read(folder / "trajectory.extxyz")
    return row | {"positions": last.positions.round(6).tolist(), "momenta": last.get_momenta().round(6).tolist()}


def structure(code: str, cutoff: float, steps: int, start: dict[str, Any]) -> dict[str, Any]:
    atoms, folder = read_cell("alsi25").repeat((1, 1, 2)), RUNS / f"liquid-{code}-{cutoff:g}-{steps}"
    atoms.positions = start["positions"]
    atoms.set_momenta(start["momenta"])
    if code == "albdft":
        solver = calculator(cutoff, FUNCTIONS, **KEYWORDS)
    else:
        solver = espresso(
            atoms, RUNS / "liquid-pw", cutoff, TEMPERATURE * kB, 1e-6, nbnd=92, mixing_mode="TF", **MOVING
        )
    row = run_dynamics(atoms, solver, folder, [stage(steps)])
    return row | correlations(ase.io.read(folder / "trajectory.extxyz", ":"))


def full_size(cutoff: float, steps: int, start: dict[str, Any]) -> dict[str, Any]:
    """The paper's 200 atoms in albdft's choice of basis: four copies of the melt, with velocities of their own."""
    half = read_cell("alsi25").repeat((1, 1, 2))
    half.positions = start["positions"]
    atoms = half.repeat((2, 2, 1))
    atoms.set_momenta(None)
    folder = RUNS / f"liquid-full-{cutoff:g}-{steps}"
    solver = pinned(accuracy="md", ecut=cutoff * Hartree, smearing=TEMPERATURE * kB, symmetry=False)
    stages = [stage(SETTLING_STEPS), stage(steps)]
    row = run_dynamics(atoms, solver, folder, stages, seed=1, checkpoint_interval_s=300)
    return row | correlations(ase.io.read(folder / "trajectory.extxyz", f"-{steps}:"))


def correlations(frames: list[Atoms]) -> dict[str, Any]:
    """Each g(r), with the standard error of its mean over consecutive blocks."""
    parts = [frames[n * len(frames) // BLOCKS : (n + 1) * len(frames) // BLOCKS] for n in range(BLOCKS)]
    blocks = [pair_correlation(Trajectory.from_images(part), r_max=7.5, bin_width=0.1) for part in parts]
    curves = {"total": [block.total(SCATTERING_LENGTHS) for block in blocks]} | {
        f"{a}-{b}": [block.partial[a, b] for block in blocks] for a, b in [("Al", "Al"), ("Al", "Si"), ("Si", "Si")]
    }
    return {
        "r": blocks[0].r.round(2).tolist(),
        "g": {name: np.mean(g, axis=0).round(3).tolist() for name, g in curves.items()},
        "error": {name: (np.std(g, axis=0, ddof=1) / BLOCKS**0.5).round(3).tolist() for name, g in curves.items()},
    }


def draw(rows: dict[str, dict[str, Any]]) -> None:
    total, reduced = Figure(figsize=(6, 3.6), layout="constrained"), Figure(figsize=(9, 5.4), layout="constrained")
    first, panels = total.subplots(), reduced.subplots(2, 2, sharex=True).ravel()
    for (label, row), style in zip(rows.items(), ["-", "--", "-."], strict=False):
        r = np.array(row["r"])
        curves = [(first, "total", 0, 1)] + [(axes, name, 1, r) for axes, name in zip(panels, row["g"], strict=True)]
        for axes, name, offset, scale in curves:
            mean, error = scale * (np.array(row["g"][name]) - offset), scale * np.array(row["error"][name])
            axes.plot(r, mean, style, label=label)
            axes.fill_between(r, mean - error, mean + error, alpha=0.25)
            axes.set(xlim=(1.5, 7.5), xlabel="r, Å", ylabel=f"{name} G(r), Å" if offset else "total g(r)")
    for figure, name in (total, "pair_correlation"), (reduced, "reduced_pair_correlation"):
        figure.axes[0].legend()
        save_figure(figure, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full-steps", type=int, default=2894, help="of the 200 atoms once settled; 2894 are 7 ps")
    parser.add_argument("--steps", type=int, default=415, help="of the 50 atoms")
    parser.add_argument("--ecut", type=float, default=10, help="Ha, in albdft; the paper has 10")
    parser.add_argument("--planewave-ecut", type=float, default=8, help="Ha")
    parser.add_argument("--codes", nargs="+", choices=CODES, default=list(CODES), help="for the 50 atoms")
    given = parser.parse_args()
    start = RECORDS.get("melt", partial(melt, given.ecut))
    name = f"200 atoms {given.ecut:g} Ha {given.full_steps} steps"
    rows = {"albdft, 200 atoms": RECORDS.get(name, partial(full_size, given.ecut, given.full_steps, start))}
    for code in given.codes:
        cutoff = given.ecut if code == "albdft" else given.planewave_ecut
        name = f"{code} {cutoff:g} Ha {given.steps} steps"
        rows[f"{CODES[code]}, 50 atoms"] = RECORDS.get(name, partial(structure, code, cutoff, given.steps, start))
    draw(rows)


if __name__ == "__main__":
    main()

"""The cost of labelling frames, and of Wannier centres: python -m benchmarks.labelling [mixed] [plan] [wannier]

The water is CP2K's benchmark, in the folder structures of ALBDFT_SHARED.
"""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, molecule
from ase.geometry import get_distances
from ase.md.verlet import VelocityVerlet
from ase.units import fs

from albdft import ALBDFT
from albdft.formats.frame_sets import frame_of
from validation import codes
from validation.real_cells import STRUCTURES
from validation.records import Records

RESULTS = Records(Path(__file__).parent / "results" / "labelling.json")
_LABEL = [sys.executable, "-m", "albdft", "label", "set.extxyz", "--accuracy", "md", "--quiet"]
_PLANNED = 5_000, 50_000


def mixed_frames() -> list[Atoms]:
    """Return 200, in rows of near ones. Two are bad."""
    kinds = [molecule(name, vacuum=2.5) for name in ("H2O", "CH4", "SiH4", "H2", "NH3")]
    kinds += [*(bulk("LiH", "rocksalt", a=a) for a in (4.0, 4.6)), bulk("Al"), bulk("Al", "bcc", a=3.2)]
    kinds += [fcc100("Al", (1, 1, 2), vacuum=3)]
    frames = [kind.copy() for kind in kinds for _ in range(20)]
    frames[60] = bulk("Si", cubic=True).repeat((5, 5, 1))
    for number, frame in enumerate(frames):
        frame.rattle(0.03, seed=number)
        frame.info = {"number": number}
    frames[25].positions[1] = frames[25].positions[0]
    frames[110].symbols[0] = "Og"
    return frames


def _labelled(folder: Path, words: list[str], cores: int) -> float:
    """Return the seconds of a run that ends with failed frames."""
    started_at = time.perf_counter()
    command = ["env", f"OMP_NUM_THREADS={cores}", *words]
    assert subprocess.run(command, cwd=folder, capture_output=True).returncode in (0, 3)
    return round(time.perf_counter() - started_at, 1)


def mixed() -> dict[str, Any]:
    frames = mixed_frames()
    with codes.scratch() as folder:
        ase.io.write(folder / "set.extxyz", frames)
        seconds = {cores: _labelled(folder, [*_LABEL, "--out", f"on{cores}"], cores) for cores in (1, 2)}
        killed = subprocess.Popen([*_LABEL, "--out", "killed", "--checkpoint-interval", "10"], cwd=folder)
        table = folder / "killed" / "labels.csv"
        while killed.poll() is None and not (table.exists() and 2 * table.read_text().count("\n") > len(frames)):
            time.sleep(0.05)
        killed.send_signal(signal.SIGKILL)
        killed.wait()
        time.sleep(1)
        _labelled(folder, [*_LABEL[:3], "resume", "killed"], 2)
        whole, resumed = (ase.io.read(folder / run / "labelled.extxyz", ":") for run in ("on1", "killed"))
        failed = [row["frame"] for row in json.loads((folder / "killed" / "result.json").read_text())["failed"]]
    numbers = [frame.info["number"] for frame in resumed]
    pairs = list(zip(whole, resumed, strict=True))
    return {
        "seconds": seconds,
        "failed": failed,
        "is_whole": numbers == [number for number in range(len(frames)) if number not in failed],
        "energy_difference_per_atom": max(abs(a.get_total_energy() - b.get_total_energy()) / len(a) for a, b in pairs),
        "force_difference": max(np.abs(a.get_forces() - b.get_forces()).max() for a, b in pairs),
    }


def plan() -> dict[str, Any]:
    frames, rows = mixed_frames(), {}
    text = "".join(map(frame_of, frames))
    for count in _PLANNED:
        with codes.scratch() as folder:
            with open(folder / "set.extxyz", "w") as file:
                file.writelines([text] * (count // len(frames)))
            run, _ = codes.execute([*_LABEL, "--dry-run", "--isolated-atoms"], folder, codes.CORES)
        rows[str(count)] = {"seconds": round(run.seconds, 1), "gb": round(run.peak_gb, 3)}
    return rows


def wannier() -> dict[str, Any]:
    """Time the centres beside the last four of ten steps of dynamics."""
    atoms = ase.io.read(STRUCTURES / "water64_cp2k.extxyz")
    atoms.calc = ALBDFT(accuracy="md")
    atoms.calc.is_trajectory = True
    dynamics, seconds = VelocityVerlet(atoms, 0.5 * fs), []
    for _ in range(10):
        clock = [time.perf_counter()]
        for work in (lambda: dynamics.run(1), atoms.calc.get_wannier_centers):
            centres = work()
            clock.append(time.perf_counter())
        seconds.append(np.diff(clock))
    dipole = np.where(atoms.symbols == "O", 6, 1) @ atoms.positions - 2 * centres.sum(axis=0)
    missed = atoms.cell.scaled_positions(dipole - atoms.calc.get_polarization() * atoms.get_volume())
    step, of_centres = np.mean(seconds[-4:], axis=0).round(2)
    distances = get_distances(centres, atoms.positions[atoms.symbols == "O"], atoms.cell, True)[1].min(axis=1)
    row = {"step_seconds": step, "wannier_seconds": of_centres, "farthest_from_oxygen": distances.max()}
    return row | {"missed_dipole": np.linalg.norm((missed - np.rint(missed)) @ atoms.cell)}


def main() -> None:
    for name in sys.argv[1:] or ("mixed", "plan", "wannier"):
        RESULTS.get(name, globals()[name])


if __name__ == "__main__":
    main()

"""One timed run of albdft, Quantum ESPRESSO or ABINIT, each as a new process on two cores."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.units import AUT, Bohr, Hartree, Rydberg

from validation.pseudo_files import abinit_gth, upf
from validation.references import PINNED_OPTIONS, SPMS, Result

CORES = 2
MPIRUN = ["mpirun.openmpi", "--allow-run-as-root", "--oversubscribe", "-np", str(CORES)]


@dataclass(frozen=True)
class PeerSettings:
    cutoff: float  # Ha
    threshold: float  # of the SCF energy, Ha/atom
    bands: int
    options: dict[str, Any] = field(default_factory=dict)  # more keywords of &electrons


@dataclass(frozen=True)
class Dynamics:
    """Steps at constant energy, from the atoms' own velocities."""

    steps: int
    timestep_au: float


@dataclass
class Run:
    seconds: float
    peak_gb: float  # of the largest process
    result: Result | None = None  # None if it was stopped
    details: dict[str, Any] = field(default_factory=dict)
    levels: list[list[float]] = field(default_factory=list)  # eV, at each k-point
    positions: np.ndarray | None = None  # at the end of dynamics, Å


def median(measure: Callable[[], Run], below: float) -> Run:
    """Return a run, or the median of three if it takes fewer seconds than `below`."""
    runs = [measure()]
    if runs[0].seconds < below:
        runs += [measure(), measure()]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


def execute(command: list[str], folder: Path, threads: int, limit: float | None = None) -> tuple[Run, str | None]:
    """The output is None if the time limit was reached."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    start = time.perf_counter()
    with open(folder / "output", "w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    timer = threading.Timer(limit or 1e6, process.terminate if "mpirun" in command[0] else process.kill)
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    finally:
        timer.cancel()
    run, text = Run(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9), (folder / "output").read_text()
    if limit and run.seconds >= limit:
        return run, None
    if status:
        raise RuntimeError(f"{' '.join(command)} failed:\n{text[-2000:]}")
    return run, text


def physics_options(smearing: float, accuracy: str, xc: str) -> list[str]:
    """With PBE it takes the SPMS potentials."""
    soft = ["--xc", xc, "--pseudopotentials", str(SPMS)] if xc == "pbe" else []
    return [*PINNED_OPTIONS.split(), "--accuracy", accuracy, "--smearing", str(smearing), *soft]


def command(
    atoms: Atoms, words: list[str], limit: float | None = None, checkout: Path | None = None, threads: int | None = None
) -> tuple[Run, dict[str, Any]]:
    """Return the run of a command of albdft with its options, and its result, which is empty if it was stopped.

    It may be that of another checkout.
    """
    with scratch() as folder:
        ase.io.write(folder / "in.extxyz", atoms)
        job, *options = words
        line = [sys.executable, "-m", "albdft", job, "in.extxyz", *options, "--out", "run", "--json", "--quiet"]
        line = ["env", f"PYTHONPATH={checkout / 'src'}", *line] if checkout else line
        run, text = execute(line, folder, threads or CORES, limit)
        if (folder / "run" / "md.csv").exists():
            with open(folder / "run" / "md.csv") as table:
                run.details["step_seconds"] = [float(row["seconds"]) for row in csv.DictReader(table)]
            run.positions = ase.io.read(folder / "run" / "trajectory.extxyz").positions
    return run, {} if text is None else json.loads(text[text.index("{") :])


def albdft(
    atoms: Atoms,
    smearing: float,
    accuracy: str,
    dynamics: Dynamics | None = None,
    xc: str = "lda",
    more: Sequence[str] = (),
    limit: float | None = None,
) -> Run:
    """`more` has further options."""
    job = ["scf"]
    if dynamics:
        job = ["md", "--steps", str(dynamics.steps), "--timestep", f"{dynamics.timestep_au}au"]
    run, result = command(atoms, [*job, *physics_options(smearing, accuracy, xc), *more], limit)
    if result:
        run.result = result["free_energy"], np.array(result["forces"])
        run.details |= {
            key: result["settings"][key] for key in ("basis", "ecut", "partition", "basis_per_atom", "solver")
        }
        run.details |= {
            "scf_steps": result["scf_steps"],
            "band_gap": result["band_gap"],
            "estimate": float(f"{result['estimated_force_error'] * Bohr / Hartree:.2e}"),
            "timings": {k: round(v, 2) for k, v in result["timings"].items()},
        }
    return run


def require_fast_blas() -> None:
    """Debian's pw.x runs on the reference BLAS unless another is installed, and is then many times slower."""
    libraries = subprocess.run(["ldd", shutil.which("pw.x") or "pw.x"], capture_output=True, text=True).stdout
    for path in re.findall(r"libblas\S* => (\S+)", libraries):
        if Path(path).resolve().parent.name == "blas":
            raise SystemExit("pw.x would run on the reference BLAS: install libopenblas0-pthread")


def _espresso_input(atoms: Atoms, smearing: float, settings: PeerSettings, dynamics: Dynamics | None) -> dict[str, Any]:
    keywords = {
        "pseudo_dir": ".",
        "tprnfor": True,
        "disk_io": "none",
        "nosym": True,
        "ecutwfc": 2 * settings.cutoff,
        "nbnd": settings.bands,
        "occupations": "smearing",
        "smearing": "fd",
        "degauss": smearing / Rydberg,
        "conv_thr": 2 * settings.threshold * len(atoms),
    }
    if dynamics:
        keywords |= {"calculation": "md", "nstep": dynamics.steps + 1, "dt": dynamics.timestep_au / 2, "disk_io": "low"}
        keywords |= {
            "pot_extrapolation": "second_order",
            "wfc_extrapolation": "second_order",
            "ion_velocities": "from_input",
        }
    return {name: value for name, value in (keywords | settings.options).items() if value is not None}


def espresso(
    atoms: Atoms,
    smearing: float,
    settings: PeerSettings,
    mesh: list[int] | None = None,
    dynamics: Dynamics | None = None,
    limit: float | None = None,
    parallel: bool = True,
    pseudopotentials: dict[str, str] | None = None,
    is_shifted: bool = False,
) -> Run:
    """With no mesh it uses real orbitals at Γ. `pseudopotentials` has built-in names and paths of UPF files.

    The mesh holds Γ, unless it `is_shifted` along its even axes as ASE's is.
    """
    speeds = atoms.get_velocities() * 2 * AUT / Bohr  # Rydberg atomic units
    cards = ["ATOMIC_VELOCITIES", *(f"{s} {x} {y} {z}" for s, (x, y, z) in zip(atoms.symbols, speeds, strict=True))]
    with scratch() as folder:
        files = {symbol: f"{symbol}.upf" for symbol in atoms.symbols}
        for symbol, name in files.items():
            choice = (pseudopotentials or {}).get(symbol, "")
            (folder / name).write_text(Path(choice).read_text() if choice.endswith(".upf") else upf(symbol, choice))
        keywords = _espresso_input(atoms, smearing, settings, dynamics)
        ase.io.write(
            folder / "in.pwi",
            atoms,
            input_data=keywords,
            pseudopotentials=files,
            kpts=mesh,
            koffset=[int(is_shifted and count % 2 == 0) for count in mesh or [1, 1, 1]],
            additional_cards=cards if dynamics else None,
        )
        pools = ["-nk", str(CORES)] if mesh and parallel else []
        run, text = execute([*(MPIRUN if parallel else []), "pw.x", *pools, "-in", "in.pwi"], folder, 1, limit)
        run.details = {"scf_steps": (folder / "output").read_text().count("iteration #")}
    if text is not None:
        forces = re.findall(r"force =(.*)", text.rpartition("Forces acting on atoms")[2])[: len(atoms)]
        energy = float(re.findall(r"^!.*= *(\S+) Ry", text, re.M)[-1])
        run.result = energy * Rydberg, np.loadtxt(forces, ndmin=2) * Rydberg / Bohr
        run.levels = [
            [float(level) for level in re.findall(r"-?\d+\.\d{4}", block)]
            for block in re.findall(r"bands \(ev\):\n\n(.*?)\n\n", text, re.S)
        ]
    if text is not None and (clock := re.search(r"^ +vexx(?:loc)? +:.* (\S+)s WALL \( *(\d+) calls", text, re.M)):
        run.details |= {"exchange_seconds": float(clock[1]), "applications": int(clock[2])}
    if text is not None and keywords.get("tstress"):
        rows = text.rpartition("total   stress")[2].splitlines()[1:4]
        run.details["stress"] = -np.loadtxt(rows, usecols=(0, 1, 2)) * Rydberg / Bohr**3
    if text is not None and dynamics:
        # After the last forces, pw.x moves the atoms once more.
        lines = text.split("ATOMIC_POSITIONS (angstrom)\n")[-2].splitlines()[: len(atoms)]
        run.positions = np.loadtxt(lines, usecols=(1, 2, 3))
        clocks = [
            float(re.findall(r"up to now is +(\S+)", part)[-1]) for part in text.split("End of self-consistent")[:-1]
        ]
        run.details["step_seconds"] = np.diff([0, *clocks]).round(1).tolist()
    return run


def abinit(atoms: Atoms, smearing: float, settings: PeerSettings, texts: dict[str, str] | None = None) -> Run:
    """It takes the built-in potentials on all cores, or else those with these `texts` on one."""
    kinds = sorted(set(atoms.symbols))
    variables = {
        "acell": [1, 1, 1],
        "rprim": atoms.cell.array / Bohr,
        "natom": len(atoms),
        "ntypat": len(kinds),
        "znucl": Atoms(kinds).numbers,
        "typat": [kinds.index(symbol) + 1 for symbol in atoms.symbols],
        "xcart": atoms.positions / Bohr,
        "pseudos": '"' + ", ".join(f"{kind}.gth" for kind in kinds) + '"',
        "ecut": settings.cutoff,
        "nband": settings.bands,
        "tsmear": smearing / Hartree,
        "toldfe": settings.threshold * len(atoms),
    } | {
        "ixc": 2,
        "occopt": 3,
        "kptopt": 0,
        "nkpt": 1,
        "istwfk": 2,
        "nsym": 1,
        "chkprim": 0,
        "nstep": 60,
        "optforces": 2,
    }
    variables |= dict.fromkeys(["optstress", "prtwf", "prtden", "prteig", "prtgsr", "prtebands"], 0) | settings.options
    with scratch() as folder:
        for kind in kinds:
            (folder / f"{kind}.gth").write_text(texts[kind] if texts else abinit_gth(kind))
        lines = [f"{name} " + "\n".join(map(str, np.ravel(value))) for name, value in variables.items()]
        (folder / "in.abi").write_text("\n".join(lines) + "\n")
        run, _ = execute([*([] if texts else MPIRUN), "abinit", "in.abi"], folder, 1)
        text = (folder / "in.abo").read_text()
    forces = np.array(text.rpartition(" fcart ")[2].split()[: 3 * len(atoms)], float).reshape(-1, 3)
    run.result = float(text.rpartition(" etotal ")[2].split()[0]) * Hartree, forces * Hartree / Bohr
    run.details = {"scf_steps": text.count(" ETOT ")}
    return run

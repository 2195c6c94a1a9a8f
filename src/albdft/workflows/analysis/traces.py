"""Temperature, energies, pressure and density against time, from a run's log or from the frames."""

import csv
from pathlib import Path

import numpy as np
from ase import units

from albdft.errors import InputError
from albdft.model.text import NOT_UTF_8, read_text
from albdft.workflows.analysis.trajectory import Trajectory

TEMPERATURES = ("temperature_K", "target_K")
ENERGIES = ("potential_eV", "kinetic_eV", "total_eV", "conserved_eV")
OF_CELL = {"pressure_GPa": "Pressure (GPa)", "density_g_per_cm3": "Density (g/cm³)"}
_TRACED = (*TEMPERATURES, *ENERGIES, *OF_CELL)


def read_log(path: Path) -> dict[str, np.ndarray]:
    """Return the stage, the time and the traced columns of md.csv. An empty field becomes NaN."""
    rows = _rows(path)
    if len(rows) > 1 and len(rows[-1]) < len(rows[0]):  # A running job is in the middle of this row.
        rows.pop()
    if len(rows) < 2:
        return {}
    spelling = {name.lower(): name for name in ("stage", "time_fs", *_TRACED)}
    header = [spelling.get(name.lower(), name) for name in rows[0]]
    body = rows[1:]
    if not {"time_fs", "stage"} <= set(header):
        raise InputError(f"the first line of {path} must name the columns, with time_fs and stage among them")
    ragged = [number for number, row in enumerate(body, 2) if len(row) != len(header)]
    if ragged:
        raise InputError(f"row {ragged[0]} of {path} does not have the {len(header)} fields of the header")
    fields = dict(zip(header, zip(*body, strict=True), strict=True))
    numeric = [name for name in ("time_fs", *_TRACED) if name in fields]
    log = {name: _numbers(fields[name], f"column {name} of {path}") for name in numeric}
    if not np.isfinite(log["time_fs"]).all():
        raise InputError(f"a row of {path} has no time")
    stages = [stage.removesuffix(".0") for stage in fields["stage"]]  # Data-frame libraries save 1 as 1.0.
    return {"stage": np.array(stages)} | log


def traces(trajectory: Trajectory) -> dict[str, np.ndarray]:
    """Return columns named as in md.csv. The first is `time_fs`, or `frame` where there are no times."""
    columns = trajectory.log or _from_frames(trajectory)
    known = {name: columns[name] for name in _TRACED if np.isfinite(columns.get(name, np.nan)).any()}
    if not known:
        raise InputError("the file holds neither energies nor velocities")
    clock = "time_fs" if "time_fs" in columns else "frame"
    labels = {name: columns[name] for name in (clock, "stage") if name in columns}
    return labels | known


def drift_meV_per_ps_per_atom(columns: dict[str, np.ndarray], atom_count: int) -> dict[str, float]:
    """Return the least-squares slope of the conserved energy in each stage, since each has a thermostat of its own."""
    if "conserved_eV" not in columns:
        return {}
    drifts = {}
    for stage in dict.fromkeys(columns["stage"].tolist()):
        rows = (columns["stage"] == stage) & np.isfinite(columns["conserved_eV"])
        times = columns["time_fs"][rows]
        energies = columns["conserved_eV"][rows]
        if len(np.unique(times)) > 1:
            eV_per_fs, _ = np.polyfit(times - times[0], energies - energies[0], 1)
            drifts[stage] = float(eV_per_fs) * 1e6 / atom_count
    return drifts


def _rows(path: Path) -> list[list[str]]:
    text = read_text(path)
    if text is None:
        raise InputError(f"cannot read {path}: {NOT_UTF_8}")
    lines = [line for line in text.split("\n") if line.strip(",; \t") and not line.startswith(("#", "sep="))]
    delimiter = max(",;\t", key=lines[0].count) if lines else ","
    try:
        return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    except csv.Error as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _numbers(cells: tuple[str, ...], place: str) -> np.ndarray:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError as error:
        raise InputError(f"{place}: {error}; write plain numbers with a decimal point") from error


def _from_frames(trajectory: Trajectory) -> dict[str, np.ndarray]:
    stored = {"time_fs": trajectory.times_fs, "stage": trajectory.stages, "potential_eV": trajectory.potential_eV}
    columns = {"frame": np.arange(len(trajectory))} | {name: data for name, data in stored.items() if data is not None}
    velocities = trajectory.velocities
    if velocities is not None:
        kinetic = 0.5 * np.einsum("a,fax,fax->f", trajectory.masses, velocities, velocities) / units.fs**2
        freedoms = trajectory.degrees_of_freedom or _degrees_of_freedom(trajectory, velocities)
        columns |= {"kinetic_eV": kinetic, "temperature_K": 2 * kinetic / (freedoms * units.kB)}
        if "potential_eV" in columns:
            columns["total_eV"] = columns["potential_eV"] + kinetic
    return columns


def _degrees_of_freedom(trajectory: Trajectory, velocities: np.ndarray) -> int:
    """Return the free coordinates, less the floating directions if the centre of mass stays at rest along them.

    At rest means to the precision of a text file.
    """
    masses = trajectory.masses
    floating = trajectory.floating_directions()
    momentum = np.abs(np.einsum("a,fax->fx", masses, velocities) @ floating).max()
    at_rest = momentum < 1e-3 * np.abs(masses[:, None] * velocities[-1]).max()
    free = np.einsum("axx->", trajectory.free_directions())
    if free < 0.5:
        raise InputError("every atom is fixed, so there is no temperature")
    return round(free - np.trace(floating) if at_rest and len(masses) > 1 else free)

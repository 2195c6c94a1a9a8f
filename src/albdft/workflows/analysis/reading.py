"""Reading run folders and the trajectories of other codes."""

import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers
from ase.io.formats import UnknownFileTypeError, filetype

from albdft.errors import InputError
from albdft.formats import frames
from albdft.formats.ipi_titles import follow_title
from albdft.workflows.analysis.traces import read_log
from albdft.workflows.analysis.trajectory import Trajectory

LAMMPS_UNITS = ("metal", "real", "si", "cgs", "electron", "micro", "nano")


def read_trajectory(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    frame_interval_fs: float | None = None,
    cell: Sequence[float] | None = None,
    species: Sequence[str] | None = None,
    lammps_units: str | None = None,
) -> Trajectory:
    """Read an albdft run folder, or any trajectory that ASE reads.

    Parameters
    ----------
    format
        ASE's name of the format, if the file does not show it.
    frame_interval_fs
        Time between stored frames, for files that hold no times.
    cell
        a, b, c in Å, and optionally α, β, γ in degrees: a periodic cell for files that hold none.
    species
        Chemical symbols of the LAMMPS atom types 1, 2, ...
    lammps_units
        LAMMPS's `units` style. Without it lengths are read as Å and velocities are left out.
    """
    source = Path(path).expanduser()
    file = _trajectory_file(source)
    if file.is_file() and not file.stat().st_size:
        raise InputError(f"{file} is empty")
    notes: list[str] = []
    try:
        images = _images(file, format or _format_of(file), species, lammps_units, notes)
        if cell is not None:
            images = _in_cell(images, _periodic_cell(cell))
        trajectory = Trajectory.from_images(images, frame_interval_fs=frame_interval_fs)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    except UnknownFileTypeError as error:
        raise InputError(f"{file}: unknown format ({error}); give ASE's name for it with --format") from error
    except MemoryError:
        raise
    except Exception as error:  # ASE's readers raise all kinds of errors on a damaged file.
        raise InputError(f"cannot read {file}: {_one_line(error)}") from error
    log = read_log(source / "md.csv") if (source / "md.csv").is_file() else {}
    return replace(trajectory, log=log, notes=(*dict.fromkeys(notes), *trajectory.notes))


def _trajectory_file(source: Path) -> Path:
    if not source.exists():
        raise InputError(f"{source} does not exist")
    if not source.is_dir() or (source / "metadata.json").is_file():  # The second is an ASE bundle.
        return source
    if not (source / "trajectory.extxyz").is_file():
        raise InputError(f"{source} has no trajectory.extxyz: name a molecular dynamics run or a trajectory file")
    return source / "trajectory.extxyz"


def _format_of(file: Path) -> str:
    return (frames.recognise(file) if file.is_file() else None) or filetype(str(file.absolute()))


def _images(
    file: Path, format: str, species: Sequence[str] | None, lammps_units: str | None, notes: list[str]
) -> Iterator[Atoms]:
    if not format.startswith("lammps-dump") and (species or lammps_units):
        raise InputError("--species and --lammps-units are for LAMMPS dumps only")
    if format.startswith("lammps-dump"):
        return _lammps_images(file, format, species, lammps_units, notes)
    return _frames(file, format, notes)


def _frames(file: Path, format: str, notes: list[str], **options: Any) -> Iterator[Atoms]:
    splitters = {
        frames.XYZ: frames.xyz_blocks,
        frames.LAMMPS: frames.lammps_blocks,
        frames.XDATCAR: frames.xdatcar_blocks,
    }
    if format not in splitters:
        name = str(file.absolute())
        yield from ase.io.iread(name, ":", format, parallel=False, do_not_split_by_at_sign=True, **options)
        return
    with frames.open_text(file) as stream:
        for index, block in enumerate(splitters[format](stream, notes)):
            try:
                frame: Any = ase.io.read(io.StringIO(block), 0, format, parallel=False, **options)
            except Exception as error:
                raise InputError(f"frame {index} is not valid {format}: {_one_line(error)}") from error
            if format == frames.XYZ:
                follow_title(frame, block.split("\n", 2)[1])
            yield frame


def _lammps_images(
    file: Path, format: str, species: Sequence[str] | None, units: str | None, notes: list[str]
) -> Iterator[Atoms]:
    if format == frames.LAMMPS and (stated := _stated_units(file)):
        if units not in (None, stated):
            raise InputError(f"the dump says that its units are {stated}, and --lammps-units says {units}")
        units = stated
    if units is not None and units not in LAMMPS_UNITS:
        raise InputError(f"the LAMMPS units must be one of {', '.join(LAMMPS_UNITS)}, not {units!r}")
    unknown = [symbol for symbol in species or () if symbol not in atomic_numbers]
    if unknown:
        raise InputError(f"{unknown[0]!r} in --species is not a chemical symbol")
    if not species and not (format == frames.LAMMPS and _names_elements(file)):
        raise InputError("the dump has atom types but no elements: name them in order, as in --species Al Si")
    options: dict[str, Any] = {"units": units or "metal"}
    if species and format != frames.LAMMPS:
        options["specorder"] = list(species)
    if units is None:
        notes.append("the dump does not say its units: read lengths as Å and no velocities (see --lammps-units)")
    for atoms in _frames(file, format, notes, **options):
        atoms.calc = None  # ASE makes up an energy of zero.
        if species and format == frames.LAMMPS:
            _name_types(atoms, species)
        if units is None:
            atoms.arrays.pop("momenta", None)
        elif not atoms.has("momenta"):
            notes.append("found no velocities: the dump has no columns vx, vy and vz")
        yield atoms


def _stated_units(file: Path) -> str | None:
    """Return the units that the dump names before its first atoms, as it does after `dump_modify units yes`."""
    with frames.open_text(file) as stream:
        for line in stream:
            if line.startswith("ITEM: UNITS"):
                return next(stream, "").strip()
            if line.startswith("ITEM: ATOMS"):
                break
    return None


def _names_elements(file: Path) -> bool:
    with frames.open_text(file) as stream:
        columns = next((line.split() for line in stream if line.startswith("ITEM: ATOMS")), [])
    return "element" in columns or "mass" in columns


def _name_types(atoms: Atoms, species: Sequence[str]) -> None:
    types = atoms.arrays.get("type", atoms.numbers)
    if types.max() > len(species):
        raise InputError(f"the dump has atom type {types.max()}, but --species names only {len(species)}")
    velocities = atoms.get_velocities() if atoms.has("momenta") else None
    atoms.numbers = np.array([atomic_numbers[symbol] for symbol in species])[types - 1]
    if velocities is not None:
        atoms.set_velocities(velocities)


def _periodic_cell(parameters: Sequence[float]) -> Cell:
    values = np.asarray(parameters, float)
    if values.shape not in ((3,), (6,)) or not (np.isfinite(values) & (values > 0)).all():
        raise InputError("--cell takes three positive lengths, and optionally three angles")
    angles = values[3:]
    if len(angles) and not 2 * angles.max() < angles.sum() < 360:
        raise InputError("the three angles of --cell enclose no volume")
    return Cell.new(values)


def _in_cell(images: Iterator[Atoms], cell: Cell) -> Iterator[Atoms]:
    for atoms in images:
        if atoms.cell.rank == 3:
            raise InputError("the file holds its own cell: drop --cell")
        atoms.cell = cell
        atoms.pbc = True
        yield atoms


def _one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]

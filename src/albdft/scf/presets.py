"""The choice of every numerical setting that the user leaves open. docs/settings.md gives the reasons."""

from dataclasses import dataclass, replace
from math import ceil, pi
from typing import Any

import numpy as np

from albdft.errors import InputError
from albdft.model.atom import pseudo_atom
from albdft.model.structure import heights, volume
from albdft.model.system import System
from albdft.scf.basis_size import function_count, spare_functions, state_count, state_density
from albdft.scf.sensitivity import doubt, hardness, ringing, sharpness
from albdft.scf.settings import Settings
from albdft.solvers.costs import step_seconds

_ELEMENT_WIDTH = 10.0  # Bohr
_SHORTEST_SPLIT_AXIS = 25.5  # three elements; with two, each extended element is nearly the whole cell
_DENSE_SPACING = 2.0  # r_s in Bohr, as in Si
_SMALL_CELL = 32  # atoms
_FACE_SHARE = 0.7  # of the promise, that the cutoff may cost an atom on a face
_MOST_FOR_FACES = 1.5  # times the cutoff otherwise needed; some files' tails fall too slowly to chase
_PENALTY_MARGIN = 2.6  # for a soft atom; a jump under a hard projector is a larger error of the force
_LEAST_SCALED_TOLERANCE = 2e-5  # the last that single precision reaches


@dataclass(frozen=True)
class Preset:
    force_error: float  # the promise
    atom_error: float  # Hartree that the cutoff may cost a free atom ...
    error_per_electron: float  # ... or this much for each valence electron, if that is more
    buffer: tuple[float, float, float]  # with one, two and three split axes
    headroom: tuple[float, float, float]
    oversampling: float
    scf_tolerance: float
    basis_tolerance: float
    emptiness: float
    dense_bulk_share: float = 1.0  # of the buffer that is enough, with three split axes, in a dense solid


PRESETS = {
    "md": Preset(1e-3, 3e-4, 1.3e-4, (5.0, 5.0, 5.0), (1.05, 1.05, 1.0), 1.35, 1.5e-3, 1.5e-3, 3e-4, 0.9),
    "normal": Preset(2e-4, 7e-5, 2.8e-5, (7.0, 5.5, 5.5), (1.15, 1.4, 1.35), 1.45, 3e-4, 3e-4, 3e-5),
    "tight": Preset(2e-5, 5e-6, 0.0, (7.5, 6.5, 6.5), (1.7, 2.1, 2.1), 1.6, 5e-6, 1e-5, 1e-6),
}


@dataclass(frozen=True)
class Request:
    """What the user asked for, in atomic units. None leaves a setting to the preset."""

    accuracy: str = "normal"
    cutoff: float | None = None
    partition: tuple[int, ...] | None = None
    buffer: float | None = None
    basis_per_atom: float | None = None
    penalty: float | None = None
    solver: str = "auto"
    scf_tolerance: float | None = None
    max_iterations: int = 100

    @property
    def aims(self) -> dict[str, Any]:
        """The settings that follow from the request alone."""
        return {"max_iterations": self.max_iterations, "force_error": PRESETS[self.accuracy].force_error}


def _caution(system: System) -> float:
    """A small cell has few states and planewaves for the errors of the force to average over. It is also cheap."""
    return max(1.0, (_SMALL_CELL / (len(system.valences) * len(system.kpoints))) ** 0.5)


def preset_cutoff(system: System, accuracy: str, split: bool) -> float:
    """An atom near a face recovers part of its cutoff error on one side only: a false force, larger if it is sharp."""
    preset, cutoffs = PRESETS[accuracy], [p.cutoff_hints.get(accuracy, 0.0) for p in system.pseudopotentials.values()]
    for pseudo in system.pseudopotentials.values():
        error = max(preset.atom_error, preset.error_per_electron * pseudo.valence) / _caution(system)
        cutoffs.append(pseudo_atom(pseudo).cutoff(error / (min(sharpness(pseudo), 4.0) if split else 1)))
        if split:
            on_face = (_FACE_SHARE * preset.force_error / (doubt(pseudo) * ringing(pseudo))) ** 2
            cutoffs.append(min(pseudo_atom(pseudo).cutoff(on_face), _MOST_FOR_FACES * cutoffs[-1]))
    return ceil(2 * max(cutoffs)) / 2


def planewave_count(system: System, settings: Settings) -> float:
    extended = settings.partition_of(system.structure.cell).extended_cell
    return volume(extended) * (2 * settings.cutoff) ** 1.5 / (6 * pi**2)


def functions_per_element(system: System, settings: Settings) -> float:
    """An estimate of the mean, as if the density were uniform."""
    partition = settings.partition_of(system.structure.cell)
    if settings.basis_per_atom is not None:
        return settings.basis_per_atom * len(system.valences) / len(partition)
    if settings.planewaves_only:
        return state_count(system, settings.emptiness)
    density, space = system.electrons / volume(partition.cell), volume(partition.extended_cell)
    states = space * float(state_density(np.array(density), settings.headroom))
    return function_count(states, space * density, settings.headroom) + spare_functions(system)


def refresh_work(system: System, settings: Settings) -> float:
    """Dense algebra, and transforms that cost as much as the algebra of 500 more functions."""
    functions = functions_per_element(system, settings)
    return float(np.prod(settings.partition)) * planewave_count(system, settings) * functions * (functions + 500)


def _buffer(system: System, preset: Preset, split: int) -> float:
    """The edge of the extended element disturbs the electrons over a distance that grows with their spacing r_s."""
    spacing = float(np.cbrt(3 * volume(system.structure.cell) / (4 * pi * system.electrons)))
    share = min(preset.dense_bulk_share * max(spacing / _DENSE_SPACING, 1.0), 1.0) if split == 3 else 1.0
    return share * preset.buffer[split - 1]


def _with_partition(system: System, request: Request, partition: tuple[int, ...]) -> Settings:
    preset, split = PRESETS[request.accuracy], int(np.sum((np.array(partition) > 1) | system.kpoints.sampled))
    hardest = max(map(hardness, system.pseudopotentials.values()))
    scaled = max(preset.scf_tolerance / (hardest * _caution(system)), _LEAST_SCALED_TOLERANCE)
    scf_tolerance = request.scf_tolerance or min(float(f"{scaled:.1e}"), preset.scf_tolerance)
    # Planewaves have no error of their own to hide an unconverged eigenvector behind.
    basis_tolerance = max(1e-5 if split else 1e-11, (1 if split else 2) * scf_tolerance)
    return Settings(
        cutoff=request.cutoff or preset_cutoff(system, request.accuracy, split > 0),
        partition=partition,
        sampled=system.kpoints.sampled,
        buffer=0.0 if not split else _buffer(system, preset, split) if request.buffer is None else request.buffer,
        basis_per_atom=request.basis_per_atom,
        headroom=preset.headroom[max(split, 1) - 1],
        penalty=request.penalty,
        penalty_margin=round(_PENALTY_MARGIN * hardest**1.25, 1),
        solver=request.solver,
        oversampling=preset.oversampling if split else 1.7 if request.accuracy == "md" else 2.0,
        scf_tolerance=scf_tolerance,
        basis_tolerance=min(preset.basis_tolerance, basis_tolerance),
        emptiness=min(preset.emptiness, scf_tolerance),
        **request.aims,
    )


def _partitioned_if_it_pays(system: System, request: Request) -> Settings:
    counts = tuple(
        round(height / _ELEMENT_WIDTH) if height >= _SHORTEST_SPLIT_AXIS else 1
        for height in heights(system.structure.cell)
    )
    split = _with_partition(system, request, counts)
    whole = _with_partition(system, request, (1, 1, 1))
    # One element needs a refresh in each of 10 to 20 SCF steps; a partition needs little more than one in all.
    work = [refresh_work(system, replace(settings, basis_per_atom=None)) for settings in (split, whole)]
    return split if work[0] < (15 if whole.planewaves_only else 1.5) * work[1] else whole


def solver_seconds(system: System, settings: Settings) -> dict[str, float]:
    faces, states = (
        2 * len(settings.partition_of(system.structure.cell).split_axes),
        state_count(system, settings.emptiness),
    )
    return step_seconds(settings.partition, faces, functions_per_element(system, settings), states)


def choose_settings(system: System, request: Request) -> Settings:
    if request.partition is None:
        settings = _partitioned_if_it_pays(system, request)
    else:
        settings = _with_partition(system, request, request.partition)
    elements, occupied = np.prod(settings.partition), system.occupied_states
    size = elements * functions_per_element(system, settings)
    if settings.basis_per_atom is not None and round(size) <= occupied:
        raise InputError(f"basis_per_atom gives {size:.0f} functions, too few for {occupied:g} occupied states")
    if (most := elements * planewave_count(system, settings)) <= occupied:
        raise InputError(f"ecut allows only about {most:.0f} functions, too few for {system.electrons:g} electrons")
    if settings.planewaves_only and settings.solver != "iterative":  # the matrix is no larger than the states
        return replace(settings, solver="dense")
    if settings.solver != "auto":
        return settings
    seconds = solver_seconds(system, settings)
    return replace(settings, solver=min(seconds, key=seconds.__getitem__))

"""The settings of the optimised basis. Each of its errors gets a share of the promised force error."""

from dataclasses import replace
from math import ceil

import numpy as np

from albdft.basis.optimised.space import box_for, resolved_cutoff, safe_penalty
from albdft.basis.settings import OptimisedSettings
from albdft.grids.partition import Partition
from albdft.model.sensitivity import atom_cutoff, force_per_occupation, force_per_residual
from albdft.model.structure import heights
from albdft.model.system import System
from albdft.planning.presets import LEAST_SCALED_TOLERANCE, OPTIMISED_PRESETS, PRESETS, Request

_DENSITY_SHARE = 0.4
_SIZE_SHARE = 0.2
_BASIS_TOLERANCE = 5.0  # times that of the density; it is measured a step before the end
_SIZE_ENERGY = 0.03  # r·K r per electron, over the penalty and the least occupation
_KEPT = "solver", "may_localise", "symmetry", "settled_cell", "grid_copies", "exchange_fineness", "lost_force"
_WIDTHS = np.geomspace(5.5, 11.0, 9)  # Bohr, of the elements that are tried


def _cutoff(system: System, accuracy: str) -> float:
    pseudos = system.pseudopotentials.values()
    promise = PRESETS[accuracy].force_error
    highest = max(max(atom_cutoff(pseudo, promise), pseudo.cutoff_hints.get(accuracy, 0.0)) for pseudo in pseudos)
    return ceil(2 * highest) / 2


def partitions(system: System) -> list[tuple[int, ...]]:
    """Return the partitions that are worth trying. Each has faces."""
    lengths = heights(system.structure.cell)
    found = {tuple(max(round(length / width), 1) for length in lengths) for width in _WIDTHS}
    if not any(system.kpoints.sampled):
        found.discard((1, 1, 1))
    return sorted(found) or [tuple(2 if axis == lengths.argmax() else 1 for axis in range(3))]


def with_partition(
    system: System, request: Request, counts: tuple[int, ...], cutoff: float | None = None
) -> OptimisedSettings:
    preset = PRESETS[request.accuracy]
    own = OPTIMISED_PRESETS[request.accuracy]
    pseudos = system.pseudopotentials.values()
    cutoff = cutoff or request.cutoff or _cutoff(system, request.accuracy)
    partition = Partition(system.structure.cell, counts, 0.0, system.kpoints.sampled)
    box = box_for(partition, cutoff, own.rim)
    penalty = request.penalty or round(safe_penalty(partition, box, [own.rim] * 3), 2)
    per_occupation = max(force_per_occupation(pseudo, penalty) for pseudo in pseudos)
    occupation = _SIZE_SHARE * preset.force_error / (per_occupation * partition.skewness)
    tolerance = _DENSITY_SHARE * preset.force_error / max(map(force_per_residual, pseudos))
    tolerance = max(float(f"{tolerance:.1e}"), min(LEAST_SCALED_TOLERANCE, preset.scf_tolerance))
    scf_tolerance = request.scf_tolerance or min(tolerance, own.loosest_tolerance)
    basis_tolerance = _BASIS_TOLERANCE * scf_tolerance
    if request.scf_tolerance is None:  # below the error of its size, a basis converges slowly and to no purpose
        basis_tolerance = float(np.hypot(basis_tolerance, (_SIZE_ENERGY * penalty * occupation) ** 0.5))
    return OptimisedSettings(
        cutoff=cutoff,
        partition=counts,
        sampled=system.kpoints.sampled,
        box=box,
        rim=own.rim,
        oversampling=own.oversampling,
        fineness=own.fineness,
        penalty=penalty,
        least_occupation=occupation,
        basis_per_atom=request.basis_per_atom,
        solver=request.solver,
        may_localise=request.may_localise,
        scf_tolerance=scf_tolerance,
        basis_tolerance=basis_tolerance,
        emptiness=min(preset.emptiness, scf_tolerance),
        **request.aims,
    )


def with_higher_cutoff(
    system: System, request: Request, settings: OptimisedSettings, factor: float
) -> OptimisedSettings:
    """Return settings whose χ resolve `factor` times what the present ones do."""
    partition = settings.partition_of(system.structure.cell)
    cutoff = factor * max(settings.cutoff, resolved_cutoff(partition, settings.box, settings.rim))
    finer = with_partition(system, request, settings.partition, ceil(2 * cutoff) / 2)
    return replace(finer, **{name: getattr(settings, name) for name in _KEPT})

"""The memory that a calculation will need, before any of it is allocated."""

from math import ceil, log2, pi, prod
from typing import NamedTuple

import numpy as np

from albdft.basis.extrapolation import GEOMETRIES_KEPT
from albdft.basis.optimised.space import finer_box
from albdft.basis.planewaves.sphere import trial_cutoff
from albdft.basis.settings import AdaptiveSettings, OptimisedSettings, PlanewaveSettings, Settings
from albdft.basis.states import iterated_states, state_count
from albdft.grids.uniform import highest_modes
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.heap import scarce_bytes
from albdft.planning.adaptive_settings import planewave_count
from albdft.planning.exchange import exchange_bytes
from albdft.planning.forecast import (
    functions_per_element,
    grid_share,
    projector_count,
    projectors_per_element,
    uniform_shape,
)
from albdft.solvers.channel_groups import group_count
from albdft.solvers.costs import expected_grouping

_INTERPRETER = 3e8
_PER_POINT_OF_TAU = 280
_WORKING_COPIES = {4: 3.0, 8: 5.7}  # in conjugate gradients, by the bytes of a number; singles are halved
_STRONG_PROJECTORS = 0.2  # of all, and halved
_GROWTH = 1.2  # of the optimised basis along a trajectory, where it seldom shrinks again
_EIGENSOLVER_COPIES = 8
_PER_PLANEWAVE = 200  # bytes of its indices, its wavevector and its place in the transform
_PER_POINT_OF_RESULTS = 24  # bytes of the density and the potential, which every rank gets whole
_PER_POINT_OF_VV10 = 240  # bytes of three sets of its ten fields
_PASSING_SHARE_OF_GRID = 0.45


class _Bytes(NamedTuple):
    """The memory of one part of a calculation."""

    lasting: float
    passing: float = 0.0  # only while that part is at work


def _solver_bytes(system: System, settings: Settings, ranks: Communicator, own: int, kept: int) -> _Bytes:
    functions = functions_per_element(system, settings)
    axes = len(settings.partition_of(system.structure.cell).split_axes)
    size = functions * float(np.prod(settings.partition))
    channels = len(system.capacities)
    threads = ranks.threads
    parts = 2 if any(settings.sampled) else 1  # real and imaginary
    if settings.solver == "dense":
        return _Bytes(parts * 8 * size**2 * channels, parts * 8 * size**2 * 3 * min(channels, threads))
    if settings.solver == "poles":
        pattern = size * functions * (3**axes + 1) / 2
        fill = size * functions * (3 if axes == 1 else 3**axes * log2(np.prod(settings.partition) + 1))
        sharers = expected_grouping(settings.partition, channels, ranks).size
        held = ceil(channels * sharers / ranks.size) / sharers  # whole matrices, each with the four terms of its P
        working = 40 * pattern * held + threads * 16 * (pattern + fill) / sharers
        return _Bytes(parts * 16 * pattern * channels / ranks.size, parts * working)
    word = parts * np.dtype(settings.dtype).itemsize
    states = iterated_states(system, settings)
    is_shared = ranks.has_shared_eigensolver and parts == 1  # Otherwise rank 0 solves the states' eigenproblem.
    groups = group_count(channels, prod(settings.partition), ranks.size)
    sharers = ranks.size // groups
    matrices = 2 / sharers + 4 / (sharers if is_shared else 1)
    rows = own * functions
    lasting = rows * ((1 + kept * channels) * states + (4 + 5 * axes) * functions)  # The basis makes one more copy.
    rows_in_group = ceil(prod(settings.partition) / sharers) * functions
    return _Bytes(word * lasting, word * (2 * rows_in_group * states + matrices * states**2))


def _adaptive_bytes(system: System, settings: AdaptiveSettings, threads: int, own: int, kept: int) -> _Bytes:
    partition = settings.partition_of(system.structure.cell)
    wavevector = (2 * settings.cutoff) ** 0.5
    word = np.dtype(settings.dtype).itemsize
    local_word = np.dtype(settings.local_dtype).itemsize
    modes = 2 * highest_modes(partition.extended_cell, wavevector) + 2
    on_split_axes = wavevector * np.linalg.norm(partition.element_cell, axis=1) / pi + 8
    box = np.prod(np.where(partition.is_split, on_split_axes, modes), dtype=float)
    functions = functions_per_element(system, settings)
    waves = planewave_count(system, settings)
    stored = system.spins * functions * (kept * waves * local_word + box * word)
    stored += projectors_per_element(system, settings) * box * word
    kernel = 128 * settings.oversampling**3 * np.prod(modes, dtype=float) * threads
    working = min(own, threads) * max(10 * functions * waves * local_word, 20 * functions * box) + kernel
    return _Bytes(float(own * stored), float(working))


def _optimised_bytes(system: System, settings: OptimisedSettings, threads: int, own: int, kept: int) -> _Bytes:
    """Return the size of the basis, with the copies of one spin's functions that conjugate gradients hold."""
    functions = functions_per_element(system, settings)
    word = np.dtype(settings.dtype).itemsize
    column = word * float(np.prod(settings.box, dtype=float))
    is_oblique = bool(settings.partition_of(system.structure.cell).oblique_pairs)  # Then all projectors are kept.
    of_projectors = own * projectors_per_element(system, settings) * (_STRONG_PROJECTORS + is_oblique)
    lasting = own * kept * system.spins * functions + of_projectors
    passing = (own * _WORKING_COPIES[word] + 4 * min(own, threads)) * functions
    if settings.measures_forces:  # The trial has projectors of its own, and the functions of the spins that are done.
        growth = prod(finer_box(system, settings)) / prod(settings.box)
        passing = growth * (passing + own * (system.spins - 1) * functions) + (growth - 1) * of_projectors
    return _Bytes(column * lasting, column * passing)


def _planewave_bytes(system: System, settings: Settings, ranks: Communicator, kept: int) -> float:
    """Return the size of the projectors and of `kept` sets of states, with the eigensolver's copies."""
    channels = ceil(len(system.capacities) / ranks.size)
    kpoints = min(channels, len(system.kpoints.points))
    states = state_count(system, settings.emptiness)
    lasting = states * channels + kpoints * projector_count(system)
    passing = states * _EIGENSOLVER_COPIES * min(channels, ranks.threads)
    if settings.measures_forces:  # The trial has all of that anew, in a larger sphere.
        passing = (trial_cutoff(system, settings) / settings.cutoff) ** 1.5 * (lasting + passing)
    rows = lasting + passing + (kept - 1) * states * channels
    word = np.dtype(settings.dtype).itemsize * (2 if any(settings.sampled) else 1)
    return planewave_count(system, settings) * (word * rows + _PER_PLANEWAVE * kpoints)


def _local_bytes(system: System, settings: Settings, ranks: Communicator, kept: int) -> list[_Bytes]:
    """Return the size of a local basis and its solver, with `kept` sets of the functions and the orbitals."""
    partition = settings.partition_of(system.structure.cell)
    own = ceil(len(partition) / ranks.size)
    solver = _solver_bytes(system, settings, ranks, own, kept)
    if isinstance(settings, AdaptiveSettings):
        return [_adaptive_bytes(system, settings, ranks.threads, own, kept), solver]
    assert isinstance(settings, OptimisedSettings)
    parts = [_optimised_bytes(system, settings, ranks.threads, own, kept), solver]
    may_grow = kept > 1 and settings.basis_per_atom is None
    return [_Bytes(_GROWTH * part.lasting, _GROWTH * part.passing) for part in parts] if may_grow else parts


def _grid_bytes(system: System, settings: Settings, ranks: Communicator) -> _Bytes:
    points = system.spins * float(np.prod(uniform_shape(system, settings), dtype=float))
    share = grid_share(system, settings, ranks)
    xc = system.xc
    own = share * points * (300 if xc.is_gga else 240)
    if xc.is_meta:
        own += share * points * _PER_POINT_OF_TAU
    if xc.vv10_range:
        own += share * points / system.spins * _PER_POINT_OF_VV10 * 2 ** len(system.open_axes)
    results = (1 - share) * points * _PER_POINT_OF_RESULTS
    return _Bytes(
        (1 - _PASSING_SHARE_OF_GRID) * own + results + exchange_bytes(system, settings), _PASSING_SHARE_OF_GRID * own
    )


def expected_bytes(system: System, settings: Settings, ranks: Communicator, moving: bool = False) -> float:
    """Return the peak on one rank. With `moving` atoms, the warm start holds earlier geometries too."""
    system = settings.applied_to(system)
    kept = 1 + GEOMETRIES_KEPT * moving
    grid = _grid_bytes(system, settings, ranks)
    if isinstance(settings, PlanewaveSettings):
        return _INTERPRETER + sum(grid) + _planewave_bytes(system, settings, ranks, kept)
    lasting, passing = zip(grid, *_local_bytes(system, settings, ranks, kept), strict=True)
    # What one part frees stays in the heap, until memory is scarce.
    at_most = _INTERPRETER + sum(lasting) + sum(passing)
    at_least = _INTERPRETER + sum(lasting) + max(passing)
    return float(np.clip(scarce_bytes(ranks.ranks_on_node), at_least, at_most))

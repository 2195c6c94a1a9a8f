"""The memory that a calculation will need, before any of it is allocated."""

from math import ceil, log2, pi

import numpy as np

from albdft.basis.extrapolation import GEOMETRIES_KEPT
from albdft.basis.settings import Settings
from albdft.basis.states import state_count
from albdft.grids.uniform import highest_modes
from albdft.model.functionals import functional
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.planning.adaptive_settings import planewave_count
from albdft.planning.forecast import (
    functions_per_element,
    grid_share,
    projector_count,
    projectors_per_element,
    uniform_shape,
)

_INTERPRETER = 3e8
_WORKING_COPIES = 4.5
_GROWTH = 1.2  # of the optimised basis along a trajectory, where it seldom shrinks again
_EIGENSOLVER_COPIES = 8
_PER_PLANEWAVE = 200  # bytes of its indices, its wavevector and its place in the transform
_PER_POINT_OF_RESULTS = 24  # bytes of the density and the potential, which every rank gets whole


def _solver_bytes(system: System, settings: Settings, ranks: Communicator, own: int, kept: int) -> float:
    functions = functions_per_element(system, settings)
    axes = len(settings.partition_of(system.structure.cell).split_axes)
    size = functions * float(np.prod(settings.partition))
    channels = len(system.capacities)
    threads = ranks.threads
    parts = 2 if any(settings.sampled) else 1  # real and imaginary
    if settings.solver == "dense":
        return parts * 8 * size**2 * (3 * min(channels, threads) + channels)
    if settings.solver == "poles":
        pattern = size * functions * (3**axes + 1) / 2
        fill = size * functions * (3 if axes == 1 else 3**axes * log2(np.prod(settings.partition) + 1))
        return parts * (8 * pattern * (6 * channels + 10 * threads) + 16 * fill * threads)
    word = parts * np.dtype(settings.dtype).itemsize
    states = state_count(system, settings.emptiness)
    is_shared = ranks.has_shared_eigensolver and parts == 1  # Otherwise rank 0 solves the states' eigenproblem.
    matrices = 2 / ranks.size + 4 / (ranks.size if is_shared else 1)
    rows = own * functions
    return word * (rows * ((3 + kept * channels) * states + (4 + 5 * axes) * functions) + matrices * states**2)


def _adaptive_bytes(system: System, settings: Settings, threads: int, own: int, kept: int) -> float:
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
    return float(own * stored + working)


def _optimised_bytes(system: System, settings: Settings, threads: int, own: int, kept: int) -> float:
    """Return the size of the basis, with the copies of one spin's functions that conjugate gradients hold."""
    functions = functions_per_element(system, settings)
    word = np.dtype(settings.dtype).itemsize
    columns = own * ((kept * system.spins + _WORKING_COPIES) * functions + projectors_per_element(system, settings))
    return float(word * np.prod(settings.box, dtype=float) * (columns + 4 * min(own, threads) * functions))


def _planewave_bytes(system: System, settings: Settings, ranks: Communicator, kept: int) -> float:
    """Return the size of the projectors and of `kept` sets of states, with the eigensolver's copies."""
    channels = ceil(len(system.capacities) / ranks.size)
    kpoints = min(channels, len(system.kpoints.points))
    states = state_count(system, settings.emptiness)
    rows = states * (kept * channels + _EIGENSOLVER_COPIES * min(channels, ranks.threads))
    rows += kpoints * projector_count(system)
    word = np.dtype(settings.dtype).itemsize * (2 if any(settings.sampled) else 1)
    return planewave_count(system, settings) * (word * rows + _PER_PLANEWAVE * kpoints)


def _local_bytes(system: System, settings: Settings, ranks: Communicator, kept: int) -> float:
    """Return the size of a local basis and its solver, with `kept` sets of the functions and the orbitals."""
    partition = settings.partition_of(system.structure.cell)
    own = ceil(len(partition) / ranks.size)
    basis_bytes = _optimised_bytes if settings.basis == "optimised" else _adaptive_bytes
    return basis_bytes(system, settings, ranks.threads, own, kept) + _solver_bytes(system, settings, ranks, own, kept)


def expected_bytes(system: System, settings: Settings, ranks: Communicator, moving: bool = False) -> float:
    """Return the peak on one rank. With `moving` atoms, the warm start holds earlier geometries too."""
    system = settings.applied_to(system)
    kept = 1 + GEOMETRIES_KEPT * moving
    basis = (_planewave_bytes if settings.basis == "planewaves" else _local_bytes)(system, settings, ranks, kept)
    if moving and settings.basis == "optimised" and settings.basis_per_atom is None:
        basis *= _GROWTH
    per_point: float = system.spins * (380 if functional(system.functional).is_gga else 260)
    share = grid_share(system, settings, ranks)
    per_point = per_point * share + (1 - share) * system.spins * _PER_POINT_OF_RESULTS
    return float(_INTERPRETER + basis + per_point * np.prod(uniform_shape(system, settings), dtype=float))

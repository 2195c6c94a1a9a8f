"""The memory that a calculation will need, before any of it is allocated."""

import os
from math import ceil, log2, pi

import numpy as np

from albdft.errors import InputError
from albdft.grids.uniform import grid_shape, highest_modes
from albdft.model.structure import heights
from albdft.model.system import System
from albdft.model.xc import FUNCTIONALS
from albdft.parallel.communicator import world
from albdft.parallel.threads import thread_count
from albdft.scf.basis_size import state_count
from albdft.scf.presets import functions_per_element, planewave_count
from albdft.scf.settings import Settings

_INTERPRETER = 3e8


def _solver_bytes(system: System, settings: Settings, functions: float, own: int, axes: int) -> float:
    size, channels, threads = functions * float(np.prod(settings.partition)), len(system.capacities), thread_count()
    parts = 2 if any(settings.sampled) else 1  # real and imaginary
    if settings.solver == "dense":
        return parts * 8 * size**2 * (3 * min(channels, threads) + channels)
    if settings.solver == "poles":
        pattern = size * functions * (3**axes + 1) / 2
        fill = size * functions * (3 if axes == 1 else 3**axes * log2(np.prod(settings.partition) + 1))
        return parts * (8 * pattern * (6 * channels + 10 * threads) + 16 * fill * threads)
    word, states = parts * np.dtype(settings.dtype).itemsize, state_count(system, settings.emptiness)
    return word * (own * functions * ((4 + channels) * states + (4 + 5 * axes) * functions) + 6 * states**2)


def expected_bytes(system: System, settings: Settings) -> float:
    """The peak on one rank for one geometry. Moving atoms adds two more copies of the local eigenvectors."""
    partition, wavevector = settings.partition_of(system.structure.cell), (2 * settings.cutoff) ** 0.5
    word, local_word = np.dtype(settings.dtype).itemsize, np.dtype(settings.local_dtype).itemsize
    split, own = partition.is_split, ceil(len(partition) / world().size)
    modes = 2 * highest_modes(partition.extended_cell, wavevector) + 2
    box = np.prod(
        np.where(split, wavevector * np.linalg.norm(partition.element_cell, axis=1) / pi + 8, modes), dtype=float
    )
    functions, waves = functions_per_element(system, settings), planewave_count(system, settings)
    projectors = sum(len(system.pseudopotentials[s].strengths) * len(at) for s, at in system.structure.species.items())
    touching = projectors / len(partition) * np.prod(1 + 5 * split / heights(partition.element_cell))
    stored = system.spins * functions * (waves * local_word + box * word) + touching * box * word
    kernel = 128 * settings.oversampling**3 * np.prod(modes, dtype=float) * thread_count()
    working = min(own, thread_count()) * max(10 * functions * waves * local_word, 20 * functions * box) + kernel
    per_point = system.spins * (380 if FUNCTIONALS[system.functional].mu else 260)
    grids = per_point * np.prod(grid_shape(partition, 2 * wavevector), dtype=float)
    solver = _solver_bytes(system, settings, functions, own, int(split.sum()))
    return float(_INTERPRETER + own * stored + working + solver + grids)


def require_memory(per_rank: float) -> None:
    needed, installed = per_rank * world().ranks_on_node, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > installed:
        raise InputError(f"this job needs about {needed / 1e9:.0f} GB, and the machine has {installed / 1e9:.0f}")

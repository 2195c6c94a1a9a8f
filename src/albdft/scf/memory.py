"""The memory that a calculation will need, before any of it is allocated."""

from math import pi

import numpy as np

from albdft.grids.partition import Partition
from albdft.grids.uniform import grid_shape, highest_modes
from albdft.model.structure import heights, volume
from albdft.model.system import System
from albdft.parallel.threads import thread_count
from albdft.scf.basis_size import state_count
from albdft.scf.presets import functions_per_element, planewave_count
from albdft.scf.settings import Settings

_INTERPRETER = 3e8


def expected_bytes(system: System, settings: Settings) -> float:
    """The peak for one geometry. Moving atoms adds two more copies of the local eigenvectors."""
    partition, wavevector = (
        Partition(system.structure.cell, settings.partition, settings.buffer),
        (2 * settings.cutoff) ** 0.5,
    )
    word, local_word = np.dtype(settings.dtype).itemsize, np.dtype(settings.local_dtype).itemsize
    split = np.array(settings.partition) > 1
    modes = 2 * highest_modes(partition.extended_cell, wavevector) + 2
    box = np.prod(
        np.where(split, wavevector * np.linalg.norm(partition.element_cell, axis=1) / pi + 8, modes), dtype=float
    )
    functions, waves = functions_per_element(system, settings), planewave_count(system, settings)
    projectors = sum(len(system.pseudopotentials[s].strengths) * len(at) for s, at in system.structure.species.items())
    touching = projectors / len(partition) * np.prod(1 + 5 * split / heights(partition.element_cell))
    local_projectors = projectors * volume(partition.extended_cell) / volume(partition.cell)
    stored = functions * waves * local_word + (functions + touching) * box * word
    working = max((9 * functions + 2 * local_projectors) * waves * local_word, 20 * functions * box)
    size = len(partition) * functions
    if settings.solver == "dense":
        solver = 32 * size**2
    else:
        solver = word * size * (5 * state_count(system, settings.emptiness) + (4 + 5 * split.sum()) * functions)
    grids = 260 * np.prod(grid_shape(partition, 2 * wavevector), dtype=float)
    return float(
        _INTERPRETER + len(partition) * stored + min(len(partition), thread_count()) * working + solver + grids
    )

"""A rough forecast of the wall time of a ground state from a cold start."""

from math import log10

import numpy as np

from albdft.model.system import System
from albdft.parallel.communicator import world
from albdft.parallel.threads import thread_count
from albdft.scf.presets import refresh_work, solver_seconds
from albdft.scf.settings import Settings

_START = 1.3
_PER_WORK = 2.6e-10  # core seconds for each unit of `refresh_work` and each decade of the tolerance


def expected_seconds(system: System, settings: Settings) -> float:
    """Fitted to the results in benchmarks/."""
    decades, cores = -log10(settings.scf_tolerance), thread_count() * world().size
    bases = system.spins * refresh_work(system, settings) * _PER_WORK * decades
    bases *= np.dtype(settings.dtype).itemsize / 4 * (3 if settings.planewaves_only else 1)
    solver = 2 * solver_seconds(system, settings)[settings.solver] * len(system.capacities) * 1.5 * decades
    return float(_START + (bases + solver) / cores)

"""A rough forecast of the wall time of a ground state from a cold start. It is fitted to the benchmarks."""

from math import ceil, log10, prod

import numpy as np

from albdft.basis.settings import AdaptiveSettings, OptimisedSettings, PlanewaveSettings, Settings
from albdft.basis.states import iterated_states, state_count
from albdft.model.elements import MAGNETIC, must_be_metallic
from albdft.model.sensitivity import kinetic_energy_per_electron
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.planning.adaptive_settings import planewave_count, refresh_work
from albdft.planning.exchange import exchange_seconds
from albdft.planning.forecast import (
    functions_per_element,
    grid_share,
    largest_share,
    projector_count,
    projectors_per_element,
)
from albdft.solvers.channel_groups import group_count
from albdft.solvers.costs import expected_grouping, step_seconds

_START = 1.3
_SETUP = 0.4  # core seconds for the kernels and the tables of the optimised basis
_WARM_SHARE = 0.4  # of a cold start; benchmarks/dynamics.py measures it
_PER_WORK = 2.6e-10  # core seconds for each unit of `refresh_work` and each decade of the tolerance
# Core seconds in a step of the optimised basis: for each coefficient, for its products with each function and each
# projector, and for each element
_PER_COEFFICIENT = 3.4e-8
_PER_FUNCTION = 3.3e-10
_PER_PROJECTOR = 1.4e-10
_PER_ELEMENT = 5e-3
_PER_GRID_POINT = 2.2e-7
_OPEN_SHELLS = 1.2  # the further share of steps in a metal of magnetic elements, whose narrow bands slosh
_SERIAL = 0.07  # the share of the work that threads do not divide
_WITH_TAU = 1.8  # times the work on the basis, or on planewaves
_WITH_EXCHANGE = 1.7  # times all the work but its builds
# In the optimised basis. Its penalty widens the spectrum, and it needs more poles.
_SOLVER_FACTORS = {"dense": 1.8, "iterative": 1.2, "poles": 1.6}
_ITERATIVE_AT_GAMMA = 0.41  # in place of its factor above
_FILTER_OVERHEAD = 100.0
# With k-points it has more functions and steps, its solver is complex, and each element has work in each channel.
_SAMPLED_BASIS = 4.5
_SAMPLED_SOLVER = 12.0
_PER_ELEMENT_AND_CHANNEL = 8e-3
# Core seconds in a step of planewaves: for each real coefficient of a state, for its products with each other state
# and each projector, and for each channel
_PER_WAVE = 1.2e-7
_PER_WAVE_AND_STATE = 4.2e-10
_PER_WAVE_AND_PROJECTOR = 3.2e-10
_PER_CHANNEL = 3e-3
_SOFT_KINETIC_ENERGY = 0.375  # of an electron in Si; tighter states take more products with H


def solver_seconds(system: System, settings: Settings, with_poles: bool = True) -> dict[str, float]:
    """Return the time of each solver for one channel in one step, on two cores."""
    faces = 2 * len(settings.partition_of(system.structure.cell).split_axes)
    states = iterated_states(system, settings)
    sizes = settings.partition, faces, functions_per_element(system, settings), states
    if not isinstance(settings, OptimisedSettings):
        return step_seconds(*sizes, with_poles)
    seconds = step_seconds(*sizes, with_poles, _FILTER_OVERHEAD)
    factors = _SOLVER_FACTORS if any(settings.sampled) else _SOLVER_FACTORS | {"iterative": _ITERATIVE_AT_GAMMA}
    return {name: factors[name] * value for name, value in seconds.items()}


def _optimised_step(system: System, settings: OptimisedSettings) -> float:
    functions = functions_per_element(system, settings)
    box = np.prod(settings.box, dtype=float)
    per_coefficient = _PER_COEFFICIENT + _PER_FUNCTION * functions
    per_coefficient += _PER_PROJECTOR * projectors_per_element(system, settings)
    return float(np.prod(settings.partition) * (box * functions * per_coefficient + _PER_ELEMENT))


def _planewave_step(system: System, settings: Settings) -> float:
    states = state_count(system, settings.emptiness)
    parts = 2 if any(settings.sampled) else 1  # real and imaginary
    products = parts * (_PER_WAVE_AND_STATE * states + _PER_WAVE_AND_PROJECTOR * projector_count(system))
    per_channel = parts * planewave_count(system, settings) * states * (_PER_WAVE + products) + _PER_CHANNEL
    return len(system.capacities) * per_channel


def _magnetic_share(system: System) -> float:
    symbols = system.structure.symbols
    return float(np.mean([symbol in MAGNETIC for symbol in symbols])) * must_be_metallic(symbols)


def core_seconds_by_part(system: System, settings: Settings) -> dict[str, float]:
    """Return the work on the basis, on the uniform grid and in the solver."""
    system = settings.applied_to(system)
    decades = -log10(settings.scf_tolerance)
    words = np.dtype(settings.dtype).itemsize / 4
    points = abs(np.linalg.det(system.structure.cell)) * (8 * settings.cutoff) ** 1.5 / np.pi**3
    is_meta = system.xc.is_meta
    points *= settings.grid_copies
    if isinstance(settings, PlanewaveSettings):
        steps = max(1.4 * decades, 3) * max(kinetic_energy_per_electron(system) / _SOFT_KINETIC_ENERGY, 1.0) ** 0.5
        solver = steps * _planewave_step(system, settings) * words * _WITH_TAU**is_meta
        return {"basis": 0.0, "grid": system.spins * steps * points * _PER_GRID_POINT, "solver": solver}
    if isinstance(settings, OptimisedSettings):
        steps = max(2.6 * decades - 1, 3) * (1 + _OPEN_SHELLS * _magnetic_share(system))
        bases = _SETUP + steps * _optimised_step(system, settings) * words * _WITH_TAU**is_meta
    else:
        assert isinstance(settings, AdaptiveSettings)
        steps = 1.5 * decades
        bases = refresh_work(system, settings) * _PER_WORK * decades * words * (1 if settings.has_faces else 3)
    solver = 2 * solver_seconds(system, settings, settings.solver == "poles")[settings.solver]
    if isinstance(settings, OptimisedSettings) and any(settings.sampled):
        per_step = _PER_ELEMENT_AND_CHANNEL * np.prod(settings.partition) * len(system.kpoints.points)
        bases = _SAMPLED_BASIS * bases + steps * per_step
        solver *= _SAMPLED_SOLVER
    return {
        "basis": system.spins * bases,
        "grid": system.spins * steps * points * _PER_GRID_POINT,
        "solver": len(system.capacities) * steps * solver,
    }


def core_seconds(system: System, settings: Settings) -> float:
    return float(sum(core_seconds_by_part(system, settings).values()))


def _solver_share(settings: Settings, channels: int, ranks: Communicator) -> float:
    """Return the share of the busiest rank in the solver of a local basis."""
    if settings.solver == "poles":
        return expected_grouping(settings.partition, channels, ranks).share
    elements = prod(settings.partition)
    groups = group_count(channels, elements, ranks.size)
    within = 1.0 if settings.solver == "dense" else ceil(elements * groups / ranks.size) / elements
    return within * ceil(channels / groups) / channels


def expected_seconds(system: System, settings: Settings, ranks: Communicator) -> float:
    """Return the wall time, without that of the network. Ranks share the elements, or else the channels."""
    channels = len(settings.applied_to(system).capacities)
    share = largest_share(prod(settings.partition) if settings.has_faces else channels, ranks)
    shares = {
        "basis": share,
        "grid": grid_share(system, settings, ranks),
        "solver": _solver_share(settings, channels, ranks) if settings.has_faces else share,
    }
    seconds = core_seconds_by_part(system, settings)
    exchange = share * exchange_seconds(settings.applied_to(system), settings)
    semilocal = sum(seconds[part] * shares[part] for part in seconds)
    return _START + (exchange + semilocal * _WITH_EXCHANGE ** bool(exchange)) * (
        _SERIAL + (1 - _SERIAL) / ranks.threads
    )


def warm_seconds(system: System, settings: Settings, ranks: Communicator) -> float:
    """Return the wall time of a ground state after a small move of the atoms."""
    return _WARM_SHARE * (expected_seconds(system, settings, ranks) - _START)

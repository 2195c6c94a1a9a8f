"""How many basis functions each element gets, and how many states the whole system needs."""

from math import ceil, log, pi

import numpy as np

from albdft.basis.extended import Windows
from albdft.model.structure import volume
from albdft.model.system import System
from albdft.scf.sensitivity import doubt
from albdft.scf.settings import Settings

_SPARE_FUNCTIONS = 12  # in each element: levels come in shells, which a smooth count misses where there are few
_SHELL = 0.9
_VACUUM_BELOW = 0.02  # an element whose density nowhere reaches this holds only tails, and needs less headroom


def state_density(density: np.ndarray, headroom: float) -> np.ndarray:
    """States per volume up to κ²/2 above the Fermi level, in the Thomas-Fermi model: (k_F² + κ²)^(3/2) / 6π²."""
    return (np.cbrt(3 * pi**2 * np.maximum(density, 0)) ** 2 + headroom) ** 1.5 / (6 * pi**2)


def spare_functions(system: System) -> float:
    """More beside hard atoms, where a missing level costs more force. It matters in the small bases of molecules."""
    return _SPARE_FUNCTIONS * max(map(doubt, system.pseudopotentials.values()))


def function_count(states: float, electrons: float, headroom: float) -> float:
    """For an extended element with these electrons, and these states below the headroom.

    The model gives a dense shell, such as 3d, hardly more states than it fills, but bonds deform it like any other.
    So the ratio to the occupied states is kept near that of a gas with k_F = 1 at least.
    """
    return max(states, _SHELL * (1 + headroom) ** 1.5 * electrons / 2)


def state_count(system: System, emptiness: float) -> int:
    """A first guess, from the electron gas, at the states needed for the highest to hold only `emptiness` electrons."""
    space = volume(system.structure.cell)
    reach = 2 * system.smearing * (log(2 / emptiness) + 1)
    gas = space * float(state_density(np.array(system.electrons / space), reach))
    # A fifth more than the occupied states at least: with fewer, those at the Fermi level converge slowly.
    return ceil(np.clip(gas, 1.2 * system.occupied_states, 2 * system.occupied_states)) + 4


def _apportion(total: int, weights: np.ndarray) -> np.ndarray:
    """Integers in proportion to the weights, by largest remainder, and at least one each."""
    shares = total * weights / weights.sum()
    counts = shares.astype(int)
    counts[np.argsort(np.round(counts - shares, 6), kind="stable")[: total - counts.sum()]] += 1
    return np.maximum(counts, 1)


def basis_sizes(system: System, settings: Settings, windows: Windows, density: np.ndarray) -> np.ndarray:
    """Enough to reach the same energy in every extended element. `density` is on the uniform grid."""
    if settings.planewaves_only:
        wanted = np.array([float(state_count(system, settings.emptiness))])
    else:
        point, dense = volume(system.structure.cell) / density.size, min(_VACUUM_BELOW, 0.3 * density.max())

        def count(window: np.ndarray) -> float:
            headroom = settings.headroom * float(np.cbrt(np.clip(windows.inside(window).max() / dense, 0, 1)))
            states, electrons = (point * windows.sum(field) for field in (state_density(window, headroom), window))
            return function_count(states, electrons, headroom) + spare_functions(system)

        wanted = np.array([count(windows.cut(density, k)) for k in range(np.prod(settings.partition))])
    if settings.basis_per_atom is None:
        return np.ceil(wanted).astype(int)
    return _apportion(round(settings.basis_per_atom * len(system.valences)), wanted)

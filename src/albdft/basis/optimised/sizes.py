"""How many functions each element has: a first guess from the density, and then what its natural orbitals ask for."""

from math import ceil, exp, expm1, log

import numpy as np

from albdft.basis.settings import OptimisedSettings
from albdft.basis.states import apportion
from albdft.grids.discretization import Discretization
from albdft.grids.partition import Partition
from albdft.model.structure import heights
from albdft.model.system import System

_FEWEST = 8
_BATCH = 4  # sizes are multiples of it
_PER_AREA = 0.27  # functions on a face, per (states per volume)^⅔ and per e-fold of the least occupation
_SURROUNDINGS = 2.0  # Bohr around an element whose electrons reach into it
USUAL_SLACK = 2.5  # by which the least occupation may miss its aim before the size changes
LATE_SLACK = 3.5
_MOST_GROWTH = 1.4
_RELUCTANCE = 20.0
_LEAST_DECAY = 0.03


def function_count(
    partition: Partition, least_occupation: float, states: np.ndarray, surface: np.ndarray
) -> np.ndarray:
    """Return the size of a basis, from the means of the occupied states per volume, and of their power ⅔.

    Beyond the states that it holds, an element needs functions for those that its faces cut: an area law.
    """
    area = 2 * partition.element_volume * np.sum(partition.is_split / heights(partition.element_cell))
    return _FEWEST + partition.element_volume * states + _PER_AREA * log(1 / least_occupation) * area * surface


def _element_means(discretization: Discretization, field: np.ndarray, margin: float) -> np.ndarray:
    """Return the mean over each element, with its edges blurred by the margin."""
    from scipy.ndimage import uniform_filter1d  # The forecast of a small job loads this module, and must be quick.

    partition = discretization.partition

    def along(axis: int, field: np.ndarray) -> np.ndarray:
        points = field.shape[axis]
        count = partition.counts[axis]
        width = 2 * round(margin / heights(partition.cell)[axis] * points) + 1
        field = uniform_filter1d(field, width, axis, mode="wrap") if margin else field
        return field.reshape(*field.shape[:axis], count, points // count, *field.shape[axis + 1 :]).mean(axis=axis + 1)

    return along(0, discretization.grid.whole(along(1, along(2, field)))).ravel()


def element_electrons(discretization: Discretization, density: np.ndarray) -> np.ndarray:
    """Return how many a density puts into each element. Its ringing in vacuum cancels."""
    return discretization.partition.element_volume * _element_means(discretization, density, 0.0)


def first_sizes(
    system: System, settings: OptimisedSettings, discretization: Discretization, density: np.ndarray
) -> np.ndarray:
    """Return each element's size at the start. `density` is that of free atoms, on the uniform grid."""
    states = np.maximum(density, 0) / 2
    means = _element_means(discretization, states, 0.0)
    surface = _element_means(discretization, np.cbrt(states) ** 2, _SURROUNDINGS)
    wanted = function_count(discretization.partition, settings.least_occupation, means, surface)
    if settings.basis_per_atom is not None:
        return apportion(round(settings.basis_per_atom * len(system.valences)), wanted)
    return _BATCH * np.ceil(wanted / _BATCH).astype(int)


def _decay(occupations: np.ndarray) -> float:
    """Return the fall of the logarithm from one occupation to the next, over the last quarter of them."""
    span = max(len(occupations) // 4, 1)
    return log(occupations[-1 - span] / occupations[-1]) / span if len(occupations) > 1 else 0.0


def dropped_electrons(occupations: np.ndarray, size: int) -> float:
    """Return the sum of the occupations beyond a size of at least theirs, if they go on falling as they did."""
    decay = max(_decay(occupations), _LEAST_DECAY)
    return float(occupations[-1]) * exp(decay * (len(occupations) - size)) / expm1(decay)


def next_size(occupations: np.ndarray, aim: float, slack: float = USUAL_SLACK) -> int:
    """Return the count at which the descending occupations fall to the aim. Beyond the last, they fall as they did.

    A basis grows only if its least occupation is `slack` times too large.
    """
    size = len(occupations)
    if occupations[-1] > slack * aim:
        missing = min(log(occupations[-1] / aim) / max(_decay(occupations), 1e-3), (_MOST_GROWTH - 1) * size)
        return _BATCH * ceil((size + missing) / _BATCH)
    enough = _BATCH * ceil((np.count_nonzero(occupations > aim) + 1) / _BATCH)  # with one to show that they are
    if enough < size and occupations[enough] < aim / USUAL_SLACK:
        return max(enough, min(_FEWEST, size))
    return size


def size_on_trajectory(occupations: np.ndarray, aim: float, may_grow: bool = True) -> int:
    """Return `next_size`, but give up only functions that are nearly empty.

    Atoms that climb the error of a small basis lose that energy when it grows. So it should seldom shrink again.
    """
    size = len(occupations)
    wanted = next_size(occupations, aim, USUAL_SLACK if may_grow else np.inf)
    return wanted if wanted >= size else min(next_size(occupations, aim / _RELUCTANCE), size)

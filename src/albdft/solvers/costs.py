"""The seconds that each solver takes for one SCF step on two cores, fitted to the results in benchmarks/."""

from functools import cache
from itertools import product

import numpy as np

from albdft.parallel.communicator import Communicator
from albdft.solvers.dissection import Front, dissect, front_work
from albdft.solvers.pole_groups import Grouping, grouping

_DENSE = 6.5e-11  # per size³
_FILTER = 3.0e-10  # per entry of the panels and state
_ROTATION = 6.0e-11  # per row and pair of states
_ITERATIVE_OVERHEAD = 0.01
_INVERSION = 1.2e-9  # per multiplication of one pole
_FRONT = 6e-3  # per front
_POLES = 16  # of one channel, about


@cache
def _fronts(counts: tuple[int, ...]) -> tuple[list[Front], np.ndarray]:
    """Return the fronts, and the block products of each for one pole.

    It assumes that projectors couple an element to all that it touches.
    """
    numbers = np.arange(np.prod(counts)).reshape(counts)
    pairs: set[tuple[int, int]] = set()
    for step in product((-1, 0, 1), repeat=3):
        neighbours = np.roll(numbers, step, (0, 1, 2)).ravel().tolist()
        pairs.update(enumerate(neighbours))
    fronts = dissect(counts, pairs)
    return fronts, front_work(fronts, np.ones(numbers.size))


def expected_grouping(counts: tuple[int, ...], channels: int, ranks: Communicator) -> Grouping:
    """Return how the pole solver will share out its work."""
    if ranks.size == 1:
        return Grouping(1, 1.0)
    return grouping(*_fronts(counts), channels, _POLES, ranks)


def step_seconds(
    counts: tuple[int, ...], faces: int, functions: float, states: int, with_poles: bool, overhead: float = 0.0
) -> dict[str, float]:
    """Return the seconds of each solver for one channel, with this many faces and functions in each element.

    `overhead` is the count of functions that would cost the filter as much as its projectors and small products do.
    """
    size = functions * float(np.prod(counts))
    filtering = _FILTER * size * (functions + overhead) * (2 + faces) * states
    rotating = _ROTATION * (size + 4 * states) * states**2
    seconds = {"dense": _DENSE * size**3, "iterative": _ITERATIVE_OVERHEAD + filtering + rotating}
    if with_poles:
        fronts, products = _fronts(counts)
        seconds["poles"] = _INVERSION * float(products.sum()) * functions**3 + _FRONT * len(fronts)
    return seconds

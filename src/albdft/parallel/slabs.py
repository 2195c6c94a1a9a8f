"""Arrays of which each rank holds a slab: a run of consecutive planes along one axis. A slab may be empty."""

from itertools import pairwise

import numpy as np

from albdft.parallel.communicator import Communicator


def slabs(planes: int, ranks: Communicator) -> list[slice]:
    """Return the planes of each rank. Rank 0 always has the first."""
    edges = [-(-planes * rank // ranks.size) for rank in range(ranks.size + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def regrouped(array: np.ndarray, ranks: Communicator, joined: int, split: int) -> np.ndarray:
    """Return this rank's slab along the axis `split`, of an array that has its slabs along the axis `joined`."""
    if ranks.size == 1:
        return array
    starts = [slab.start for slab in slabs(array.shape[split], ranks)[1:]]
    parts = [np.ascontiguousarray(part) for part in np.split(array, starts, split)]
    return np.concatenate(ranks.all_to_all(parts), joined)


def joined(array: np.ndarray, ranks: Communicator, axis: int) -> np.ndarray:
    """Return the whole array on every rank, from its slabs along this axis."""
    return array if ranks.size == 1 else np.concatenate(ranks.all_gather(array), axis)

"""Nested dissection of the elements: the order in which a block-sparse matrix is eliminated."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Front(NamedTuple):
    """One step of the elimination."""

    pivots: list[int]  # elements that are eliminated together
    boundary: list[int]  # later ones that they are coupled to, directly or through fill
    children: list[int]  # earlier fronts that update this one


def dissect(counts: tuple[int, ...], pairs: Iterable[tuple[int, int]]) -> list[Front]:
    """Return the fronts for a grid of elements with these couplings. Children come before their parents."""
    places = np.indices(counts).reshape(3, -1).tolist()
    neighbours: list[set[int]] = [set() for _ in places[0]]
    for a, b in pairs:
        neighbours[a].add(b)
        neighbours[b].add(a)
    fronts: list[Front] = []

    def halves(region: set[int]) -> Iterable[tuple[set[int], set[int]]]:
        """Yield, for each axis, the lower half of a region and the elements of the upper half that touch it."""
        for place in places:
            layers = sorted({place[k] for k in region})
            lower = {k for k in region if place[k] < layers[len(layers) // 2]}
            if lower:
                yield lower, {k for k in region - lower if neighbours[k] & lower}

    def eliminate(region: set[int]) -> list[int]:
        """Add the fronts of a region, and return the numbers of those that have no parent yet."""
        if not region:
            return []
        lower, separator = min(halves(region), key=lambda cut: len(cut[1]), default=(set(), region))
        children = eliminate(lower) + eliminate(region - lower - separator)
        if not separator:
            return children
        touched = set().union(*(neighbours[k] for k in region))
        boundary = touched - region
        fronts.append(Front(sorted(separator), sorted(boundary), children))
        return [len(fronts) - 1]

    eliminate(set(range(len(neighbours))))
    return fronts


def front_work(fronts: list[Front], sizes: np.ndarray) -> np.ndarray:
    """Return the multiplications of each front in a selected inversion, given the size of each element."""
    p = np.array([sizes[front.pivots].sum() for front in fronts], float)
    b = np.array([sizes[front.boundary].sum() for front in fronts], float)
    return 2 * p**3 + 2 * p * p * b + 2 * p * b * b

"""Nested dissection of the elements: the order in which a block-sparse matrix is eliminated."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Front(NamedTuple):
    pivots: list[int]  # elements that are eliminated together
    boundary: list[int]  # later ones that they are coupled to, directly or through fill
    children: list[int]  # earlier fronts that update this one


def dissect(counts: tuple[int, ...], pairs: Iterable[tuple[int, int]]) -> list[Front]:
    """For a grid of elements with these couplings. Children come before their parents."""
    places = np.indices(counts).reshape(3, -1).tolist()
    neighbours: list[set[int]] = [set() for _ in places[0]]
    for a, b in pairs:
        neighbours[a].add(b)
        neighbours[b].add(a)
    fronts: list[Front] = []

    def halves(region: set[int]) -> Iterable[tuple[set[int], set[int]]]:
        """Along each axis: the lower half, and those of the upper that touch it."""
        for place in places:
            layers = sorted({place[k] for k in region})
            lower = {k for k in region if place[k] < layers[len(layers) // 2]}
            if lower:
                yield lower, {k for k in region - lower if neighbours[k] & lower}

    def eliminate(region: set[int]) -> list[int]:
        if not region:
            return []
        lower, separator = min(halves(region), key=lambda cut: len(cut[1]), default=(set(), region))
        children = eliminate(lower) + eliminate(region - lower - separator)
        if not separator:
            return children
        boundary = set().union(*(neighbours[k] for k in region)) - region
        fronts.append(Front(sorted(separator), sorted(boundary), children))
        return [len(fronts) - 1]

    eliminate(set(range(len(neighbours))))
    return fronts

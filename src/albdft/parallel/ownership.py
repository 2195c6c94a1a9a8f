"""Which rank holds each element, and the traffic between the owners of neighbouring ones."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from albdft.parallel.communicator import Communicator, Key, Value


class Face(NamedTuple):
    """The face between t = 1 of the `lower` element and t = 0 of the `upper`. They may be the same element."""

    lower: int
    upper: int
    axis: int
    wraps: bool  # the upper element is in the next periodic cell


def even_runs(costs: np.ndarray, ranks: int) -> np.ndarray:
    """Return the owner of each item, if each rank takes a run of them and the dearest run is to be cheapest."""

    def deal(most: float) -> np.ndarray:
        """Return the owners if each rank in turn takes items up to this cost."""
        owners = np.zeros(len(costs), int)
        rank = 0
        load = 0.0
        for k, cost in enumerate(costs):
            if load + cost > most:
                rank += 1
                load = cost
            else:
                load += cost
            owners[k] = rank
        return owners

    too_little = costs.max() * (1 - 1e-9)
    enough = costs.sum() * (1 + 1e-9)
    while enough > 1.0001 * too_little and ranks > 1:
        middle = (too_little + enough) / 2
        if deal(middle)[-1] < ranks:
            enough = middle
        else:
            too_little = middle
    return deal(enough)


@dataclass(frozen=True, eq=False)
class Ownership:
    """The division of the elements among the ranks of a communicator."""

    communicator: Communicator
    owners: np.ndarray  # the rank of each element

    @classmethod
    def alone(cls, elements: int) -> "Ownership":
        """Return the ownership in which one process holds all the elements."""
        return cls(Communicator(), np.zeros(elements, int))

    @classmethod
    def by_cost(cls, communicator: Communicator, costs: np.ndarray) -> "Ownership":
        """Give each rank a run of consecutive elements, which are mostly neighbours."""
        return cls(communicator, even_runs(costs, communicator.size))

    @cached_property
    def own(self) -> list[int]:
        """The elements of this rank, ascending."""
        return np.flatnonzero(self.owners == self.communicator.rank).tolist()

    def holds(self, element: int) -> bool:
        """Return whether the element belongs to this rank."""
        return bool(self.owners[element] == self.communicator.rank)

    def merged(self, own: dict[Key, Value]) -> dict[Key, Value]:
        """Return the entries of all ranks in one dictionary. Every rank must call it."""
        return {key: value for part in self.communicator.all_gather(own) for key, value in part.items()}

    def across(self, faces: Iterable[Face], make: Callable[[Face], Value], downward: bool = False) -> dict[Face, Value]:
        """Return the values that reach this rank's elements through these faces.

        The owner of each face's lower element makes a value, and that of the upper gets it. `downward` reverses that.
        """
        outgoing: dict[int, dict[Face, Value]] = defaultdict(dict)
        rank = self.communicator.rank
        owners = self.owners.tolist()
        sources = set()
        for face in faces:
            sender, receiver = owners[face[downward]], owners[face[not downward]]
            if sender == rank:
                outgoing[receiver][face] = make(face)
            elif receiver == rank:
                sources.add(sender)
        found = outgoing.pop(rank, {})
        for part in self.communicator.exchange(outgoing, sources).values():
            found |= part
        return found

"""Which rank holds each element, and the traffic between the owners of neighbouring ones."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from albdft.parallel.communicator import Communicator, Value


class Face(NamedTuple):
    """Between t = 1 of the `lower` element and t = 0 of the `upper`. They may be the same element."""

    lower: int
    upper: int
    axis: int
    wraps: bool  # the upper element is in the next periodic cell


@dataclass(frozen=True, eq=False)
class Ownership:
    communicator: Communicator
    owners: np.ndarray  # the rank of each element

    @classmethod
    def alone(cls, elements: int) -> "Ownership":
        return cls(Communicator(), np.zeros(elements, int))

    @classmethod
    def by_cost(cls, communicator: Communicator, costs: np.ndarray) -> "Ownership":
        """Runs of consecutive elements, which are mostly neighbours, such that the dearest run is cheapest."""

        def deal(most: float) -> np.ndarray:
            owners, rank, load = np.zeros(len(costs), int), 0, 0.0
            for k, cost in enumerate(costs):
                rank, load = (rank + 1, cost) if load + cost > most else (rank, load + cost)
                owners[k] = rank
            return owners

        too_little, enough = costs.max() * (1 - 1e-9), costs.sum() * (1 + 1e-9)
        while enough > 1.0001 * too_little and communicator.size > 1:
            middle = (too_little + enough) / 2
            too_little, enough = (too_little, middle) if deal(middle)[-1] < communicator.size else (middle, enough)
        return cls(communicator, deal(enough))

    @cached_property
    def own(self) -> list[int]:
        return np.flatnonzero(self.owners == self.communicator.rank).tolist()

    def holds(self, element: int) -> bool:
        return bool(self.owners[element] == self.communicator.rank)

    def merged(self, own: dict[Value, np.ndarray]) -> dict[Value, np.ndarray]:
        """The entries of all ranks."""
        return {key: value for part in self.communicator.all_gather(own) for key, value in part.items()}

    def across(self, faces: Iterable[Face], make: Callable[[Face], Value], downward: bool = False) -> dict[Face, Value]:
        """The owner of each face's lower element makes a value, and that of the upper gets it; or the reverse."""
        outgoing: dict[int, dict[Face, Value]] = defaultdict(dict)
        rank, sources = self.communicator.rank, set()
        for face in faces:
            sender, receiver = self.owners[[face.lower, face.upper][:: -1 if downward else 1]].tolist()
            if sender == rank:
                outgoing[receiver][face] = make(face)
            elif receiver == rank:
                sources.add(sender)
        found = outgoing.pop(rank, {})
        for part in self.communicator.exchange(outgoing, sources).values():
            found |= part
        return found

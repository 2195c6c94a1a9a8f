"""Which rank eliminates each front, and when.

A rank takes a run of the fronts. Children come just before their parents, so a run is mostly whole subtrees, which need
no other rank. The few fronts above those follow in stages.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from albdft.parallel.communicator import Communicator
from albdft.parallel.ownership import even_runs
from albdft.solvers.dissection import Front


class _Link(NamedTuple):
    """A front whose parent is on another rank."""

    front: int
    owner: int
    parents_owner: int


class Stage(NamedTuple):
    own: list[int]  # this rank's fronts, in their order
    links: list[_Link]  # of all ranks


def _owners(fronts: list[Front], work: np.ndarray, ranks: int) -> np.ndarray:
    """Return the rank of each front. One whose subtree is too much for a rank comes later, and counts for nothing."""
    subtrees = work.copy()
    for number, front in enumerate(fronts):
        subtrees[number] += subtrees[front.children].sum()
    is_later = (subtrees > work.sum() / ranks) & (subtrees > work)
    return even_runs(work * ~is_later, ranks)


def _stage_numbers(fronts: list[Front], owners: np.ndarray) -> np.ndarray:
    """Return the first stage in which each front has the updates of its children."""
    stages = np.zeros(len(fronts), int)
    for number, front in enumerate(fronts):
        ready = (stages[child] + (owners[child] != owners[number]) for child in front.children)
        stages[number] = max(ready, default=0)
    return stages


def elimination_time(fronts: list[Front], work: np.ndarray, ranks: int) -> float:
    """Return the work of the busiest of these ranks in each stage, summed over the stages."""
    owners = _owners(fronts, work, ranks)
    stages = _stage_numbers(fronts, owners)
    loads = np.zeros((stages.max() + 1, ranks))
    np.add.at(loads, (stages, owners), work)
    return float(loads.max(axis=1).sum())


class Elimination:
    """The `fronts` of a pattern, dealt out to some ranks by their `work`."""

    def __init__(self, fronts: list[Front], work: np.ndarray, ranks: Communicator) -> None:
        self.fronts = fronts
        self.ranks = ranks
        self.owners = _owners(fronts, work, ranks.size)
        self.own: list[int] = np.flatnonzero(self.owners == ranks.rank).tolist()
        self._eliminators = {k: number for number, front in enumerate(fronts) for k in front.pivots}
        numbers = _stage_numbers(fronts, self.owners)
        self.stages = [Stage([], []) for _ in range(numbers.max() + 1)]
        for number in self.own:
            self.stages[numbers[number]].own.append(number)
        owners = self.owners.tolist()
        for front, owner in zip(fronts, owners, strict=True):
            for child in front.children:
                if owners[child] != owner:
                    self.stages[numbers[child]].links.append(_Link(child, owners[child], owner))

    def front_of(self, pair: tuple[int, int]) -> int:
        """Return the front that eliminates the block between two elements."""
        return min(self._eliminators[k] for k in pair)

    def hand_over(self, stage: Stage, batch: list[dict[int, np.ndarray]], downward: bool = False) -> None:
        """Move the matrices of a stage's fronts to the ranks of their parents, in each of these dictionaries.

        `downward` reverses that. Every rank must call it.
        """
        outgoing: dict[int, dict[int, list[np.ndarray]]] = defaultdict(dict)
        sources = set()
        for link in stage.links:
            sender, receiver = (link.parents_owner, link.owner) if downward else (link.owner, link.parents_owner)
            if sender == self.ranks.rank:
                outgoing[receiver][link.front] = [passed.pop(link.front) for passed in batch]
            elif receiver == self.ranks.rank:
                sources.add(sender)
        for arrived in self.ranks.exchange(outgoing, sources).values():
            for front, matrices in arrived.items():
                for passed, matrix in zip(batch, matrices, strict=True):
                    passed[front] = matrix

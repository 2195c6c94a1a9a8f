"""The ranks of the pole solver. Groups of them share out the channels and the poles, and a group shares the fronts."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple, TypeVar

import numpy as np

from albdft.dg.matrix import BlockHamiltonian, Blocks
from albdft.parallel.communicator import Communicator
from albdft.solvers.channel_groups import divisors
from albdft.solvers.dissection import Front, dissect, front_work
from albdft.solvers.elimination import Elimination, elimination_time
from albdft.solvers.selected_inversion import SelectedInverse, are_above

Task = TypeVar("Task")

_SLOWER = 1.25  # than the fastest; a larger group is worth this, since its ranks hold less


class Grouping(NamedTuple):
    size: int  # ranks in a group
    share: float  # of the work of a pass, that the busiest of them does or waits for


def grouping(fronts: list[Front], work: np.ndarray, channels: int, poles: int, ranks: Communicator) -> Grouping:
    """Return the largest groups with which a pass over the poles is nearly as fast as it can be."""

    def time(size: int) -> float:
        groups = ranks.size // size
        tasks = ceil(channels / groups) * ceil(poles / max(groups // channels, 1))
        return ceil(tasks / ranks.threads) * elimination_time(fronts, work, size)

    times = {size: time(size) for size in divisors(ranks.size)}
    size = max(size for size in times if times[size] <= _SLOWER * min(times.values()))
    return Grouping(size, times[size] * ranks.threads / (channels * poles * work.sum()))


def _pattern(hamiltonian: BlockHamiltonian) -> list[tuple[int, int]]:
    """Return the pairs of elements that are coupled, on every rank."""
    own = {*hamiltonian.projector_pairs, *((face.lower, face.upper) for face in hamiltonian.couplings)}
    return sorted(set().union(*hamiltonian.ownership.communicator.all_gather(own)))


class PoleGroups:
    """`inverses` holds this rank's part of each channel that its group works on. Every rank must make each call."""

    def __init__(self, hamiltonians: list[BlockHamiltonian], counts: tuple[int, ...], poles: int) -> None:
        self._ownership = hamiltonians[0].ownership
        self._ranks = ranks = self._ownership.communicator
        self._channels = len(hamiltonians)
        fronts = dissect(counts, _pattern(hamiltonians[0]))
        work = front_work(fronts, hamiltonians[0].sizes)
        self._size = ranks.on_first(lambda: grouping(fronts, work, self._channels, poles, ranks).size)
        self._own = ranks.rank // self._size
        self._elimination = Elimination(fronts, work, ranks.group(self._size))
        self._threads = min(ranks.all_gather(ranks.threads))
        self.inverses: dict[int, SelectedInverse] = {}
        for channel, hamiltonian in enumerate(hamiltonians):
            blocks = self._at_fronts(hamiltonian, self._groups_of(channel))
            if self._own in self._groups_of(channel):
                self.inverses[channel] = SelectedInverse(blocks, hamiltonian.sizes, self._elimination)

    def _groups_of(self, channel: int) -> range:
        """Return the groups that share the poles of a channel."""
        groups = self._ranks.size // self._size
        return range(channel % groups, groups, self._channels)

    def _at_fronts(self, hamiltonian: BlockHamiltonian, groups: range) -> Blocks:
        """Send each block to the rank that eliminates it in each of these groups, and return those that came here."""
        elimination = self._elimination

        def eliminators(pair: tuple[int, int]) -> list[int]:
            return [group * self._size + elimination.owners[elimination.front_of(pair)] for group in groups]

        in_own_rows = {pair: block for pair, block in hamiltonian.blocks().items() if self._ownership.holds(pair[0])}
        return self._ranks.route(in_own_rows, eliminators)

    def _batched(self, tasks: Sequence[Task]) -> list[list[Task]]:
        return [list(tasks[first : first + self._threads]) for first in range(0, len(tasks), self._threads)]

    def batches(self, poles: int) -> list[list[tuple[int, int]]]:
        """Return the channels and poles of this rank's group, with one for each thread in a batch."""
        tasks = []
        for channel in self.inverses:
            groups = self._groups_of(channel)
            tasks += [(channel, pole) for pole in range(groups.index(self._own), poles, len(groups))]
        return self._batched(tasks)

    def are_above(self, energy: float) -> bool:
        """Return whether the spectra of all channels are above the energy."""
        own = [inverse for channel, inverse in self.inverses.items() if self._groups_of(channel)[0] == self._own]
        return all(self._ranks.all_gather(all(are_above(batch, energy) for batch in self._batched(own))))

    def summed(self, parts: dict[int, Blocks]) -> list[Blocks]:
        """Return the sum over the groups for each channel, in the rows or columns of this rank's elements."""
        items = {
            (channel, pair, self._own): block for channel, blocks in parts.items() for pair, block in blocks.items()
        }
        arrived = self._ranks.route(items, lambda key: self._ownership.owners[list(key[1])])
        sums: list[Blocks] = [{} for _ in range(self._channels)]
        for (channel, pair, _), block in arrived.items():
            sums[channel][pair] = sums[channel][pair] + block if pair in sums[channel] else block
        return sums

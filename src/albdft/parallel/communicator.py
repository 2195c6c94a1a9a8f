"""The processes of a job. One that runs alone has the same interface, so no physics asks whether it is parallel.

Unless it says otherwise, every rank must call a method, in the same order.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

Key = TypeVar("Key")
Value = TypeVar("Value")
Panels = dict[int, np.ndarray]  # this rank's panels of a matrix, by their numbers; see `state_matrices`


class Communicator:
    """The ranks that work together. This class is the case of a single process."""

    rank = 0
    size = 1
    ranks_on_node = 1  # those that share this rank's memory
    ranks_on_cores = 1  # those that share its cores
    has_shared_eigensolver = False

    @property
    def threads(self) -> int:
        """The threads of each rank."""
        from albdft.parallel.threads import thread_count  # Here, because its limits are told a communicator.

        return thread_count()

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks. The argument may be overwritten."""
        return array

    def sum_on(self, root: int, array: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks on one of them. The others get nothing of use."""
        return array

    def all_gather(self, value: Value) -> list[Value]:
        """Return the values of all ranks, in their order."""
        return [value]

    def gather(self, value: Value) -> list[Value]:
        """Return the values of all ranks on rank 0, and an empty list on the others."""
        return [value]

    def one_by_one(self, value: Value) -> Iterator[Value]:
        """Return the same as `gather`, but receive each value only when it is asked for. Rank 0 must ask for all."""
        return iter([value])

    def scatter(self, values: list[Value]) -> Value:
        """Return this rank's item of the list of rank 0."""
        return values[0]

    def all_to_all(self, values: list[Value]) -> list[Value]:
        """Send each rank its item, and return what each of them sent here."""
        return values

    def broadcast(self, value: Value, root: int = 0) -> Value:
        """Return the value of the root."""
        return value

    def on_first(self, work: Callable[[], Value]) -> Value:
        """Return on all ranks what only rank 0 works out, so that they agree to the last bit."""
        return cast(Value, self.broadcast(work() if self.rank == 0 else None))

    def exchange(self, outgoing: dict[int, Value], sources: Iterable[int]) -> dict[int, Value]:
        """Send to the ranks in `outgoing`, and return what the `sources` sent. Only those ranks take part."""
        return {}

    def deliver(self, outgoing: dict[int, Value]) -> list[Value]:
        """Send to the ranks in `outgoing`, which need not expect it. Return what came here, in the senders' order."""
        return list(outgoing.values())

    def route(self, items: dict[Key, Value], destinations: Callable[[Key], Iterable[int]]) -> dict[Key, Value]:
        """Send each item to some ranks, and return those that came here, in the order of their keys."""
        outgoing: dict[int, dict[Key, Value]] = defaultdict(dict)
        for key, value in items.items():
            for rank in destinations(key):
                outgoing[int(rank)][key] = value
        arrived: dict[Any, Value] = {key: value for part in self.deliver(outgoing) for key, value in part.items()}
        return {key: arrived[key] for key in sorted(arrived)}

    def group(self, size: int) -> "Communicator":
        """Return this rank's group, if the ranks are cut into runs of this size. It must divide their number."""
        return self

    def eigh(self, matrix: np.ndarray, solve: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenpairs of a matrix that all ranks hold, with the same signs on all.

        `solve` is the serial routine.
        """
        return solve(matrix)

    def shared_eigenvectors(self, hermitian: Panels, count: int, width: int, dtype: np.dtype) -> Panels | None:
        """Return the eigenvectors of a matrix in panels of this width, or None if the ranks cannot share the work."""
        return None

    @contextmanager
    def failing_together(self, status: Callable[[BaseException], int] = lambda error: 1) -> Iterator[None]:
        """End the job if only some ranks raise inside the block, because it would otherwise hang.

        An exception that all ranks raise passes. `status` gives the exit status for an exception.
        """
        yield


class PlannedRanks(Communicator):
    """Ranks of one core each that exist only in a forecast. This process answers for all of them."""

    has_shared_eigensolver = True

    def __init__(self, size: int) -> None:
        self.size = size

    @property
    def threads(self) -> int:
        return 1

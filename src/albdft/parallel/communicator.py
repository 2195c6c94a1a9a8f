"""The processes of a job. One that runs alone has the same interface, so no physics asks whether it is parallel.

Unless it says otherwise, every rank must call a method, in the same order.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from albdft.errors import InputError

Value = TypeVar("Value")
Arguments = ParamSpec("Arguments")

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_working_alone = ContextVar("working_alone", default=False)  # inside `on_first_rank`


class Communicator:
    rank, size = 0, 1
    ranks_on_node = ranks_on_cores = 1  # those that share this rank's memory, and its cores

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Over the ranks. The argument may be overwritten."""
        return array

    def all_gather(self, value: Value) -> list[Value]:
        return [value]

    def gather(self, value: Value) -> list[Value]:
        """On rank 0. The others get an empty list."""
        return [value]

    def broadcast(self, value: Value) -> Value:
        """Rank 0's."""
        return value

    def exchange(self, outgoing: dict[int, Value], sources: Iterable[int]) -> dict[int, Value]:
        """Send to some other ranks and receive from some. Only those take part."""
        return {}

    def eigh(self, matrix: np.ndarray, solve: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, np.ndarray]:
        """Of a matrix that all ranks hold, with the same signs on all. `solve` is the serial routine."""
        return solve(matrix)

    @contextmanager
    def failing_together(self, status: Callable[[BaseException], int] = lambda error: 1) -> Iterator[None]:
        """An exception that all ranks raise passes. One that only some do ends the job, which would otherwise hang."""
        yield


def _launched_size() -> int:
    sizes = [os.environ.get(name, "") for name in _LAUNCHER_SIZES]
    return 1 if os.environ.get("ALBDFT_MPI") == "0" else next((int(size) for size in sizes if size.isdigit()), 1)


@cache
def world() -> Communicator:
    """MPI is loaded only under a launcher."""
    size = _launched_size()
    if size == 1:
        return Communicator()
    try:
        from albdft.parallel.mpi import MpiCommunicator
    except (ImportError, RuntimeError) as error:
        raise InputError(f"{size} ranks were launched, and MPI does not load ({error}): install albdft[mpi]") from error
    communicator = MpiCommunicator()
    if communicator.size != size:
        raise InputError(
            f"{size} ranks were launched, and MPI sees {communicator.size}: use the mpiexec of mpi4py's MPI"
        )
    return communicator


def is_later_rank() -> bool:
    """For keeping quiet. It never raises: if MPI did not start, every process speaks."""
    return world.cache_info().currsize > 0 and world().rank > 0


def on_first_rank(work: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """For work on files: rank 0 does it, and every rank gets its result or its exception."""

    @wraps(work)
    def shared(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        if _working_alone.get():
            return work(*arguments, **keywords)
        result: Any = None
        failure = None
        if world().rank == 0:
            token = _working_alone.set(True)
            try:
                result = work(*arguments, **keywords)
            except Exception as error:
                failure = error
            finally:
                _working_alone.reset(token)
        result, failure = world().broadcast((result, failure))
        if failure is not None:
            raise failure
        return result

    return shared

"""The communicator on mpi4py. Importing this module starts MPI."""

import pickle
import socket
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from itertools import chain
from typing import Any

import ase.parallel
import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from albdft.errors import InputError, SCFError
from albdft.parallel import scalapack
from albdft.parallel.communicator import Communicator, Panels, Value
from albdft.parallel.threads import usable_cores

_PATIENCE = 5.0  # seconds that a failed rank waits for the others to fail too
_MOST_SUMMED = 2**27  # numbers in one call, since MPI counts them in 32 bits


def _size(value: object) -> int:
    """Return the bytes that sending a value takes, without copying its arrays."""
    buffers: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return len(pickled) + sum(buffer.raw().nbytes for buffer in buffers)


class MpiCommunicator(Communicator):
    """All the ranks of MPI's world, or a `group` of them. `Communicator` says what each method gives."""

    def __init__(self) -> None:
        self._ranks = pkl5.Intracomm(MPI.COMM_WORLD.Dup())
        self._failures = MPI.COMM_WORLD.Dup()
        self.rank = self._ranks.rank
        self.size = self._ranks.size
        self._groups: dict[int, Communicator] = {1: Communicator(), self.size: self}
        self.traffic: dict[str, list[int]] = defaultdict(lambda: [0, 0])  # messages and bytes from this rank, by kind
        cores = usable_cores()
        places = self._ranks.allgather((socket.gethostname(), cores))
        on_node = [theirs for host, theirs in places if host == socket.gethostname()]
        self.ranks_on_node = len(on_node)
        self.ranks_on_cores = sum(bool(theirs & cores) for theirs in on_node)
        self._crowded = any(self._ranks.allgather(self.ranks_on_cores > len(cores)))
        self._scalapack = scalapack.load(self._ranks.allgather, MPI.get_vendor()[0])
        self.has_shared_eigensolver = self._scalapack is not None
        if isinstance(ase.parallel.world, ase.parallel.MPI):  # so that ASE writes its logs and files from one rank
            ase.parallel.world.comm = ase.parallel.MPI4PY(MPI.COMM_WORLD)  # type: ignore[abstract]
        self._end_job_on_uncaught_exception()

    def _count(self, kind: str, size: int) -> None:
        self.traffic[kind][0] += 1
        self.traffic[kind][1] += size

    def _give_way_until(self, done: Callable[[], object]) -> None:
        """Sleep until `done` says so, if there are more ranks than cores.

        MPI waits by spinning, which would then starve the very rank that it waits for.
        """
        while self._crowded and not done():
            time.sleep(5e-5)

    def _meet(self) -> None:
        """Wait for all ranks without spinning, if there are more ranks than cores."""
        if self._crowded:
            self._give_way_until(self._ranks.Ibarrier().Test)

    def _summed(self, array: np.ndarray, start: Callable[[np.ndarray], MPI.Request]) -> np.ndarray:
        """Return the array after a reduction in place, which `start` begins for one part of it."""
        array = np.require(array, requirements=["C", "W"])
        self._count("sum", array.nbytes)
        flat = array.reshape(-1)
        for first in range(0, len(flat), _MOST_SUMMED):
            request = start(flat[first : first + _MOST_SUMMED])
            self._give_way_until(request.Test)
            request.Wait()
        return array

    def sum(self, array: np.ndarray) -> np.ndarray:
        return self._summed(array, lambda part: self._ranks.Iallreduce(MPI.IN_PLACE, part))

    def sum_on(self, root: int, array: np.ndarray) -> np.ndarray:
        if root == self.rank:
            return self._summed(array, lambda part: self._ranks.Ireduce(MPI.IN_PLACE, part, root=root))
        return self._summed(array, lambda part: self._ranks.Ireduce(part, None, root=root))

    def all_gather(self, value: Value) -> list[Value]:
        self._count("gather", _size(value))
        self._meet()
        return self._ranks.allgather(value)

    def gather(self, value: Value) -> list[Value]:
        self._count("gather", _size(value))
        self._meet()
        return self._ranks.gather(value) or []

    def one_by_one(self, value: Value) -> Iterator[Value]:
        if self.rank > 0:
            self._pass({0: value}, [], "gather")
            return iter([])
        return chain([value], (self._pass({}, [rank], "gather")[rank] for rank in range(1, self.size)))

    def scatter(self, values: list[Value]) -> Value:
        if self.rank > 0:
            return self._pass({}, [0], "scatter")[0]
        self._pass(dict(enumerate(values[1:], 1)), [], "scatter")
        return values[0]

    def all_to_all(self, values: list[Value]) -> list[Value]:
        others = [rank for rank in range(self.size) if rank != self.rank]
        received = self._pass({rank: values[rank] for rank in others}, others, "all to all")
        return [received.get(rank, values[rank]) for rank in range(self.size)]

    def broadcast(self, value: Value, root: int = 0) -> Value:
        self._meet()
        value = self._ranks.bcast(value, root)
        self._count("broadcast", _size(value))
        return value

    def exchange(self, outgoing: dict[int, Value], sources: Iterable[int]) -> dict[int, Value]:
        return self._pass(outgoing, sources, "neighbour")

    def deliver(self, outgoing: dict[int, Value]) -> list[Value]:
        others = {rank: value for rank, value in outgoing.items() if rank != self.rank}
        is_target, is_source = np.zeros((2, self.size), np.uint8)
        is_target[list(others)] = 1
        self._meet()
        self._ranks.Alltoall(is_target, is_source)
        received = self._pass(others, np.flatnonzero(is_source).tolist(), "all to all")
        if self.rank in outgoing:
            received[self.rank] = outgoing[self.rank]
        return [received[rank] for rank in sorted(received)]

    def group(self, size: int) -> Communicator:
        if size not in self._groups:
            self._meet()
            group = copy(self)
            group._ranks = pkl5.Intracomm(self._ranks.Split(self.rank // size, self.rank))
            group.rank = group._ranks.rank
            group.size = size
            group._groups = {1: Communicator(), size: group}
            group._scalapack = self._scalapack and self._scalapack.within(group._ranks.py2f(), size)
            self._groups[size] = group
        return self._groups[size]

    def _pass(self, outgoing: dict[int, Value], sources: Iterable[int], kind: str) -> dict[int, Value]:
        requests = []
        received = {}
        for rank, value in outgoing.items():
            self._count(kind, _size(value))
            requests.append(self._ranks.isend(value, rank))
        for rank in sorted(sources):
            self._give_way_until(lambda rank=rank: self._ranks.Iprobe(rank))  # type: ignore[misc]
            received[rank] = self._ranks.recv(source=rank)
        for request in requests:
            self._give_way_until(request.get_status)
        pkl5.Request.waitall(requests)
        return received

    def eigh(self, matrix: np.ndarray, solve: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, np.ndarray]:
        if self._scalapack is not None and len(matrix) >= scalapack.SMALLEST_MATRIX and np.isrealobj(matrix):
            values, part = self._scalapack.eigh(matrix)
            return values, self.sum(part)
        eigenpairs = solve(matrix) if self.rank == 0 else (matrix, matrix)  # only those of rank 0 are read
        return self.broadcast(eigenpairs)

    def shared_eigenvectors(self, hermitian: Panels, count: int, width: int, dtype: np.dtype) -> Panels | None:
        if self._scalapack is None or count < scalapack.SMALLEST_MATRIX or dtype.kind == "c":
            return None
        return self._scalapack.eigenvectors_of_panels(hermitian, count, width, dtype)

    def _abort_unless_all_fail(self, error: BaseException, status: int) -> None:
        """Return once every rank has failed too, or else report the error and end the job."""
        deadline = time.monotonic() + _PATIENCE
        everyone = self._failures.Ibarrier()
        while not everyone.Test():
            if time.monotonic() > deadline:
                if not isinstance(error, InputError | SCFError | OSError | MemoryError):
                    traceback.print_exception(error)
                print(f"albdft: rank {self.rank} failed: {type(error).__name__}: {error}", file=sys.stderr, flush=True)
                time.sleep(0.2)  # for the launcher to pass the message on
                MPI.COMM_WORLD.Abort(status)
            time.sleep(0.002)

    @contextmanager
    def failing_together(self, status: Callable[[BaseException], int] = lambda error: 1) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._abort_unless_all_fail(error, status(error))
            raise

    def _end_job_on_uncaught_exception(self) -> None:
        report = sys.excepthook

        def hook(kind: type[BaseException], error: BaseException, trace: Any) -> None:
            self._abort_unless_all_fail(error, 1)
            if self.rank == 0:
                report(kind, error, trace)

        sys.excepthook = hook

"""One pool of threads for all work, with BLAS kept to one thread inside it so that cores are never oversubscribed.

Work is spread at the outermost level that has enough of it: over elements if there are many, otherwise over the rows of
one element's arrays. A `parallel_map` inside another runs in the calling thread.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

from albdft.parallel.limits import allowed_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_local = threading.local()
_ranks_on_cores = 1
_ranks_on_node = 1
_SMALLEST_SHARED_PRODUCT = 2e7  # multiplications; below this, waking a thread costs more than it saves


def share_cores(ranks: int) -> None:
    """Leave room for this many processes on the cores that this one may use."""
    global _ranks_on_cores
    _ranks_on_cores = ranks


def share_quota(ranks: int) -> None:
    """Leave room for this many processes in the processor time that a container or Slurm allows on this node."""
    global _ranks_on_node
    _ranks_on_node = ranks


def usable_cores() -> set[int]:
    """Return the cores that this process may run on. Where the system cannot tell, that is all of them."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def thread_count() -> int:
    """Return the number of threads that the caller may use.

    That is one inside the pool, else OMP_NUM_THREADS if it is set, else this rank's share of the cores that the
    machine, the control group and Slurm allow.
    """
    if getattr(_local, "in_pool", False):
        return 1
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit() and int(requested) > 0:
        return int(requested)
    share = min(len(usable_cores()) / _ranks_on_cores, allowed_cores(_ranks_on_node))
    return max(1, int(share))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses this many threads."""
    return _controller().limit(limits=count, user_api="blas")


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Return the pool of this size. Each process has its own, because threads do not survive a fork."""
    return ThreadPoolExecutor(size, initializer=setattr, initargs=(_local, "in_pool", True))


def parallel_results(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the result of `work` for each item in their order, each as soon as it is ready."""
    items = list(items)
    threads = thread_count()
    if threads == 1 or len(items) == 1:
        yield from map(work, items)
        return
    futures = [_pool(threads, os.getpid()).submit(work, item) for item in items]
    try:
        for future in futures:
            yield future.result()
    finally:
        already_started = [future for future in futures if not future.cancel()]
        wait(already_started)


def _next_of(waiting: deque[tuple[int, Item]]) -> tuple[int, Item] | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the result of `work` for each item, found on all threads.

    The caller is one of them, and each takes the next item when it is free. A future for each would wake the caller
    every time, and every wake takes the GIL from a worker.
    """
    waiting = deque(enumerate(items))
    threads = min(thread_count(), len(waiting))
    if threads <= 1:
        return [work(item) for _, item in waiting]
    results: list[Any] = [None] * len(waiting)

    def drain() -> None:
        try:
            while taken := _next_of(waiting):
                results[taken[0]] = work(taken[1])
        finally:
            waiting.clear()  # After an exception the others stop too.

    helpers = [_pool(thread_count(), os.getpid()).submit(drain) for _ in range(threads - 1)]
    _local.in_pool = True
    try:
        drain()
    finally:
        _local.in_pool = False
        wait(started := [helper for helper in helpers if not helper.cancel()])
    for helper in started:
        helper.result()
    return results


def parallel_dict(work: Callable[[Item], Result], keys: Iterable[Item]) -> dict[Item, Result]:
    """Return the result of `work` under each key, found on all threads."""
    keys = list(keys)
    return dict(zip(keys, parallel_map(work, keys), strict=True))


def shares(count: int, largest: int | None = None, multiple: int = 1) -> list[slice]:
    """Return near-equal slices of range(count), as many for each thread.

    Each starts at a `multiple`, and is up to `largest` long.
    """
    threads = thread_count()
    units = -(-count // multiple)
    rounds = 1 if largest is None else -(-count // (largest * threads))
    pieces = max(1, min(units, threads * rounds))
    edges = multiple * np.linspace(0, units, pieces + 1).astype(int)
    edges = np.minimum(edges, count)
    return [slice(int(start), int(stop)) for start, stop in zip(edges[:-1], edges[1:], strict=True)]


def product(a: np.ndarray, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return a @ b, with the longest of its three dimensions shared among the threads."""
    if thread_count() == 1 or a.size * b.shape[1] < _SMALLEST_SHARED_PRODUCT:
        return np.matmul(a, b, out=out)
    if out is None:
        out = np.empty((a.shape[0], b.shape[1]), np.result_type(a, b))
    if a.shape[1] > max(out.shape):
        partial_sums = parallel_map(lambda part: a[:, part] @ b[part], shares(a.shape[1]))
        return np.sum(partial_sums, axis=0, out=out)
    if a.shape[0] >= b.shape[1]:
        parallel_map(lambda part: np.matmul(a[part], b, out=out[part]), shares(a.shape[0]))
    else:
        parallel_map(lambda part: np.matmul(a, b[:, part], out=out[:, part]), shares(b.shape[1]))
    return out

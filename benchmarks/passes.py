"""The process that `benchmarks.threads` watches. It does the tasks of the pool one by one, and times each."""

import json
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
import scipy.fft
from ase import units
from ase.md.velocitydistribution import MaxwellBoltzmannDistribution
from ase.md.verlet import VelocityVerlet

from albdft.parallel import threads

_SETTLING, _WARM = 5, 3  # steps


class Passes:
    """The seconds of the tasks in each pass over the pool."""

    def __init__(self) -> None:
        self.tasks: list[list[float]] = []
        self.transforms = 0.0

    def watch(self) -> None:
        """Put a pool of one thread in place of albdft's, before its other modules import that."""

        def in_pool(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
            items = list(items)
            if threads.thread_count() == 1 or len(items) <= 1:
                return list(map(work, items))
            threads._local.in_pool = True
            clock, results = [time.perf_counter()], []
            for item in items:
                results.append(work(item))
                clock.append(time.perf_counter())
            threads._local.in_pool = False
            self.tasks.append([end - start for start, end in zip(clock, clock[1:], strict=False)])
            return results

        def transformed(transform: Callable[..., Any], *arguments: Any, workers: int = 1, **options: Any) -> Any:
            start = time.perf_counter()
            result = transform(*arguments, **options)
            self.transforms += (workers > 1) * (time.perf_counter() - start)
            return result

        limit = threads.blas_threads
        threads.parallel_map, threads.blas_threads = in_pool, lambda _: limit(1)
        for name in "rfftn", "ifft", "irfft":
            setattr(scipy.fft, name, partial(transformed, getattr(scipy.fft, name)))


def cut_up(name: str, structure: str) -> None:
    """Write the passes of a cold start or of warm steps to passes.json."""
    passes = Passes()
    passes.watch()
    from validation.references import pinned

    atoms = ase.io.read(structure)
    atoms.calc = pinned(xc="pbe", pseudopotentials="spms", accuracy="md")
    work = atoms.get_forces
    if name.endswith("dynamics"):
        MaxwellBoltzmannDistribution(atoms, temperature_K=330, rng=np.random.default_rng(1))
        dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
        dynamics.run(_SETTLING)
        work = partial(dynamics.run, _WARM)

    def measured() -> float:
        passes.tasks, passes.transforms, start = [], 0.0, time.perf_counter()
        work()
        return time.perf_counter() - start

    seconds = measured()
    tasks = [[sum(tasks), max(tasks)] for tasks in passes.tasks]
    Path("passes.json").write_text(json.dumps({"seconds": seconds, "transforms": passes.transforms, "tasks": tasks}))

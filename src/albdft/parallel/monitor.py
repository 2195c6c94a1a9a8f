"""Wall time by stage, and progress of the stages that take long."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

from albdft.parallel.threads import Result, parallel_dict

_QUIET_SECONDS = 15.0


class Monitor:
    """Adds up the `seconds` of each stage, and reports through `say` when one takes long.

    `note` takes the lines that must reach the log in any case.
    """

    def __init__(
        self, say: Callable[[str], None] = lambda text: None, note: Callable[[str], None] = lambda text: None
    ) -> None:
        self.say = say
        self.note = note
        self.seconds: dict[str, float] = defaultdict(float)
        self._stage = ""
        self._last_heard = time.perf_counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of the block to the stage with this name, unless it is part of another stage."""
        if self._stage:
            yield
            return
        self._stage = name
        start = self._last_heard = time.perf_counter()
        try:
            yield
        finally:
            self._stage = ""
        self.seconds[name] += time.perf_counter() - start

    def progress(self, text: str) -> None:
        """Say how far the present stage is, if nothing has been heard of it for a while."""
        if time.perf_counter() - self._last_heard > _QUIET_SECONDS:
            self.say(f"      {self._stage}: {text}")
            self._last_heard = time.perf_counter()

    def over_elements(self, name: str, work: Callable[[int], Result], elements: Sequence[int]) -> dict[int, Result]:
        """Return the result of `work` for each element, and time it as the stage `name`."""
        caller = threading.current_thread()
        numbers = count(1)

        def reported(element: int) -> Result:
            result = work(element)
            done = next(numbers)
            if threading.current_thread() is caller:
                self.progress(f"{done} of {len(elements)} elements")
            return result

        with self.stage(name):
            return parallel_dict(reported, elements)

"""Where a calculator's lines and warnings go. Only rank 0 speaks."""

import time
import warnings
from pathlib import Path
from typing import TextIO

from albdft.parallel.communicator import Communicator
from albdft.parallel.monitor import Monitor

_FIRST_SIGN_OF_LIFE = 60.0  # seconds

Log = str | Path | TextIO | None


class Report:
    def __init__(self, log: Log, verbose: bool, ranks: Communicator) -> None:
        self.log = log
        self.verbose = verbose
        self.monitor = Monitor(self._write_progress, self.write)
        self._is_silent = ranks.rank > 0
        self._last_line_at = time.perf_counter()
        self._patience = _FIRST_SIGN_OF_LIFE
        self._warned: set[str] = set()

    def write(self, text: str) -> None:
        self._last_line_at = time.perf_counter()
        self._patience = _FIRST_SIGN_OF_LIFE
        self._print(text)

    def warn(self, message: str, category: type[Warning] = UserWarning, topic: str = "") -> None:
        """Warn if there is a message, but of each topic only once, and not at every step of a run."""
        if message and (topic or message) not in self._warned and not self._is_silent:
            self._warned.add(topic or message)
            warnings.warn(message, category, stacklevel=1)

    def forget_warnings(self) -> None:
        self._warned.clear()

    def _write_progress(self, text: str) -> None:
        """Log the progress of a long stage: all of it if verbose, else 1, 2, 4, ... minutes after the last line."""
        waited = time.perf_counter() - self._last_line_at
        if self.verbose or waited >= self._patience:
            self._patience = 2 * waited
            self._print(text)

    def _print(self, text: str) -> None:
        if self.log is None or self._is_silent:
            return
        if self.log == "-":
            print(text, flush=True)
        elif isinstance(self.log, str | Path):
            with open(self.log, "a", encoding="utf-8") as stream:
                print(text, file=stream)
        else:
            print(text, file=self.log, flush=True)

"""Freed memory stays in the C library's heap, where large arrays cannot use it."""

import ctypes
import resource

from albdft.parallel.limits import installed_bytes

_SCARCE = 0.4  # of the memory that this rank may use


def scarce_bytes(ranks_on_node: int) -> float:
    """Return the size of a process from which it hands back what it has freed. Touching that again is slow."""
    return _SCARCE * installed_bytes(ranks_on_node)


def release_if_scarce(ranks_on_node: int) -> None:
    """Hand the heap's free pages back to the system, if this process has been large."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # Only glibc has it.
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if trim and peak > scarce_bytes(ranks_on_node):
        trim(0)

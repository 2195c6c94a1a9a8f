"""Freed memory stays in the C library's heap, where large arrays cannot use it."""

import ctypes
import resource

from albdft.parallel.limits import installed_bytes

_SCARCE = 0.4  # of the memory that this rank may use


def scarce_bytes(ranks_on_node: int) -> float:
    """Return the size of a process from which it hands back what it has freed. Touching that again is slow."""
    return _SCARCE * installed_bytes(ranks_on_node)


def release() -> None:
    """Hand the heap's free pages back to the system."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):  # Only glibc has it.
        trim(0)


def release_if_scarce(ranks_on_node: int) -> None:
    """Do that if this process has been large."""
    if 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss > scarce_bytes(ranks_on_node):
        release()

"""The states of a large insulator at Γ: the occupied ones as localised orbitals, and a few extended ones above them.

The empty states show the gap. The optimised basis also needs them, to leave room for them.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple

import numpy as np

from albdft.parallel.monitor import Monitor
from albdft.solvers.atomic import AtomicOrbitals
from albdft.solvers.chebyshev import FilteredSubspace
from albdft.solvers.localised import Gauge, LocalisedOrbitals, atomic_gauge
from albdft.solvers.packed import PackedHamiltonian
from albdft.solvers.strips import Strips

_EMPTY = 0.02, 12  # states: this share of the occupied ones, and this many more
_TRUNCATION = 0.03  # the weight that an orbital may lose, over the electrons that the highest state may hold
_PER_TOLERANCE = 0.2  # the same; the error does not fall below two or three times that weight
_FIRST_SHARE = 0.125  # of that weight where orbitals are first cut off, since that leaves a jump
_MOST_FILLS = 0.4, 0.6  # the share of the elements around an atomic orbital, and under a localised one
_MOST_CYCLES = 10
_STALLED = 0.5  # the ratio of successive errors from which the supports are too small
_DIVERGED = 3.0
_GAIN_OF_EMPTY = 4.5


class States(NamedTuple):
    vectors: np.ndarray
    levels: np.ndarray
    errors: np.ndarray  # squared residuals


class Insulator:
    """It takes the lowest `occupied` states as full, and finds `count` in all. The caller must watch the gap."""

    def __init__(self, occupied: int, emptiness: float, monitor: Monitor) -> None:
        self.occupied = occupied
        self.count = occupied + ceil(_EMPTY[0] * occupied) + _EMPTY[1]
        self._negligible = _TRUNCATION * emptiness
        self._monitor = monitor
        self._gauge: Gauge | None = None

    @property
    def fill(self) -> float:
        """The share of the elements in which an orbital is kept."""
        return float(self._gauge.support.mean()) if self._gauge else 1.0

    def forget_gauge(self) -> None:
        """Localise the next states anew, because the atoms have moved or the states were found otherwise."""
        self._gauge = None

    def has_room(self, atomic: Strips) -> bool:
        """Return whether the cell is large beside the atomic orbitals."""
        return bool(atomic.surroundings().mean() < _MOST_FILLS[0])

    def localise(
        self, hamiltonian: PackedHamiltonian, vectors: np.ndarray, atomic: Callable[[], AtomicOrbitals]
    ) -> bool:
        """Find a gauge for these states unless one is known, and return whether it will save time."""
        if self._gauge is None:
            centres, orbitals = atomic().in_strips(hamiltonian.blocks)
            if self.has_room(orbitals):
                self._gauge = atomic_gauge(
                    vectors[:, : self.occupied], orbitals, centres, _FIRST_SHARE * self._negligible
                )
        return self._gauge is not None and self.fill < _MOST_FILLS[1]

    def _converged_orbitals(
        self, hamiltonian: PackedHamiltonian, occupied: np.ndarray, tolerance: float
    ) -> LocalisedOrbitals:
        assert self._gauge is not None
        orbitals = LocalisedOrbitals(hamiltonian, occupied, self._gauge)
        negligible = min(self._negligible, _PER_TOLERANCE * tolerance)
        for cycle in range(_MOST_CYCLES):
            before = orbitals.error
            orbitals.improve(negligible)
            self._monitor.progress(f"cycle {cycle + 1}, residual {orbitals.error:.1e}")
            if orbitals.error < tolerance:
                break
            if orbitals.error > _DIVERGED * before:  # The filter has amplified a state above the bound.
                hamiltonian.top *= 1.2
            elif orbitals.error > _STALLED * before:
                negligible /= 4
        return orbitals

    def solve(self, hamiltonian: PackedHamiltonian, vectors: np.ndarray, tolerance: float) -> States:
        """Return better states, after `localise`. It may overwrite the vectors, and may fall short of the tolerance."""
        occupied = self.occupied
        orbitals = self._converged_orbitals(hamiltonian, vectors[:, :occupied], tolerance)
        above = vectors[:, occupied : self.count].copy()
        if vectors.shape[1] != self.count:
            vectors = np.empty((len(vectors), self.count), vectors.dtype)
        levels, self._gauge = orbitals.states(out=vectors[:, :occupied])
        empty = FilteredSubspace(hamiltonian, above, confine=orbitals.remove_from)
        if occupied + above.shape[1] < self.count:
            empty.start(self.count - occupied)
        for _ in range(_MOST_CYCLES):
            empty.improve(_GAIN_OF_EMPTY)
            # A level errs by the square of its residual.
            if hamiltonian.ranks.broadcast(bool(empty.errors[0] < tolerance)):
                break
        vectors[:, occupied:] = empty.vectors
        errors = np.append(np.full(occupied, orbitals.error**2), empty.errors)
        return States(vectors, np.append(levels, empty.values), errors)

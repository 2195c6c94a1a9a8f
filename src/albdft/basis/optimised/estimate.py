"""The error of the force on each atom. docs/method.md derives its five parts, and `finer` calculates two of them.

That of the size follows from the energy that the dropped natural orbitals would gain. Those of the iteration are
measured norms times a factor. validation/estimate_fit.py fits the margins.
"""

import numpy as np

from albdft.basis.settings import Settings
from albdft.grids.partition import Partition
from albdft.model.atom import pseudo_atom
from albdft.model.sensitivity import force_per_occupation, force_per_residual
from albdft.model.system import System

_SLOWEST_DRIFT = 0.7  # beyond this ratio the forces oscillate rather than drift
_STALE_PER_DENSITY = 0.5  # a basis's residual is measured before its last improvement
_PER_DROPPED_ENERGY = 0.55  # from converged cells of Si, Al-Si and water
MARGINS = {"jumps": 1.0, "stale": 3.3, "density": 1.75, "cutoff": 1.4, "quadrature": 1.0}  # over the likely error
ALLOWED_SHARE = 0.9  # of the promise, from which an estimate asks for a better basis
_RATE_STEPS = 4
_USUAL_RATE = 0.5  # the ratio of successive residuals
_SLOWEST_RATE = 0.85


class ForceDrift:
    """How far the forces have to go, from their changes. In a slow iteration a small residual does not tell."""

    def __init__(self) -> None:
        self._forces: list[np.ndarray] = []  # of the last two steps

    @property
    def is_watched(self) -> bool:
        return bool(self._forces)

    @property
    def is_known(self) -> bool:
        return len(self._forces) == 2

    def record(self, forces: np.ndarray | None) -> None:
        """Take the forces of an SCF step, or None if they were not calculated."""
        self._forces = [] if forces is None else [*self._forces[-1:], forces]

    def still_to_come(self, rate: float) -> np.ndarray:
        """Return the distance for each atom, if the changes go on falling at this rate, or zero if it is unknown."""
        if not self.is_known:
            return np.zeros(1)
        rate = min(max(rate, _USUAL_RATE), _SLOWEST_DRIFT)
        return np.linalg.norm(self._forces[1] - self._forces[0], axis=1) * rate / (1 - rate)


def next_rate(earlier: float, last: float) -> float:
    """Return the next ratio of successive residuals. It goes on rising while the fast modes die out."""
    return last + max(last - earlier, 0.0) if earlier else last


def distance_left(residuals: list[float]) -> float:
    """Return the density's last residual, or more if they fall so slowly that many like it are still to come."""
    if len(residuals) <= _RATE_STEPS:
        return residuals[-1]
    rate = min((residuals[-1] / max(residuals[-1 - _RATE_STEPS], 1e-300)) ** (1 / _RATE_STEPS), _SLOWEST_RATE)
    trend = max(residuals[-1], rate * residuals[-2])  # one residual may be small by chance
    return trend * (1 - _USUAL_RATE) / (1 - rate) if rate > _USUAL_RATE else residuals[-1]


def _neighbourhood_sums(partition: Partition, values: np.ndarray) -> np.ndarray:
    """Return the sum over each element and all that touch it."""
    sums = values.reshape(partition.counts)
    for axis in range(3):
        sums = np.roll(sums, -1, axis) + sums + np.roll(sums, 1, axis)
    return sums.ravel()


def size_errors(system: System, partition: Partition, dropped: np.ndarray, electrons: np.ndarray) -> np.ndarray:
    """Return the part that more functions remove, from the energy that each element's `dropped` orbitals would gain.

    An atom's share of that energy comes and goes as it moves by the length over which its states vary.
    """
    per_electron = _neighbourhood_sums(partition, dropped) / _neighbourhood_sums(partition, electrons + 1e-12)
    shares = per_electron[partition.elements_of(system.structure.fractional)] * system.valences
    kinetic = np.array([pseudo_atom(system.pseudopotentials[s]).kinetic_energy for s in system.structure.symbols])
    return _PER_DROPPED_ENERGY * shares * np.sqrt(2 * kinetic / system.valences)


def starvation_errors(system: System, settings: Settings, least_occupations: np.ndarray) -> np.ndarray:
    """Return the error on atoms whose element has far too few functions, and zero on the others.

    Whole states may be missing there, and the occupations that are kept tell nothing about the rest.
    """
    structure = system.structure
    least = least_occupations[settings.partition_of(structure.cell).elements_of(structure.fractional)]
    pseudos = [system.pseudopotentials[symbol] for symbol in structure.symbols]
    errors = least * [force_per_occupation(pseudo, settings.penalty or 0.0) for pseudo in pseudos]
    return errors * (errors > settings.force_error)


def iteration_errors(
    system: System, partition: Partition, residual: float, basis_residuals: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the parts that more steps remove."""
    per_residual = np.array([force_per_residual(system.pseudopotentials[s]) for s in system.structure.symbols])
    elements = partition.elements_of(system.structure.fractional)
    return {"stale": _STALE_PER_DENSITY * per_residual * basis_residuals[elements], "density": per_residual * residual}

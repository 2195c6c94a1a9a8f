"""What the levels around the Fermi level say about a system: whether it has a gap, and whether a shell is open."""

from dataclasses import dataclass

import numpy as np

from albdft.model.occupations import Occupations
from albdft.model.system import System

_ATOMS_PER_DEFECT_LEVEL = 30
_LEAST_WIDTH = 0.01  # Hartree, over which the density of states is averaged


@dataclass(frozen=True)
class Spectrum:
    gap: float  # between the bands that are more and less than half full; negative if they overlap
    bulk_gap: float  # the same without the few nearest levels, which a defect may have put there
    states: float  # per Hartree at the Fermi level, of both spins
    open_level_gap: float  # the lesser gap below and above the bands that are partly filled; zero if there are none

    @classmethod
    def of(cls, system: System, occupations: Occupations) -> "Spectrum | None":
        """Return it, or None if the solver found no levels."""
        if not occupations.eigenvalues:
            return None
        count = min(map(len, occupations.eigenvalues))
        shape = system.spins, -1, count
        levels = np.reshape([values[:count] for values in occupations.eigenvalues], shape)
        fillings = system.kpoints.weights @ np.reshape([values[:count] for values in occupations.fillings], shape)
        tops, bottoms = levels.max(axis=1), levels.min(axis=1)  # [spin, band]

        def between(below: np.ndarray, above: np.ndarray) -> float:
            """Return the gap between the first `below` bands of each spin, and those from `above` on."""
            highest = max((top[n - 1] for top, n in zip(tops, below, strict=True) if n > 0), default=-np.inf)
            return float(bottoms[range(system.spins), np.minimum(above, count - 1)].min() - highest)

        filled = np.count_nonzero(fillings > 0.5, axis=1)
        skipped = len(system.valences) // _ATOMS_PER_DEFECT_LEVEL
        full, held = (np.count_nonzero(fillings > share, axis=1) for share in (0.9, 0.1))
        width = max(_LEAST_WIDTH, system.smearing)
        bells = np.exp(-(((levels - occupations.fermi_level) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
        return cls(
            gap=between(filled, filled),
            bulk_gap=between(np.maximum(filled - skipped, 1), filled + skipped),
            states=float(system.capacities @ bells.sum(axis=2).ravel()),
            open_level_gap=min(between(full, full), between(held, held)) if (held > full).any() else 0.0,
        )

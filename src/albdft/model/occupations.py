"""Fermi-Dirac occupations of spin-degenerate states."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit, log_expit, logsumexp


@dataclass(frozen=True)
class Occupations:
    eigenvalues: np.ndarray
    numbers: np.ndarray  # electrons in each state, 0 to 2
    fermi_level: float
    entropy_term: float  # -TS

    @property
    def band_energy(self) -> float:
        return float(self.eigenvalues @ self.numbers)


def fermi_dirac(eigenvalues: np.ndarray, electrons: float, smearing: float) -> Occupations:
    """Occupy ascending eigenvalues, of which there must be more than half the electrons."""
    eigenvalues = eigenvalues.astype(float)
    full = int(electrons // 2)

    def imbalance(level: float) -> float:
        # ln(electrons above / holes below): unlike the electron count, it is not flat across a gap
        x = (level - eigenvalues) / smearing
        holes = np.append(log_expit(-x[:full]), [np.log(electrons / 2 - full)] if electrons > 2 * full else [])
        return float(logsumexp(log_expit(x[full:])) - logsumexp(holes))

    level = brentq(imbalance, eigenvalues[0] - 50 * smearing, eigenvalues[-1] + 50 * smearing, xtol=1e-14)
    filling = expit((level - eigenvalues) / smearing)
    entropy = 2 * np.sum(entr(filling) + entr(1 - filling))
    return Occupations(eigenvalues, 2 * filling, level, -smearing * float(entropy))

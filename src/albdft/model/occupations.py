"""Fermi-Dirac occupations, with one Fermi level for all spins and k-points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit, log_expit, logsumexp


@dataclass(frozen=True)
class Occupations:
    fermi_level: float
    band_energy: float
    entropy_term: float  # -TS
    # For each channel; empty if the solver finds no orbitals.
    eigenvalues: Sequence[np.ndarray] = ()
    fillings: Sequence[np.ndarray] = ()  # 0 to 1


def fermi_dirac(
    eigenvalues: Sequence[np.ndarray], capacities: Sequence[float] | np.ndarray, electrons: float, smearing: float
) -> Occupations:
    """A state of each channel holds up to its capacity. Together they must hold more than the electrons."""
    levels = np.concatenate(eigenvalues).astype(float)
    weights = np.repeat(capacities, [len(values) for values in eigenvalues])
    order = np.argsort(levels, kind="stable")
    full = np.count_nonzero(np.cumsum(weights[order]) < electrons + 1e-9)
    below, above = order[:full], order[full:]
    left_over = electrons - weights[below].sum()

    def imbalance(level: float) -> float:
        # ln(electrons above / holes below): unlike the electron count, it is not flat across a gap
        x, shares = (level - levels) / smearing, np.log(weights)
        holes = np.append(log_expit(-x[below]) + shares[below], [np.log(left_over)] if left_over > 1e-9 else [])
        return float(logsumexp(log_expit(x[above]) + shares[above]) - logsumexp(holes))

    level = brentq(imbalance, levels.min() - 50 * smearing, levels.max() + 50 * smearing, xtol=1e-14)
    filling = expit((level - levels) / smearing)
    entropy = weights @ (entr(filling) + entr(1 - filling))
    edges = np.cumsum([len(values) for values in eigenvalues])[:-1]
    band_energy = float(weights * filling @ levels)
    return Occupations(
        level, band_energy, -smearing * float(entropy), np.split(levels, edges), np.split(filling, edges)
    )

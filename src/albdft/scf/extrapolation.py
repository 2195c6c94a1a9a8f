"""Starting guesses at a new geometry, from the solutions at the last few.

Weights come from the positions alone, so it does not matter what moves the atoms. Lists run from newest to oldest.
"""

import numpy as np

from albdft.parallel.threads import product

# Kolafa, J. Comput. Chem. 25, 335 (2004): its error is nearly even in time, so it does little work on the atoms.
_TIME_REVERSIBLE = np.array([2.5, -2.0, 0.5])


def displacement(cell: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Without the lattice vectors that wrapping into the cell adds."""
    fractional = (new - old) @ np.linalg.inv(cell)
    return (fractional - np.rint(fractional)) @ cell


def step_ratio(cell: np.ndarray, new: np.ndarray, past: list[np.ndarray]) -> float:
    """The multiple of the last step that best fits the new one."""
    if len(past) < 2:
        return 0.0
    step, last = displacement(cell, new, past[0]), displacement(cell, past[0], past[1])
    return float(np.clip(np.vdot(step, last) / (np.vdot(last, last) + 1e-20), -1.5, 1.5))


def density_weights(cell: np.ndarray, new: np.ndarray, past: list[np.ndarray]) -> np.ndarray:
    """They sum to one."""
    if len(past) == 1:
        return np.ones(1)
    ratio = step_ratio(cell, new, past)
    if len(past) > 2 and abs(ratio - 1) < 0.1 and abs(step_ratio(cell, past[0], past[1:]) - 1) < 0.1:
        return _TIME_REVERSIBLE
    steps = np.array([displacement(cell, old, past[0]).ravel() for old in past[1:]])
    fit = np.linalg.lstsq(steps.T, displacement(cell, new, past[0]).ravel(), rcond=0.05)[0]
    fit /= max(1.0, np.abs(fit).max() / 2)
    return np.concatenate([[1 - fit.sum()], fit])


def extrapolate_subspace(rows: np.ndarray, older: np.ndarray, ratio: float) -> np.ndarray:
    """X + ratio (X - P X), with P the projector on the older orthonormal rows. Their order and signs do not matter."""
    moved = product(-ratio * product(rows, older.T), older)
    moved += (1 + ratio) * rows
    return moved

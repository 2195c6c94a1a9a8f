"""The force that basis and density exert along a trajectory, because they are not quite converged.

The energy changes with both in proportion to their residuals. That part of the force needs their derivatives by the
positions, and the history has those along one direction: that of the motion. Without it, the lag of the electrons
would be a friction.
"""

import numpy as np

from albdft.basis.extrapolation import geometry_tangent
from albdft.model.structure import Structure

_LARGEST = 0.2  # of the promised force error. More than that comes from a history that is still settling.


def path_force(work: float, structures: list[Structure], promise: float) -> np.ndarray:
    """Return the least forces that take this energy from the atoms in one step of their trajectory."""
    moves, strain = geometry_tangent(structures)
    forces = -work * moves / max(np.sum(moves**2) + np.sum(strain**2), 1e-300)
    largest = np.linalg.norm(forces, axis=1).max()
    return forces / max(1.0, largest / (_LARGEST * promise))

"""How far conjugate gradients go in an SCF step, and the fixed effort with which the basis follows a trajectory.

Soft modes hardly show in the residual, and only long runs reach them. Along a trajectory they lag behind the atoms, and
the energy drifts.
"""

from math import log10

import numpy as np

from albdft.basis.optimised.spin_basis import Effort
from albdft.grids.partition import Partition

ROUGH = 1e-3  # the promise that few steps of conjugate gradients keep
_CORNER_REACH = 1.0  # Bohr; in Si the error of the force peaks at half of this

# The level shift shortens every correction, and is there for the large ones of a cold start. A predicted basis then
# lags, and the atoms lose energy to it. Tight shells need the shift all the same.
_FOLLOWING_SOFT_ATOMS = Effort(0.0, most=3, caution=0.25)
_FOLLOWING_HARD_ATOMS = Effort(0.0, most=4, caution=1.0)

SOLVER_TOLERANCES = 3.0, 0.45  # in the first SCF step of a following basis and in the others, over that of the SCF
FIRST_TRUST = 0.5  # The rest of the first residual is the lag of the predicted basis.


def is_beside_a_corner(partition: Partition, fractional: np.ndarray) -> bool:
    """Return whether any of these nuclei is near a corner of the elements.

    The preconditioner takes one face at a time, so the softest modes lie where three meet.
    """
    offsets = (fractional * partition.counts + 0.5) % 1 - 0.5
    distances = np.linalg.norm(offsets @ partition.element_cell, axis=1)
    return bool(partition.is_split.all() and distances.min() < _CORNER_REACH)


def converging_effort(force_error: float, is_warm: bool, is_hard: bool, feels_corners: bool) -> Effort:
    """Return the effort of an iteration that goes on until it meets its tolerances."""
    reduction = max(0.1 * (force_error / ROUGH) ** 1.5, 0.003)
    if is_warm or is_hard:
        reduction = min(reduction, 0.03)
    if feels_corners and not is_hard:  # With hard atoms the forces are watched, which shows the soft modes.
        reduction = min(reduction, 0.01)
    return Effort(reduction, most=round(-4 * log10(reduction)))


def following_effort(force_error: float, is_hard: bool) -> Effort:
    """Return the effort along a trajectory. It is the same at every geometry, so that its error is reversible."""
    effort = _FOLLOWING_HARD_ATOMS if is_hard else _FOLLOWING_SOFT_ATOMS
    if force_error >= ROUGH:
        return effort
    usual = converging_effort(force_error, is_warm=True, is_hard=is_hard, feels_corners=False)
    return effort._replace(most=usual.most // 2 + 1)

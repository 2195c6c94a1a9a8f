"""How far conjugate gradients go in an SCF step, and how far the solver goes after them."""

from math import ceil
from typing import NamedTuple

import numpy as np

from albdft.basis.interface import RESIDUAL_PER_DENSITY, Adaptation, Order


class Effort(NamedTuple):
    """Conjugate gradients go on until r·K r has fallen by this factor, or every element's residual is `enough`."""

    reduction: float
    most: int  # steps
    least: int = 1
    enough: float = 0.0
    is_rough: bool = False  # the curvature
    vacuum: np.ndarray | float = 0.0  # of each element, which keeps its functions if it has fewer electrons


ROUGH = 1e-3  # the promise that few steps of conjugate gradients keep

_CONVERGING = Effort(0.03, 12), Effort(0.01, 16)  # for that promise, and for tighter ones
_FIXED = Effort(0.0, 3), Effort(0.0, 5)  # It is the same at every geometry, so that its error is reversible in time.
_MOST_IN_A_TRIAL = 4
_TRIAL_RESIDUAL = 0.35  # of the SCF tolerance
_LOOSER_IN_A_TRIAL = 6.0  # the solver's tolerance; what it leaves would disturb the mixing, but hardly the forces
_SOLVER_TOLERANCES = 3.0, 0.45  # in the first step of a fixed effort and in the others, over that of the SCF
_DENSITY_PER_LAG = 0.125  # that a step of the basis moves. If that outweighs the mixer's step, it is no response to it.
_STRAY = 3.0  # the electrons that unconverged states leave in an element, per squared residual of the density
_BEYOND_THE_TAILS = 1e-4  # electrons of the free atoms, in an element
_FIRST_TRUST = 0.5  # The rest of the first residual is the lag of the predicted basis.


def effort_for(order: Order, force_error: float, last_steps: int) -> Effort:
    """Return that of the conjugate gradients, which last took so many steps.

    The residual of a trial falls at once, with the short waves, but for an atom in a corner: K couples one face at a
    time. Its soft modes are those of the last run.
    """
    if order.is_trial:
        least = ceil((last_steps + 1) / 3) + (force_error < ROUGH)
        return Effort(0.0, max(least, _MOST_IN_A_TRIAL), least, _TRIAL_RESIDUAL * order.tolerance)
    return (_CONVERGING if order.fixed_step is None else _FIXED)[force_error < ROUGH]


def vacuum_for(order: Order, least_occupation: float, of_atoms: np.ndarray) -> np.ndarray:
    """Return the electrons below which each element is vacuum: less than one function is worth.

    Where the free atoms put next to none, those that the solver's error accounts for do not count.
    """
    stray = 0.0 if order.is_trial else _STRAY * order.residual**2
    return np.maximum(least_occupation, stray * (of_atoms < _BEYOND_THE_TAILS))


def adaptation_for(order: Order, lag: float) -> Adaptation:
    """`lag` is the residual of the basis that this step has acted on."""
    if order.fixed_step is None:
        tolerance = RESIDUAL_PER_DENSITY * max(order.residual, order.tolerance) * _LOOSER_IN_A_TRIAL**order.is_trial
        return Adaptation(True, tolerance, spoils_secant=_DENSITY_PER_LAG * lag > order.residual)
    is_first = order.fixed_step == 0
    tolerance = _SOLVER_TOLERANCES[not is_first] * order.tolerance
    return Adaptation(True, tolerance, spoils_secant=order.fixed_step < 2, trust=_FIRST_TRUST if is_first else 1.0)

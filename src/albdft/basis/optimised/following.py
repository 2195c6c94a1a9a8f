"""The fixed effort with which the basis follows a trajectory."""

from typing import NamedTuple


class Following(NamedTuple):
    steps: int  # of conjugate gradients
    caution: float  # the share of the usual level shift


# The level shift shortens every correction, and is there for the large ones of a cold start. A predicted basis then
# lags, and the atoms lose energy to it. Tight shells need the shift all the same.
SOFT_ATOMS = Following(steps=3, caution=0.25)
HARD_ATOMS = Following(steps=4, caution=1.0)

SOLVER_TOLERANCES = 3.0, 0.45  # in the first SCF step and in the others, over the tolerance of the SCF
FIRST_TRUST = 0.5  # The rest of the first residual is the lag of the predicted basis.

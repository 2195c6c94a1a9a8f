"""How strongly numerical errors show in the force on an atom of each element. The measures are one for Si."""

from functools import cache

from albdft.model.atom import pseudo_atom
from albdft.model.pseudopotential import Pseudopotential

_SOFT_CUTOFF = 15.0  # Hartree
_SOFT_KINETIC_ENERGY = 1.5
_MOST_DOUBT = 2.0
_RINGING = 0.013


@cache
def sharpness(pseudo: Pseudopotential) -> float:
    """The cutoff that it needs, over that of Si."""
    return max(1.0, pseudo_atom(pseudo).cutoff(1.3e-4 * max(pseudo.valence, 2.3)) / _SOFT_CUTOFF)


def hardness(pseudo: Pseudopotential) -> float:
    """To an error of the density, or a jump of the states."""
    return sharpness(pseudo) * max(1.0, pseudo.valence / 4) ** 0.5


def rigidity(pseudo: Pseudopotential) -> float:
    """Its kinetic energy Σ f ‖∇ψ‖²/2, which measures how much its states change when it moves."""
    return pseudo_atom(pseudo).kinetic_energy / _SOFT_KINETIC_ENERGY


def doubt(pseudo: Pseudopotential) -> float:
    """The margin that its estimated force error must keep, because the estimate scatters more for a hard atom."""
    return min(hardness(pseudo), _MOST_DOUBT)


def ringing(pseudo: Pseudopotential) -> float:
    """The force error on a face, over the square root of the energy that the cutoff costs the atom.

    The cutoff leaves ripples in the states, which differ on the two sides. No number of functions removes that jump.
    """
    return _RINGING * rigidity(pseudo) ** 0.5

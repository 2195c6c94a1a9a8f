"""What to do about an estimated force error that misses the promise."""

import numpy as np

from albdft.model.system import System
from albdft.parallel.communicator import world
from albdft.scf.estimate import Estimate
from albdft.scf.sensitivity import hardness
from albdft.scf.settings import Settings

_ALLOWED = 0.9  # of the promise
_MOST_DOUBT = 2.0  # the estimate scatters more for a hard atom, whose error counts up to this many times
_AIM = 0.4  # of what is allowed, for the jumps; well below it, so that moving atoms seldom change the basis again
_ORDER = 2.5  # the jumps fall as this power of the number of functions
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 1.7


def growth_factors(estimate: Estimate, system: System, settings: Settings) -> np.ndarray | None:
    """For the size of each element's basis. Ones ask only for a refresh, and None for nothing."""
    doubt = np.minimum([hardness(system.pseudopotentials[s]) for s in system.structure.symbols], _MOST_DOUBT)
    weights, elements = doubt / (_ALLOWED * settings.force_error), int(np.prod(settings.partition))
    missed, fixed = weights * estimate.by_atom > 1, np.hypot(estimate.cutoff, estimate.density)
    if settings.planewaves_only or not np.any(missed & (np.hypot(estimate.jumps, estimate.stale) > 0.6 * fixed)):
        return None
    # A low cutoff makes jumps too, and more functions do not remove those.
    too_small = missed & (estimate.jumps > 0.6 * fixed) & (weights * np.hypot(estimate.jumps, fixed) > 0.8)
    if settings.basis_per_atom is not None or not too_small.any():
        return np.ones(elements) if np.any(missed & (estimate.stale > 0.5 * estimate.by_atom)) else None
    errors = world().broadcast(estimate.by_element(elements, weights * too_small))
    factors = np.clip((errors / _AIM) ** (1 / _ORDER), _LEAST_GROWTH, _MOST_GROWTH)
    return np.where(errors > min(_AIM, 0.7 * errors.max()), factors, 1.0)

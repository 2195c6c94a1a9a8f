"""Projectors that can be sampled on a given grid, and are short-ranged there.

After King-Smith, Payne and Lin, Phys. Rev. B 44, 13063: inside the cutoff sphere their transform is the true one, it
vanishes where the grid would alias it into the sphere, and between the two it is whatever makes them compact.
"""

from functools import lru_cache
from math import ceil, inf, pi

import numpy as np
from scipy.special import spherical_jn

from albdft.grids.axis import gauss_rule
from albdft.model.pseudopotential import Pseudopotential, RadialFunction, RadialProjector
from albdft.terms.projector_table import ProjectorTable, projector_table, tabulate

_UNSEEN = 1e-3  # of a projector's norm; so much may be wrong in its shortest waves in any case
_LONGEST = 10.0  # Bohr; reached only at cutoffs of a few Hartree, which cost far more accuracy themselves


def _fit(
    projector: RadialProjector, radius: float, kept: float, aliased: float, tolerance: float, leeway: float
) -> tuple[RadialFunction, float]:
    """Return the least-squares fit of a projector by cosines that vanish at the radius, and its relative error."""
    frequencies = (np.arange(ceil(aliased * radius / pi) + 1) + 0.5) * pi / radius
    g = np.arange(0.25, 1.5 * aliased * radius + 20, 0.5) / radius
    nodes, weights = gauss_rule(4 * len(frequencies) + 20)
    r = radius * nodes
    weights = radius * weights
    measure = 4 * pi * weights * r ** (2 + projector.ell)
    transforms = g[:, None] * (spherical_jn(projector.ell, np.outer(g, r)) * measure) @ np.cos(np.outer(r, frequencies))
    true = g ** (projector.ell + 1) * projector.fourier(g)
    wanted = true * (g < aliased)
    bound = (g < kept + 0.5 / radius) | (g > aliased - 0.5 / radius)
    allowed = leeway * max(float(np.linalg.norm(true[~bound]) / np.linalg.norm(true)), _UNSEEN)
    importance = np.where(bound, 1.0, tolerance * max(1 / allowed, 0.1))
    wanted[bound & (g > kept + 0.5 / radius)] = 0
    series = np.linalg.lstsq(transforms * importance[:, None], wanted * importance, rcond=1e-13)[0]
    error = np.linalg.norm((transforms @ series - wanted) * np.where(bound, 1.0, tolerance / allowed)) / np.linalg.norm(
        true
    )
    return lambda r: np.cos(np.outer(r, frequencies)) @ series, float(error)


@lru_cache(maxsize=64)
def smooth_table(
    pseudo: Pseudopotential, kept: float, aliased: float, tolerance: float, leeway: float = inf
) -> ProjectorTable:
    """Return the shortest projectors that are right up to the wavevector `kept` and zero from `aliased` on.

    Both hold within the relative tolerance. Between the two they may be off by `leeway` times their true size there.
    Unchecked, the shortest have a hundred times that, which only a basis with a strict cutoff does not see.
    """
    radius = 0.5 * projector_table(pseudo).radius
    while True:
        fits = [_fit(projector, radius, kept, aliased, tolerance, leeway) for projector in pseudo.projectors]
        functions, errors = zip(*fits, strict=True)
        if max(errors) < tolerance or radius > _LONGEST:
            return tabulate(pseudo, list(functions), radius, aliased, tolerance)
        radius *= 1.25 if max(errors) > 30 * tolerance else 1.08

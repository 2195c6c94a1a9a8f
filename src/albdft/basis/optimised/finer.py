"""The finer space in which the errors of the forces and of the energy are measured."""

from copy import copy
from dataclasses import replace
from math import prod

from albdft.basis.optimised.gradient import Space
from albdft.basis.optimised.space import Embedding, discretization_for, finer_box, safe_penalty
from albdft.basis.settings import OptimisedSettings
from albdft.dg.axis_operators import AxisOperators
from albdft.model.system import System
from albdft.terms.nonlocal_potential import NonlocalPotential


def finer_space(space: Space, system: System, settings: OptimisedSettings) -> Space:
    """Return a space whose χ span the present ones, and whose nodes are others. The uniform grid is the same."""
    present = space.discretization
    partition = present.partition
    box = finer_box(system, settings)
    rims = [settings.rim * new / old for new, old in zip(box, settings.box, strict=True)]
    penalty = max(space.kinetic.penalty, safe_penalty(partition, box, rims))
    finer = replace(
        settings, cutoff=settings.cutoff * (prod(box) / prod(settings.box)) ** (2 / 3), box=box, penalty=penalty
    )
    discretization = discretization_for(partition, finer, space.discretization.grid, rims)
    kinetic = AxisOperators(discretization, penalty)
    return replace(
        space,
        discretization=discretization,
        kinetic=kinetic,
        projectors=NonlocalPotential(discretization, system, present),
    )


def carried(present: NonlocalPotential, finer: NonlocalPotential, embedding: Embedding) -> NonlocalPotential:
    """Return the finer projectors, with what belongs to the spin of the present ones."""
    found = copy(finer)
    found.on_sites = present.on_sites
    if present.exchange:
        found.take_exchange(present.exchange._replace(narrowed=embedding.back, widened=embedding))
    return found

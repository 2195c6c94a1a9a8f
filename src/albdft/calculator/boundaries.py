"""What a ground state shows towards the vacuum: its dipole and its work functions, and whether its box is too small."""

from math import pi

import numpy as np
from ase.units import Bohr, Hartree

from albdft.model.structure import heights, volume
from albdft.model.system import System
from albdft.model.vacuum import LEAST_GAP, Vacuum, across
from albdft.scf.results import GroundState

_MATTERS = 0.005 / Hartree  # the energy of a dipole among its images
_STEP_MATTERS = 0.05 / Hartree  # the step of the potential across a slab
_THIN = 2e-4  # Bohr⁻³, that the density may reach where it is cut from its images
_REMEDY = 'set electrostatics to "open"'


def vacuum_along(system: System, axes: tuple[int, ...]) -> Vacuum:
    """Return the vacuum along those of the axes that have any."""
    widths = Vacuum(system.structure, axes).widths
    return Vacuum(system.structure, tuple(axis for axis in axes if widths[axis] >= LEAST_GAP))


def _charges(system: System, vacuum: Vacuum, axis: int, profiles: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the ions and the layers of electrons as charges, and their fractional coordinates along an axis."""
    layers = profiles[axis]
    places = np.append(system.structure.fractional[:, axis], np.arange(len(layers)) / len(layers))
    images, shares = vacuum.shared(axis, places)
    return (shares * np.append(system.valences, -layers)).ravel(), vacuum.starts[axis] + images.ravel()


def dipole(system: System, state: GroundState, vacuum: Vacuum) -> np.ndarray:
    """Return the dipole about the origin, in atomic units. It has no part along the axes without vacuum."""
    cell = system.structure.cell
    moments = np.zeros(3)
    for axis in vacuum.axes:
        moments[axis] = np.dot(*_charges(system, vacuum, axis, state.profiles))
    return moments @ cell @ across(cell, vacuum.axes)


def work_functions(system: System, state: GroundState, not_periodic: tuple[int, ...]) -> list[float] | None:
    """Return the work functions in eV of the lower and the upper face, if the system is a neutral slab.

    The potential outside follows from the moments of the charge, so the vacuum need not be wide enough to show it.
    """
    if len(not_periodic) != 1 or system.charge:
        return None
    vacuum = vacuum_along(system, not_periodic)
    if not vacuum.axes:
        return None
    (axis,) = vacuum.axes
    cell = system.structure.cell
    charges, places = _charges(system, vacuum, axis, state.input_profiles)
    t = places - vacuum.starts[axis]
    scale = 2 * pi * heights(cell)[axis] ** 2 / volume(cell)
    if system.open_axes:
        levels = scale * (charges @ t) * np.array([1, -1])
    else:  # in the middle of the vacuum, and measured from the mean
        levels = scale * (charges @ (t % 1 - (t % 1) ** 2)) * np.ones(2)
    return ((levels - state.occupations.fermi_level) * Hartree).tolist()


def charged_images(system: System, not_periodic: tuple[int, ...]) -> str:
    """Return a warning if a charged system that ought to have no images has them, or else nothing."""
    if system.open_axes or not not_periodic or not system.charge:
        return ""
    return f"the cell has a charge, which meets its images and a background across the vacuum: {_REMEDY}"


def doubtful_cut(system: System) -> str:
    """Return a warning if there are two ways to cut the structure from its images, or else nothing."""
    vacuum = Vacuum(system.structure, system.open_axes)
    for axis in vacuum.joined_axes:
        if vacuum.given_widths[axis] >= LEAST_GAP:
            return (
                f"along axis {axis} the atoms are joined across the cell's face, and cut at a wider gap within it: "
                "if they are fragments that lie as given, add vacuum"
            )
    return ""


def faults(system: System, state: GroundState, not_periodic: tuple[int, ...]) -> str:
    """Return a warning if the result depends on the size of the box, or else nothing."""
    vacuum = vacuum_along(system, not_periodic)
    if system.open_axes:
        return _leak(state, vacuum)
    if system.charge or not vacuum.axes:
        return ""
    size = float(np.linalg.norm(dipole(system, state, vacuum)))
    space = volume(system.structure.cell)
    energy = 2 * pi * size**2 / (len(vacuum.axes) * space)  # of a slab, and of a wire or a molecule in a regular box
    step = 4 * pi * size * heights(system.structure.cell)[vacuum.axes[0]] / space
    if len(vacuum.axes) == 1 and step > _STEP_MATTERS:
        effect = f"hide a step of about {step * Hartree:.2f} eV in the potential"
    elif energy > _MATTERS:
        effect = f"change the energy by about {energy * Hartree:.3f} eV"
    else:
        return ""
    return f"the cell has a dipole of {size * Bohr:.2g} eÅ, whose images {effect}: {_REMEDY}"


def _leak(state: GroundState, vacuum: Vacuum) -> str:
    for axis in vacuum.axes:
        count = state.density.shape[1 + axis]
        at_cut = state.density.take(round(vacuum.starts[axis] * count) % count, 1 + axis).sum(axis=0)
        if at_cut.max() > _THIN:
            return (
                f"the electrons reach the middle of the vacuum along axis {axis}, so that the result depends on its "
                "width: add vacuum, unless they are not bound"
            )
    return ""

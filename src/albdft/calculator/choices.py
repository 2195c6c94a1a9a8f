"""What albdft chooses where the user does not: the k-mesh and the spin. A job keeps its first choices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Hartree

from albdft.basis.stored import State, Stored
from albdft.calculator.inputs import SMEARING_OF_BANDS, preset_for, stated_system
from albdft.calculator.kpts import AUTO
from albdft.model.kpoints import KMesh
from albdft.model.spectrum import Spectrum
from albdft.model.symmetry import Symmetry, find_symmetry
from albdft.model.system import System
from albdft.planning.magnetism import has_magnetic_element, is_radical, may_be_magnetic, starting_moments
from albdft.planning.sampling import Sampling

_TOLERATED = 2.5  # times the allowed error of a mesh; a nearer miss is not worth a second calculation


def is_mesh_open(keywords: Mapping[str, Any]) -> bool:
    return keywords.get("kpts", AUTO) == AUTO


def is_spin_open(stated: System, keywords: Mapping[str, Any]) -> bool:
    """Return whether only calculations can tell if the system is magnetic."""
    is_said = stated.moments is not None or not keywords.keys().isdisjoint({"spinpol", "magmom", "moments"})
    return not is_said and not is_radical(stated)


def _crystal_symmetry(system: System) -> Symmetry | None:
    sampled = system.kpoints.sampled
    return find_symmetry(system.structure, system.moments, sampled, system.open_axes, system.symmetry_tolerance)


def with_symmetry(system: System, keywords: Mapping[str, Any]) -> System:
    """Return the system with the symmetry of its geometry, as far as its k-points share it."""
    mesh = replace(system.kpoints, rotations=None)
    crystal = None
    if keywords.get("symmetry", True) and any(mesh.sampled):
        crystal = _crystal_symmetry(system)
    if crystal is None:
        return replace(system, kpoints=mesh, symmetry=None, crystal_symmetry=None)
    common = crystal.subgroup(mesh.is_kept_by(crystal.rotations))
    return replace(system, kpoints=replace(mesh, rotations=common.rotations), symmetry=common, crystal_symmetry=crystal)


def _first_mesh(system: System, keywords: Mapping[str, Any]) -> KMesh:
    if is_mesh_open(keywords):
        return Sampling(system).mesh(preset_for(system, keywords))
    mesh = system.kpoints
    if not (mesh.is_list and any(mesh.sampled) and keywords.get("symmetry", True)):
        return mesh
    crystal = _crystal_symmetry(system)
    return mesh.with_images(crystal.rotations) if crystal and mesh.is_wedge_of(crystal.rotations) else mesh


def first_system(stated: System, keywords: Mapping[str, Any]) -> System:
    """Return the system that is calculated first, with the mesh and the spin that its structure suggests."""
    system = stated
    if keywords.keys().isdisjoint({"magmom", "moments"}) and (stated.moments is None or not stated.moments.any()):
        is_expected = has_magnetic_element(stated) or is_radical(stated)
        if keywords.get("spinpol", is_expected):
            system = replace(system, moments=starting_moments(system))
    return with_symmetry(replace(system, kpoints=_first_mesh(system, keywords)), keywords)


def system_from(atoms: Atoms, keywords: Mapping[str, Any]) -> System:
    """Return the `first_system` of some atoms, or raise `InputError` if the problem makes no sense."""
    return first_system(stated_system(atoms, keywords), keywords)


def with_finer_mesh(system: System, spectrum: Spectrum | None, keywords: Mapping[str, Any]) -> System | None:
    """Return the system with the mesh that its spectrum asks for, if the chosen one is clearly too coarse."""
    if not is_mesh_open(keywords):
        return None
    accuracy = preset_for(system, keywords)
    sampling = Sampling(system, spectrum)
    tolerated = min(_TOLERATED * sampling.allowed(accuracy), sampling.far_off(accuracy))
    if sampling.error(system.kpoints.size) <= tolerated:
        return None
    return with_symmetry(replace(system, kpoints=sampling.mesh(accuracy)), keywords)


def with_wider_smearing(system: System, keywords: Mapping[str, Any]) -> System | None:
    """Return a molecule with the smearing of a solid, if its own was left to albdft. Levels that cross need that."""
    wide = SMEARING_OF_BANDS / Hartree
    return replace(system, smearing=wide) if "smearing" not in keywords and system.smearing < wide else None


def with_other_spin(system: System, keywords: Mapping[str, Any]) -> System:
    """Return a magnetic system with paired spins, or a paired one with starting moments."""
    return with_symmetry(replace(system, moments=starting_moments(system) if system.spins == 1 else None), keywords)


def has_rival(system: System, spectrum: Spectrum | None) -> bool:
    """Return whether the state `with_other_spin` may be the lower."""
    return system.spins == 2 or may_be_magnetic(system, spectrum)


def continued(stated: System, earlier: System, keywords: Mapping[str, Any]) -> System:
    """Return a later geometry with the choices of an earlier one."""
    kept = {
        name: getattr(earlier, name) for name in ("kpoints", "moments", "smearing", "open_axes", "symmetry_tolerance")
    }
    return with_symmetry(replace(stated, **kept), keywords)


def choices_to_arrays(system: System) -> State:
    mesh = system.kpoints
    values = {
        "mesh": mesh.size,
        "shifted": mesh.shifted,
        "listed": mesh.listed,
        "is_list": mesh.is_list,
        "moments": system.moments,
        "smearing": system.smearing,
        "symmetry_tolerance": system.symmetry_tolerance,
        "is_open": np.isin(range(3), system.open_axes),
    }
    return {name: np.array(value) for name, value in values.items() if value is not None}


def with_stored_choices(stated: System, stored: Stored, keywords: Mapping[str, Any]) -> System:
    size, shifted = (tuple(stored[name].tolist()) for name in ("mesh", "shifted"))
    mesh = KMesh(size, shifted, listed=stored.get("listed"), is_list=bool(stored["is_list"]))
    system = replace(
        stated,
        kpoints=mesh,
        moments=stored.get("moments"),
        smearing=float(stored["smearing"]),
        symmetry_tolerance=float(stored["symmetry_tolerance"]),
        open_axes=tuple(np.flatnonzero(stored["is_open"]).tolist()),
    )
    return with_symmetry(system, keywords)

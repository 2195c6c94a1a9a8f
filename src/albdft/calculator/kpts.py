"""The forms of the keyword `kpts`, and the points that each stands for."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import kpts2sizeandoffsets
from ase.units import Bohr

from albdft.calculator.checks import MOST_PARTS, positive, three_counts
from albdft.errors import InputError
from albdft.model.kpoints import KMesh
from albdft.model.symmetry import lattice_rotations

AUTO = "auto"
_FORMS = (
    'kpts takes "auto", three sizes, a list of points with weights, or a dict with one of '
    "'size', 'spacing' and 'density', and optionally 'gamma' (True or False)"
)
_FARTHEST = 100  # reciprocal vectors


def _checked_dict(value: Mapping[str, Any]) -> dict[str, Any]:
    given = {key: item for key, item in value.items() if item is not None}
    kinds = given.keys() & {"size", "spacing", "density"}
    flags = given.keys() & {"gamma", "rotated", *(["even"] if kinds == {"density"} else [])}
    shifts = given.keys() & ({"shifted"} if "gamma" not in given else set())
    if len(kinds) != 1 or given.keys() - kinds - flags - shifts or not _are_flags([given[flag] for flag in flags]):
        raise InputError(f"{_FORMS}, not {value!r}")
    (kind,) = kinds
    measure = three_counts("kpts", given[kind]) if kind == "size" else positive(f"the {kind} of kpts", given[kind])
    checked = {kind: measure} | {flag: bool(given[flag]) for flag in sorted(flags)}
    if shifts and not (np.shape(given["shifted"]) == (3,) and _are_flags(given["shifted"])):
        raise InputError(f"'shifted' in kpts takes True or False for each axis, not {given['shifted']!r}")
    return checked | {name: [bool(flag) for flag in given[name]] for name in shifts}


def _are_flags(values: Any) -> bool:
    return all(np.ndim(value) == 0 and value in (True, False) for value in values)


def _checked_list(value: Any) -> list[list[float]]:
    try:
        rows = np.array(value, float)
    except (TypeError, ValueError):
        rows = np.zeros((0, 0))
    if rows.ndim != 2 or rows.shape[1] not in (3, 4) or not (np.abs(rows[:, :3]) < _FARTHEST).all():
        raise InputError("each point in the list of kpts needs three coordinates and, in all or none, a weight")
    if rows.shape[1] == 3:
        rows = np.column_stack([rows, np.ones(len(rows))])
    if not (np.isfinite(rows[:, 3]) & (rows[:, 3] > 0)).all():
        raise InputError("the weights of kpts must be positive: for levels at other points, ask for a band structure")
    return rows.tolist()


def checked_kpts(value: Any) -> str | list[Any] | dict[str, Any]:
    """Return the keyword as plain Python values, or raise `InputError`."""
    if isinstance(value, str):
        if value.lower() != AUTO:
            raise InputError(f"{_FORMS}, not {value!r}")
        return AUTO
    if isinstance(value, Mapping):
        return _checked_dict(value)
    sequence = list | tuple | np.ndarray
    if isinstance(value, sequence) and len(value) and isinstance(value[0], sequence):
        return _checked_list(value)
    return three_counts("kpts", value)


def _size(given: Mapping[str, Any], atoms: Atoms) -> list[int]:
    if "size" in given:
        return given["size"]
    lengths = 2 * np.pi * atoms.cell.reciprocal().lengths() * atoms.pbc
    counts = lengths / given["spacing"] if "spacing" in given else lengths * given["density"]
    if prod(np.maximum(counts, 1).tolist()) > MOST_PARTS:
        raise InputError(f"kpts {given} is too fine: a mesh may have {MOST_PARTS} points at most")
    if "spacing" in given:
        return np.maximum(np.ceil(counts - 1e-9), 1).astype(int).tolist()
    size, _ = kpts2sizeandoffsets(density=given["density"], even=given.get("even"), atoms=atoms)
    return np.where(atoms.pbc, size, 1).tolist()


def given_mesh(kpts: list[Any] | dict[str, Any], atoms: Atoms) -> KMesh:
    """Return the points of a checked `kpts` other than "auto".

    As in ASE, an even size avoids Γ, unless `gamma` says that every periodic axis must include it or avoid it. As in
    VASP, the mesh of a spacing includes Γ.
    """
    if isinstance(kpts, list) and isinstance(kpts[0], list):
        return KMesh.of_list(np.array(kpts))
    given: dict[str, Any] = kpts if isinstance(kpts, dict) else {"size": kpts}
    size = _size(given, atoms)
    gamma = given.get("gamma", True if "spacing" in given else None)
    shifted = [
        count % 2 == 0 if gamma is None or not is_periodic else not gamma
        for count, is_periodic in zip(size, atoms.pbc, strict=True)
    ]
    mesh = KMesh(tuple(size), tuple(given.get("shifted", shifted)))
    if not given.get("rotated"):
        return mesh
    return mesh.with_images(lattice_rotations(atoms.cell.array / Bohr, mesh.sampled))

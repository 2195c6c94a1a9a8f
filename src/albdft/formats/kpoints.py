"""The k-points of another code's input, as the option `kpts` takes them."""

from collections.abc import Sequence
from math import ceil, prod
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from albdft.errors import InputError
from albdft.formats.account import Account
from albdft.model.kpoints import KMesh
from albdft.model.structure import Structure
from albdft.model.symmetry import find_symmetry, lattice_rotations

GAMMA = [1, 1, 1]
_MOST_POINTS = 1_000_000
_ROUNDED = 4e-4  # Bohr


def take_mesh(
    sizes: Sequence[int], shifted: Sequence[bool], origin: str, account: Account, lattice: Atoms | None = None
) -> None:
    """Take a mesh, each axis of which may be `shifted` half a step off Γ. A repeated cell needs fewer points.

    With a `lattice`, the code adds the copies of the mesh that the lattice's rotations make.
    """
    if prod(account.repeat) > 1:
        sizes = [ceil(size / times) for size, times in zip(sizes, account.repeat, strict=True)]
        origin += ", divided by the repeats"
    kpts: dict[str, Any] = {"size": list(sizes)}
    if list(shifted) != [size % 2 == 0 for size in sizes]:  # ASE's own shifts need no word.
        kpts |= {"gamma": not any(shifted)} if len(set(shifted)) == 1 else {"shifted": list(shifted)}
    mesh = KMesh(tuple(sizes), tuple(shifted))
    if lattice is not None and any(mesh.sampled) and prod(sizes) <= _MOST_POINTS:
        cell = lattice.cell.array * np.array(account.repeat)[:, None] / Bohr
        kpts |= {} if mesh.is_kept_by(lattice_rotations(cell, mesh.sampled)).all() else {"rotated": True}
    account.take("kpts", kpts if len(kpts) > 1 else list(sizes), origin)


def _rotations(atoms: Atoms) -> np.ndarray:
    structure = Structure(atoms.cell.array / Bohr, atoms.positions / Bohr, tuple(atoms.symbols))
    crystal = find_symmetry(structure, atoms.get_initial_magnetic_moments(), (True,) * 3, tolerance=_ROUNDED)
    return crystal.rotations if crystal else np.eye(3, dtype=int)[None]


def take_superlattice(
    vectors: np.ndarray, shifts: np.ndarray, origin: str, account: Account, group: Atoms | None
) -> None:
    """Take the points of a supercell with their images, as a plain mesh if they are one."""
    points = _superlattice_points(vectors, shifts)
    sizes = np.diag(vectors).astype(int)
    if len(shifts) == 1 and (vectors == np.diag(np.abs(sizes))).all() and not (2 * shifts % 1).any():
        mesh = KMesh(tuple(sizes.tolist()), tuple((shifts[0] % 1 > 0).tolist()))
        if group is None or not any(mesh.sampled) or mesh.is_kept_by(_rotations(group)).all():
            take_mesh(mesh.size, mesh.shifted, origin, account)
            return
    take_list(points, np.ones(len(points)), origin, account, group)


def take_list(points: np.ndarray, weights: np.ndarray, origin: str, account: Account, group: Atoms | None) -> None:
    """Take points that stand also for their images under the symmetry of a `group` of atoms, if that is given."""
    if weights.min() < 0 or not weights.any():
        raise InputError(f"the weights of {origin} must be positive")
    mesh = KMesh.of_list(np.column_stack([points, weights])[weights > 0])
    if group is not None and any(mesh.sampled):
        mesh = mesh.with_images(_rotations(group))
    assert mesh.listed is not None
    folded = mesh.listed * [*account.repeat, 1]
    account.take("kpts", folded.tolist() if any(KMesh.of_list(folded).sampled) else GAMMA, origin)


def _superlattice_points(vectors: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return the points k with R·k = n + shift, for each of the supercell's vectors R and each row of shifts."""
    count = round(abs(np.linalg.det(vectors)))
    lowest, spans = np.minimum(vectors, 0).sum(axis=1), np.abs(vectors).sum(axis=1) + 1
    if count < 1 or (vectors % 1).any() or max(count * len(shifts), spans.prod() / 50) > _MOST_POINTS:
        raise InputError(
            f"its k-mesh needs three independent vectors of whole numbers, for up to {_MOST_POINTS} points"
        )
    inverse = np.linalg.inv(vectors).T
    box = np.indices(spans.astype(int)).reshape(3, -1).T + lowest
    mesh = np.unique(np.rint(box @ inverse * count) % count, axis=0) / count
    return (mesh + (shifts @ inverse)[:, None]).reshape(-1, 3) % 1

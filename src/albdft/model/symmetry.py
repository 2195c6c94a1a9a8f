"""The space group of a crystal, from spglib. An operation takes the fractional coordinates x to W x + w."""

import warnings
from dataclasses import dataclass

import numpy as np

from albdft.model.structure import Structure
from albdft.model.vacuum import Vacuum

EXACT = 1e-5  # Bohr, between an atom's image and the atom that it stands for
_NEAR_LATTICE = 5e-3  # Bohr


@dataclass(frozen=True, eq=False)
class Symmetry:
    """A group, as one operation for each rotation. Each may be followed by any of the `centrings`."""

    rotations: np.ndarray
    translations: np.ndarray
    centrings: np.ndarray  # the pure translations, with zero among them

    def subgroup(self, is_kept: np.ndarray) -> "Symmetry":
        """Return the group with only some of its rotations."""
        return Symmetry(self.rotations[is_kept], self.translations[is_kept], self.centrings)

    def _cartesian(self, cell: np.ndarray) -> np.ndarray:
        """Return the rotations as they act on Cartesian rows."""
        return np.linalg.inv(cell) @ self.rotations.swapaxes(1, 2) @ cell

    def symmetric_tensor(self, cell: np.ndarray, tensor: np.ndarray) -> np.ndarray:
        """Return the mean of a Cartesian tensor, such as the stress, over the group."""
        rotations = self._cartesian(cell)
        return np.mean(rotations.swapaxes(1, 2) @ tensor @ rotations, axis=0)

    def on_atoms(self, structure: Structure) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """Return the group as two factors, the rotations and the centrings.

        Each operation is the atom to which every atom goes, and the rotation of Cartesian rows.
        """
        x = structure.fractional
        operations = zip(self.rotations, self.translations, self._cartesian(structure.cell), strict=True)
        rotations = [(_atoms_at(structure, x @ w.T + shift), cartesian) for w, shift, cartesian in operations]
        return [rotations, [(_atoms_at(structure, x + centring), np.eye(3)) for centring in self.centrings]]

    def symmetric_forces(self, structure: Structure, forces: np.ndarray) -> np.ndarray:
        """Return the mean of the forces over the group."""
        for factor in self.on_atoms(structure):
            mean = np.zeros_like(forces)
            for images, rotation in factor:
                mean[images] += forces @ rotation / len(factor)
            forces = mean
        return forces


def _atoms_at(structure: Structure, places: np.ndarray) -> np.ndarray:
    """Return the atom at each of these fractional coordinates."""
    offsets = places[:, None] - structure.fractional
    return np.abs(offsets - np.rint(offsets)).sum(axis=2).argmin(axis=1)


def _keep_open_boundaries(
    structure: Structure, axes: tuple[int, ...], rotations: np.ndarray, translations: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return whether each operation holds without the images along these axes. It then keeps the atoms' centre."""
    is_open = np.isin(range(3), axes)
    centre = Vacuum(structure, axes).unwrapped(structure.fractional).mean(axis=0)
    moves = (rotations @ centre + translations - centre)[:, is_open]
    keeps_centre = np.all(np.abs(moves - np.rint(moves)) < tolerance, axis=1)
    return keeps_centre & ~rotations[:, is_open][:, :, ~is_open].any(axis=(1, 2))


def lattice_rotations(cell: np.ndarray, sampled: tuple[bool, ...]) -> np.ndarray:
    """Return the rotations that nearly keep the lattice, and keep the kinds of axes."""
    symmetry = find_symmetry(Structure(cell, np.zeros((1, 3)), ("X",)), None, sampled, tolerance=_NEAR_LATTICE)
    return np.eye(3, dtype=int)[None] if symmetry is None else symmetry.rotations


def find_symmetry(
    structure: Structure,
    moments: np.ndarray | None,
    sampled: tuple[bool, ...],
    open_axes: tuple[int, ...] = (),
    tolerance: float = EXACT,
) -> Symmetry | None:
    """Return the operations that keep the atoms, their moments and the kinds of axes, or None if there are none."""
    import spglib  # A calculation at Γ has no use for it.

    moments = np.zeros(len(structure.symbols)) if moments is None else moments
    labels = list(zip(structure.symbols, moments.tolist(), strict=True))
    kinds = [labels.index(label) for label in labels]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how it will report errors
        found = spglib.get_symmetry((structure.cell.tolist(), structure.fractional.tolist(), kinds), tolerance)
    if found is None:
        return None
    rotations = np.asarray(found["rotations"], int)
    translations = np.asarray(found["translations"])
    is_sampled = np.array(sampled)
    keeps_axes = ~rotations[:, is_sampled][:, :, ~is_sampled].any(axis=(1, 2))
    if open_axes:
        keeps_axes &= _keep_open_boundaries(structure, open_axes, rotations, translations, tolerance)
    rotations = rotations[keeps_axes]
    translations = translations[keeps_axes]
    if len(rotations) == 1:
        return None
    _, firsts = np.unique(rotations, axis=0, return_index=True)
    is_pure = (rotations == np.eye(3)).all(axis=(1, 2))
    return Symmetry(rotations[firsts], translations[firsts], translations[is_pure])

"""Where a structure ends along the axes on which it is not periodic."""

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from albdft.model.structure import Structure, heights

LEAST_GAP = 5.5  # Bohr between atoms and their images; a narrower gap is no vacuum


class Vacuum:
    """The widest gap between the atoms along each of some `axes`. The atoms may lie across the cell's faces.

    A structure is cut from its images in the middle of the gaps. It then lies between the fractional coordinates
    `starts` and `starts` + 1, around the position of its first atom. `widths` are those of the gaps in Bohr.
    """

    def __init__(self, structure: Structure, axes: tuple[int, ...]) -> None:
        self.axes = axes
        ordered = np.sort(structure.fractional, axis=0)
        gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
        widest = gaps.round(9).argmax(axis=0), np.arange(3)
        middles = ordered[widest] + gaps[widest] / 2
        first_atom = structure.positions[0] @ np.linalg.inv(structure.cell)
        self.starts = first_atom - (first_atom - middles) % 1
        self.widths = gaps[widest] * heights(structure.cell)

    def along(self, axis: int, fractional: np.ndarray) -> np.ndarray:
        """Return coordinates along one axis, moved by whole cells to where the structure lies."""
        return self.starts[axis] + (fractional - self.starts[axis]) % 1

    def unwrapped(self, fractional: np.ndarray) -> np.ndarray:
        """Return points, moved along the `axes` to where the structure lies."""
        points = fractional.copy()
        for axis in self.axes:
            points[:, axis] = self.along(axis, points[:, axis])
        return points


def empty_axes(structure: Structure) -> tuple[int, ...]:
    """Return the axes along which no electron crosses the gap. Those of a layered or a loose crystal are narrower."""
    largest = max(covalent_radii[atomic_numbers[symbol]] for symbol in structure.species) / Bohr
    return tuple(np.flatnonzero(Vacuum(structure, ()).widths >= LEAST_GAP + 2 * largest).tolist())


def is_isolated(structure: Structure, open_axes: tuple[int, ...]) -> bool:
    """Return whether the atoms are a molecule or a cluster, with vacuum all round."""
    return len({*empty_axes(structure), *open_axes}) == 3


def across(cell: np.ndarray, open_axes: tuple[int, ...]) -> np.ndarray:
    """Return the projector on the Cartesian directions that are perpendicular to all periodic axes."""
    normals = np.linalg.inv(cell)[:, list(open_axes)]
    return normals @ np.linalg.pinv(normals)

"""Where a structure ends along the axes on which it is not periodic."""

from math import pi

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from ase.units import Bohr

from albdft.model.structure import Structure, heights

LEAST_GAP = 5.5  # Bohr between atoms and their images; a narrower gap is no vacuum
RAMP = 1.0  # Bohr on each side of a cut, within which a charge is shared between the two ends of the cell


def _empty_gap(structure: Structure) -> float:
    """Return the width of a gap that no electron crosses. Those of a layered or a loose crystal are narrower."""
    return LEAST_GAP + 2 * max(covalent_radii[atomic_numbers[symbol]] for symbol in structure.species) / Bohr


def _ramp(x: np.ndarray) -> np.ndarray:
    return (1 + np.sin(pi / 2 * np.clip(x, -1, 1))) / 2


class Vacuum:
    """The gap between the atoms and their images along each of some `axes`, whose `widths` are in Bohr.

    That is the gap around the atoms as they are given, if it is empty. Otherwise they may lie across the cell's faces,
    and it is the widest one. A structure is cut from its images in the middle of the gaps. It then lies between the
    fractional coordinates `starts` and `starts` + 1, around the position of its first atom.
    """

    def __init__(self, structure: Structure, axes: tuple[int, ...]) -> None:
        self.axes = axes
        self._heights = heights(structure.cell)
        given = structure.positions @ np.linalg.inv(structure.cell)
        self.given_widths = (1 - np.ptp(given, axis=0)) * self._heights
        ordered = np.sort(structure.fractional, axis=0)
        gaps = np.diff(ordered, axis=0, append=ordered[:1] + 1)
        widest = gaps.round(9).argmax(axis=0), np.arange(3)
        is_as_given = np.isin(range(3), axes) & (self.given_widths >= _empty_gap(structure))
        self.widths = np.where(is_as_given, self.given_widths, gaps[widest] * self._heights)
        middles = np.where(is_as_given, given.max(axis=0), ordered[widest]) + self.widths / self._heights / 2
        self.starts = given[0] - (given[0] - middles) % 1

    @property
    def joined_axes(self) -> list[int]:
        """Those of the `axes` along which the structure is put together across a face."""
        return [axis for axis in self.axes if self.widths[axis] > max(self.given_widths[axis] + 1e-6, LEAST_GAP)]

    def shared(self, axis: int, fractional: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return three images of each coordinate, counted from the cut, and the share of a charge that each gets."""
        ramp = RAMP / self._heights[axis]
        images = (fractional - self.starts[axis]) % 1 + np.array([[-1], [0], [1]])
        return images, _ramp(images / ramp) * _ramp((1 - images) / ramp)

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
    """Return the axes along which no electron crosses the gap."""
    return tuple(np.flatnonzero(Vacuum(structure, ()).widths >= _empty_gap(structure)).tolist())


def is_isolated(structure: Structure, open_axes: tuple[int, ...]) -> bool:
    """Return whether the atoms are a molecule or a cluster, with vacuum all round."""
    return len({*empty_axes(structure), *open_axes}) == 3


def across(cell: np.ndarray, open_axes: tuple[int, ...]) -> np.ndarray:
    """Return the projector on the Cartesian directions that are perpendicular to all periodic axes."""
    normals = np.linalg.inv(cell)[:, list(open_axes)]
    return normals @ np.linalg.pinv(normals)

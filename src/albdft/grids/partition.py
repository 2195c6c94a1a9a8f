"""The division of the cell into equal parallelepipeds.

Element coordinates t run from 0 to 1 across an element along each cell vector. Elements are numbered in C order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import ceil, floor, prod

import numpy as np

from albdft.model.structure import heights, volume
from albdft.parallel.ownership import Face

Cell = tuple[int, ...]  # a periodic image, counted along each cell vector

_NEARLY_RIGHT = 0.02  # a cosine


@dataclass(frozen=True, eq=False)
class Partition:
    """The elements of a cell: `counts` of them along each cell vector, and the buffer that extends each."""

    cell: np.ndarray
    counts: tuple[int, ...]
    buffer: float  # perpendicular to the faces
    sampled: tuple[bool, ...] = (False, False, False)  # axes with k-points, where even one element has faces

    def __len__(self) -> int:
        return prod(self.counts)

    @cached_property
    def is_split(self) -> np.ndarray:
        """Whether each axis has faces and a buffer. Along the others an element is periodic."""
        return (np.array(self.counts) > 1) | self.sampled

    @cached_property
    def split_axes(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(self.is_split).tolist())

    @cached_property
    def element_cell(self) -> np.ndarray:
        """The edges of an element, as rows."""
        return self.cell / np.array(self.counts)[:, None]

    @cached_property
    def element_volume(self) -> float:
        return volume(self.element_cell)

    @cached_property
    def metric(self) -> np.ndarray:
        """The matrix ∇t_a · ∇t_b, with exact zeros where the axes are orthogonal to rounding."""
        metric = np.linalg.inv(self.element_cell @ self.element_cell.T)
        is_significant = metric**2 > 1e-20 * np.outer(metric.diagonal(), metric.diagonal())
        return np.where(is_significant, metric, 0.0)

    @cached_property
    def _cosines(self) -> np.ndarray:
        """The sizes of those between the faces' normals."""
        spacings = heights(self.element_cell)
        return np.abs(self.metric) * np.outer(spacings, spacings)

    @cached_property
    def skewness(self) -> float:
        """The most by which the fluxes through an element's faces can add up. It is one for right angles."""
        return float(np.linalg.eigvalsh(self._cosines)[-1])

    @cached_property
    def oblique_pairs(self) -> list[tuple[int, int]]:
        """The axes whose faces meet at an angle that is not nearly right."""
        return [pair for pair in combinations(range(3), 2) if self._cosines[pair] > _NEARLY_RIGHT]

    @cached_property
    def margins(self) -> np.ndarray:
        """The buffer in element coordinates."""
        return np.where(self.is_split, self.buffer / heights(self.element_cell), 0.0)

    @cached_property
    def extended_cell(self) -> np.ndarray:
        """The edges of an element with its buffer, as rows."""
        return self.element_cell * (1 + 2 * self.margins[:, None])

    def index(self, element: int) -> tuple[int, ...]:
        """Return the place of an element along each axis."""
        return tuple(int(i) for i in np.unravel_index(element, self.counts))

    def elements_of(self, fractional: np.ndarray) -> np.ndarray:
        """Return the element that holds each point."""
        indices = (fractional * self.counts).astype(int)
        return np.ravel_multi_index(tuple(indices.T), self.counts, mode="clip")

    @cached_property
    def faces(self) -> list[Face]:
        """The upper face of every element along each split axis."""
        numbers = np.arange(len(self)).reshape(self.counts)
        beyond = [np.roll(numbers, -1, axis).ravel().tolist() for axis in range(3)]
        faces = []
        for lower in range(len(self)):
            for axis in self.split_axes:
                upper = beyond[axis][lower]
                faces.append(Face(lower, upper, axis, wraps=upper <= lower))
        return faces

    @cached_property
    def sides(self) -> list[dict[int, tuple[Face, Face]]]:
        """The faces at t = 0 and t = 1 of each element, by split axis."""
        below = {(face.upper, face.axis): face for face in self.faces}
        sides: list[dict[int, tuple[Face, Face]]] = [{} for _ in range(len(self))]
        for face in self.faces:
            sides[face.lower][face.axis] = below[face.lower, face.axis], face
        return sides

    def elements_near(self, fractional: np.ndarray, reach: np.ndarray) -> Iterator[tuple[int, np.ndarray, Cell]]:
        """Yield each image of an element that is within `reach` of a point.

        Each comes as the element's number, the point in the image's coordinates, and the image's cell.
        """
        point = fractional * self.counts
        ranges = [
            range(floor(t - r), ceil(t + r)) if split else range(1)
            for t, r, split in zip(point, reach, self.is_split, strict=True)
        ]
        n0, n1, n2 = self.counts
        for i, j, k in product(*ranges):
            element = ((i % n0) * n1 + j % n1) * n2 + k % n2
            cell = (i // n0, j // n1, k // n2)
            yield element, point - (i, j, k), cell

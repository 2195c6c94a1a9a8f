"""The division of the cell into equal parallelepipeds.

Element coordinates t run from 0 to 1 across an element along each cell vector. Elements are numbered in C order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import ceil, floor, prod

import numpy as np

from albdft.model.structure import heights, volume


@dataclass(frozen=True, eq=False)
class Partition:
    cell: np.ndarray
    counts: tuple[int, ...]
    buffer: float  # perpendicular to the faces

    def __len__(self) -> int:
        return prod(self.counts)

    @cached_property
    def split_axes(self) -> tuple[int, ...]:
        """Only these have faces and a buffer. Along the others an element is periodic."""
        return tuple(axis for axis, count in enumerate(self.counts) if count > 1)

    @cached_property
    def element_cell(self) -> np.ndarray:
        return self.cell / np.array(self.counts)[:, None]

    @cached_property
    def element_volume(self) -> float:
        return volume(self.element_cell)

    @cached_property
    def metric(self) -> np.ndarray:
        """∇t_a · ∇t_b, with exact zeros where the axes are orthogonal to rounding."""
        metric = np.linalg.inv(self.element_cell @ self.element_cell.T)
        return np.where(metric**2 > 1e-20 * np.outer(metric.diagonal(), metric.diagonal()), metric, 0.0)

    @cached_property
    def margins(self) -> np.ndarray:
        """The buffer in element coordinates."""
        return np.where(np.array(self.counts) > 1, self.buffer / heights(self.element_cell), 0.0)

    @cached_property
    def extended_cell(self) -> np.ndarray:
        return self.element_cell * (1 + 2 * self.margins[:, None])

    def index(self, element: int) -> tuple[int, ...]:
        return tuple(int(i) for i in np.unravel_index(element, self.counts))

    def neighbour(self, element: int, axis: int) -> int:
        """The element beyond the face t = 1."""
        index = list(self.index(element))
        index[axis] += 1
        return int(np.ravel_multi_index(tuple(index), self.counts, mode="wrap"))

    def elements_near(self, fractional: np.ndarray, reach: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each element within `reach` of an image of a point, with the image; both in element coordinates."""
        point = fractional * self.counts
        ranges = [
            range(floor(t - r), ceil(t + r)) if count > 1 else range(1)
            for t, r, count in zip(point, reach, self.counts, strict=True)
        ]
        n0, n1, n2 = self.counts
        for i, j, k in product(*ranges):
            yield ((i % n0) * n1 + j % n1) * n2 + k % n2, point - (i, j, k)

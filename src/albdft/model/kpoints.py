"""Points of the Brillouin zone, in units of the reciprocal vectors."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import lcm, prod

import numpy as np

_ROUNDING = 2e-5  # of a listed coordinate, such as 0.33333
_IDENTITY = np.eye(3, dtype=int)[None]


def _common_denominator(coordinates: np.ndarray) -> int:
    values = np.unique(coordinates.round(7) % 1)
    period = 2
    while np.abs(values - np.rint(values * period) / period).max() > _ROUNDING:
        period += 2
    return period


@dataclass(frozen=True, eq=False)
class KMesh:
    """A uniform mesh of k-points, or `listed` ones. Its length counts them all.

    `points` has one of each pair k and -k, and of each set that the `rotations` relate. Those must keep the mesh.
    """

    size: tuple[int, ...] = (1, 1, 1)  # for a list, that of a mesh which is about as fine
    shifted: tuple[bool, ...] = (False, False, False)  # by half a step from Γ
    rotations: np.ndarray | None = None
    listed: np.ndarray | None = None  # rows of three coordinates and a weight
    is_list: bool = False  # Otherwise the listed points are the mesh's own and their images.

    @classmethod
    def of_list(cls, rows: np.ndarray) -> "KMesh":
        """Return the mesh of some points, each with its weight in a fourth column."""
        points = rows[:, :3]
        is_sampled = np.abs(points - np.rint(points)).max(axis=0) > _ROUNDING
        counts = np.array([len(np.unique(column.round(4) % 1)) for column in points.T])
        thinning = min(len(rows) / counts.prod(), 1.0) ** (1 / max(int(np.sum(counts > 1)), 1))
        size = np.maximum(np.rint(counts * thinning), 1).astype(int)
        return cls(tuple(size.tolist()), tuple((is_sampled & (size == 1)).tolist()), listed=rows, is_list=True)

    def __len__(self) -> int:
        return prod(self.size) if self.listed is None else len(self.listed)

    @property
    def sampled(self) -> tuple[bool, ...]:
        """Whether each axis is sampled, so that orbitals are not periodic along it."""
        return tuple(count > 1 or shifted for count, shifted in zip(self.size, self.shifted, strict=True))

    @cached_property
    def _period(self) -> int:
        """The common denominator of all coordinates."""
        return (
            _common_denominator(self.listed[:, :3]) if self.listed is not None and self.is_list else 2 * lcm(*self.size)
        )

    def _numerators(self) -> np.ndarray:
        """Return all points, times the period."""
        if self.listed is not None:
            return np.rint(self.listed[:, :3] * self._period).astype(int) % self._period
        halves = 2 * np.indices(self.size).reshape(3, -1).T + self.shifted
        return halves * (self._period // (2 * np.array(self.size)))

    def _shares(self) -> np.ndarray:
        return np.ones(len(self)) if self.listed is None else self.listed[:, 3]

    def _keys(self, numerators: np.ndarray) -> np.ndarray:
        """Return a number for each point, which is the same for all that are alike."""
        rotations = _IDENTITY if self.rotations is None else self.rotations
        keys = np.full(len(numerators), self._period**3)
        for rotation in (*rotations, *-rotations):
            images = tuple((numerators @ rotation).T)
            keys = np.minimum(keys, np.ravel_multi_index(images, [self._period] * 3, mode="wrap"))
        return keys

    def _merged(self, numerators: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return those of the mesh's points, or of their images, that differ, with their weights and their keys."""
        keys, first, places = np.unique(self._keys(numerators), return_index=True, return_inverse=True)
        points = numerators[first] / self._period
        return points - (points > 0.5), np.bincount(places, self._shares()) / self._shares().sum(), keys

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._merged(self._numerators())

    @property
    def points(self) -> np.ndarray:
        return self._distinct[0]

    @property
    def weights(self) -> np.ndarray:
        return self._distinct[1]

    def is_kept_by(self, rotations: np.ndarray) -> np.ndarray:
        """Return whether each rotation takes the points to themselves or their opposites, with the same weights."""
        if self.listed is None and len(set(self.size)) == 1 and not any(self.shifted):
            return np.ones(len(rotations), bool)
        plain = replace(self, rotations=None)
        numerators = plain._numerators()
        _, weights, keys = plain._distinct
        images = (plain._merged(numerators @ rotation) for rotation in rotations)
        return np.array([np.array_equal(k, keys) and np.allclose(w, weights, rtol=1e-6) for _, w, k in images])

    def is_wedge_of(self, rotations: np.ndarray) -> bool:
        """Return whether no two points are alike under these rotations, as in a list of special points."""
        return len(replace(self, rotations=rotations).points) == len(self)

    def with_images(self, rotations: np.ndarray) -> "KMesh":
        """Return the list in which each point shares its weight among its images. Its own points come first."""
        numerators = self._numerators()
        group = np.vstack([_IDENTITY, rotations])
        images = (numerators @ group).reshape(-1, 3) % self._period
        shares = np.outer(np.arange(len(group)) > 0, self._shares()).ravel()
        _, first, places = np.unique(images, axis=0, return_index=True, return_inverse=True)
        rows = np.column_stack([images[first] / self._period, np.bincount(places.ravel(), shares)])
        rows = rows[np.argsort(first)]
        return KMesh.of_list(rows) if self.is_list else KMesh(self.size, self.shifted, listed=rows)

    def whole_mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all points, a mesh's in Monkhorst and Pack's order, and the index in `points` of each."""
        if self.is_list:
            points = self._numerators() / self._period
            points -= points > 0.5
        else:
            size = np.array(self.size)
            halves = 2 * np.indices(self.size).reshape(3, -1).T + self.shifted
            points = (halves / 2 - (size - 1 + self.shifted) // 2) / size
        keys = self._keys(np.rint(points * self._period).astype(int))
        return points, np.searchsorted(self._distinct[2], keys)

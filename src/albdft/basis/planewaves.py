"""Real planewaves inside a cutoff sphere, periodic on the extended element.

The functions are cas(G·x) = cos(G·x) + sin(G·x), with x measured from the element's centre. They diagonalise the
Laplacian in a cell of any shape, and each is a sum of eight products of cosines and sines along the axes.
"""

from itertools import product
from math import pi

import numpy as np

from albdft.grids.axis import point_count, uniform_points, waves
from albdft.grids.partition import Partition
from albdft.grids.separable import Layout, SeparableTransform
from albdft.grids.uniform import highest_modes
from albdft.model.harmonics import solid_harmonic
from albdft.model.pseudopotential import Pseudopotential
from albdft.model.structure import volume


def _layout(modes: np.ndarray, highest: np.ndarray) -> Layout:
    """From exp(inθ) = (√2 cos|n|θ ± i √2 sin|n|θ) / √2 along each axis."""
    parities = np.array(list(product((0, 1), repeat=3)))
    modes = modes[:, None]
    factors = np.where(parities, 1j * np.sign(modes), 1).prod(axis=2) * 0.5 ** (np.count_nonzero(modes, axis=2) / 2)
    indices = np.moveaxis(2 * np.abs(modes) + parities, 2, 0)
    return Layout(np.ravel_multi_index(tuple(indices), 2 * highest + 2), factors.real + factors.imag)


class Planewaves:
    def __init__(self, partition: Partition, wavevector: float, oversampling: float, dtype: type) -> None:
        self.partition, self.dtype = partition, dtype
        self.periods = 1 + 2 * partition.margins
        self._highest = highest_modes(partition.extended_cell, wavevector)
        reciprocal = 2 * pi * np.linalg.inv(partition.extended_cell).T
        box = np.indices(2 * self._highest + 1).reshape(3, -1).T - self._highest
        inside = box[np.linalg.norm(box @ reciprocal, axis=1) <= wavevector * (1 + 1e-10)]
        self.modes = inside[np.argsort(self._rank(inside))]
        self._vectors = self.modes @ reciprocal
        self.kinetic = (np.sum(self._vectors**2, axis=1) / 2).astype(dtype)
        offsets = [uniform_points(point_count(mode, oversampling)) for mode in self._highest]
        self.points = [0.5 + period * x for period, x in zip(self.periods, offsets, strict=True)]
        matrices = [
            waves(x, 2 * pi * np.arange(mode + 1)) / len(x) ** 0.5
            for x, mode in zip(offsets, self._highest, strict=True)
        ]
        self.to_points = SeparableTransform(matrices, dtype, _layout(self.modes, self._highest))
        self._shapes: dict[Pseudopotential, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.modes)

    def _rank(self, modes: np.ndarray) -> np.ndarray:
        """The order of the functions. Those that differ only in signs share their products, and are kept together."""
        return 8 * np.ravel_multi_index(tuple(np.abs(modes).T), self._highest + 1) + (modes < 0) @ [4, 2, 1]

    def find(self, modes: np.ndarray) -> np.ndarray:
        """The index of each of these Miller indices."""
        return np.searchsorted(self._rank(self.modes), self._rank(modes))

    def _projector_shapes(self, pseudo: Pseudopotential) -> np.ndarray:
        """Real and imaginary part of b(G) (1 + i) / √Ω. The coefficient of cas(G·x) is Re of it times exp(-iG·R)."""
        g, norm = np.linalg.norm(self._vectors, axis=1), volume(self.partition.extended_cell) ** -0.5
        shapes = [
            (1 + 1j) * (-1j) ** p.ell * norm * p.fourier(g) * solid_harmonic(p.ell, m, self._vectors)
            for p in pseudo.projectors
            for m in range(2 * p.ell + 1)
        ]
        return np.array([np.real(shapes), np.imag(shapes)], self.dtype)

    def projectors(self, pseudo: Pseudopotential, centre: np.ndarray) -> np.ndarray:
        """The projectors of an atom at these element coordinates, as rows."""
        if pseudo not in self._shapes:
            self._shapes[pseudo] = self._projector_shapes(pseudo)
        real, imaginary = self._shapes[pseudo]
        angle = (self.modes @ (2 * pi * (centre - 0.5) / self.periods)).astype(self.dtype)
        return real * np.cos(angle) + imaginary * np.sin(angle)

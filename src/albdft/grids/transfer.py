"""The map from the uniform grid to the quadrature nodes of all elements, and its transpose.

A potential is projected in L² on each element's interpolating functions. The density comes back by the transpose, so
charge is conserved and the potential is the exact derivative of the energy. Elements are translates of each other:
along an axis the map is block-circulant, and an FFT over the element index keeps its cost near linear.
"""

from collections.abc import Sequence
from math import pi
from typing import Protocol

import numpy as np
import scipy.fft

from albdft.grids.partition import Partition
from albdft.grids.uniform import UniformGrid
from albdft.parallel.elementwise import combination
from albdft.parallel.ownership import Ownership
from albdft.parallel.threads import parallel_map, product

_MOST_ELEMENTS_WITHOUT_FFT = 24

AtNodes = dict[int, np.ndarray]  # by element


class _Circulant:
    """The map out[e, q] = Σ first_row[q, e' - e, j] in[e', j], over elements e, their nodes q and grid points j."""

    def __init__(self, first_row: np.ndarray) -> None:
        nodes, self._elements, _ = first_row.shape
        if self._elements <= _MOST_ELEMENTS_WITHOUT_FFT:
            rows = [np.roll(first_row, element, axis=1).reshape(nodes, -1) for element in range(self._elements)]
            self._blocks = np.vstack(rows)
        else:
            spectrum = scipy.fft.rfft(first_row, axis=1).conj()
            self._blocks = np.ascontiguousarray(spectrum.transpose(1, 0, 2))

    def apply(self, field: np.ndarray, transpose: bool) -> np.ndarray:
        """Return the field with its first axis mapped and moved to the end, so that three calls treat all three."""
        blocks = self._blocks if transpose else self._blocks.swapaxes(-1, -2)
        if self._elements <= _MOST_ELEMENTS_WITHOUT_FFT:
            return product(field.reshape(len(field), -1).T, blocks.astype(field.dtype, copy=False)).reshape(
                *field.shape[1:], -1
            )
        spectrum = scipy.fft.rfft(field.reshape(self._elements, blocks.shape[1], -1), axis=0)
        mapped = spectrum.swapaxes(1, 2) @ (blocks.conj() if transpose else blocks)
        return scipy.fft.irfft(mapped.swapaxes(0, 1), self._elements, axis=1).reshape(*field.shape[1:], -1)


class Nodes(Protocol):
    """What the map needs of an `Axis`."""

    @property
    def nodes(self) -> np.ndarray: ...

    def projected_waves(self, frequencies: np.ndarray) -> np.ndarray: ...


def _circulant(axis: Nodes, elements: int, points: int) -> _Circulant:
    """Return the map along one axis, from its grid points to the nodes of its elements."""
    modes = np.arange((points + 1) // 2)
    waves = axis.projected_waves(2 * pi * modes / elements)
    first_row = scipy.fft.irfft(waves.conj(), points, axis=1)
    return _Circulant(first_row.reshape(len(axis.nodes), elements, -1))


class GridTransfer:
    """The map between the uniform grid and the nodes."""

    def __init__(self, partition: Partition, grid: UniformGrid, axes: Sequence[Nodes], dtype: type) -> None:
        """`dtype` is the precision of a potential."""
        self._dtype = dtype
        self._counts = partition.counts
        self._nodes = tuple(len(axis.nodes) for axis in axes)
        self._maps = [_circulant(*along) for along in zip(axes, partition.counts, grid.shape, strict=True)]
        self._grid = grid

    def _by_element(self, field: np.ndarray) -> AtNodes:
        """Return views of a field on the nodes of all elements."""
        interleaved = [n for pair in zip(self._counts, self._nodes, strict=True) for n in pair]
        boxes = field.reshape(interleaved).transpose(0, 2, 4, 1, 3, 5)
        return {k: boxes[index] for k, index in enumerate(np.ndindex(self._counts))}

    def to_nodes(self, potential: np.ndarray) -> AtNodes:
        """Return a potential at the nodes, from its values on the uniform grid."""
        potential = combination([1.0], [potential], self._dtype)
        for along in self._maps:
            potential = along.apply(potential, transpose=False)
        return self._by_element(potential)

    def to_grid(self, charges: AtNodes) -> np.ndarray:
        """Return the density on the uniform grid, from the electrons at the nodes of some elements."""
        field = np.zeros(np.multiply(self._counts, self._nodes))
        boxes = self._by_element(field)
        parallel_map(lambda k: np.divide(charges[k], self._grid.point_volume, out=boxes[k]), charges)
        for along in self._maps:
            field = along.apply(field, transpose=True)
        return field

    def to_own_nodes(self, potential: np.ndarray, ownership: Ownership) -> AtNodes:
        """Return a potential at the nodes of this rank's elements, at least. Every rank must call it."""
        return self.to_nodes(potential)

    def from_own_nodes(self, charges: AtNodes, ownership: Ownership) -> np.ndarray:
        """Return the density of all ranks, from the charges of this rank's elements."""
        return ownership.communicator.sum(self.to_grid(charges))

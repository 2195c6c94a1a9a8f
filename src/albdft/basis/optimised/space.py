"""The space of all χχχ in which the functions are optimised."""

from math import ceil, pi, prod

import numpy as np

from albdft.basis.settings import OptimisedSettings
from albdft.grids.axis import Axis, PeriodicAxis, gauss_rule
from albdft.grids.discretization import Discretization
from albdft.grids.mapped_axis import MappedAxis, least_stable_penalty, resolved_phase
from albdft.grids.partition import Partition
from albdft.grids.uniform import UniformGrid, grid_shape
from albdft.model.sensitivity import revealing_cutoff
from albdft.model.structure import heights
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.thin import thin

_LEAST_SIZE = 10
_PENALTY_MARGIN = 1.5
_FINER = 1.12, 1.6  # the least and the most times as many χ along each axis


def box_for(partition: Partition, cutoff: float, rim: float) -> tuple[int, ...]:
    """The fewest χ along each axis that resolve the waves of the cutoff."""
    sizes = []
    for length, is_split in zip(np.linalg.norm(partition.element_cell, axis=1), partition.is_split, strict=True):
        phase = (2 * cutoff) ** 0.5 * length
        size = _LEAST_SIZE if is_split else 2 * max(ceil(phase / (2 * pi) - 0.5), 1) + 2
        while is_split and resolved_phase(size, rim) < phase:
            size += 2
        sizes.append(size)
    return tuple(sizes)


def resolved_cutoff(partition: Partition, box: tuple[int, ...], rim: float) -> float:
    """Return the cutoff that the χ resolve along their coarsest axis. It is above the one that they were chosen for."""
    phases = [
        resolved_phase(size, rim) if split else pi * (size - 2)
        for size, split in zip(box, partition.is_split, strict=True)
    ]
    return float(np.min(phases / np.linalg.norm(partition.element_cell, axis=1)) ** 2 / 2)


def finer_box(system: System, settings: OptimisedSettings) -> tuple[int, ...]:
    """Return the χ of the space in which errors are measured."""
    cutoff = resolved_cutoff(settings.partition_of(system.structure.cell), settings.box, settings.rim)
    ratio = np.clip((revealing_cutoff(system, cutoff, settings.force_error) / cutoff) ** 0.5, *_FINER)
    return tuple(2 * ceil(ratio * size / 2) for size in settings.box)


def least_penalty(partition: Partition, box: tuple[int, ...], rims: list[float]) -> float:
    """Return the least penalty that is coercive on all of χχχ, since the basis may go anywhere in it."""
    spacings = heights(partition.element_cell)
    along_axes = max(least_stable_penalty(box[a], rims[a]) / spacings[a] for a in partition.split_axes)
    return float(along_axes) * partition.skewness


def safe_penalty(partition: Partition, box: tuple[int, ...], rims: list[float]) -> float:
    """Return the penalty to use.

    A smaller one would magnify the error of the slope at the faces. A larger one needs more functions.
    """
    return least_penalty(partition, box, rims) * max(_PENALTY_MARGIN / partition.skewness, 1.02)


def grid_for(system: System, settings: OptimisedSettings, ranks: Communicator) -> UniformGrid:
    """Return the uniform grid. The ranks share it, unless open boundaries need the whole of it."""
    cell = system.structure.cell
    shape = grid_shape(settings.partition_of(settings.sizing_cell(cell)), settings.grid_wavevector)
    return UniformGrid(cell, shape, None if system.open_axes else ranks)


def discretization_for(
    partition: Partition, settings: OptimisedSettings, grid: UniformGrid, rims: list[float] | None = None
) -> Discretization:
    """Return the χ and the nodes. Each axis's rim follows from the settings, unless it is given."""
    wavevector = (2 * settings.cutoff) ** 0.5
    axes = list[Axis]()
    for a, (size, height) in enumerate(zip(settings.box, heights(partition.element_cell), strict=True)):
        if partition.is_split[a]:
            nodes = 2 * ceil(settings.oversampling * size / 2 - 1e-9)
            axes.append(MappedAxis(size, nodes, rims[a] if rims else settings.rim, settings.penalty * height))
        else:
            axes.append(PeriodicAxis(size // 2 - 1, settings.oversampling))
    return Discretization(partition, axes, grid, wavevector, settings.force_error / 4, settings.dtype)


class Embedding:
    """Projects functions from the χ of one discretization on those of another, in element coordinates."""

    def __init__(self, source: Discretization, target: Discretization) -> None:
        self.source = source
        self._target = target.box
        self._overlaps = []
        for old, new in zip(source.axes, target.axes, strict=True):
            t, weights = gauss_rule(old.size + new.size + 30)
            self._overlaps.append(((new.values(t).T * weights) @ old.values(t)).astype(target.dtype))

    def _transform(self, matrices: list[np.ndarray], columns: np.ndarray, box: tuple[int, ...]) -> np.ndarray:
        boxes = columns.astype(matrices[0].dtype, copy=False)
        for axis, matrix in enumerate(matrices):
            boxes = thin(matrix, boxes.reshape(-1, box[axis], prod(box[axis + 1 :]) * columns.shape[1]))
        return boxes.reshape(-1, columns.shape[1])

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return self._transform(self._overlaps, columns, self.source.box)

    def back(self, columns: np.ndarray) -> np.ndarray:
        """Return the transpose."""
        return self._transform([matrix.T for matrix in self._overlaps], columns, self._target)

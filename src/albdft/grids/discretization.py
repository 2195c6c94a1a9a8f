"""Everything about the grids that depends on the cell and the cutoff, but not on the atoms."""

from functools import cached_property

from albdft.grids.axis import Axis, PeriodicAxis, SplitAxis
from albdft.grids.partition import Partition
from albdft.grids.separable import SeparableTransform
from albdft.grids.shared_transfer import SharedGridTransfer
from albdft.grids.slopes import Slopes, WithEnds
from albdft.grids.transfer import GridTransfer
from albdft.grids.uniform import UniformGrid, grid_shape, highest_modes


class Discretization:
    """The elements, the functions χ and the nodes along their axes, and the uniform grid.

    `wavevector` is that of the cutoff. `tolerance` is the relative error allowed in a function on an element.
    """

    def __init__(
        self,
        partition: Partition,
        axes: list[Axis],
        grid: UniformGrid,
        wavevector: float,
        tolerance: float,
        dtype: type,
    ) -> None:
        self.partition = partition
        self.axes = axes
        self.grid = grid
        self.wavevector = wavevector
        self.tolerance = tolerance
        self.dtype = dtype
        self.box = tuple(axis.size for axis in axes)
        self._new_transfer = SharedGridTransfer if grid.ranks.size > 1 else GridTransfer
        self.transfer = self._new_transfer(partition, grid, axes, dtype)
        self.quadrature = SeparableTransform([axis.at_nodes for axis in axes], dtype)

    @cached_property
    def with_fewest_nodes(self) -> "Discretization":
        axes = [axis.with_fewest_nodes() for axis in self.axes]
        return Discretization(self.partition, axes, self.grid, self.wavevector, self.tolerance, self.dtype)

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.axes, tuple(self.partition.is_split), self.dtype)

    @cached_property
    def transfer_with_faces(self) -> GridTransfer:
        """That for the nodes of `slopes`."""
        pairs = zip(self.axes, self.partition.is_split, strict=True)
        return self._new_transfer(
            self.partition, self.grid, [WithEnds(axis) if split else axis for axis, split in pairs], self.dtype
        )


def wave_discretization(
    partition: Partition, cutoff: float, oversampling: float, tolerance: float, dtype: type
) -> Discretization:
    """Return the discretization whose χ span the planewaves of the extended element."""
    wavevector = (2 * cutoff) ** 0.5
    grid = UniformGrid(partition.cell, grid_shape(partition, 2 * wavevector))
    modes = highest_modes(partition.extended_cell, wavevector).tolist()
    axes: list[Axis] = [
        SplitAxis(mode, margin, oversampling, tolerance) if split else PeriodicAxis(mode, oversampling)
        for mode, margin, split in zip(modes, partition.margins, partition.is_split, strict=True)
    ]
    return Discretization(partition, axes, grid, wavevector, tolerance, dtype)

"""Everything about the grids that depends on the cell and the cutoff, but not on the atoms."""

from albdft.grids.axis import Axis, PeriodicAxis, SplitAxis
from albdft.grids.partition import Partition
from albdft.grids.separable import SeparableTransform
from albdft.grids.transfer import GridTransfer
from albdft.grids.uniform import UniformGrid, grid_shape, highest_modes


class Discretization:
    def __init__(self, partition: Partition, cutoff: float, oversampling: float, tolerance: float, dtype: type) -> None:
        self.partition, self.dtype, self.oversampling = partition, dtype, oversampling
        self.tolerance = tolerance
        self.wavevector: float = (2 * cutoff) ** 0.5  # the paper's Eq. (Ecut)
        self.grid = UniformGrid(partition.cell, grid_shape(partition, 2 * self.wavevector))
        modes = highest_modes(partition.extended_cell, self.wavevector).tolist()
        self.axes: list[Axis] = [
            SplitAxis(mode, margin, oversampling, tolerance) if split else PeriodicAxis(mode, oversampling)
            for mode, margin, split in zip(modes, partition.margins, partition.is_split, strict=True)
        ]
        self.box = tuple(axis.size for axis in self.axes)
        self.transfer = GridTransfer(partition, self.grid, self.axes)
        self.quadrature = SeparableTransform([axis.at_nodes for axis in self.axes], dtype)

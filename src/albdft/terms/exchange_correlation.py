"""The exchange-correlation energy on the uniform grid."""

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.model.xc import lda
from albdft.parallel.threads import parallel_map, shares


def exchange_correlation(grid: UniformGrid, density: np.ndarray) -> tuple[float, np.ndarray]:
    """The energy and the potential, from the density at the grid points."""
    energies, potentials = zip(
        *parallel_map(lambda part: lda(density[part].ravel()), shares(len(density))), strict=True
    )
    return sum(map(grid.integrate, energies)), np.concatenate(potentials).reshape(grid.shape)

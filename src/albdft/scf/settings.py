"""The numerical settings of a calculation, in atomic units."""

from dataclasses import dataclass

import numpy as np

from albdft.grids.partition import Partition


@dataclass(frozen=True)
class Settings:
    cutoff: float
    partition: tuple[int, ...]
    sampled: tuple[bool, ...]  # the axes with k-points
    buffer: float
    basis_per_atom: float | None  # None: as many as `headroom` gives
    headroom: float  # κ² in `basis_size.state_density`
    penalty: float | None  # None: from the coercivity bound
    penalty_margin: float  # over that bound
    solver: str
    oversampling: float  # of the grids on which the potential is applied, relative to the cutoff's own
    scf_tolerance: float  # ∫|ρ_out - ρ_in| per electron
    basis_tolerance: float  # residual of the local eigenvectors
    emptiness: float  # most electrons in the highest state
    max_iterations: int
    force_error: float  # that the estimate is to meet

    @property
    def planewaves_only(self) -> bool:
        return max(self.partition) == 1 and not any(self.sampled)

    def partition_of(self, cell: np.ndarray) -> Partition:
        return Partition(cell, self.partition, self.buffer, self.sampled)

    @property
    def pole_error(self) -> float:
        """Of the occupation of a state."""
        return float(np.clip(1e-4 * self.scf_tolerance, 2e-10, 1e-7))

    @property
    def dtype(self) -> type:
        """Of the stored basis, the matrix elements and the orbitals. Single leaves a density residual near 1e-6."""
        return np.float32 if self.scf_tolerance >= 2e-5 else np.float64

    @property
    def local_dtype(self) -> type:
        """Of the local eigenvectors. Rounding in single makes forces irreproducible by a few 1e-6."""
        return np.float32 if self.basis_tolerance >= 9e-6 and self.scf_tolerance >= 2e-6 else np.float64

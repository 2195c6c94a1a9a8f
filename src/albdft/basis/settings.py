"""The numerical settings of a calculation, in atomic units."""

from dataclasses import dataclass, replace

import numpy as np

from albdft.grids.partition import Partition
from albdft.model.system import System

_LEAST_POLE_ERROR = 2e-10
_LEAST_IN_SINGLE = 2e-5  # the SCF tolerance


@dataclass(frozen=True)
class Settings:
    basis: str  # "optimised", "adaptive" or "planewaves"
    cutoff: float
    partition: tuple[int, ...]
    sampled: tuple[bool, ...]  # the axes with k-points
    buffer: float
    basis_per_atom: float | None  # None: as many as `headroom` gives
    headroom: float  # κ² in `adaptive.sizes.state_density`
    penalty: float | None  # None: from the coercivity bound
    penalty_margin: float  # over that bound
    solver: str
    oversampling: float  # of the grids on which the potential is applied, relative to the cutoff's own
    scf_tolerance: float  # ∫|ρ_out - ρ_in| per electron
    basis_tolerance: float  # residual of the local eigenvectors
    emptiness: float  # most electrons in the highest state
    max_iterations: int
    force_error: float  # that the estimate is to meet
    # The next three are only for the optimised basis.
    box: tuple[int, ...] = ()  # the χ along each axis, which stay as many when the cell is strained
    rim: float = 0.0  # see `grids.mapped_axis`
    least_occupation: float = 0.0  # of a natural orbital that is kept
    symmetry: bool = False  # whether that of the crystal is used
    settled_cell: tuple[float, ...] = ()  # for which they were chosen; a strained one keeps its numbers of points
    soft_edge: float = 0.0  # the share of the cutoff, below it and above, over which planewaves fade out
    may_localise: bool = False  # whether the iterative solver may cut off the orbitals of an insulator
    measures_energy: bool = True  # whether the energy that the basis misses is found in a finer space, or only guessed

    @property
    def has_faces(self) -> bool:
        return self.basis != "planewaves" and (max(self.partition) > 1 or any(self.sampled))

    def applied_to(self, system: System) -> System:
        """Return the system with the k-points that this basis solves.

        A local basis is made for all of them together, so it cannot leave any out. Its elements break the symmetry a
        little, so that symmetrised forces would not be the derivative of its energy.
        """
        if system.symmetry is None or (self.symmetry and self.basis == "planewaves"):
            return system
        return replace(system, symmetry=None, crystal_symmetry=None, kpoints=replace(system.kpoints, rotations=None))

    def partition_of(self, cell: np.ndarray) -> Partition:
        return Partition(cell, self.partition, self.buffer, self.sampled)

    def sizing_cell(self, cell: np.ndarray) -> np.ndarray:
        """Return the cell that sets the numbers of points of this one's grids."""
        return np.reshape(self.settled_cell, (3, 3)) if self.settled_cell else cell

    @property
    def pole_error(self) -> float:
        """The error that the poles may leave in the occupation of a state."""
        if self.basis == "optimised":  # its least natural orbitals must stand out
            return _LEAST_POLE_ERROR
        return float(np.clip(1e-4 * self.scf_tolerance, _LEAST_POLE_ERROR, 1e-7))

    @property
    def dtype(self) -> type:
        """The precision of the basis, the matrices and the orbitals. Single leaves a density residual near 1e-6."""
        return np.float32 if self.scf_tolerance >= _LEAST_IN_SINGLE else np.float64

    @property
    def least_tolerance(self) -> float:
        """The SCF tolerance that this precision can still reach."""
        return _LEAST_IN_SINGLE if self.dtype is np.float32 else 0.0

    @property
    def local_dtype(self) -> type:
        """The precision of the local eigenvectors. Single makes forces irreproducible by a few 1e-6."""
        return np.float32 if self.basis_tolerance >= 9e-6 and self.scf_tolerance >= 2e-6 else np.float64

"""The Hamiltonian as a block-sparse matrix, and the density matrix as later steps see it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np


class Coupling(NamedTuple):
    """An off-diagonal block from one face. Its transpose is implied, and two faces may join the same elements."""

    row: int
    column: int
    block: np.ndarray


@dataclass(frozen=True)
class BlockHamiltonian:
    """Diagonal blocks + couplings + Bᵀ diag(γ) B. The nonlocal term is kept in this low-rank form."""

    diagonal: list[np.ndarray]
    couplings: list[Coupling]
    projections: list[np.ndarray]  # B = <b|φ> for each element, as [projector, function]
    projector_indices: list[np.ndarray]
    strengths: np.ndarray

    @cached_property
    def rows(self) -> list[slice]:
        edges = np.cumsum([0] + [len(block) for block in self.diagonal])
        return [slice(int(start), int(stop)) for start, stop in zip(edges[:-1], edges[1:], strict=True)]

    @property
    def size(self) -> int:
        return self.rows[-1].stop

    def to_dense(self) -> np.ndarray:
        projections = np.zeros((len(self.strengths), self.size))
        for rows, indices, block in zip(self.rows, self.projector_indices, self.projections, strict=True):
            projections[indices, rows] = block
        dense = (projections.T * self.strengths) @ projections
        for rows, block in zip(self.rows, self.diagonal, strict=True):
            dense[rows, rows] += block
        for row, column, block in self.couplings:
            dense[self.rows[row], self.rows[column]] += block
            dense[self.rows[column], self.rows[row]] += block.T
        return dense


class DensityMatrix(Protocol):
    """All that the density, the energy and the forces need from a solver."""

    @property
    def band_energy(self) -> float: ...

    @property
    def entropy_term(self) -> float:
        """-TS."""

    @property
    def fermi_level(self) -> float: ...

    def block(self, row: int, column: int) -> np.ndarray:
        """P between two elements that are the same or share a projector, both spins together."""

"""The density matrix of a solver that finds no orbitals."""

from dataclasses import dataclass, replace

import numpy as np

from albdft.dg.matrix import BlockHamiltonian, Blocks, DensityMatrix
from albdft.parallel.ownership import Face
from albdft.parallel.threads import parallel_dict


@dataclass(frozen=True)
class BlockDensityMatrix:
    """One that is stored as its blocks on the pattern of the Hamiltonian, in this rank's rows or columns."""

    hamiltonian: BlockHamiltonian
    blocks: Blocks

    def _block(self, row: int, column: int) -> np.ndarray:
        return self.blocks[row, column] if row <= column else self.blocks[column, row].conj().T

    def diagonal(self, element: int) -> np.ndarray:
        return self.blocks[element, element]

    def faces(self) -> dict[Face, np.ndarray]:
        own = [face for face in self.hamiltonian.couplings if self.hamiltonian.ownership.holds(face.lower)]
        return {face: self._block(face.lower, face.upper) for face in own}

    def precise(self) -> DensityMatrix:
        return self

    def energy_weighted(self) -> dict[int, np.ndarray]:
        found = {k: np.zeros_like(self.diagonal(k)) for k in self.hamiltonian.ownership.own}
        for (row, column), block in self.hamiltonian.blocks().items():
            if row in found:
                found[row] += self.blocks[row, column] @ block.conj().T
            if column in found and column != row:
                found[column] += self.blocks[row, column].conj().T @ block
        return found

    def transformed(self, maps: dict[int, np.ndarray]) -> DensityMatrix:
        near = self.hamiltonian.with_neighbours(maps)
        blocks = parallel_dict(lambda pair: near[pair[0]].T @ self.blocks[pair] @ near[pair[1]], self.blocks)
        return replace(self, blocks=blocks)

    def projected(self, projections: dict[int, np.ndarray] | None = None) -> dict[int, np.ndarray]:
        own = self.hamiltonian.projections if projections is None else projections
        near = self.hamiltonian.with_neighbours(own)
        found = {k: np.zeros(rows.shape, self.diagonal(k).dtype) for k, rows in own.items()}
        for (k, other), (here, there) in self.hamiltonian.projector_pairs.items():
            if k in found:
                found[k][here] += near[other][there] @ self._block(other, k)
        return found

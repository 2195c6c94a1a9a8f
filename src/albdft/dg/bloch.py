"""k-points in a real basis that does not depend on k. Faces and projectors get phases, as ψ(x + L) = e^(ik·L) ψ(x)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from albdft.dg.matrix import BlockHamiltonian, DensityMatrix, bloch_phase
from albdft.parallel.communicator import Value
from albdft.parallel.ownership import Face


class BlochMap:
    """From a real-space Hamiltonian, in which each image of a projector has its own row, to that of one k-point."""

    def __init__(self, real_space: BlockHamiltonian, cells: list[np.ndarray], kpoint: np.ndarray) -> None:
        merged = [np.unique(indices, return_inverse=True) for indices in real_space.projector_indices]
        self._places = {k: merged[k][1] for k in real_space.projections}
        self._phases, projections = {}, {}
        for k, rows in real_space.projections.items():
            phases = bloch_phase(cells[k] @ kpoint, kpoint)
            self._phases[k] = phases.astype(np.result_type(rows, phases.dtype.type(1).item()))[:, None]
            projections[k] = np.zeros((len(merged[k][0]), rows.shape[1]), self._phases[k].dtype)
            np.add.at(projections[k], self._places[k], self._phases[k] * rows)
        indices = [unique for unique, _ in merged]
        self.hamiltonian = replace(real_space, projections=projections, projector_indices=indices, kpoint=kpoint)

    def real_space_rows(self, element: int, rows: np.ndarray) -> np.ndarray:
        """The adjoint of the map of the projections."""
        return (self._phases[element].conj() * rows[self._places[element]]).real


@dataclass(frozen=True)
class RealSpaceDensityMatrix:
    """The sum over k-points. It is real, because k and -k are both in it."""

    parts: list[tuple[BlochMap, DensityMatrix]]

    def _sum(self, term: Callable[[BlochMap, DensityMatrix], dict[Value, np.ndarray]]) -> dict[Value, np.ndarray]:
        total = term(*self.parts[0])
        for part in self.parts[1:]:
            total = {key: total[key] + block for key, block in term(*part).items()}
        return total

    def diagonal(self, element: int) -> np.ndarray:
        return sum((matrix.diagonal(element).real for _, matrix in self.parts), start=np.zeros(1))

    def faces(self) -> dict[Face, np.ndarray]:
        return self._sum(
            lambda at, matrix: {f: (np.conj(at.hamiltonian.phase(f)) * p).real for f, p in matrix.faces().items()}
        )

    def precise(self) -> DensityMatrix:
        return RealSpaceDensityMatrix([(at, matrix.precise()) for at, matrix in self.parts])

    def projected(self) -> dict[int, np.ndarray]:
        return self._sum(lambda at, matrix: {k: at.real_space_rows(k, rows) for k, rows in matrix.projected().items()})

"""k-points in a real basis that does not depend on k. Faces and projectors get phases, as ψ(x + L) = e^(ik·L) ψ(x)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from albdft.dg.matrix import BlockHamiltonian, DensityMatrix, bloch_phase
from albdft.parallel.communicator import Value
from albdft.parallel.ownership import Face


class BlochMap:
    """The map from a real-space Hamiltonian to the `hamiltonian` of one k-point.

    In real space, each image of a projector has its own row.
    """

    def __init__(self, real_space: BlockHamiltonian, cells: list[np.ndarray], kpoint: np.ndarray) -> None:
        merged = [np.unique(indices, return_inverse=True) for indices in real_space.projector_indices]
        self._phases = {}  # [projector, image of a projector]
        has_single_images = all(np.array_equal(places, np.arange(len(places))) for _, places in merged)
        self._is_identity = has_single_images and not kpoint.any()
        for k, rows in () if self._is_identity else real_space.projections.items():
            phases = bloch_phase(cells[k] @ kpoint, kpoint)
            unique, places = merged[k]
            dtype = np.result_type(rows, phases.dtype.type(1).item())
            images = np.arange(len(rows))
            self._phases[k] = csr_array((phases, (places, images)), (len(unique), len(rows)), dtype)
        indices = [unique for unique, _ in merged]
        projections = self.projections(real_space.projections)
        self.hamiltonian = replace(real_space, projections=projections, projector_indices=indices, kpoint=kpoint)

    def projections(self, real_space: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Return the images of each projector, summed with their phases."""
        if self._is_identity:
            return real_space
        return {k: self._phases[k] @ rows for k, rows in real_space.items()}

    def real_space_rows(self, element: int, rows: np.ndarray) -> np.ndarray:
        """Return the real part of the adjoint of `projections`, applied to an element's rows."""
        return rows if self._is_identity else (self._phases[element].conj().T @ rows).real


@dataclass(frozen=True)
class RealSpaceDensityMatrix:
    """The sum of the density matrices of all k-points. It is real, because k and -k are both in it."""

    parts: list[tuple[BlochMap, DensityMatrix]]

    def _sum(self, term: Callable[[BlochMap, DensityMatrix], dict[Value, np.ndarray]]) -> dict[Value, np.ndarray]:
        """Return the sum over the k-points of each block that `term` gives."""
        total = term(*self.parts[0])
        for part in self.parts[1:]:
            total = {key: total[key] + block for key, block in term(*part).items()}
        return total

    def diagonal(self, element: int) -> np.ndarray:
        return sum((matrix.diagonal(element).real for _, matrix in self.parts), start=np.zeros(1))

    def faces(self) -> dict[Face, np.ndarray]:
        def term(at: BlochMap, matrix: DensityMatrix) -> dict[Face, np.ndarray]:
            return {face: (np.conj(at.hamiltonian.phase(face)) * block).real for face, block in matrix.faces().items()}

        return self._sum(term)

    def precise(self) -> DensityMatrix:
        return RealSpaceDensityMatrix([(at, matrix.precise()) for at, matrix in self.parts])

    def projected(self, projections: dict[int, np.ndarray] | None = None) -> dict[int, np.ndarray]:
        def term(at: BlochMap, matrix: DensityMatrix) -> dict[int, np.ndarray]:
            found = matrix.projected(None if projections is None else at.projections(projections))
            return {k: at.real_space_rows(k, rows) for k, rows in found.items()}

        return self._sum(term)

    def energy_weighted(self) -> dict[int, np.ndarray]:
        def term(at: BlochMap, matrix: DensityMatrix) -> dict[int, np.ndarray]:
            return {k: block.real for k, block in matrix.energy_weighted().items()}

        return self._sum(term)

    def transformed(self, maps: dict[int, np.ndarray]) -> DensityMatrix:
        return RealSpaceDensityMatrix([(at, matrix.transformed(maps)) for at, matrix in self.parts])

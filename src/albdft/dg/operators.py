"""The Hamiltonian, the density and the nonlocal forces in one adaptive local basis."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from albdft.dg.kinetic import element_kinetic, kinetic_blocks
from albdft.dg.matrix import BlockHamiltonian, DensityMatrix
from albdft.grids.discretization import Discretization
from albdft.parallel.linalg import eigh, symmetric_product
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import product
from albdft.terms.nonlocal_potential import NonlocalPotential


class Operators:
    """`penalty` is kept while it ensures stability, so that it seldom changes as atoms move.

    Otherwise it becomes `margin` times the least stable one. With no margin it is kept in any case.
    """

    def __init__(
        self,
        discretization: Discretization,
        bases: list[np.ndarray],
        projectors: NonlocalPotential,
        penalty: float,
        margin: float | None,
        monitor: Monitor,
    ) -> None:
        self._discretization, self._bases, self._projectors, self._monitor = discretization, bases, projectors, monitor
        self._elements = range(len(bases))
        kinetic = monitor.over_elements("assembly", lambda basis: element_kinetic(discretization, basis), bases)
        self.least_penalty = max(element.least_penalty for element in kinetic)
        self.penalty = penalty if margin is None or penalty >= self.least_penalty else margin * self.least_penalty
        projections = monitor.over_elements(
            "assembly", lambda k: product(projectors.coefficients(k), bases[k].T), self._elements
        )
        with monitor.stage("assembly"):
            diagonal, couplings = kinetic_blocks(discretization.partition, kinetic, self.penalty)
        self._fixed_part = BlockHamiltonian(diagonal, couplings, projections, projectors.indices, projectors.strengths)

    def hamiltonian(self, potential: np.ndarray) -> BlockHamiltonian:
        """Only the diagonal blocks depend on the potential, which is given on the uniform grid."""
        with self._monitor.stage("assembly"):
            at_nodes = self._discretization.transfer.to_nodes(potential)

        def block(k: int) -> np.ndarray:
            quadrature = self._discretization.quadrature
            images = quadrature.multiply(quadrature.field(at_nodes[k]), self._bases[k])
            return self._fixed_part.diagonal[k] + symmetric_product(self._bases[k], images)

        return replace(self._fixed_part, diagonal=self._monitor.over_elements("assembly", block, self._elements))

    def density(self, matrix: DensityMatrix) -> np.ndarray:
        """Eq. (newdensity) on the uniform grid, from the natural orbitals of each diagonal block."""
        negligible = float(np.finfo(self._discretization.dtype).eps) ** 0.75 * 1e-3

        def charges(k: int) -> np.ndarray:
            weights, vectors = eigh(matrix.block(k, k).astype(float))
            kept = weights > min(negligible, weights[-1] / 2)
            natural = (vectors[:, kept] * np.sqrt(weights[kept])).T.astype(self._discretization.dtype)
            return self._discretization.quadrature.sum_of_squares(product(natural, self._bases[k]))

        at_nodes = self._monitor.over_elements("density", charges, self._elements)
        with self._monitor.stage("density"):
            return self._discretization.transfer.to_grid(np.array(at_nodes))

    def nonlocal_term(self, matrix: DensityMatrix, atom_count: int) -> tuple[float, np.ndarray]:
        """The energy, and the forces of Eq. (nonlocaldm), from the blocks between elements that share a projector."""
        indices, projections = self._projectors.indices, self._fixed_part.projections
        holders = defaultdict(set)
        for k in self._elements:
            for projector in indices[k]:
                holders[projector].add(k)

        def share(k: int) -> tuple[float, list[tuple[int, np.ndarray]]]:
            partners = np.zeros(projections[k].shape)
            for other in sorted(set().union(*(holders[projector] for projector in indices[k]))):
                _, here, there = np.intersect1d(indices[k], indices[other], assume_unique=True, return_indices=True)
                partners[here] += projections[other][there] @ matrix.block(other, k)
            partners *= self._projectors.strengths[indices[k], None]
            on_element = product(partners.astype(self._discretization.dtype), self._bases[k])
            return float(np.vdot(partners, projections[k])), self._projectors.forces(k, on_element)

        energy, forces = 0.0, np.zeros((atom_count, 3))
        for element_energy, pieces in self._monitor.over_elements("forces", share, self._elements):
            energy += element_energy
            for atom, force in pieces:
                forces[atom] += force
        return energy, forces

"""The Hamiltonian, the density, and the forces and stress that depend on the basis, in one local basis."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from albdft.dg.bloch import BlochMap, RealSpaceDensityMatrix
from albdft.dg.jumps import Jumps, face_jumps
from albdft.dg.kinetic import ElementKinetic, element_kinetic, face_penalties, kinetic_blocks, least_penalty
from albdft.dg.matrix import BlockHamiltonian, DensityMatrix
from albdft.grids.discretization import Discretization
from albdft.parallel.linalg import eigh, symmetric_product
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.threads import product
from albdft.terms.interface import Fields
from albdft.terms.nonlocal_potential import NonlocalPotential


class NonlocalTerm(NamedTuple):
    """The nonlocal energy, and its force on each atom."""

    energy: float
    forces: np.ndarray


class Operators:
    """The matrices of one basis, whose functions are the rows of `bases` in each of this rank's elements.

    `penalty` is kept while it ensures stability, so that it seldom changes as atoms move. Otherwise it becomes `margin`
    times the least stable one. With no margin it is kept in any case.
    """

    def __init__(
        self,
        discretization: Discretization,
        ownership: Ownership,
        bases: dict[int, np.ndarray],
        projectors: NonlocalPotential,
        kpoints: np.ndarray,
        penalty: float,
        margin: float | None,
        monitor: Monitor,
    ) -> None:
        self._discretization = discretization
        self.bases = bases
        self._projectors = projectors
        self._monitor = monitor
        self._ownership = ownership
        self._ranks = ownership.communicator
        self._own = ownership.own
        self.penalty = penalty
        self.least_penalty = 0.0
        self._last_nonlocal: tuple[DensityMatrix, NonlocalTerm] | None = None
        elements = range(len(discretization.partition))
        diagonal, couplings = self._kinetic_blocks(margin)
        projections = monitor.over_elements("assembly", lambda k: projectors.overlaps(k, bases[k].T), self._own)
        with monitor.stage("assembly"):
            own_sizes = np.array([len(bases.get(k, ())) for k in elements])
            self.sizes = self._ranks.sum(own_sizes)
            self._fixed_part = BlockHamiltonian(
                ownership, self.sizes, diagonal, couplings, projections, projectors.indices, projectors.strengths
            )
            self._maps = [BlochMap(self._fixed_part, projectors.cells, kpoint) for kpoint in kpoints]

    def _kinetic_blocks(self, margin: float | None) -> tuple[dict[int, np.ndarray], dict[Face, np.ndarray]]:
        """Settle the penalty, and return the diagonal blocks and the couplings."""
        partition = self._discretization.partition
        kinetic = self._kinetic("assembly", partition.metric)
        bounds = self._monitor.over_elements("assembly", lambda k: least_penalty(partition, kinetic[k]), self._own)
        with self._monitor.stage("assembly"):
            own_bound = max(bounds.values(), default=0.0)
            self.least_penalty = max(self._ranks.all_gather(own_bound))
            if margin is not None and self.penalty < self.least_penalty:
                self.penalty = margin * self.least_penalty
            diagonal, upper = kinetic_blocks(
                partition.faces, self._ownership, kinetic, face_penalties(partition, self.penalty)
            )
            return diagonal, self._through_all_faces(upper)

    def _through_all_faces(self, upper: dict[Face, np.ndarray]) -> dict[Face, np.ndarray]:
        """Return the couplings of this rank's elements, from those through their upper faces."""
        lower = self._ownership.across(self._discretization.partition.faces, upper.__getitem__)
        return dict(sorted((upper | lower).items()))

    def _blocks(self, potential: Fields) -> tuple[dict[int, np.ndarray], dict[Face, np.ndarray]]:
        """Return the diagonal blocks and the couplings in a potential."""
        quadrature = self._discretization.quadrature
        with self._monitor.stage("assembly"):
            at_nodes = self._discretization.transfer.to_own_nodes(potential.local, self._ownership)

        def block(k: int) -> np.ndarray:
            images = quadrature.multiply(quadrature.field(at_nodes[k]), self.bases[k])
            return self._fixed_part.diagonal[k] + symmetric_product(self.bases[k], images)

        return self._monitor.over_elements("assembly", block, self._own), self._fixed_part.couplings

    def _naturals(self, block: np.ndarray, is_signed: bool) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each sign of the occupations in a diagonal block of P, with its weighted natural orbitals as rows."""
        dtype = self._discretization.dtype
        weights, vectors = eigh(block)
        for sign in (1, -1) if is_signed else (1,):
            kept = sign * weights > float(np.finfo(dtype).eps) ** 0.75 * 1e-3
            if kept.any():
                yield sign, (vectors[:, kept] * np.sqrt(sign * weights[kept])).T.astype(dtype)

    def _charges(self, element: int, natural: np.ndarray) -> np.ndarray:
        """Return the electrons at each node, for weighted natural orbitals as rows of coefficients on the basis."""
        return self._discretization.quadrature.sum_of_squares(product(natural, self.bases[element]))

    def _kinetic(self, stage: str, metric: np.ndarray) -> dict[int, ElementKinetic]:
        return self._monitor.over_elements(
            stage, lambda k: element_kinetic(self._discretization, self.bases[k], metric), self._own
        )

    def hamiltonians(self, potential: Fields, kpoints: np.ndarray | None = None) -> list[BlockHamiltonian]:
        """Return the Hamiltonian at each k-point, for a potential on the uniform grid.

        `kpoints` replaces those that the operators were made for.
        """
        diagonal, couplings = self._blocks(potential)
        maps = self._maps_for(kpoints)
        found = [replace(at.hamiltonian, diagonal=diagonal, couplings=couplings) for at in maps]
        if not len(self._projectors.on_sites):
            return found
        turned, strengths = self._projectors.diagonal_form(self._fixed_part.projections)
        return [
            replace(h, projections=at.projections(turned), strengths=strengths)
            for at, h in zip(maps, found, strict=True)
        ]

    def _maps_for(self, kpoints: np.ndarray | None) -> list[BlochMap]:
        if kpoints is None:
            return self._maps
        return [BlochMap(self._fixed_part, self._projectors.cells, kpoint) for kpoint in kpoints]

    def summed(self, matrices: list[DensityMatrix], kpoints: np.ndarray | None = None) -> RealSpaceDensityMatrix:
        """Return the sum of the density matrices over the k-points. The methods below take this sum."""
        return RealSpaceDensityMatrix(list(zip(self._maps_for(kpoints), matrices, strict=True)))

    def density(self, matrix: DensityMatrix, is_signed: bool = False) -> np.ndarray:
        """Return the density of the paper's Eq. (22) on the uniform grid.

        It is summed over the natural orbitals of each diagonal block. Their occupations may be negative if the matrix
        `is_signed`.
        """
        shape = self._discretization.quadrature.shape

        def charges(k: int) -> np.ndarray:
            naturals = self._naturals(matrix.diagonal(k), is_signed)
            return sum((sign * self._charges(k, natural) for sign, natural in naturals), np.zeros(shape))

        at_nodes = self._monitor.over_elements("density", charges, self._own)
        with self._monitor.stage("density"):
            return self._discretization.transfer.from_own_nodes(at_nodes, self._ownership)

    def jumps(self, matrix: DensityMatrix) -> dict[Face, Jumps]:
        """Return the jumps of the occupied states on the upper faces of this rank's elements."""
        return face_jumps(self._discretization, self._ownership, self.bases, matrix)

    def site_occupations(self, matrix: DensityMatrix) -> np.ndarray:
        """Return the electrons in the orbitals of DFT+U, as [site, m, m']."""
        projections = self._fixed_part.projections
        return self._ranks.sum(self._projectors.occupations(matrix.projected(projections), projections))

    def nonlocal_term(self, matrix: DensityMatrix, atom_count: int) -> NonlocalTerm:
        """Return the nonlocal energy and its forces, by the paper's Eq. (29).

        The last one is kept, because the test of convergence may have asked for the final forces already.
        """
        if self._last_nonlocal is None or self._last_nonlocal[0] is not matrix:
            self._last_nonlocal = matrix, self._nonlocal_term(matrix, atom_count)
        return self._last_nonlocal[1]

    def _with_partners(
        self, stage: str, matrix: DensityMatrix, work: Callable[[int, np.ndarray], np.ndarray]
    ) -> tuple[float, dict[int, np.ndarray]]:
        """Return the nonlocal energy, and the `work` on each element's rows γ P b on χχχ."""
        with self._monitor.stage(stage):
            projected = matrix.projected(self._fixed_part.projections)
        energies = np.zeros(len(self.sizes))

        def share(k: int) -> np.ndarray:
            own = self._projectors.of_atoms(k)
            partners = self._projectors.coupled(k, projected[k])[own]
            energies[k] = np.vdot(partners, self._fixed_part.projections[k][own])
            return work(k, product(partners.astype(self._discretization.dtype), self.bases[k]))

        found = self._monitor.over_elements(stage, share, self._own)
        return float(self._ranks.sum(energies).sum()), found

    def _nonlocal_term(self, matrix: DensityMatrix, atom_count: int) -> NonlocalTerm:
        projectors = self._projectors
        with self._monitor.stage("forces"):
            projectors.prepare(is_slope=True)
        energy, on_rows = self._with_partners("forces", matrix, projectors.forces)
        forces = np.zeros((atom_count, 3))
        for k, own in on_rows.items():
            np.add.at(forces, projectors.atoms[projectors.indices[k][: len(own)]], own)
        return NonlocalTerm(energy, self._ranks.sum(forces))

    def nonlocal_strain_derivative(self, matrix: DensityMatrix) -> np.ndarray:
        with self._monitor.stage("stress"):
            for kind in (True, False), (False, True), (True, True):
                self._projectors.prepare(*kind)
        energy, moments = self._with_partners("stress", matrix, self._projectors.moments)
        return self._ranks.sum(sum(moments.values(), np.zeros((3, 3)))) + energy * np.eye(3)

    def tau(self, matrix: DensityMatrix, is_signed: bool = False, change: np.ndarray | None = None) -> np.ndarray:
        """Return τ on the uniform grid, or its derivative along a `change` of the metric."""
        raise NotImplementedError("only `ColumnOperators` have τ")

    def kinetic_strain_derivative(self, matrix: DensityMatrix, on_tau: np.ndarray | None = None) -> np.ndarray:
        """Return the derivative by strain of the kinetic and face terms, and of τ's energy in a potential on it.

        The basis moves with the cell, which enters only through the metric ∇t_a·∇t_b.
        """
        partition = self._discretization.partition
        faces = matrix.faces()
        diagonal = self._monitor.over_elements("stress", matrix.diagonal, self._own)
        gradients = np.linalg.inv(partition.element_cell).T
        derivative = np.zeros((3, 3))
        for a, b in combinations_with_replacement(range(3), 2):
            change = np.zeros((3, 3))
            change[a, b] = change[b, a] = 1
            penalties = face_penalties(partition, self.penalty, change)
            kinetic = self._kinetic("stress", change)
            blocks, couplings = kinetic_blocks(partition.faces, self._ownership, kinetic, penalties)
            del kinetic  # its traces are large
            slope = sum(np.vdot(diagonal[k], blocks[k]) for k in blocks)
            slope += 2 * sum(np.vdot(faces[face].astype(float), couplings[face]) for face in couplings)
            if on_tau is not None:  # Every rank has the whole integral.
                slope += self._discretization.grid.integrate(on_tau * self.tau(matrix, True, change)) / self._ranks.size
            derivative -= slope * (np.outer(gradients[a], gradients[b]) + np.outer(gradients[b], gradients[a]))
        return self._ranks.sum(derivative)

"""The errors of the cutoff and the quadrature, as a finer space shows them.

The residual of the states is integrated against more χ on more nodes, and the correction that it asks for is put into
the forces.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from albdft.basis.interface import Outcome
from albdft.basis.optimised.correction import Exposed, Gradient, Space
from albdft.basis.optimised.natural import NaturalOrbitals
from albdft.basis.optimised.preconditioner import Preconditioner, Smoothed
from albdft.basis.optimised.probes import Measurement, Probes
from albdft.basis.optimised.space import Embedding, discretization_for, safe_penalty
from albdft.basis.optimised.spin_basis import SpinBasis
from albdft.basis.settings import Settings
from albdft.dg.axis_operators import AxisOperators
from albdft.dg.matrix import DensityMatrix
from albdft.model.sensitivity import atom_cutoff
from albdft.model.system import System
from albdft.parallel.heap import release_if_scarce
from albdft.parallel.threads import parallel_dict
from albdft.terms.local_terms import LocalTerms
from albdft.terms.nonlocal_potential import NonlocalPotential

_FINER = 1.12, 1.6  # the least and the most times as many χ along each axis
_CORRECTED = 2e-3  # the occupation from which a natural orbital gets the further χ
_WITH_RESPONSE = 2.0  # times the direct change of a force; the states within the space answer that change too


def _finer_space(space: Space, system: System, settings: Settings) -> Space:
    """Return a space whose χ span the present ones, and whose nodes are others.

    A cutoff far too low may lie on a plateau of the error, so they reach towards the one that the atoms need.
    """
    needed = max(atom_cutoff(pseudo, settings.force_error) for pseudo in system.pseudopotentials.values())
    ratio = np.clip((needed / settings.cutoff) ** 0.5, *_FINER)
    partition = space.discretization.partition
    assumed = settings.box
    box = tuple(2 * ceil(ratio * size / 2) for size in assumed)
    rims = [settings.rim * new / old for new, old in zip(box, assumed, strict=True)]
    penalty = max(space.kinetic.penalty, safe_penalty(partition, box, rims))
    finer = replace(settings, box=box, penalty=penalty)
    discretization = discretization_for(partition, finer, space.discretization.grid, rims)
    projectors = NonlocalPotential(discretization, system)
    return Space(discretization, space.ownership, AxisOperators(discretization, penalty), projectors, space.shift)


class _FinerStates:
    """The states of one spin in a finer space, and the correction D that they need from its further χ.

    Only the fuller natural orbitals are corrected, because the others add next to nothing to the forces. The
    `naturals` need no energies: ε X has no part in the further χ.
    """

    def __init__(
        self,
        space: Space,
        embedding: Embedding,
        potential: np.ndarray,
        matrix: DensityMatrix,
        bases: dict[int, np.ndarray],
        naturals: dict[int, NaturalOrbitals],
    ) -> None:
        self._space = space
        self._embedding = embedding
        own = space.ownership.own
        counts = np.zeros(len(space.ownership.owners), int)
        counts[own] = [max(np.count_nonzero(naturals[k].occupations > _CORRECTED), 1) for k in own]
        counts = space.ownership.communicator.sum(counts)
        rows = matrix.transformed({k: natural.to_rows for k, natural in naturals.items()})
        gradient = Gradient(space, potential, rows, {k: n.energies for k, n in naturals.items()})
        cosines = {face: block[: counts[face.lower], : counts[face.upper]] for face, block in gradient.cosines.items()}
        faces = space.discretization.partition.faces
        preconditioner = Preconditioner(space.kinetic, space.shift, space.ownership, faces, cosines)
        self._weighted: dict[int, np.ndarray] = {}  # the corrected columns of X
        self._steps: dict[int, np.ndarray] = {}
        self._present_charges: dict[int, np.ndarray] = {}  # of those columns, on the present nodes

        def expose(k: int) -> Exposed:
            weighted = bases[k] @ naturals[k].to_weighted.astype(bases[k].dtype)
            corrected = np.ascontiguousarray(weighted[:, : counts[k]])
            self._present_charges[k] = embedding.source.quadrature.sum_of_column_squares(corrected)
            weighted = embedding(weighted)
            self._weighted[k] = np.ascontiguousarray(weighted[:, : counts[k]])
            return gradient.expose(k, weighted)

        def residual(k: int) -> Smoothed:
            self._steps[k] = embedding.outside(gradient.image(k, self._weighted[k]))
            return preconditioner.smooth(k, self._steps[k])

        def step(k: int) -> np.ndarray:
            preconditioner.finish(k, self._steps[k], self._steps[k])
            self._steps[k] = -embedding.outside(self._steps[k])
            uncorrected = bases[k].shape[1] - counts[k]
            return np.pad(space.projectors.coefficients(k) @ self._steps[k], ((0, 0), (0, uncorrected)))

        exposed = parallel_dict(expose, own)
        overlaps = {k: part.overlaps for k, part in exposed.items()}
        gradient.exchange(exposed)
        del exposed
        preconditioner.join(parallel_dict(residual, own))
        self._projected = rows.projected(overlaps), rows.projected(parallel_dict(step, own))

    def changes(self, atom_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the density that the present nodes miss, and what D adds to the density and the nonlocal forces."""
        discretization = self._space.discretization
        present = self._embedding.source
        projectors = self._space.projectors
        ownership = self._space.ownership
        quadrature = discretization.quadrature
        elements = len(discretization.partition)
        charges: np.ndarray = np.zeros((2, elements, *quadrature.shape), discretization.dtype)
        present_charges: np.ndarray = np.zeros((elements, *present.quadrature.shape), discretization.dtype)

        def of_element(k: int) -> list[tuple[int, np.ndarray]]:
            weighted = self._weighted.pop(k)
            step = self._steps.pop(k)
            corrected = (part[k][:, : step.shape[1]] for part in self._projected)
            of_states, of_step = (projectors.coupled(k, part).astype(step.dtype) for part in corrected)
            partners = of_states @ step.T + of_step @ weighted.T
            present_charges[k] = self._present_charges.pop(k)
            charges[0, k] = quadrature.sum_of_column_squares(weighted)
            charges[1, k] = quadrature.sum_of_column_squares(weighted + step) - charges[0, k]
            return projectors.forces(k, partners)[0]

        forces = np.zeros((atom_count, 3))
        for pieces in parallel_dict(of_element, ownership.own).values():
            for atom, force in pieces:
                forces[atom] += force
        release_if_scarce(ownership.communicator.ranks_on_node)
        finer, change = (discretization.transfer.from_own_nodes(part, ownership) for part in charges)
        missed = finer - present.transfer.from_own_nodes(present_charges, ownership)
        return missed, change, ownership.communicator.sum(forces)


class FinerFindings(NamedTuple):
    force_errors: dict[str, np.ndarray]  # of the cutoff and the quadrature, on each atom
    missing_energy: float


def finer_findings(
    system: System,
    settings: Settings,
    spaces: list[Space],
    bases: list[SpinBasis],
    outcome: Outcome,
    terms: LocalTerms | None,
    probes: list[Probes],
) -> FinerFindings:
    """Return what a finer space shows: of the forces if given the `terms`, and of the energy if given probes.

    The lists run over the spins. Every rank must call it.
    """
    of_spins = list(zip(spaces, bases, outcome.potential, strict=True))
    measurements = [
        Measurement(space, potential, of_spin, basis.functions)
        for (space, basis, potential), of_spin in zip(of_spins, probes, strict=False)
    ]
    spaces[0].projectors.forget_coefficients()
    release_if_scarce(spaces[0].ownership.communicator.ranks_on_node)
    finer = _finer_space(spaces[0], system, settings)
    embedding = Embedding(spaces[0].discretization, finer.discretization)
    gain = 0.0
    found = []
    for spin, (space, basis, potential) in enumerate(of_spins):
        finer.projectors.hubbard = space.projectors.hubbard
        if measurements:
            gain += measurements[spin].gain(finer, embedding)
        if terms:
            matrix = outcome.occupied.matrices[spin]
            naturals = basis.unturned_naturals(matrix)
            states = _FinerStates(finer, embedding, potential, matrix, basis.functions, naturals)
            found.append(states.changes(len(system.valences)))
            del states
    del finer
    release_if_scarce(spaces[0].ownership.communicator.ranks_on_node)
    if terms is None:
        return FinerFindings({}, gain)
    missed, change, nonlocal_forces = (np.sum(parts, axis=0) for parts in zip(*found, strict=True))
    cutoff = nonlocal_forces + terms.bare_forces(change)
    quadrature = terms.quadrature_forces(outcome.density, missed)
    forces = {"cutoff": cutoff, "quadrature": quadrature}
    return FinerFindings(
        {name: _WITH_RESPONSE * np.linalg.norm(change, axis=1) for name, change in forces.items()}, gain
    )

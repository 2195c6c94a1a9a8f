"""The first states of a large cell at Γ, from atomic orbitals.

These are short, so all but one eigenproblem costs time in proportion to the atoms.
"""

from dataclasses import replace
from functools import partial
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.state_matrices import StateAlgebra
from albdft.solvers.packed import PackedHamiltonian
from albdft.solvers.strips import WIDTH, Strips, significant, spatial_order

_GAIN = 3.5  # ln of the filter's gain at the lowest state; more would make the orbitals nearly dependent
_CUT = 1.2  # Hartree above the mean potential, and well above any Fermi level
_LEAST_SPAN = 1.0  # Hartree from the lowest state to the cut
_NEGLIGIBLE = 1e-6  # the weight that an orbital may lose; the jump where it ends has a high energy
_NOISE = 2e-3  # It breaks the symmetry of a crystal, which could keep out a state that the orbitals lack.
_LIFT = 1e-5  # of the overlap's diagonal, which keeps it definite in single precision


class AtomicOrbitals(NamedTuple):
    """The orbitals of the free atoms, in the present basis."""

    centres: np.ndarray  # of each orbital, on all ranks
    entries: dict[int, tuple[np.ndarray, np.ndarray]]  # the orbitals that reach an element here, and their rows in it

    def in_strips(self, hamiltonian: BlockHamiltonian) -> tuple[np.ndarray, Strips]:
        """Return the centres and the orbitals, in their `spatial_order`."""
        order = spatial_order(self.centres)
        places = np.argsort(order)
        entries = {k: (places[numbers], rows) for k, (numbers, rows) in self.entries.items()}
        return self.centres[order], Strips.of_entries(hamiltonian, len(order), entries)


def _with_noise(orbitals: Strips) -> Strips:
    def noisy(k: int) -> np.ndarray:
        block = orbitals.blocks[k]
        return block * (1 + _NOISE * np.random.default_rng(k).standard_normal(block.shape, np.float32))

    return replace(orbitals, blocks={k: noisy(k) for k in orbitals.blocks})


def _with_images(hamiltonian: PackedHamiltonian, vectors: Strips) -> tuple[Strips, Strips]:
    wider = vectors.on(vectors.surroundings())
    return wider, hamiltonian.exact.images(wider)


def _smoothed(hamiltonian: PackedHamiltonian, orbitals: Strips) -> Strips:
    """Return the orbitals after a short filter, which fits them to their neighbours and mends their cut tails."""
    orbitals, images = _with_images(hamiltonian, orbitals)
    values = np.full((orbitals.support.shape[1], WIDTH), hamiltonian.bottom)
    cut = max(_CUT, hamiltonian.bottom + _LEAST_SPAN)
    degree = ceil(_GAIN / 2 * sqrt((hamiltonian.top - cut) / (cut - hamiltonian.bottom)))
    residuals = images.plus(orbitals, -hamiltonian.bottom)
    orbitals = orbitals.plus(hamiltonian.rough.changes(residuals, values, (cut, hamiltonian.top), degree))
    weights = orbitals.weights()
    return orbitals.on(significant(weights / weights.sum(axis=0) * WIDTH, _NEGLIGIBLE))


def atomic_states(hamiltonian: PackedHamiltonian, atomic: Strips, count: int) -> np.ndarray:
    """Return up to `count` of the lowest Ritz vectors in the span of the smoothed orbitals."""
    orbitals = _smoothed(hamiltonian, _with_noise(atomic))
    algebra = StateAlgebra(orbitals.count, hamiltonian.ranks, WIDTH)
    single = np.dtype(np.float32)
    white, _ = algebra.whitening_of(algebra.summed(partial(orbitals.panel, orbitals)), single, _LIFT)
    projected = algebra.summed(partial(orbitals.panel, _with_images(hamiltonian, orbitals)[1]))
    rotation = algebra.ritz_rotation_of(projected, white, single)
    vectors = np.empty((hamiltonian.blocks.own_size, min(count, orbitals.count)), single)
    for _, columns, panel in algebra.in_turn(rotation):
        if width := vectors[:, columns].shape[1]:
            orbitals.expanded(panel[:, :width], out=vectors[:, columns])
    return vectors

"""The occupied states of an insulator, improved as localised orbitals.

Across a gap only the span of the occupied states matters. It has orbitals X that decay exponentially, so their products
with H and with each other cost time in proportion to the atoms. The states Y go in as X = Y U, and come out as Y = X C.
"""

from math import ceil, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import spstrf

from albdft.parallel.linalg import eigh, eigh_in_metric, gram, solve_definite
from albdft.parallel.threads import blas_threads, product, thread_count
from albdft.solvers.packed import PackedHamiltonian
from albdft.solvers.strips import WIDTH, Strips, significant, spatial_order, strip_count

_LEAST_PIVOT = 1e-2  # the squared part of an atomic orbital that is occupied, and not spanned by those before it
_GAIN = 2.5  # ln of the filter's gain at the highest orbital; the coupling of the strips would undo more
_CUT = 0.3  # Hartree above that orbital


class Gauge(NamedTuple):
    """The way from the occupied states to localised orbitals."""

    rotation: np.ndarray  # U
    support: np.ndarray  # see `Strips`


def _projection(overlaps: np.ndarray, centres: np.ndarray) -> np.ndarray | None:
    """Return the rotation of the states that comes nearest to as many atomic orbitals, given their overlaps.

    There is none if the states lie elsewhere than on the atoms. Pivots choose the orbitals, as they choose the points
    in Damle, Lin and Ying, J. Chem. Theory Comput. 11, 1463.
    """
    count = overlaps.shape[1]
    occupied_parts = gram(overlaps)
    with blas_threads(thread_count()):
        _, pivots, rank, _ = spstrf(occupied_parts, tol=_LEAST_PIVOT, lower=True)
    if rank < count:
        return None
    chosen = np.sort(pivots[:count] - 1)
    chosen = chosen[spatial_order(centres[chosen])]
    values, vectors = eigh(occupied_parts[np.ix_(chosen, chosen)])
    return product(overlaps[chosen].T, gram(vectors * values**-0.25))


def atomic_gauge(occupied: np.ndarray, atomic: Strips, centres: np.ndarray, negligible: float) -> Gauge | None:
    """Return the gauge in which the orbitals resemble atomic ones, if any. Its supports lose a `negligible` weight."""
    hamiltonian = atomic.hamiltonian
    ranks = hamiltonian.ownership.communicator
    overlaps = atomic.overlaps(occupied)
    rotation = ranks.on_first(lambda: _projection(overlaps, centres))
    if rotation is None:
        return None
    count = occupied.shape[1]
    weights = np.zeros((len(hamiltonian.sizes), strip_count(count)))
    localised = product(occupied, rotation)
    for k, rows in hamiltonian.rows.items():
        weights[k] = np.add.reduceat(np.einsum("ij,ij->j", localised[rows], localised[rows]), range(0, count, WIDTH))
    return Gauge(rotation, significant(ranks.sum(weights), negligible))


class LocalisedOrbitals:
    """An approximation to the occupied span, with the `error` that goes with the residual of an eigenvector."""

    def __init__(self, hamiltonian: PackedHamiltonian, occupied: np.ndarray, gauge: Gauge) -> None:
        self._hamiltonian = hamiltonian
        self._orbitals = Strips.of_product(hamiltonian.blocks, occupied, *gauge)
        self._measure(negligible=None)  # Their edges are rough until they are filtered.

    def _measure(self, negligible: float | None) -> None:
        """Set S = Xᵀ X, Xᵀ H X, the residuals H X - X S⁻¹ Xᵀ H X and the error."""
        orbitals = self._orbitals
        images = self._hamiltonian.exact.images(orbitals.on(orbitals.surroundings()))
        self._overlap = orbitals.inner(orbitals)
        self._projected = orbitals.inner(images)
        if negligible:
            beyond = images.weights() * ~orbitals.support
            self._orbitals = orbitals = orbitals.on(orbitals.support | significant(beyond, negligible))
        multipliers = self._hamiltonian.ranks.on_first(lambda: solve_definite(self._overlap, self._projected))
        self._residuals = images.on(orbitals.support).plus(orbitals.times(multipliers), -1.0)
        # The density errs by X times its change, so a residual in the tails counts for little.
        of_strips = np.sqrt(orbitals.weights() * self._residuals.weights()).sum(axis=0)
        self.error = self._hamiltonian.ranks.broadcast(sqrt(np.sum(of_strips**2) / (WIDTH * orbitals.count)))

    def _levels_within_strips(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and eigenvectors of each strip's own block of H."""
        count = self._orbitals.count
        blocks = np.zeros((self._orbitals.support.shape[1], WIDTH, WIDTH))
        for block, first in zip(blocks, range(0, count, WIDTH), strict=True):
            own = self._projected[first : first + WIDTH, first : first + WIDTH]
            block[:] = self._hamiltonian.bottom * np.eye(WIDTH)
            block[: len(own), : len(own)] = own
        return self._hamiltonian.ranks.on_first(lambda: np.linalg.eigh(blocks))

    def improve(self, negligible: float) -> None:
        """Filter each orbital at its own level, as if the other strips did not couple to it.

        The supports then grow, until the squared residual beyond them is `negligible`.
        """
        top = self._hamiltonian.top
        levels, rotations = self._levels_within_strips()
        cut = levels.max() + _CUT
        degree = ceil(_GAIN / 2 * sqrt((top - cut) / _CUT))
        changes = self._hamiltonian.rough.changes(self._residuals.turned(rotations), levels, (cut, top), degree)
        self._orbitals = self._orbitals.plus(changes.turned(rotations.mT))
        self._measure(negligible)

    def remove_from(self, vectors: np.ndarray) -> None:
        """Take the part in this span out of some vectors. It follows `states`."""
        on_states = product(self._coefficients.T, self._orbitals.overlaps(vectors))
        vectors -= self._orbitals.expanded(product(self._coefficients, on_states))

    def states(self, out: np.ndarray) -> tuple[np.ndarray, Gauge]:
        """Write the Ritz vectors to `out`, and return their levels and their gauge."""
        ranks = self._hamiltonian.ranks
        levels, self._coefficients = ranks.on_first(lambda: eigh_in_metric(self._projected, self._overlap))
        self._orbitals.expanded(self._coefficients, out)
        # The mean of Cᵀ and C⁻¹ = Cᵀ S is a step of Newton's towards Löwdin's orthonormal orbitals.
        rotation = (self._coefficients.T + product(self._coefficients.T, self._overlap)) / 2
        return levels.astype(float), Gauge(rotation, self._orbitals.support)

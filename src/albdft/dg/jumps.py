"""The jumps of the occupied states across the faces, which vanish for the exact ones.

They are the face terms of the a posteriori estimator of Kaye, Lin and Yang, Commun. Math. Sci. 13, 1741.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from albdft.dg.kinetic import Trace, face_traces
from albdft.dg.matrix import DensityMatrix
from albdft.grids.discretization import Discretization
from albdft.grids.separable import along_axis
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.threads import parallel_dict

_NEGLIGIBLE = 1e-11  # electrons in a function


class Jumps(NamedTuple):
    """Σ f [ψ]² and Σ f [∂ψ/∂n]² at the nodes of a face, times their share of its area."""

    value: np.ndarray
    gradient: np.ndarray


def _root(matrix: np.ndarray) -> np.ndarray:
    """Few rows R with Rᵀ R = the positive part of the matrix, by pivoted Cholesky."""
    upper, pivots, rank, _ = dpstrf(matrix, tol=_NEGLIGIBLE)
    return np.triu(upper[:rank])[:, np.argsort(pivots)]


def face_jumps(
    discretization: Discretization, ownership: Ownership, bases: dict[int, np.ndarray], matrix: DensityMatrix
) -> dict[Face, Jumps]:
    """On the upper faces of this rank's elements. Every rank must call it."""
    partition, matrix = discretization.partition, matrix.precise()  # a squared jump is a small difference
    if not partition.faces:
        return {}
    diagonal, couplings = parallel_dict(matrix.diagonal, bases), matrix.faces()

    def trace(element: int, axis: int, end: int) -> Trace:
        return face_traces(discretization, bases[element], axis, partition.metric[axis])[end]

    def far_side(face: Face) -> tuple[np.ndarray, Trace | int]:
        return diagonal[face.upper], face.upper if ownership.holds(face.lower) else trace(face.upper, face.axis, 0)

    beyond = ownership.across(partition.faces, far_side, downward=True)

    def jumps(face: Face) -> Jumps:
        (block, upper), lower = beyond[face], trace(face.lower, face.axis, 1)
        upper = trace(upper, face.axis, 0) if isinstance(upper, int) else upper
        states = _root(np.block([[diagonal[face.lower], couplings[face]], [couplings[face].T, block]]))
        first, second = (axis.at_nodes for a, axis in enumerate(discretization.axes) if a != face.axis)
        inverse_height, squares = partition.metric[face.axis, face.axis] ** 0.5, []
        for here, there in zip(lower, upper, strict=True):
            rows = (states.astype(here.dtype) @ np.vstack([here, -there])).reshape(-1, first.shape[1], second.shape[1])
            at_nodes = along_axis(second.astype(rows.dtype), along_axis(first.astype(rows.dtype), rows, 1), 2)
            squares.append(np.einsum("iab,iab->ab", at_nodes, at_nodes).astype(float))
        return Jumps(squares[0] * inverse_height, squares[1] / inverse_height)

    return parallel_dict(jumps, sorted(beyond))

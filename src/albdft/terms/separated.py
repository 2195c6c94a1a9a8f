"""An atom's functions as short sums of products of one function along each axis: Tucker's form.

Their integrals over an element then factor. The factors along an axis are the leading singular vectors of many lines
through the function. The core interpolates it at points that pivots choose (Drmač and Gugercin, SIAM J. Sci. Comput.
38, A631).
"""

from functools import lru_cache, partial
from math import ceil
from typing import NamedTuple

import numba
import numpy as np
import scipy.linalg
from numpy.polynomial.legendre import legvander

from albdft.grids.axis import gauss_rule
from albdft.parallel.thin import multiply
from albdft.parallel.threads import parallel_map
from albdft.terms.projector_table import ProjectorTable, projector_values

_SPARE_DEGREES = 12
# Where the lines lie: more of them near the nucleus, and none mirrors another
_ACROSS = np.sinh(np.linspace(-1.35, 1.4, 20)) / 2


class Separated(NamedTuple):
    """The functions at Σ sₐ `edges[a]`, for s from -1 to 1. Ranks are filled up with zeros."""

    factors: list[np.ndarray]  # Legendre series in s as [degree, function, rank], for each axis
    cores: np.ndarray  # [function, rank, rank, rank]


class _Key(NamedTuple):
    """A table as the key of a cache."""

    table: ProjectorTable

    def __hash__(self) -> int:
        return id(self.table)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and other.table is self.table


def _along(table: ProjectorTable, edges: np.ndarray, axis: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each function's points along an axis, and the series that interpolate between them."""
    t, weights = gauss_rule(ceil(table.bandwidth * np.linalg.norm(edges[axis])) + _SPARE_DEGREES)
    s = 2 * t - 1
    points = [np.outer(s if a == axis else _ACROSS, edges[a]) for a in range(3)]
    lines = np.moveaxis(projector_values(table, *points), axis + 1, 1).reshape(table.size, len(s), -1)
    to_series = (legvander(s, len(s) - 1) * (2 * np.arange(len(s)) + 1)).T * weights
    found = []
    for vectors, sizes, _ in zip(*np.linalg.svd(np.asarray(np.linalg.qr(lines.mT, mode="r")).mT), strict=True):
        vectors = vectors[:, sizes >= table.tolerance * sizes[0]]
        chosen = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
        found.append((s[chosen], to_series @ vectors @ np.linalg.inv(vectors[chosen])))
    return found


@lru_cache(maxsize=64)
def _separated(key: _Key, flat_edges: tuple[float, ...]) -> Separated:
    table = key.table
    edges = np.reshape(flat_edges, (3, 3))
    axes = parallel_map(partial(_along, table, edges), range(3))
    ranks = [max(len(points) for points, _ in along) for along in axes]
    factors = [np.zeros((len(along[0][1]), table.size, rank)) for along, rank in zip(axes, ranks, strict=True)]
    cores = np.zeros((table.size, *ranks))
    for n, of_function in enumerate(zip(*axes, strict=True)):
        points = [np.outer(s, edge) for (s, _), edge in zip(of_function, edges, strict=True)]
        cores[n][tuple(slice(len(part)) for part in points)] = projector_values(table.only(n), *points)[0]
        for factor, (_, series) in zip(factors, of_function, strict=True):
            factor[:, n, : series.shape[1]] = series
    return Separated(factors, cores)


def separated(table: ProjectorTable, edges: np.ndarray) -> Separated:
    """Return the functions of a table in the box with these half edges."""
    return _separated(_Key(table), tuple((edges.round(10) + 0.0).ravel().tolist()))


@numba.njit(nogil=True, cache=True)
def add_pieces(
    cores: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, pieces: np.ndarray, out: np.ndarray
) -> None:
    """Add the functions, with the factors of each axis taken to χ, to rows of `out`.

    Those matrices are [place, function, rank, χ]. A piece is its first row, and its place along each axis.
    """
    size, rank_a, rank_b, rank_c = cores.shape
    size_a, size_b, size_c = a.shape[3], b.shape[3], c.shape[3]
    one, no, yes = np.intp(1), np.bool_(False), np.bool_(True)
    once = np.empty(rank_a * rank_b * size_c, out.dtype)
    twice = np.empty(rank_a * size_b * size_c, out.dtype)
    for piece in range(len(pieces)):
        row, i, j, k = pieces[piece]
        for n in range(size):
            multiply(cores[n].ravel(), (rank_c, one), c[k, n].ravel(), once, (one, rank_a * rank_b, rank_c, size_c), no)
            multiply(b[j, n].ravel(), (one, size_b), once, twice, (rank_a, size_b, rank_b, size_c), no)
            multiply(a[i, n].ravel(), (one, size_a), twice, out[row + n], (one, size_a, rank_a, size_b * size_c), yes)

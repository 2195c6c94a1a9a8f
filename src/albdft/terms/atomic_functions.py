"""Projectors and orbitals of the atoms in the elements, and the forces on them: the paper's Eq. (29).

The functions are `Separated`, so their integrals with χχχ come from integrals along each axis. A *piece* is the part of
one image of an atom's functions that lies in an element. Functions are numbered through the system, table by table.
Images share a row of an element's functions unless k-points give them different phases.
"""

from collections import defaultdict
from functools import partial
from math import ceil, pi, prod
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legder, legvander

from albdft.grids.axis import gauss_rule
from albdft.grids.discretization import Discretization
from albdft.grids.partition import Partition
from albdft.model.structure import Structure, heights
from albdft.parallel.threads import parallel_map, shares
from albdft.terms.projector_table import ProjectorTable
from albdft.terms.separated import add_pieces, separated

_MOST_PLACES_AT_ONCE = 64


class _Pieces(NamedTuple):
    """Those of the atoms that share a table."""

    table: ProjectorTable
    centres: list[np.ndarray]  # in element coordinates, of each place along each axis
    labels: np.ndarray  # [piece, (element, group, the element's periodic image along each axis)]
    places: np.ndarray  # [piece, axis]


def _pieces(
    partition: Partition, table: ProjectorTable, groups: np.ndarray, fractional: np.ndarray, share: float
) -> _Pieces:
    """Return the pieces that come within this share of the table's radius."""
    spacings = heights(partition.element_cell)
    reach = np.where(partition.is_split, table.radius / spacings, 0)
    points = fractional * partition.counts
    steps = np.indices((np.ceil(2 * reach).astype(int) + 1).tolist()).reshape(3, -1).T
    indices = (np.floor(points - reach).astype(int) * partition.is_split)[:, None] + steps
    centres = points[:, None] - indices
    gaps = np.maximum(np.abs(centres - 0.5) - 0.5, 0) * spacings * partition.is_split
    # A lower bound on the distance from the element, which is exact for right angles
    distances = np.maximum(gaps.max(axis=2), np.linalg.norm(gaps, axis=2) / partition.skewness**0.5)
    atoms, near = np.nonzero(distances < share * table.radius * (1 - 1e-9))
    cells, inside = np.divmod(indices[atoms, near], partition.counts)
    elements = np.ravel_multi_index(tuple(inside.T), partition.counts)
    along, places = zip(*(np.unique(t, return_inverse=True) for t in centres[atoms, near].T), strict=True)
    labels = np.column_stack([elements, groups[atoms], cells * partition.sampled])
    return _Pieces(table, list(along), labels, np.column_stack(places))


class AtomicFunctions:
    """Functions around the atoms, in the elements. `tables` has an atom and a table for each group of them.

    For each element, `indices` holds the number of the function in each of its rows, and `cells` the periodic image of
    the element that the row belongs to. `groups` holds the number of each group that reaches it, with its rows.
    An element has only those that come within this `share` of their radius.
    """

    def __init__(
        self,
        discretization: Discretization,
        structure: Structure,
        tables: list[tuple[int, ProjectorTable]],
        share: float = 1.0,
    ) -> None:
        self._discretization = discretization
        partition = discretization.partition
        atoms = np.array([atom for atom, _ in tables], int)
        sizes = np.array([table.size for _, table in tables], int)
        self.atoms = np.repeat(atoms, sizes)  # of each function
        sharing = defaultdict(list)
        for group, (_, table) in enumerate(tables):
            sharing[id(table)].append(group)
        self._kinds = [
            _pieces(partition, tables[groups[0]][1], np.array(groups), structure.fractional[atoms[groups]], share)
            for groups in sharing.values()
        ]
        self._number_rows(sizes)
        edges = partition.element_cell / heights(partition.element_cell)[:, None]
        self._forms = [separated(kind.table, kind.table.radius * edges) for kind in self._kinds]
        self._cores: list[np.ndarray] = [form.cores.astype(discretization.dtype) for form in self._forms]
        self._matrices: dict[tuple[bool, bool], list[list[np.ndarray]]] = {}
        self.prepare()
        self._kept: dict[int, np.ndarray] = {}

    def _number_rows(self, sizes: np.ndarray) -> None:
        """Give each group with each of its cells a run of rows in an element."""
        bounds = np.arange(len(self._discretization.partition) + 1)
        labels = np.vstack([np.zeros((0, 5), int), *(kind.labels for kind in self._kinds)])
        runs, run_of_piece = np.unique(labels, axis=0, return_inverse=True)
        lengths = sizes[runs[:, 1]]
        ends = np.r_[0, np.cumsum(lengths)]
        first_runs = np.searchsorted(runs[:, 0], bounds)
        starts = ends[:-1] - ends[first_runs][runs[:, 0]]
        functions = np.repeat((np.cumsum(sizes) - sizes)[runs[:, 1]] - ends[:-1], lengths) + np.arange(ends[-1])
        self.indices = np.split(functions, ends[first_runs[1:-1]])
        self.cells = np.split(np.repeat(runs[:, 2:], lengths, axis=0), ends[first_runs[1:-1]])
        self._row_counts = [len(own) for own in self.indices]
        self.groups: list[list[tuple[int, slice]]] = [[] for _ in self.indices]
        for (element, group, *_), start, length in zip(runs.tolist(), starts.tolist(), lengths.tolist(), strict=True):
            self.groups[element].append((group, slice(start, start + length)))
        self._pieces = []  # of each kind and element, as `add_pieces` takes them
        by_kind = np.split(
            starts[run_of_piece.ravel()], np.cumsum([len(kind.labels) for kind in self._kinds], dtype=int)
        )
        for kind, rows in zip(self._kinds, by_kind, strict=False):
            order = np.argsort(kind.labels[:, 0], kind="stable")
            edges = np.searchsorted(kind.labels[order, 0], bounds[1:-1])
            self._pieces.append(np.split(np.column_stack([rows, kind.places])[order], edges))

    def _along(self, kind: int, a: int, places: slice, is_slope: bool, is_moment: bool) -> np.ndarray:
        """Return ∫ χ factor along an axis as [place, function, rank, χ], or that of its slope, or times t - centre."""
        partition = self._discretization.partition
        axis = self._discretization.axes[a]
        series = self._forms[kind].factors[a]
        reach = self._kinds[kind].table.radius / heights(partition.element_cell)[a]
        series = legder(series) / reach if is_slope else series
        centres = self._kinds[kind].centres[a][places, None]
        start, stop, span = centres - reach, centres + reach, 2 * reach
        if partition.is_split[a]:
            start, stop, span = np.maximum(start, 0), np.minimum(stop, 1), min(span, 1) ** 0.5  # χ crowd at the faces
        nodes, weights = gauss_rule(ceil((len(series) + pi / 2 * axis.size * span) / 2) + 3)
        t = start + (stop - start) * nodes
        weights = weights * (stop - start) * partition.element_volume ** (1 / 6) * (t - centres if is_moment else 1)
        tests = axis.values(t.ravel()).reshape(*t.shape, -1) * weights[..., None]
        moments = np.ascontiguousarray(legvander((t - centres) / reach, len(series) - 1).mT) @ tests
        return (series.reshape(len(series), -1).T @ moments).reshape(len(t), *series.shape[1:], -1)

    def prepare(self, is_slope: bool = False, is_moment: bool = False) -> None:
        """Find one kind of the integrals along the axes, on all threads."""
        if (is_slope, is_moment) in self._matrices:
            return
        box, dtype = self._discretization.box, self._discretization.dtype
        found: list[list[np.ndarray]] = [
            [
                np.empty((len(t), *series.shape[1:], n), dtype)
                for t, series, n in zip(kind.centres, form.factors, box, strict=True)
            ]
            for kind, form in zip(self._kinds, self._forms, strict=True)
        ]

        def fill(task: tuple[int, int, slice]) -> None:
            found[task[0]][task[1]][task[2]] = self._along(*task, is_slope, is_moment)

        runs = partial(shares, largest=_MOST_PLACES_AT_ONCE)
        parallel_map(fill, [(n, a, run) for n, own in enumerate(found) for a in range(3) for run in runs(len(own[a]))])
        self._matrices[is_slope, is_moment] = found

    def integrate(self, element: int, slope: int | None = None, moment: int | None = None) -> np.ndarray:
        """Return ∫ b χχχ over the element for each of its functions, as rows.

        b may be derived along the axis `slope`, and be times t - centre along the axis `moment`. `prepare` comes first.
        """
        out: np.ndarray = np.zeros(
            (self._row_counts[element], prod(self._discretization.box)), self._discretization.dtype
        )
        for n, (cores, pieces) in enumerate(zip(self._cores, self._pieces, strict=True)):
            if len(pieces[element]):
                a, b, c = (self._matrices[axis == slope, axis == moment][n][axis] for axis in range(3))
                add_pieces(cores, a, b, c, pieces[element], out)
        return out

    def coefficients(self, element: int) -> np.ndarray:
        """Return the plain integrals. They are kept only in an oblique cell, whose ranks are far higher."""
        if not self._discretization.partition.oblique_pairs:
            return self.integrate(element)
        if element not in self._kept:
            self._kept[element] = self.integrate(element)
        return self._kept[element]

    def forget_coefficients(self) -> None:
        """Free their memory, until they are asked for again."""
        self._kept.clear()

    def forces(self, element: int, partners: np.ndarray) -> np.ndarray:
        """Return the force 2 ∫ ∇b g on each row, with g = γ P b on χχχ as `partners`. It needs the slopes."""
        by_t = [np.vecdot(self.integrate(element, slope), partners) for slope in range(3)]
        return 2 * (np.linalg.inv(self._discretization.partition.element_cell) @ by_t).T

    def moments(self, element: int, partners: np.ndarray) -> np.ndarray:
        """Return the sum of the same with ∇b (x - R)ᵀ in place of ∇b, for the stress. It needs all integrals."""
        in_t = [
            [np.vecdot(self.integrate(element, a, b), partners).sum(dtype=float) for b in range(3)] for a in range(3)
        ]
        cell = self._discretization.partition.element_cell
        return 2 * np.linalg.inv(cell) @ in_t @ cell

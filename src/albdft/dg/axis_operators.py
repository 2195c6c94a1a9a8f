"""The kinetic operator on all of χχχ, for functions that are the columns of an array.

Its χ diagonalise each axis's part, with the element's own share of the faces. What is left are the cross terms of a
skew cell, and the couplings through the faces, which see a function only through its traces.
"""

from copy import copy
from itertools import combinations
from math import prod

import numpy as np

from albdft.dg import face_kernels
from albdft.dg.kinetic import face_penalties
from albdft.grids.discretization import Discretization
from albdft.parallel.thin import thin

# A trace is [value or flux, χχ of the face, function]. The flux is that of the derivative across the face alone.
Traces = dict[int, tuple[np.ndarray, np.ndarray]]  # at t = 0 and t = 1, for each split axis
Turns = tuple[np.ndarray, ...]  # a matrix for t = 0 and for t = 1 of each split axis in turn, in C order


def turned(trace: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The traces of combinations of the functions."""
    flat = trace.reshape(2 * trace.shape[1], trace.shape[2])
    return thin(flat, matrix).reshape(2, trace.shape[1], matrix.shape[1])


class AxisOperators:
    """The kinetic operator T of an element and its faces, for the penalty α."""

    def __init__(self, discretization: Discretization, penalty: float, change: np.ndarray | None = None) -> None:
        """With a `change` of the metric, the traces and the loads are their derivatives along it."""
        self.box = discretization.box
        self.penalty = penalty
        self.split_axes = discretization.partition.split_axes
        axes = discretization.axes
        dtype = discretization.dtype
        metric = self.metric = discretization.partition.metric if change is None else change
        self.face_penalties = face_penalties(discretization.partition, penalty, change)
        a, b, c = np.ix_(*(metric[i, i] * axis.energies for i, axis in enumerate(axes)))
        self.diagonal = (a + b + c).astype(dtype).ravel()
        a, b, c = np.ix_(*(np.linalg.norm(axis.at_nodes, axis=0) for axis in axes))
        self.is_real = (a * b * c > 0.5).ravel()  # not the zero function that stands in for sin 0
        self.diagonal[~self.is_real] = self.diagonal.max()  # so that no level is found in those rows
        end = np.ones(1)
        self.upper_ends: dict[int, np.ndarray] = {
            i: np.vstack([axes[i].values(end), metric[i, i] * axes[i].slopes(end)]).astype(dtype)
            for i in self.split_axes
        }
        self.derivatives: list[np.ndarray] = [axis.derivative.astype(dtype) for axis in axes]
        self._skew_pairs = [pair for pair in combinations(range(3), 2) if metric[pair]]
        self._oblique_pairs = discretization.partition.oblique_pairs
        self._ones = np.ones_like(self.diagonal)
        self._no_trace: np.ndarray = np.zeros((2, 0, 0), dtype)
        self._ends = tuple(self.upper_ends.get(i, np.zeros((2, 0), dtype)) for i in range(3))
        self._loading_ends = tuple(
            np.array([[-self.face_penalties[i], 0.25], [-0.25, 0]], dtype) @ ends for i, ends in enumerate(self._ends)
        )

    def squared_up(self) -> "AxisOperators":
        """Return the operator without the cross terms of angles that are nearly right."""
        other = copy(self)
        other._skew_pairs = self._oblique_pairs
        return other

    def _lines(self, columns: np.ndarray, axis: int) -> np.ndarray:
        """Return a view of the columns as [before, χ, after], with the χ of this axis in the middle."""
        return columns.reshape(prod(self.box[:axis]), self.box[axis], -1)

    def traces(self, columns: np.ndarray, scales: np.ndarray | None = None) -> Traces:
        """Return the value and the flux of each column on all faces of the element. Each row may have a scale."""
        found = face_kernels.traces(self._ends, self.box, self._ones if scales is None else scales, columns)
        return {axis: (found[axis][0], found[axis][1]) for axis in self.split_axes}

    def loads(self, columns: np.ndarray) -> Traces:
        """Return what the columns put `across` all faces."""
        found = face_kernels.traces(self._loading_ends, self.box, self._ones, columns)
        return {i: (self._with_slopes(i, found[i][0]), self._with_slopes(i, found[i][1])) for i in self.split_axes}

    def _sides(self, traces: Traces) -> tuple[np.ndarray, ...]:
        none = self._no_trace, self._no_trace
        return *traces.get(0, none), *traces.get(1, none), *traces.get(2, none)

    def turned(self, traces: Traces, turns: Turns) -> Traces:
        """Return the traces of other combinations of the functions on each side."""
        sides = sum(traces.values(), ())
        out = tuple(np.empty((2, a.shape[1], b.shape[1]), a.dtype) for a, b in zip(sides, turns, strict=True))
        face_kernels.turn(sides, turns, out)
        return dict(zip(traces, zip(out[::2], out[1::2], strict=True), strict=True))

    def lifted(
        self, loads: Traces, base: np.ndarray, scales: np.ndarray, ratio: float, other: np.ndarray
    ) -> np.ndarray:
        """Return scales[row] (base + the transpose of `traces` on the loads) + ratio × other."""
        out = np.empty_like(base)
        shifts = np.full(base.shape[1], 1 - ratio, base.dtype)
        face_kernels.lift(self._ends, self.box, self._sides(loads), scales, base, self._ones, shifts, other, out)
        return out

    def add_image(self, columns: np.ndarray, shifts: np.ndarray, loads: Traces, out: np.ndarray) -> None:
        """Add the element's own block of T less a shift for each function, and the loads on its faces, to `out`."""
        face_kernels.lift(
            self._ends, self.box, self._sides(loads), self._ones, out, self.diagonal, shifts, columns, out
        )
        for i, j in self._skew_pairs:
            first = self.derivatives[i] * float(-self.metric[i, j] / 2)
            second = self.derivatives[j]
            for left, right in ((first, second), (first.T, second.T)):
                thin(left, self._lines(thin(right, self._lines(columns, j)), i), onto=out)

    def across(self, axis: int, trace: np.ndarray, from_upper: bool) -> np.ndarray:
        """Return the load that a trace puts on the element on the other side of its face.

        It has -α [u][v] and the flux terms.
        """
        quarter = 0.25 if from_upper else -0.25
        mixing = np.array([[-self.face_penalties[axis], -quarter], [quarter, 0]], trace.dtype)
        return self._with_slopes(axis, thin(mixing, trace.reshape(2, -1)).reshape(trace.shape))

    def _with_slopes(self, axis: int, load: np.ndarray) -> np.ndarray:
        """Add the flux that comes from slopes along a face of a skew cell. The load's second part is the value ÷ ±4."""
        for pair in (pair for pair in self._skew_pairs if axis in pair):
            along = sum(pair) - axis
            other = 3 - sum(pair)
            odd_part = (self.derivatives[along].T - self.derivatives[along]) * float(self.metric[pair])
            thin(odd_part, load[1].reshape(self.box[other] if other < along else 1, self.box[along], -1), onto=load[0])
        return load

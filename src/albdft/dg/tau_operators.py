"""The kinetic energy density τ of functions with jumps, and the operator -∇·v∇/2 of a potential v on it.

Both come from the interior-penalty form, with every integrand times v. So τ is |∇ψ|²/2 in the elements, and has the
flux and penalty terms as a sheet on each face. A constant v then gives v T exactly, and T + v T is stable if T is.
"""

from typing import NamedTuple

import numpy as np

from albdft.dg.axis_operators import AxisOperators, Traces
from albdft.grids.discretization import Discretization
from albdft.grids.separable import along_axis
from albdft.grids.slopes import Slopes


class TauField(NamedTuple):
    """One element's v, as the transforms take it."""

    inside: np.ndarray
    faces: dict[int, tuple[np.ndarray, np.ndarray]]  # at t = 0 and t = 1, for each split axis


class TauOperators:
    """Those for the metric and the penalties of `kinetic`. Arrays on the nodes are those of `Slopes`."""

    def __init__(self, discretization: Discretization, kinetic: AxisOperators) -> None:
        self.slopes: Slopes = discretization.slopes
        self._kinetic = kinetic
        self._metric = self.slopes.signed(kinetic.metric / 2)

    def field(self, at_nodes: np.ndarray) -> TauField:
        slopes = self.slopes
        faces = {
            axis: (slopes.face_field(at_nodes, axis, 0), slopes.face_field(at_nodes, axis, 1))
            for axis in self._kinetic.split_axes
        }
        return TauField(slopes.field(at_nodes), faces)

    def _along_face(self, axis: int, values: np.ndarray, transpose: bool = False) -> np.ndarray | float:
        """Return the flux through a face of a skew cell that comes from the slopes along it. A trace lacks that."""
        tangents = [i for i in range(3) if i != axis]
        sheets = values.reshape(*(self._kinetic.box[i] for i in tangents), -1)
        derivatives = self._kinetic.derivatives
        return sum(
            along_axis((derivatives[i].T if transpose else derivatives[i]) * float(factor), sheets, place).reshape(
                values.shape
            )
            for place, i in enumerate(tangents)
            if (factor := self._kinetic.metric[axis, i])
        )

    def _whole_load(self, axis: int, end: int, trace: np.ndarray | None, beyond: np.ndarray | None) -> np.ndarray:
        """Return T's load on the value and the whole flux, from an element's trace and from the load beyond it."""
        load = np.zeros_like(trace) if beyond is None else beyond.copy()
        if beyond is not None:
            load[0] -= self._along_face(axis, beyond[1], transpose=True)
        if trace is not None:
            outward = 2 * end - 1
            value, flux = trace
            load[0] += self._kinetic.face_penalties[axis] * value - outward / 4 * (flux + self._along_face(axis, value))
            load[1] -= outward / 4 * value
        return load

    def weighted_load(
        self, field: TauField, axis: int, end: int, trace: np.ndarray | None, beyond: np.ndarray | None
    ) -> np.ndarray:
        """Return what v adds to T's load on one face. `beyond` is the part of that which comes from the other side."""
        load = self.slopes.times_on_face(field.faces[axis][end], axis, self._whole_load(axis, end, trace, beyond))
        load[0] += self._along_face(axis, load[1], transpose=True)
        return load

    def add_product(
        self, local: np.ndarray, field: TauField, columns: np.ndarray, beyond: Traces | None, out: np.ndarray
    ) -> Traces:
        """Add the images of the operator and of a local potential to `out`, but for the loads that it returns.

        Those include T's from `beyond` the faces.
        """
        self.slopes.add_product(self._metric, local, field.inside, columns, out)
        loads = {}
        for axis, traces in self._kinetic.traces(columns).items():
            sides = zip(traces, beyond[axis] if beyond else (None, None), strict=True)
            lower, upper = (self.weighted_load(field, axis, end, *side) for end, side in enumerate(sides))
            loads[axis] = (lower + beyond[axis][0], upper + beyond[axis][1]) if beyond else (lower, upper)
        return loads

    def sheet(self, axis: int, end: int, trace: np.ndarray, own: np.ndarray, beyond: np.ndarray | None) -> np.ndarray:
        """Return an element's part of the sheet on a face, at its nodes.

        `own` is its trace times its diagonal block of P, and `beyond` the other side's load times the face's blocks.
        """
        whole = np.array([trace[0], trace[1] + self._along_face(axis, trace[0])])
        return self.slopes.products_on_face(axis, whole, self._whole_load(axis, end, own, beyond))

    def inside(self, columns: np.ndarray) -> np.ndarray:
        """Return Σ |∇column|²/2 at the nodes, times their weights."""
        return self.slopes.sum_of_squares(self._metric, columns)

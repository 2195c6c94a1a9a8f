"""(T + shift)⁻¹ on the weighted functions: exact inside each element, and across each face as if it were the only one.

Inside an element it is a diagonal G. A face couples the two sides' functions through the cosines between their rows
of U. In the singular vectors of those, each pair of functions and each χχ of the face is a problem of two by two.
"""

from typing import NamedTuple

import numba
import numpy as np

from albdft.dg.axis_operators import AxisOperators, Traces, Turns
from albdft.grids.partition import Partition
from albdft.parallel.linalg import eigh
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.threads import parallel_dict

_WEAK = 0.05  # a squared cosine whose pair is left uncoupled


class _Pairs(NamedTuple):
    lower: np.ndarray  # singular vectors, as columns
    upper: np.ndarray  # the same, times their cosines
    squares: np.ndarray  # of the cosines


def _pairs(cosines: np.ndarray) -> _Pairs:
    squares, vectors = eigh(cosines @ cosines.T)
    kept = squares > _WEAK
    lower = np.ascontiguousarray(vectors[:, kept])
    return _Pairs(lower, cosines.T @ lower, np.minimum(squares[kept], 1))


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _join(response: np.ndarray, penalty: float, squares: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """Replace the traces of G r, as [value or flux, χχ, pair], by the loads that the face answers with.

    `response` is the trace of G on a load at t = 1, as [χχ, (vv, vf, ff)]. Returns the sum of trace × load.
    """
    total = 0.0
    real = lower.dtype.type
    quarter = real(0.25)
    alpha = real(penalty)
    one = real(1)
    for i in range(len(response)):
        vv = response[i, 0]
        vf = response[i, 1]
        ff = response[i, 2]
        # The upper element's response, seen through the coupling m = [[-α, -¼], [¼, 0]]
        s00 = alpha * alpha * vv - 2 * quarter * alpha * vf + quarter * quarter * ff
        s00 = real(s00)
        s01 = quarter * (quarter * vf - alpha * vv)
        s11 = quarter * quarter * vv
        w00 = s00 * vv + s01 * vf
        w01 = s00 * vf + s01 * ff
        w10 = s01 * vv + s11 * vf
        w11 = s01 * vf + s11 * ff
        line = real(0)
        for j in range(len(squares)):
            c = squares[j]
            v = lower[0, i, j]
            f = lower[1, i, j]
            far_v = upper[0, i, j]
            far_f = upper[1, i, j]
            right_v = -alpha * far_v - quarter * far_f - c * (s00 * v + s01 * f)
            right_f = quarter * far_v - c * (s01 * v + s11 * f)
            inverse = one / ((one - c * w00) * (one - c * w11) - c * c * w01 * w10)
            load_v = ((one - c * w11) * right_v + c * w01 * right_f) * inverse
            load_f = ((one - c * w00) * right_f + c * w10 * right_v) * inverse
            left_v = v - vv * load_v - vf * load_f
            left_f = f - vf * load_v - ff * load_f
            far_load_v = quarter * left_f - alpha * left_v
            far_load_f = -quarter * left_v
            line += v * load_v + f * load_f + far_v * far_load_v + far_f * far_load_f
            lower[0, i, j] = load_v
            lower[1, i, j] = load_f
            upper[0, i, j] = far_load_v
            upper[1, i, j] = far_load_f
        total += line
    return total


@numba.njit(nogil=True, cache=True, fastmath=True)
def _weighted_squares(weights: np.ndarray, columns: np.ndarray) -> float:
    sums = np.zeros(columns.shape[1], columns.dtype)
    for i in range(len(columns)):
        for j in range(len(sums)):
            sums[j] += weights[i] * columns[i, j] ** 2
    return float(sums.sum())


class Smoothed(NamedTuple):
    """What the first half of the preconditioner knows of one element's residual."""

    norm: float  # r·G r
    traces: Traces  # of G r, in the singular vectors of each face


class Preconditioner:
    """The operator K, in three passes. `cosines` are those of all the faces of this rank's elements."""

    def __init__(
        self,
        kinetic: AxisOperators,
        shift: float,
        ownership: Ownership,
        partition: Partition,
        cosines: dict[Face, np.ndarray],
    ) -> None:
        self._kinetic = kinetic
        self._ownership = ownership
        self._faces = faces = partition.faces
        self._sides = partition.sides
        self._inverse = (kinetic.is_real / (kinetic.diagonal + shift)).astype(kinetic.diagonal.dtype)
        self._responses = {}
        for axis, (value, flux) in kinetic.upper_ends.items():
            lines = np.moveaxis(self._inverse.reshape(kinetic.box), axis, 2).reshape(-1, len(value))
            self._responses[axis] = lines @ np.column_stack([value * value, value * flux, flux * flux])
        own = parallel_dict(lambda face: _pairs(cosines[face]), (f for f in faces if ownership.holds(f.lower)))
        self._pairs = own | ownership.across(faces, own.__getitem__)
        self._turns = parallel_dict(self._turns_of, ownership.own)
        self._loads: tuple[dict[Face, np.ndarray], dict[Face, np.ndarray]] = {}, {}  # on the upper, and the lower

    def _turns_of(self, element: int) -> tuple[Turns, Turns]:
        """Return those into the singular vectors of an element's faces, and minus their transposes."""
        sides = self._sides[element].values()
        turns = tuple(turn for below, above in sides for turn in (self._pairs[below].upper, self._pairs[above].lower))
        return turns, tuple(np.negative(turn.T, order="C") for turn in turns)

    def smooth(self, element: int, residual: np.ndarray) -> Smoothed:
        """Return the norm and the traces of G r in one element."""
        traces = self._kinetic.turned(self._kinetic.traces(residual, self._inverse), self._turns[element][0])
        return Smoothed(_weighted_squares(self._inverse, residual), traces)

    def at_rest(self) -> Smoothed:
        """Return `smooth` in an element whose residual and cosines vanish."""
        none = {axis: np.zeros((2, len(lines), 0), lines.dtype) for axis, lines in self._responses.items()}
        return Smoothed(0.0, {axis: (trace, trace) for axis, trace in none.items()})

    def join(self, halves: dict[int, Smoothed]) -> np.ndarray:
        """Couple the elements, and return each one's share of r·K r. Every rank must call it."""
        ownership = self._ownership
        shares = np.zeros(len(self._ownership.owners))
        upper = ownership.across(self._faces, lambda face: halves[face.upper].traces[face.axis][0], downward=True)
        upper = {face: trace if trace.flags.writeable else trace.copy() for face, trace in upper.items()}
        lower = {face: halves[face.lower].traces[face.axis][1] for face in upper}

        def join(face: Face) -> float:
            response = self._responses[face.axis]
            penalty = self._kinetic.face_penalties[face.axis]
            return _join(response, penalty, self._pairs[face].squares, lower[face], upper[face])

        for face, part in parallel_dict(join, sorted(upper)).items():
            shares[face.lower] -= part / 2
            shares[face.upper] -= part / 2
        for k, half in halves.items():
            shares[k] += half.norm
        self._loads = ownership.across(self._faces, upper.__getitem__), lower
        return ownership.communicator.sum(shares)

    def finish(
        self, element: int, residual: np.ndarray, ratio: float = 0.0, other: np.ndarray | None = None
    ) -> np.ndarray:
        """Return K r in one element, after `join`, with a multiple of `other`."""
        on_upper, on_lower = self._loads
        loads = {
            axis: (on_upper.pop(below), on_lower.pop(above)) for axis, (below, above) in self._sides[element].items()
        }
        loads = self._kinetic.turned(loads, self._turns[element][1])
        return self._kinetic.lifted(loads, residual, self._inverse, ratio, residual if other is None else other)

"""The correction D to the weighted functions X that lowers the energy, for fixed rows U, by conjugate gradients.

Each step passes over the elements three times. Between the passes they exchange traces and overlaps with projectors.
Elements in vacuum rest: their D is zero, and so is all that they pass on.
"""

from collections.abc import Callable

import numpy as np

from albdft.basis.optimised.among_states import AmongStates, Blocks
from albdft.basis.optimised.effort import Effort
from albdft.basis.optimised.gradient import Exposed, Gradient, Space
from albdft.basis.optimised.natural import NaturalOrbitals
from albdft.basis.optimised.preconditioner import Preconditioner, Smoothed
from albdft.dg.matrix import DensityMatrix
from albdft.parallel.halved import add_multiple, halved, restored
from albdft.parallel.linalg import eigh
from albdft.parallel.thin import thin
from albdft.parallel.threads import parallel_dict
from albdft.terms.interface import Fields

_LEVEL_SHIFT = 0.25, 0.2  # in Hartree, and per shift of the preconditioner
_SHIFTED = 0.01  # the occupation from which a natural orbital is shifted
_MOST_PIECES = 8  # into which the elements cut a localised orbital
_AFFORDABLE = 200  # operations for each coefficient; a step of conjugate gradients takes three times that
_USUAL_STEP = 2.0  # times K r
_LONGEST_STEP = 4.0


def _leading(natural: NaturalOrbitals, is_rough: bool) -> int:
    """Return how many of the basis's first functions feel the level shift. Those hold nearly all of the states."""
    if not is_rough:
        return len(natural.vectors)
    return int(np.flatnonzero(natural.vectors**2 @ natural.occupations > _SHIFTED).max(initial=0)) + 1


def _local_shift(natural: NaturalOrbitals, leading: int, space: Space) -> Callable[[np.ndarray], np.ndarray]:
    """Return a bound on `AmongStates.level_shift` that needs only one element, and so shortens the steps more."""
    count = max(int(np.count_nonzero(natural.occupations > _SHIFTED)), 1)
    turn = natural.turn[:count]
    energies, rotation = eigh((turn * natural.energies) @ turn.T)
    shares = np.minimum(_MOST_PIECES * natural.occupations[:count] / space.full, 1)
    shifted = (natural.vectors[:leading, :count] * np.sqrt(shares)) @ rotation
    shifts = _LEVEL_SHIFT[0] + _LEVEL_SHIFT[1] * space.shift + np.maximum(natural.energies - energies[:, None], 0)
    return lambda step: (shifted @ (shifts * (shifted.T @ step))).astype(step.dtype)


class Correction:
    """One run of conjugate gradients for D. `errors` is each element's share of r·K r."""

    def __init__(
        self,
        space: Space,
        potential: Fields,
        matrix: DensityMatrix,
        bases: dict[int, np.ndarray],
        naturals: dict[int, NaturalOrbitals],
        projections: dict[int, np.ndarray] | None,
        effort: Effort,
    ) -> None:
        """`projections` are the overlaps of the projectors with the bases, if known."""
        self._space = space
        ownership = space.ownership
        vacuum = np.broadcast_to(effort.vacuum, len(space.discretization.partition))
        rests = ownership.merged({k: natural.occupations.sum() < vacuum[k] for k, natural in naturals.items()})
        self._resting = [k for k in ownership.own if rests[k]]
        self._own = [k for k in ownership.own if not rests[k]]
        is_rough = effort.is_rough
        dtype = space.discretization.dtype
        partition = space.discretization.partition
        rows = matrix.transformed({k: natural.to_rows for k, natural in naturals.items()})
        self._gradient = gradient = Gradient(space, potential, rows, {k: n.energies for k, n in naturals.items()})
        cosines = {f: 0 * c if rests[f.lower] or rests[f.upper] else c for f, c in gradient.cosines.items()}
        self._preconditioner = Preconditioner(space.kinetic, space.shift, ownership, partition, cosines)
        leading = {k: _leading(natural, is_rough) for k, natural in naturals.items()}
        self._among = AmongStates(matrix, rows)
        self._is_exact = self._among.work < _AFFORDABLE * len(space.kinetic.diagonal)
        self._local_shifts = parallel_dict(
            lambda k: _local_shift(naturals[k], leading[k], space), () if self._is_exact else self._own
        )
        weighted: dict[int, np.ndarray] = {}  # X
        self._residuals: dict[int, np.ndarray] = {}  # These four are `halved`.
        self._directions: dict[int, np.ndarray] = {}
        self._leading: dict[int, np.ndarray] = {}
        self._steps: dict[int, np.ndarray] = {}

        def expose(k: int) -> Exposed:
            to_weighted: np.ndarray = naturals[k].to_weighted.astype(dtype)
            weighted[k] = thin(bases[k], to_weighted)
            return gradient.expose(k, weighted[k], projections[k] @ to_weighted if projections else None)

        def within_basis(k: int) -> np.ndarray:
            image = gradient.image(k, weighted.pop(k))
            self._residuals[k] = halved(image)
            return thin(bases[k].T, image)

        def residual(k: int) -> Smoothed:
            basis = bases[k]
            rest = thin(basis, -rotating[k], onto=restored(self._residuals.pop(k)))
            self._residuals[k] = halved(rest)
            self._leading[k] = halved(np.ascontiguousarray(basis[:, : leading[k]]))
            return self._preconditioner.smooth(k, rest)

        exposed = parallel_dict(expose, ownership.own)
        gradient.exchange(exposed)
        self._at_rest = {k: exposed[k].of_zero() for k in self._resting}
        del exposed
        weighted = {k: weighted[k] for k in self._own}
        rotating = self._among.rotating_part(parallel_dict(within_basis, self._own))
        gradient.become_curvature(self._among.highest_full_level, is_rough)
        self._join(parallel_dict(residual, self._own))
        self._last_slope = np.inf
        self.steps = 0

    def _join(self, smoothed: dict[int, Smoothed]) -> None:
        preconditioner = self._preconditioner
        self.errors = preconditioner.join(smoothed | dict.fromkeys(self._resting, preconditioner.at_rest()))

    def _level_shift(self, within: Blocks) -> Blocks:
        if self._is_exact:
            return self._among.level_shift(within)
        return parallel_dict(lambda k: self._local_shifts[k](within[k]), within)

    def _new_direction(self, k: int, ratio: float) -> np.ndarray:
        last = restored(self._directions.pop(k)) if k in self._directions else None
        return self._preconditioner.finish(k, restored(self._residuals[k]), ratio, last)

    def improve(self) -> bool:
        """Take one step, and return whether another may follow. Every rank must call it."""
        self.steps += 1
        slope = float(self.errors.sum())
        ratio = slope / self._last_slope
        self._last_slope = max(slope, 1e-300)
        images: dict[int, np.ndarray] = {}
        within: Blocks = {}

        def expose(k: int) -> Exposed:
            self._directions[k] = halved(self._new_direction(k, ratio))
            direction = restored(self._directions[k])
            within[k] = thin(restored(self._leading[k]).T, direction)
            return self._gradient.expose(k, direction)

        def curvature(k: int) -> float:
            direction = restored(self._directions[k])
            image = self._gradient.image(k, direction)
            thin(restored(self._leading[k]), shifted[k], onto=image)
            images[k] = halved(image)
            return float(np.vdot(direction, image))

        self._gradient.exchange(parallel_dict(expose, self._own) | self._at_rest)
        shifted = self._level_shift(dict(sorted(within.items())))
        own_part = np.array([sum(parallel_dict(curvature, self._own).values())], float)
        total = self._space.ownership.communicator.sum(own_part).item()
        # H - ε may be flat or negative along the direction, as it is for an empty state in vacuum.
        is_flat = total * _LONGEST_STEP <= slope
        length = _USUAL_STEP if is_flat else slope / total
        if is_flat:
            self._last_slope = np.inf  # the next direction starts anew

        def descend(k: int) -> Smoothed:
            if k not in self._steps:
                self._steps[k] = np.zeros_like(self._directions[k])
            add_multiple(-length, self._directions[k], self._steps[k])
            add_multiple(-length, images.pop(k), self._residuals[k])
            return self._preconditioner.smooth(k, restored(self._residuals[k]))

        self._join(parallel_dict(descend, self._own))
        return not is_flat or float(self.errors.sum()) < slope

    def conclude(self, element: int) -> np.ndarray | None:
        """Return D of one element unless it rests, and free its other arrays.

        It ends with a step of -K r, without a product with H to check it. That removes the short waves that the long
        steps before have overshot, which would make the forces swing from one SCF step to the next.
        """
        if element in self._at_rest:
            return None
        del self._directions[element], self._leading[element]
        step = restored(self._steps.pop(element))
        add_multiple(-1.0, self._preconditioner.finish(element, restored(self._residuals.pop(element))), step)
        return step

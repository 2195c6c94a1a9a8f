"""The part of a change of the basis that only mixes the states with each other, which costs no energy.

Functions D change the weighted state i by D Uᵢ. Its overlap with the state j is aᵢⱼ = Σₖ cₖⱼ† Φₖᵀ Dₖ Uₖᵢ. Each operator
here weighs those overlaps, and takes them back to the elements.
"""

from collections.abc import Callable

import numpy as np

from albdft.dg.bloch import RealSpaceDensityMatrix
from albdft.dg.matrix import DensityMatrix, consecutive_slices
from albdft.parallel.threads import parallel_dict, parallel_map, product
from albdft.solvers.base import OrbitalDensityMatrix

Blocks = dict[int, np.ndarray]  # Φᵀ D or its first rows, for each of this rank's elements
Weights = Callable[[OrbitalDensityMatrix, slice], np.ndarray]  # as [i, j], given the states and the range of i

_MOST_STATES_AT_ONCE = 2048
_FULL = 0.1  # the filling from which a level counts as such, as those of an open shell must
_LEAST_SHIFT = 0.1  # Hartree


def _rotating_shares(states: OrbitalDensityMatrix, part: slice) -> np.ndarray:
    """Only the share 1 - fⱼ/fᵢ of a state's electrons can go over into another."""
    numbers = states.numbers[: states.count]
    return np.minimum(numbers / np.maximum(numbers[part, None], 1e-30), 1)


def _depths(states: OrbitalDensityMatrix, part: slice) -> np.ndarray:
    levels = states.levels[: states.count]
    return np.maximum(levels[part, None] - levels, 0) + _LEAST_SHIFT


def _weighted_overlaps(
    states: OrbitalDensityMatrix, rows: OrbitalDensityMatrix, blocks: Blocks, turned: slice, weights: Weights
) -> Blocks:
    ranks = states.hamiltonian.ownership.communicator
    dtype = ranks.broadcast(np.result_type(np.float32, *{part.dtype for part in rows.orbitals.values()}))
    places = consecutive_slices({k: len(block) for k, block in blocks.items()})
    stacked = np.empty((sum(map(len, blocks.values())), states.count), dtype)
    changes = np.empty((len(stacked), turned.stop - turned.start), dtype)

    def stack(k: int) -> None:
        stacked[places[k]] = states.orbitals[k][: len(blocks[k]), : states.count]
        changes[places[k]] = blocks[k] @ rows.orbitals[k][:, turned]

    parallel_map(stack, blocks)
    overlaps = ranks.sum(product(changes.conj().T, stacked)).conj()
    overlaps *= weights(states, turned)
    product(stacked, overlaps.T, out=changes)
    return parallel_dict(lambda k: (changes[places[k]] @ rows.orbitals[k][:, turned].conj().T).real, blocks)


class AmongStates:
    """The operators of one spin. `rows` is the density matrix U Uᵀ. Every rank must make the same calls.

    The pole solver has no states, and so these are zero.
    """

    def __init__(self, matrix: DensityMatrix, rows: DensityMatrix) -> None:
        assert isinstance(matrix, RealSpaceDensityMatrix) and isinstance(rows, RealSpaceDensityMatrix)
        self._channels = [
            (states, of_states)
            for (_, states), (_, of_states) in zip(matrix.parts, rows.parts, strict=True)
            if isinstance(states, OrbitalDensityMatrix) and isinstance(of_states, OrbitalDensityMatrix)
        ]

    @property
    def work(self) -> float:
        """The operations that an operator takes for each function of the basis."""
        of_channels = [(16 if s.hamiltonian.is_complex else 4) * s.count**2 for s, _ in self._channels]
        return sum(of_channels) or np.inf

    @property
    def highest_full_level(self) -> float:
        of_channels = [s.levels[s.numbers >= _FULL * s.numbers.max()].max() for s, _ in self._channels]
        return float(max(of_channels, default=np.inf))

    def _apply(self, blocks: Blocks, weights: Weights) -> Blocks:
        total = {k: np.zeros_like(block) for k, block in blocks.items()}
        for states, rows in self._channels:
            for first in range(0, states.count, _MOST_STATES_AT_ONCE):
                turned = slice(first, min(first + _MOST_STATES_AT_ONCE, states.count))
                for k, block in _weighted_overlaps(states, rows, blocks, turned, weights).items():
                    total[k] += block
        return total

    def rotating_part(self, gradient: Blocks) -> Blocks:
        """Return that of a gradient.

        The states belong to the last potential, so a new one couples them. The solver will turn them into each other.
        No correction D can, and the attempt would spoil the basis in first order.
        """
        return self._apply(gradient, _rotating_shares)

    def level_shift(self, step: Blocks) -> Blocks:
        """Return the image of the least shift that keeps H - ε positive on the states below ε."""
        return self._apply(step, _depths)

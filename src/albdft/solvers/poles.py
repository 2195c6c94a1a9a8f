"""The density matrix without diagonalisation: P = Re Σ w (H - z)⁻¹ by selected inversion.

A pass over the poles gives P as a cubic in the Fermi level. It is repeated only if the level that holds the electrons
lies too far off for that. The traces of the pass then fit a model of the spectrum, which tells where to try next.
"""

from dataclasses import dataclass, replace
from math import ceil, log2
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from albdft.dg.matrix import BlockHamiltonian, DensityMatrix
from albdft.errors import SCFError
from albdft.model.occupations import Filling, Occupations
from albdft.model.roots import bracketed_root
from albdft.parallel.communicator import Communicator
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.threads import parallel_dict, parallel_map, shares
from albdft.solvers.base import Orbitals, Solution
from albdft.solvers.rational import PoleExpansion, entropy, fermi_series, grand_potential, pole_expansion, sample_points
from albdft.solvers.selected_inversion import Blocks, SelectedInverse

_MOST_PASSES = 40
_QUARTIC = 0.005  # the largest coefficient of δ⁴ in f(x - δ)
_SERIES_ERROR = 1e3  # times that of the poles; it touches only the states at the Fermi level
_SHALLOWEST = 0.5  # Hartree


@dataclass(frozen=True)
class BlockDensityMatrix:
    """A density matrix that is stored as its blocks on the pattern of the `whole` Hamiltonian."""

    whole: BlockHamiltonian
    ownership: Ownership
    blocks: Blocks

    def _block(self, row: int, column: int) -> np.ndarray:
        return self.blocks[row, column] if row <= column else self.blocks[column, row].conj().T

    def diagonal(self, element: int) -> np.ndarray:
        return self.blocks[element, element]

    def faces(self) -> dict[Face, np.ndarray]:
        own = [face for face in self.whole.couplings if self.ownership.holds(face.lower)]
        return {face: self._block(face.lower, face.upper) for face in own}

    def precise(self) -> DensityMatrix:
        return self

    def energy_weighted(self) -> dict[int, np.ndarray]:
        found = {k: np.zeros_like(self.diagonal(k)) for k in self.ownership.own}
        for (row, column), block in self.whole.blocks().items():
            if row in found:
                found[row] += self.blocks[row, column] @ block.conj().T
            if column in found and column != row:
                found[column] += self.blocks[row, column].conj().T @ block
        return found

    def transformed(self, maps: dict[int, np.ndarray]) -> DensityMatrix:
        every = self.ownership.merged(maps)
        pairs = [pair for pair in self.blocks if any(map(self.ownership.holds, pair))]
        blocks = parallel_dict(lambda pair: every[pair[0]].T @ self.blocks[pair] @ every[pair[1]], pairs)
        return replace(self, blocks=blocks)

    def projected(self, projections: dict[int, np.ndarray] | None = None) -> dict[int, np.ndarray]:
        projections = self.whole.projections if projections is None else self.ownership.merged(projections)
        found = {k: np.zeros(projections[k].shape, self.diagonal(k).dtype) for k in self.ownership.own}
        for (k, other), (here, there) in self.whole.projector_pairs.items():
            if k in found:
                found[k][here] += projections[other][there] @ self._block(other, k)
        return found


def _small_shift(excess: np.ndarray, noise: float, farthest: float) -> float | None:
    """Return the root nearest to zero of the cubic that gives the excess of electrons, if there is one within reach."""
    if abs(excess[0]) <= noise:
        return 0.0
    cubic = np.polynomial.Polynomial(excess)
    end = -np.sign(excess[0]) * farthest
    if cubic(end) * excess[0] < 0:
        return bracketed_root(cubic, 0.0, end, 1e-14)
    return None


def _far_shift(expansion: PoleExpansion, traces: np.ndarray, electrons: float) -> float:
    """Return an estimate of the shift of the Fermi level, in kT, that gives the right number of electrons.

    It comes from levels with positive weights that have these traces. They are the truer, the nearer to the last level.
    """
    from scipy.optimize import nnls  # It is slow to load, and other solvers need none of it.

    levels = sample_points(expansion.depth, 400)
    kernel = expansion.kernel(levels).T
    norms = np.linalg.norm(kernel, axis=0)
    weights = nnls(kernel / norms, expansion.parts(traces), maxiter=100 * len(levels))[0] / norms

    def excess(shift: float) -> float:
        return float(weights @ expit((shift - levels) / (1 + abs(shift) / 50))) - electrons

    reach = 2 * expansion.depth
    return bracketed_root(excess, -reach, reach, 1e-12) if excess(reach) > 0 else reach


class _LastPass(NamedTuple):
    """A pass over the poles, and the Fermi level that it led to."""

    expansion: PoleExpansion
    traces: np.ndarray  # at each pole
    terms: list[np.ndarray]  # this rank's share of the four terms of each channel's P
    fermi_level: float
    shift: float  # of the Fermi level from that of the pass, in kT


class PoleSolver:
    """The `Solver` that sums over poles, and finds no orbitals.

    `error` is that allowed in the occupation of a state. Every rank holds all of H, and takes some of the poles.
    """

    def __init__(self, filling: Filling, counts: tuple[int, ...], error: float, monitor: Monitor) -> None:
        self._filling = filling
        self._counts = counts
        self._error = error
        self._monitor = monitor
        self.orbitals: list[Orbitals] = []
        self.hints: dict[str, float] = {"fermi_level": 0.1, "floor": 0.1 - _SHALLOWEST}

    def _expansion(self, level: float) -> PoleExpansion:
        """Return poles that hold from the floor of the spectrum on, for this Fermi level."""
        depth = max(level - self.hints["floor"], _SHALLOWEST) / self._filling.smearing
        return pole_expansion(2.0 ** ceil(log2(max(depth, 64))), self._error)

    def _pass(
        self, inverses: list[SelectedInverse], expansion: PoleExpansion, level: float, ranks: Communicator
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the trace at each pole, and this rank's share of the four terms of each channel's P."""
        smearing = self._filling.smearing
        poles = expansion.poles
        weights = expansion.weights(fermi_series) * smearing
        traces = np.zeros((len(inverses), len(poles)), complex)
        tasks = list(np.ndindex(traces.shape))[ranks.rank :: ranks.size]
        terms = [
            np.zeros((len(weights), inverse.entries), float if inverse.symmetric else complex) for inverse in inverses
        ]

        def accumulate(part: slice) -> dict[int, np.ndarray]:
            channels = {channel for channel, _ in tasks[part]}
            sums = {channel: np.zeros_like(terms[channel]) for channel in channels}
            for channel, j in tasks[part]:
                traces[channel, j], green, transposed = inverses[channel].at(level + smearing * poles[j])
                for term, weight in zip(sums[channel], weights[:, j], strict=True):
                    if green is transposed:
                        term += (weight * green).real
                    else:
                        term += (weight * green + np.conj(weight * transposed)) / 2
                self._monitor.progress(f"pole {j + 1} of {len(poles)}")
            return sums

        for sums in parallel_map(accumulate, shares(len(tasks))):
            for channel in list(sums):
                terms[channel] += sums.pop(channel)
        return smearing * self._filling.capacities @ ranks.sum(traces), terms

    def _lower_floor(self, inverses: list[SelectedInverse], ranks: Communicator) -> None:
        """Lower the hint "floor" until it lies below the spectrum of every channel."""
        own = inverses[ranks.rank :: ranks.size]
        while True:
            is_above = all(parallel_map(lambda inverse: inverse.is_above(self.hints["floor"]), own))
            if all(ranks.all_gather(is_above)):
                return
            self.hints["floor"] -= max(_SHALLOWEST, abs(self.hints["floor"]) / 2)

    def _find_fermi_level(
        self, inverses: list[SelectedInverse], size: int, tolerance: float, ranks: Communicator
    ) -> _LastPass:
        """Return the first pass that is near enough to the Fermi level. `size` is that of one Hamiltonian."""
        filling = self._filling
        level = self.hints["fermi_level"]
        too_low = self.hints["floor"] - 1
        too_high = np.inf
        farthest = (min(tolerance, _SERIES_ERROR * self._error) / _QUARTIC) ** 0.25
        for _ in range(_MOST_PASSES):
            expansion = ranks.broadcast(self._expansion(level))
            traces, terms = self._pass(inverses, expansion, level, ranks)
            excess = (expansion.weights(fermi_series) @ traces).real - [filling.electrons, 0, 0, 0]
            noise = 2 * expansion.error * size
            shift = ranks.broadcast(_small_shift(excess, noise, farthest))
            if shift is not None:
                return _LastPass(expansion, traces, terms, level + shift * filling.smearing, shift)
            if excess[0] > 0:
                too_high = level
            else:
                too_low = level
            modelled = level + filling.smearing * _far_shift(expansion, traces, filling.electrons)
            step = max(abs(modelled - level), farthest * filling.smearing)
            guess = level - np.sign(excess[0]) * step
            if not too_low < guess < too_high:
                guess = (too_low + too_high) / 2
            level = ranks.broadcast(float(guess))
            terms.clear()  # frees them before the next pass
        raise SCFError(f"the pole solver found no Fermi level in {_MOST_PASSES} passes: try solver='iterative'")

    def _occupations(self, found: _LastPass) -> Occupations:
        """Return the band energy and the entropy term, from the traces of the last pass."""
        filling = self._filling

        def grand_potential_and_entropy_term(x: np.ndarray) -> np.ndarray:
            return np.array([grand_potential(x - found.shift), -entropy(x - found.shift)])

        weights = found.expansion.weights(grand_potential_and_entropy_term)
        grand, entropy_term = (filling.smearing * (weights @ found.traces).real).tolist()
        band_energy = grand + found.fermi_level * filling.electrons - entropy_term
        return Occupations(found.fermi_level, band_energy, entropy_term)

    def place_atoms(self) -> None:
        pass

    def solve(self, hamiltonians: list[BlockHamiltonian], tolerance: float) -> Solution:
        filling = self._filling
        ownership = hamiltonians[0].ownership
        ranks = ownership.communicator
        wholes = [hamiltonian.gathered() for hamiltonian in hamiltonians]
        inverses = [SelectedInverse(whole.blocks(), whole.sizes, self._counts) for whole in wholes]
        self._lower_floor(inverses, ranks)
        found = self._find_fermi_level(inverses, wholes[0].size, tolerance, ranks)
        self.hints["fermi_level"] = found.fermi_level
        matrices: list[DensityMatrix] = []
        softness = np.zeros(len(ownership.owners))
        for whole, inverse, capacity, series in zip(wholes, inverses, filling.capacities, found.terms, strict=True):
            powers = capacity * found.shift ** np.arange(4)
            blocks = inverse.unflatten(ranks.sum(powers @ series))
            matrices.append(BlockDensityMatrix(whole, ownership, blocks))
            slopes = inverse.unflatten(capacity / filling.smearing * series[1])
            softness += [np.trace(slopes[k, k]).real for k in range(len(softness))]
        softness = ranks.sum(softness) * (ownership.owners == ranks.rank)
        return Solution(matrices, self._occupations(found), True, softness)

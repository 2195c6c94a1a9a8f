"""Chebyshev-filtered subspace iteration for one Hamiltonian. Each rank holds its own rows of the vectors."""

from collections.abc import Callable
from math import ceil, log, sqrt

import numpy as np

from albdft.parallel.linalg import eigh
from albdft.parallel.state_matrices import StateAlgebra
from albdft.parallel.threads import parallel_map
from albdft.solvers.packed import PackedHamiltonian, runs_of_rows
from albdft.solvers.panels import PanelMatrix

_AMPLIFICATION = (3.5, 9.0)  # ln of the filter's gain at the lowest state; more would lose the highest to rounding
_USEFUL_SHARE = 0.45  # of that gain, by which the residual falls
_FIRST_GAINS = 6.0, 7.0  # from noise; what they leave of it stays in the weakest functions of an optimised basis
_MOST_FILTERED = 0.4  # of all states; with more, the noise has no Rayleigh quotient above them to cut at
_DEEP = 0.4  # of the span of the states, below the cut; the degree falls from there on
_MOST_ROTATED = 12  # states per function of an element; with more, a product with H is cheaper than a rotation

Confine = Callable[[np.ndarray], None]  # projects columns in place


class FilteredSubspace:
    """An approximation to the lowest states of a Hamiltonian.

    `vectors` are orthonormal columns, with Rayleigh quotients as `values` and squared residuals as `errors`.
    """

    def __init__(self, hamiltonian: PackedHamiltonian, vectors: np.ndarray, confine: Confine | None = None) -> None:
        """With `confine` they are the lowest states within a subspace."""
        self._packed = hamiltonian
        self._hamiltonian = hamiltonian.blocks
        self._ranks = hamiltonian.ranks
        self._matrix = hamiltonian.exact
        self._products = hamiltonian.products
        self._confine = confine or (lambda vectors: None)
        self._highest_cut = np.inf
        self.vectors = vectors.astype(self._matrix.dtype, copy=False)
        self._confine(self.vectors)
        self._measure(self._matrix(self.vectors))

    @property
    def rounding(self) -> float:
        """The residual that the rounding of H x can leave."""
        return float(np.finfo(self._matrix.dtype).eps * self._packed.top)

    def use_double_precision(self) -> None:
        self._matrix = PanelMatrix(self._hamiltonian, np.float64)
        self.vectors = self.vectors.astype(self._matrix.dtype)
        self._rayleigh_ritz()

    def _measure(self, images: np.ndarray) -> None:
        """Set the values, the residuals and the errors from H times the vectors, which it overwrites."""
        self.values = self._products(self.vectors, images) / self._products(self.vectors, self.vectors)
        values = self.values.astype(images.real.dtype)

        def subtract(rows: slice) -> None:
            images[rows] -= self.vectors[rows] * values

        parallel_map(subtract, runs_of_rows(images))
        self._confine(images)
        self._residuals = images
        self.errors = self._products(images, images)

    def _rayleigh_ritz(self) -> None:
        """Replace the vectors by the orthonormal Ritz vectors of their span."""
        del self._residuals
        self._confine(self.vectors)
        count = self.vectors.shape[1]
        algebra = StateAlgebra(count, self._ranks)
        white, nearly_dependent = algebra.whitening(self.vectors)
        for _ in range(3):
            if nearly_dependent:
                self.vectors = algebra.combine(self.vectors, white)
                white, nearly_dependent = algebra.whitening(self.vectors)
        images = self._matrix(self.vectors)
        rotation = algebra.ritz_rotation(self.vectors, images, white)
        if count < _MOST_ROTATED * self._hamiltonian.sizes.mean():
            images = algebra.combine(images, rotation)
            self.vectors = algebra.combine(self.vectors, rotation)
        else:
            del images
            self.vectors = algebra.combine(self.vectors, rotation)
            images = self._matrix(self.vectors)
        self._measure(images)

    def _add_noise(self, count: int) -> None:
        """Add random mixtures of the low states of the diagonal blocks, until there are `count` vectors."""
        hamiltonian = self._hamiltonian
        count = min(count, self._hamiltonian.size)
        extra = self._packed.noise(count - len(self.values), count)
        self._highest_cut = np.inf
        spectra = {k: eigh(block.astype(np.float32)) for k, block in hamiltonian.diagonal.items()}
        levels = hamiltonian.ownership.merged({k: values for k, (values, _) in spectra.items()})
        highest = np.sort(np.concatenate(list(levels.values())))[count - 1]
        for k, (values, states) in spectra.items():
            damping = 1 / (1 + np.maximum(values - highest, 0)) ** 2
            extra[hamiltonian.rows[k]] = (states * damping) @ states.T @ extra[hamiltonian.rows[k]]
        self._confine(extra)
        self.vectors = np.hstack(
            [self.vectors, extra / np.sqrt(self._products(extra, extra))], dtype=self._matrix.dtype
        )

    def enlarge(self, count: int) -> None:
        """Add vectors until there are `count`."""
        self._add_noise(count)
        self._rayleigh_ritz()

    def start(self, count: int) -> None:
        """Add vectors up to `count`, by few and long filters. In a large system the Ritz steps cost most."""
        self._add_noise(count)
        if self.vectors.shape[1] > _MOST_FILTERED * self._hamiltonian.size:
            self._rayleigh_ritz()
            return
        self._measure(self._packed.rough(self.vectors))
        for gain in _FIRST_GAINS:
            cut = min(self.values.max(), self._highest_cut)
            self._filter(gain, min(self.values.min(), self._packed.bottom), cut)
            self._rayleigh_ritz()
            if self.values.max() > (cut + self._packed.top) / 2:
                self._raise_bound(cut)

    def _raise_bound(self, cut: float) -> None:
        """Mend a Lanczos bound that missed a state, which the filter then amplified."""
        self._packed.top = 1.2 * max(self._packed.top, self.values.max())
        self._highest_cut = cut

    def _filter(self, gain: float, lowest: float, cut: float) -> None:
        span = max(cut - lowest, 0.3)
        degree = gain / 2 * sqrt((self._packed.top - cut) / span)
        # The gain goes as the degree times the root of the depth below the cut, so deep states need less.
        degrees = np.ceil(degree / np.sqrt(np.maximum((cut - self.values) / (_DEEP * span), 1))).astype(int)
        self._packed.rough.filter(
            self.vectors, self.values, self._residuals, (cut, self._packed.top), self._ranks.broadcast(degrees)
        )

    def improve(self, reduction: float) -> None:
        """Do one cycle, on the way to residuals that are smaller by this factor."""
        cut = min(self.values.max(), self._highest_cut)
        before = self.errors.sum()
        if len(self.values) < self._hamiltonian.size:
            needed = log(max(1.5 * reduction, 1)) / _USEFUL_SHARE
            cycles = max(ceil(needed / _AMPLIFICATION[1]), 1)
            self._filter(max(needed / cycles, _AMPLIFICATION[0]), self.values.min(), cut)
        self._rayleigh_ritz()
        if self.errors.sum() > 10 * before:
            self._raise_bound(cut)

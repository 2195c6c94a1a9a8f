"""Chebyshev-filtered subspace iteration for one Hamiltonian. Each rank holds its own rows of the vectors."""

from collections.abc import Callable
from math import sqrt

import numpy as np

from albdft.parallel.linalg import eigh
from albdft.parallel.state_matrices import StateAlgebra
from albdft.parallel.threads import parallel_dict, parallel_map
from albdft.solvers.packed import PackedHamiltonian, runs_of_rows
from albdft.solvers.panels import PanelMatrix

_AMPLIFICATION = (3.5, 9.0)  # ln of the filter's gain at the lowest state; more would lose the highest to rounding
_GAINS = np.linspace(*_AMPLIFICATION, 12)
_MARGIN = 1.3  # of a cycle's aim; a near miss costs a whole further cycle
_FIRST_GAINS = 6.0, 7.0  # from noise; what they leave of it stays in the weakest functions of an optimised basis
_MOST_FILTERED = 0.4  # of all states; with more, the noise has no Rayleigh quotient above them to cut at
_LEAST_SPAN = 0.3  # Hartree
_DEEP = 0.4  # of the span of the states, below the cut; the degree falls from there on
_BLOCKS_IN_A_ROW = 9  # of H, with the projectors
_PER_ENTRY = 1.5  # the time of a product with H, over that of as many operations in a rotation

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
        if self._is_rotation_cheaper(count):
            images = algebra.combine(images, rotation)
            self.vectors = algebra.combine(self.vectors, rotation)
        else:
            del images
            self.vectors = algebra.combine(self.vectors, rotation)
            images = self._matrix(self.vectors)
        self._measure(images)

    def _is_rotation_cheaper(self, count: int) -> bool:
        """Return whether the images of so many vectors are sooner rotated than found anew."""
        sizes = self._hamiltonian.sizes.astype(float)
        return bool(count * sizes.sum() < _PER_ENTRY * _BLOCKS_IN_A_ROW * sizes @ sizes)

    def _add_noise(self, count: int) -> None:
        """Add random mixtures of the low states of the diagonal blocks, until there are `count` vectors."""
        hamiltonian = self._hamiltonian
        count = min(count, self._hamiltonian.size)
        extra = self._packed.noise(count - len(self.values), count)
        self._highest_cut = np.inf
        spectra = parallel_dict(lambda k: eigh(hamiltonian.diagonal[k].astype(np.float32)), hamiltonian.diagonal)
        levels = hamiltonian.ownership.merged({k: values for k, (values, _) in spectra.items()})
        highest = np.sort(np.concatenate(list(levels.values())))[count - 1]

        def damp(k: int) -> None:
            values, states = spectra[k]
            damping = 1 / (1 + np.maximum(values - highest, 0)) ** 2
            extra[hamiltonian.rows[k]] = (states * damping) @ states.T @ extra[hamiltonian.rows[k]]

        parallel_map(damp, spectra)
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
        span = max(cut - lowest, _LEAST_SPAN)
        degree = gain / 2 * sqrt((self._packed.top - cut) / span)
        # The gain goes as the degree times the root of the depth below the cut, so deep states need less.
        degrees = np.ceil(degree / np.sqrt(np.maximum((cut - self.values) / (_DEEP * span), 1))).astype(int)
        self._packed.rough.filter(
            self.vectors, self.values, self._residuals, (cut, self._packed.top), self._ranks.broadcast(degrees)
        )

    def gain_for(self, reduction: float, weights: np.ndarray) -> float:
        """Return the least that lowers the weighted residual by this factor, if one cycle can.

        A residual falls by the polynomial's value at its level. Above a semicore shell that is far less than the gain.
        """
        cut = min(self.values.max(), self._highest_cut)
        depths = np.clip((cut - self.values) / max(cut - self.values.min(), _LEAST_SPAN), 0, _DEEP)
        left = np.cosh(np.outer(_GAINS, np.sqrt(depths))) ** -2 @ (weights * self.errors)
        is_enough = left * (_MARGIN * reduction) ** 2 < np.sum(weights * self.errors)
        return self._ranks.broadcast(float(_GAINS[is_enough].min(initial=_GAINS[-1])))

    def improve(self, gain: float) -> None:
        """Do one cycle, with this logarithm of the filter's gain at the lowest state."""
        cut = min(self.values.max(), self._highest_cut)
        before = self.errors.sum()
        if len(self.values) < self._hamiltonian.size:
            self._filter(gain, self.values.min(), cut)
        self._rayleigh_ritz()
        if self.errors.sum() > 10 * before:
            self._raise_bound(cut)

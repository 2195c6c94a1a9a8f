"""Chebyshev-filtered subspace iteration on the block-sparse matrix, started from the last orbitals."""

from math import ceil, log, sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal, get_lapack_funcs

from albdft.dg.matrix import BlockHamiltonian, Coupling
from albdft.model.occupations import fermi_dirac
from albdft.parallel.linalg import eigh, gram, symmetric_product
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import parallel_map, product
from albdft.solvers.base import OrbitalDensityMatrix
from albdft.solvers.panels import Factors, PanelMatrix, low_rank

_AMPLIFICATION = (3.5, 9.0)  # ln of the filter's gain at the lowest state; more would lose the highest to rounding
_USEFUL_SHARE = 0.45  # of that gain, by which the residual falls
_MOST_CYCLES = 30
_LANCZOS_STEPS = 14


def _column_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", a, b, dtype=float)


def _upper_bound(matrix: PanelMatrix) -> float:
    """Of the spectrum: the highest Lanczos value and its residual, with a margin."""
    vector = np.random.default_rng(0).standard_normal((matrix.size, 1), np.float32)
    vector, previous, diagonal, off = vector / np.linalg.norm(vector), 0 * vector, [], [0.0]
    for _ in range(min(_LANCZOS_STEPS, matrix.size)):
        image = matrix(vector)
        diagonal.append(float(np.vdot(vector, image)))
        image -= diagonal[-1] * vector + off[-1] * previous
        off.append(float(np.linalg.norm(image)))
        vector, previous = image / max(off[-1], 1e-20), vector
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off[1:-1]))
    return float(values[-1] + abs(off[-1] * vectors[-1, -1]) + 0.05 * (values[-1] - values[0]))


def _rayleigh_ritz(matrix: PanelMatrix, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Ritz vectors, and their products with H."""
    cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (vectors,))
    for _ in range(4):
        overlap = gram(vectors.T)
        scale = 1 / np.sqrt(overlap.diagonal())
        overlap *= np.outer(scale, scale)
        factor, failed = cholesky(overlap, lower=True)
        if failed:
            shift = 20 * np.finfo(vectors.dtype).eps * np.linalg.norm(overlap, 1)
            factor = cholesky(overlap + shift * np.eye(len(scale), dtype=scale.dtype), lower=True)[0]
        white = invert(factor, lower=True)[0]
        nearly_dependent = failed or np.sum(white**2) > 30 * len(white)
        white *= scale
        if not nearly_dependent:
            break
        vectors = product(vectors, white.T)
    images = matrix(vectors)
    rotation = product(white.T, eigh(product(product(white, symmetric_product(vectors.T, images.T)), white.T))[1])
    images = product(images, rotation)
    return product(vectors, rotation), images


class IterativeSolver:
    """States are added until the highest holds less than `emptiness` electrons."""

    def __init__(
        self, electrons: float, smearing: float, states: int, emptiness: float, dtype: type, monitor: Monitor
    ) -> None:
        self._electrons, self._smearing, self._states, self._emptiness = electrons, smearing, states, emptiness
        self._dtype, self._monitor = dtype, monitor
        self.orbitals: list[np.ndarray] = []
        self._couplings: list[Coupling] = []
        self._factors: list[Factors] = []

    def _with_more_states(self, hamiltonian: BlockHamiltonian, vectors: np.ndarray, count: int) -> np.ndarray:
        """Random mixtures of the low states of the diagonal blocks."""
        count = min(count, hamiltonian.size)
        extra = np.random.default_rng(count).standard_normal((hamiltonian.size, count - vectors.shape[1]), np.float32)
        spectra = [eigh(block) for block in hamiltonian.diagonal]
        levels = np.sort(np.concatenate([values for values, _ in spectra]))
        for rows, (values, states) in zip(hamiltonian.rows, spectra, strict=True):
            extra[rows] = (states / (1 + np.maximum(values - levels[count - 1], 0)) ** 2) @ extra[rows]
        return np.hstack([vectors, extra / np.linalg.norm(extra, axis=0)], dtype=self._dtype)

    def solve(self, hamiltonian: BlockHamiltonian, tolerance: float) -> tuple[OrbitalDensityMatrix, float]:
        matrix = PanelMatrix(hamiltonian, self._dtype)
        if hamiltonian.couplings is not self._couplings:  # they change only with the basis
            self._couplings, self._factors = hamiltonian.couplings, parallel_map(low_rank, hamiltonian.couplings)
        single = PanelMatrix(hamiltonian, np.float32, self._factors)
        top = _upper_bound(single)
        if self.orbitals:
            vectors: np.ndarray = np.vstack(self.orbitals, dtype=self._dtype)[:, : hamiltonian.size]
            images = matrix(vectors)
        else:
            start = self._with_more_states(hamiltonian, np.zeros((hamiltonian.size, 0)), self._states)
            vectors, images = _rayleigh_ritz(matrix, start)
        for cycle in range(_MOST_CYCLES + 1):
            values, residuals = _column_products(vectors, images) / _column_products(vectors, vectors), images
            residuals -= vectors * values.astype(self._dtype)
            occupations = fermi_dirac(values, self._electrons, self._smearing)
            error = sqrt(np.average(_column_products(residuals, residuals), weights=occupations.numbers))
            if cycle:
                enough = occupations.numbers[-1] < self._emptiness or len(values) == hamiltonian.size
                self._monitor.progress(f"cycle {cycle}, residual {error:.1e}")
                if (enough and error < tolerance) or cycle == _MOST_CYCLES:
                    break
                if not enough:
                    more = self._with_more_states(hamiltonian, vectors, ceil(1.06 * len(values)) + 4)
                    vectors, images = _rayleigh_ritz(matrix, more)
                    continue
            if len(values) < hamiltonian.size:
                lowest, cut = values.min(), values.max()
                needed = log(max(1.5 * error / tolerance, 1)) / _USEFUL_SHARE
                gain = max(needed / max(ceil(needed / _AMPLIFICATION[1]), 1), _AMPLIFICATION[0])
                degree = ceil(gain / 2 * sqrt((top - cut) / max(cut - lowest, 0.3)))
                single.filter(vectors, values, residuals, (cut, top), degree)
            del residuals, images
            vectors, images = _rayleigh_ritz(matrix, vectors)
        self.orbitals = [vectors[rows] for rows in hamiltonian.rows]
        return OrbitalDensityMatrix(self.orbitals, occupations), error if enough else np.inf

"""A Hamiltonian as the filters need it: packed for products, and with bounds on its spectrum."""

from math import sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.threads import parallel_map, shares
from albdft.solvers.panel_plan import Factors
from albdft.solvers.panels import PanelMatrix

_LANCZOS_STEPS = 22
_MOST_AT_ONCE = 500_000  # numbers


def runs_of_rows(columns: np.ndarray) -> list[slice]:
    """Return runs that need no large temporary arrays."""
    return shares(len(columns), _MOST_AT_ONCE // columns.shape[1]) if columns.size > _MOST_AT_ONCE else [slice(None)]


class PackedHamiltonian:
    """Its `exact` form has the given precision. The `rough` one is for filters. No level lies above the `top`."""

    def __init__(self, hamiltonian: BlockHamiltonian, factors: Factors, dtype: type) -> None:
        self.blocks = hamiltonian
        self.ranks = hamiltonian.ownership.communicator
        self.exact = PanelMatrix(hamiltonian, dtype)
        self.rough = PanelMatrix(hamiltonian, np.float32, factors)
        self.bottom, self.top = self._ends_of_spectrum()

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the real part of the inner product of each column of `a` with that of `b`."""

        def part(rows: slice) -> np.ndarray:
            return np.einsum("ij,ij->j", a[rows].conj(), b[rows], dtype=np.result_type(a, float)).real

        return self.ranks.sum(np.sum(parallel_map(part, runs_of_rows(a)), axis=0))

    def noise(self, columns: int, seed: int) -> np.ndarray:
        """Return this rank's rows of random columns, which are the same on any number of ranks."""
        noise = np.empty((self.blocks.own_size, columns), np.float32)

        def fill(k: int) -> None:
            np.random.default_rng([seed, k]).standard_normal(dtype=np.float32, out=noise[self.blocks.rows[k]])

        parallel_map(fill, self.blocks.rows)
        return noise

    def _ends_of_spectrum(self) -> tuple[float, float]:
        """Return the lowest Lanczos value, and a bound above the spectrum: the highest, its residual and a margin."""
        vector = self.noise(1, 0).astype(self.rough.dtype)
        previous = 0 * vector
        vector = vector / sqrt(self.products(vector, vector)[0])
        diagonal = []
        off = [0.0]
        for _ in range(min(_LANCZOS_STEPS, self.blocks.size)):
            image = self.rough(vector)
            diagonal.append(self.products(vector, image).item())
            image -= diagonal[-1] * vector + off[-1] * previous
            off.append(sqrt(self.products(image, image)[0]))
            previous = vector
            vector = image / max(off[-1], 1e-20)
        values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off[1:-1]))
        residual = abs(off[-1] * vectors[-1, -1])
        margin = 0.05 * np.ptp(values)
        return self.ranks.broadcast((float(values[0]), float(values[-1] + residual + margin)))

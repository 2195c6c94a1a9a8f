"""Products of the block-sparse Hamiltonian with many vectors, which are the columns of an array.

An element's row of blocks is packed side by side into one panel, [H_kk | H_kl ... | Bᵀ]. The rows that it multiplies,
those of the vectors and of γ B times the vectors, are gathered to match, so each element costs two matrix products.
"""

from typing import NamedTuple

import numba
import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.threads import parallel_map, shares

_MOST_COLUMNS_AT_ONCE = 192


class _Packed(NamedTuple):
    edges: np.ndarray  # [boundary, (row, panel entry, source, projection entry, projector)]
    panels: np.ndarray
    sources: np.ndarray
    projections: np.ndarray
    projectors: np.ndarray
    projector_count: int


def _pack(hamiltonian: BlockHamiltonian, dtype: type) -> _Packed:
    blocks = [{k: block} for k, block in enumerate(hamiltonian.diagonal)]
    for row, column, block in hamiltonian.couplings:
        blocks[row][column] = blocks[row].get(column, 0) + block
        blocks[column][row] = blocks[column].get(row, 0) + block.T
    panels: list[np.ndarray] = []
    sources, projections = [], []
    for own, projection, indices in zip(blocks, hamiltonian.projections, hamiltonian.projector_indices, strict=True):
        panels.append(np.hstack([*own.values(), projection.T], dtype=dtype).ravel())
        sources.append(np.concatenate([*(np.r_[hamiltonian.rows[k]] for k in own), hamiltonian.size + indices]))
        projections.append((projection * hamiltonian.strengths[indices, None]).astype(dtype).ravel())
    parts = [panels, sources, projections, hamiltonian.projector_indices]
    edges = np.array([np.cumsum([0, *map(len, part)]) for part in [hamiltonian.diagonal, *parts]]).T.copy()
    panel, source, projection, projector = map(np.concatenate, parts)
    return _Packed(edges, panel, source, projection, projector, len(hamiltonian.strengths))


@numba.njit(nogil=True, cache=True)
def _multiply(packed: _Packed, stacked: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """out = H x. `stacked` holds x, and below it room for γ B x."""
    size, width = out.shape
    stacked[size:] = 0
    for k in range(len(packed.edges) - 1):
        start, stop = packed.edges[k], packed.edges[k + 1]
        count = stop[4] - start[4]
        if count:
            np.dot(
                packed.projections[start[3] : stop[3]].reshape(count, -1), stacked[start[0] : stop[0]], scratch[:count]
            )
            for i in range(count):
                target, source = stacked[size + packed.projectors[start[4] + i]], scratch[i]
                for j in range(width):
                    target[j] += source[j]
    for k in range(len(packed.edges) - 1):
        start, stop = packed.edges[k], packed.edges[k + 1]
        count = stop[2] - start[2]
        for i in range(count):
            target, source = scratch[i], stacked[packed.sources[start[2] + i]]
            for j in range(width):
                target[j] = source[j]
        np.dot(packed.panels[start[1] : stop[1]].reshape(-1, count), scratch[:count], out[start[0] : stop[0]])


@numba.njit(nogil=True, cache=True, fastmath=True)
def _recur(new: np.ndarray, current: np.ndarray, image: np.ndarray, residuals: np.ndarray, factors: np.ndarray) -> None:
    """new = a image + b current + c new + d residuals, with a to d the rows of `factors`."""
    a, b, c, d = factors[0], factors[1], factors[2], factors[3]
    for i in range(len(image)):
        for j in range(len(a)):
            new[i, j] = a[j] * image[i, j] + b[j] * current[i, j] + c[j] * new[i, j] + d[j] * residuals[i, j]


class PanelMatrix:
    def __init__(self, hamiltonian: BlockHamiltonian, dtype: type) -> None:
        self.size, self._dtype = hamiltonian.size, dtype
        self._packed = _pack(hamiltonian, dtype)

    def _buffers(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        heights = self.size + self._packed.projector_count, np.diff(self._packed.edges[:, 2]).max(), self.size
        stacked, scratch, out = (np.empty((height, width), self._dtype) for height in heights)
        return stacked, scratch, out

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        images = np.empty_like(vectors)

        def multiply(part: slice) -> None:
            stacked, scratch, out = self._buffers(part.stop - part.start)
            stacked[: self.size] = vectors[:, part]
            _multiply(self._packed, stacked, scratch, out)
            images[:, part] = out

        parallel_map(multiply, shares(vectors.shape[1], _MOST_COLUMNS_AT_ONCE))
        return images

    def filter(
        self, vectors: np.ndarray, values: np.ndarray, residuals: np.ndarray, damped: tuple[float, float], degree: int
    ) -> None:
        """Replace each x by T(H) x / T(λ), with T the Chebyshev polynomial that is small on the `damped` interval.

        The recurrence is for the change in x, driven by the residual H x - λ x. Rounding errors are then relative to
        the residual, and single precision does not limit the final accuracy.
        """
        centre, radius = (damped[1] + damped[0]) / 2, (damped[1] - damped[0]) / 2
        scaled = np.minimum((values.astype(float) - centre) / radius, -1.0)
        detuning = (values - centre) / radius - scaled  # for the few λ inside the interval

        def filter_columns(part: slice) -> None:
            current, scratch, image = self._buffers(part.stop - part.start)
            drive = (residuals[:, part] + radius * detuning[part].astype(vectors.dtype) * vectors[:, part]).astype(
                self._dtype
            )
            ratio = 1 / scaled[part]  # T_{n-1}(λ) / T_n(λ)
            previous = np.zeros_like(current)
            current[: self.size] = drive * (ratio / radius).astype(self._dtype)
            for _ in range(degree - 1):
                last_ratio, ratio = ratio, 1 / (2 * scaled[part] - ratio)
                _multiply(self._packed, current, scratch, image)
                factors = ratio * np.array([[2 / radius], [-2 * centre / radius], [-1], [2 / radius]])
                factors[2] *= last_ratio
                _recur(previous, current, image, drive, factors.astype(self._dtype))
                previous, current = current, previous
            vectors[:, part] += current[: self.size]

        parallel_map(filter_columns, shares(vectors.shape[1], _MOST_COLUMNS_AT_ONCE))

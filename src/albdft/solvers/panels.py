"""Products of the block-sparse Hamiltonian with many vectors, which are the columns of an array.

A product has two passes over the elements. In the first, each adds a few linear functionals of its rows into shared
slots: the overlaps with its projectors, and what its neighbours need of it. In the second, it multiplies one panel,
[H_kk | H_kl ... | Bᵀ], by the rows and slots that it reads. So an element costs two matrix products.
"""

from collections import defaultdict
from typing import NamedTuple

import numba
import numpy as np

from albdft.dg.matrix import BlockHamiltonian, Coupling
from albdft.parallel.linalg import eigh
from albdft.parallel.threads import parallel_map, shares

_MOST_COLUMNS_AT_ONCE = 320
_NEGLIGIBLE = 0.1  # Hartree; an error of this size in the filter's matrix hardly slows convergence

Factors = tuple[np.ndarray, np.ndarray] | None


def low_rank(coupling: Coupling) -> Factors:
    """U and V with block ≈ Uᵀ V, if that is cheaper to apply. A face sees fewer functions than its element has."""
    block = coupling.block.astype(np.float32)
    squares, vectors = eigh(block @ block.T)
    left = np.ascontiguousarray(vectors[:, squares > _NEGLIGIBLE**2].T)
    return (left, left @ block) if len(left) * sum(block.shape) < 0.9 * block.size else None


class _Packed(NamedTuple):
    edges: np.ndarray  # [boundary, (row, panel entry, source, functional entry, target)]
    panels: np.ndarray
    sources: np.ndarray  # counted from the first row; the slots follow the rows
    functionals: np.ndarray
    targets: np.ndarray
    slot_count: int


def _pack(hamiltonian: BlockHamiltonian, dtype: type, factors: list[Factors] | None) -> _Packed:
    blocks = [{k: block} for k, block in enumerate(hamiltonian.diagonal)]
    reads: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)  # matrix and slots, by element
    writes: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for k, (rows, indices) in enumerate(zip(hamiltonian.projections, hamiltonian.projector_indices, strict=True)):
        strengths = hamiltonian.strengths[indices]
        kept = np.linalg.norm(rows, axis=1) * np.abs(strengths) >= (0 if factors is None else _NEGLIGIBLE / 30)
        reads[k].append((rows[kept], hamiltonian.size + indices[kept]))
        writes[k].append((rows[kept] * strengths[kept, None], hamiltonian.size + indices[kept]))
    end = hamiltonian.size + len(hamiltonian.strengths)
    for number, (row, column, block) in enumerate(hamiltonian.couplings):
        pair = factors and factors[number]
        if not pair:
            blocks[row][column] = blocks[row].get(column, 0) + block
            blocks[column][row] = blocks[column].get(row, 0) + block.T
            continue
        for reader, writer, (left, right) in ((row, column, pair), (column, row, pair[::-1])):
            slots, end = end + np.arange(len(left)), end + len(left)
            reads[reader].append((left, slots))
            writes[writer].append((right, slots))
    parts: list[list[np.ndarray]] = [hamiltonian.diagonal, [], [], [], []]
    for k, own in enumerate(blocks):
        (read, sources), (written, targets) = zip(*reads[k], strict=True), zip(*writes[k], strict=True)
        parts[1].append(np.hstack([*own.values(), *(rows.T for rows in read)], dtype=dtype).ravel())
        parts[2].append(np.concatenate([*(np.r_[hamiltonian.rows[other]] for other in own), *sources]))
        parts[3].append(np.vstack(written, dtype=dtype).ravel())
        parts[4].append(np.concatenate(targets))
    edges = np.array([np.cumsum([0, *map(len, part)]) for part in parts]).T.copy()
    panel, source, functional, target = map(np.concatenate, parts[1:])
    return _Packed(edges, panel, source, functional, target, end - hamiltonian.size)


@numba.njit(nogil=True, cache=True)
def _multiply(packed: _Packed, stacked: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """out = H x. `stacked` holds x, and below it the slots."""
    size, width = out.shape
    stacked[size:] = 0
    for k in range(len(packed.edges) - 1):
        start, stop = packed.edges[k], packed.edges[k + 1]
        count = stop[4] - start[4]
        if count:
            np.dot(
                packed.functionals[start[3] : stop[3]].reshape(count, -1), stacked[start[0] : stop[0]], scratch[:count]
            )
            for i in range(count):
                target, source = stacked[packed.targets[start[4] + i]], scratch[i]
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
    """Exact, or approximate if it is given the `low_rank` factors of the couplings."""

    def __init__(self, hamiltonian: BlockHamiltonian, dtype: type, factors: list[Factors] | None = None) -> None:
        self.size, self._dtype = hamiltonian.size, dtype
        self._packed = _pack(hamiltonian, dtype, factors)

    def _buffers(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        heights = self.size + self._packed.slot_count, np.diff(self._packed.edges[:, 2]).max(), self.size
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
        the residual, and neither single precision nor an approximate H limits the final accuracy.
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

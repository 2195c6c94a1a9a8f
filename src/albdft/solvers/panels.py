"""Products of the block-sparse Hamiltonian with many vectors, which are the columns of an array.

A product has two passes over the elements. In the first, each adds a few linear functionals of its rows into shared
slots: the overlaps with its projectors, and what its neighbours need of it. Ranks then exchange the slots that they
share. In the second pass each element multiplies one panel, [H_kk | H_kl ... | B†], by the rows and slots that it
reads. So an element costs two matrix products.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.linalg import eigh
from albdft.parallel.ownership import Face
from albdft.parallel.threads import blas_threads, parallel_dict, parallel_map, shares, thread_count

_MOST_COLUMNS_AT_ONCE = 320
_NEGLIGIBLE = 0.1  # Hartree; an error of this size in the filter's matrix hardly slows convergence

Factors = dict[Face, tuple[np.ndarray, np.ndarray] | None]


def _low_rank(block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    block = block.astype(np.float32)
    squares, vectors = eigh(block @ block.T)
    left = np.ascontiguousarray(vectors[:, squares > _NEGLIGIBLE**2].T)
    return (left, left @ block) if len(left) * sum(block.shape) < 0.9 * block.size else None


def low_rank_couplings(hamiltonian: BlockHamiltonian) -> Factors:
    """U and V with block ≈ Uᵀ V, where that is cheaper to apply. A face sees fewer functions than its element has."""
    couplings, ownership = hamiltonian.couplings, hamiltonian.ownership
    own = parallel_dict(lambda face: _low_rank(couplings[face]), (f for f in couplings if ownership.holds(f.lower)))
    return own | ownership.across(couplings, own.__getitem__)


class _Packed(NamedTuple):
    edges: np.ndarray  # [boundary, (row, panel entry, source, functional entry, target)]
    panels: np.ndarray
    sources: np.ndarray  # counted from the first row; the slots follow the rows
    functionals: np.ndarray
    targets: np.ndarray


class _Plan:
    """What each element here reads and writes, as a matrix with its rows or slots, and what ranks exchange."""

    def __init__(self, hamiltonian: BlockHamiltonian, factors: Factors | None) -> None:
        self._hamiltonian, first = hamiltonian, hamiltonian.own_size
        self._blocks = {k: {k: block} for k, block in hamiltonian.diagonal.items()}
        self._reads: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        self._writes: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        self.sent = defaultdict(list, {rank: [first + at] for rank, at in hamiltonian.shared_projectors.items()})
        self.received = defaultdict(list, {rank: list(slots) for rank, slots in self.sent.items()})
        self.height = first + len(hamiltonian.rank_projectors)
        for k, rows in hamiltonian.projections.items():
            strengths, slots = hamiltonian.strengths[hamiltonian.projector_indices[k]], hamiltonian.projector_places(k)
            kept = np.linalg.norm(rows, axis=1) * np.abs(strengths) >= (0 if factors is None else _NEGLIGIBLE / 30)
            self._reads[k].append((rows[kept].conj().T, first + slots[kept]))
            self._writes[k].append((rows[kept] * strengths[kept, None], first + slots[kept]))
        for face, block in hamiltonian.couplings.items():
            phase, pair = hamiltonian.phase(face), factors[face] if factors else None
            self._couple(face.lower, face.upper, phase, block, pair)
            self._couple(face.upper, face.lower, phase.conjugate(), block.T, pair and (pair[1], pair[0]))

    def _couple(
        self, reader: int, writer: int, phase: complex, block: np.ndarray, pair: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        ownership = self._hamiltonian.ownership
        if pair is None and ownership.holds(reader) and ownership.holds(writer):
            self._blocks[reader][writer] = self._blocks[reader].get(writer, 0) + phase * block
            return
        left, right = pair or (np.eye(len(block), dtype=block.dtype), block)
        slots, self.height = self.height + np.arange(len(left)), self.height + len(left)
        if ownership.holds(reader):
            self._reads[reader].append((phase * left.T, slots))
        else:
            self.sent[int(ownership.owners[reader])].append(slots)
        if ownership.holds(writer):
            self._writes[writer].append((right, slots))
        else:
            self.received[int(ownership.owners[writer])].append(slots)

    def pack(self, dtype: np.dtype) -> _Packed:
        hamiltonian = self._hamiltonian
        parts: list[list[np.ndarray]] = [list(hamiltonian.diagonal.values()), [], [], [], []]
        for k, own in self._blocks.items():
            (read, sources), (written, targets) = zip(*self._reads[k], strict=True), zip(*self._writes[k], strict=True)
            parts[1].append(np.hstack([*own.values(), *read], dtype=dtype).ravel())
            parts[2].append(np.concatenate([*(np.r_[hamiltonian.rows[other]] for other in own), *sources]))
            parts[3].append(np.vstack(written, dtype=dtype).ravel())
            parts[4].append(np.concatenate(targets))
        edges = np.array([np.cumsum([0, *map(len, part)]) for part in parts]).T.copy()
        kinds = zip(parts[1:], [dtype, np.dtype(int)] * 2, strict=True)
        return _Packed(edges, *(np.concatenate([np.zeros(0, kind), *part]) for part, kind in kinds))


@numba.njit(nogil=True, cache=True)
def _add_rows(array: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    for i, place in enumerate(places):
        target, source = array[place], rows[i]
        for j in range(len(source)):
            target[j] += source[j]


@numba.njit(nogil=True, cache=True)
def _fill_slots(packed: _Packed, stacked: np.ndarray, scratch: np.ndarray) -> None:
    """`stacked` holds x, and below it the slots."""
    stacked[packed.edges[-1, 0] :] = 0
    for k in range(len(packed.edges) - 1):
        start, stop = packed.edges[k], packed.edges[k + 1]
        count = stop[4] - start[4]
        if count:
            functionals = packed.functionals[start[3] : stop[3]].reshape(count, -1)
            np.dot(functionals, stacked[start[0] : stop[0]], scratch[:count])
            _add_rows(stacked, packed.targets[start[4] : stop[4]], scratch)


@numba.njit(nogil=True, cache=True)
def _apply_panels(packed: _Packed, stacked: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(packed.edges) - 1):
        start, stop = packed.edges[k], packed.edges[k + 1]
        count = stop[2] - start[2]
        for i in range(count):
            target, source = scratch[i], stacked[packed.sources[start[2] + i]]
            for j in range(len(source)):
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
    """Exact, or approximate if it is given `low_rank_couplings`. `precision` is a real type."""

    def __init__(self, hamiltonian: BlockHamiltonian, precision: type, factors: Factors | None = None) -> None:
        self.dtype = np.result_type(precision, 1j if hamiltonian.is_complex else 1.0)
        self._size, self._ranks, plan = (
            hamiltonian.own_size,
            hamiltonian.ownership.communicator,
            _Plan(hamiltonian, factors),
        )
        self._packed, self._height = plan.pack(self.dtype), plan.height
        self._sent = {rank: np.concatenate(slots) for rank, slots in plan.sent.items()}
        self._received = {rank: np.concatenate(slots) for rank, slots in plan.received.items()}

    def _buffers(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        heights = self._height, np.diff(self._packed.edges[:, [2, 4]], axis=0).max(initial=0), self._size
        stacked, scratch, out = (np.empty((height, width), self.dtype) for height in heights)
        return stacked, scratch, out

    def _multiply(self, stacked: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
        _fill_slots(self._packed, stacked, scratch)
        outgoing = {rank: stacked.take(slots, axis=0) for rank, slots in self._sent.items()}
        for rank, theirs in self._ranks.exchange(outgoing, self._received).items():
            _add_rows(stacked, self._received[rank], np.require(theirs, requirements="W"))
        _apply_panels(self._packed, stacked, scratch, out)

    def _over_columns(self, work: Callable[[slice], None], count: int) -> None:
        """Ranks must keep in step, so with several the threads go to BLAS instead of to the columns."""
        if self._ranks.size == 1:
            parallel_map(work, shares(count, _MOST_COLUMNS_AT_ONCE) if count else [])
            return
        with blas_threads(thread_count()):
            parts = -(-count // _MOST_COLUMNS_AT_ONCE)
            for part in range(parts):
                work(slice(count * part // parts, count * (part + 1) // parts))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        images = np.empty_like(vectors)

        def multiply(part: slice) -> None:
            stacked, scratch, out = self._buffers(part.stop - part.start)
            stacked[: self._size] = vectors[:, part]
            self._multiply(stacked, scratch, out)
            images[:, part] = out

        self._over_columns(multiply, vectors.shape[1])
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
        detuning = (values - centre - radius * scaled).astype(vectors.real.dtype)  # for the few λ inside the interval
        real = np.finfo(self.dtype).dtype

        def filter_columns(part: slice) -> None:
            current, scratch, image = self._buffers(part.stop - part.start)
            drive = (residuals[:, part] + detuning[part] * vectors[:, part]).astype(self.dtype)
            ratio = 1 / scaled[part]  # T_{n-1}(λ) / T_n(λ)
            previous = np.zeros_like(current)
            current[: self._size] = drive * (ratio / radius).astype(real)
            for _ in range(degree - 1):
                last_ratio, ratio = ratio, 1 / (2 * scaled[part] - ratio)
                self._multiply(current, scratch, image)
                factors = ratio * np.array([[2 / radius], [-2 * centre / radius], [-1], [2 / radius]])
                factors[2] *= last_ratio
                _recur(previous, current, image, drive, factors.astype(real))
                previous, current = current, previous
            vectors[:, part] += current[: self._size]

        self._over_columns(filter_columns, vectors.shape[1])

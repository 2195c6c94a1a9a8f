"""Products of the block-sparse Hamiltonian with many vectors, which are the columns of an array or `Strips`."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from itertools import product

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.lanes import LANES_BYTES, lane_count
from albdft.parallel.threads import parallel_map, shares, thread_count
from albdft.solvers.panel_kernels import add_to_slots, copy_slots, fill_slots, recur
from albdft.solvers.panel_plan import Factors, Plan
from albdft.solvers.strips import WIDTH, Strips

_MOST_COLUMNS_AT_ONCE = 96  # on each thread
_MOST_COLUMNS_IN_STEP = 192  # among ranks, which exchange slots in every product

# Given a matrix, some stacked strips, which strips they are and where they are active
_StripWork = Callable[["PanelMatrix", np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros whose rows of lanes do not straddle lines of the cache."""
    size = int(np.prod(shape))
    memory = np.zeros(size + lane_count(dtype), dtype)
    start = -memory.ctypes.data % LANES_BYTES // dtype.itemsize
    return memory[start : start + size].reshape(shape)


def _rounds(strips: int, ranks: int) -> list[np.ndarray]:
    """Return the strips that the ranks take together, round by round.

    Neighbouring strips share their elements, so a run of them reuses each panel in the cache. A round has runs that
    lie far apart, since a single one would leave most ranks idle.
    """
    at_once = _MOST_COLUMNS_IN_STEP // WIDTH
    length = max(at_once // ranks, 1)
    runs = np.arange(strips) // length
    count = -(-strips // (at_once // length * length))
    return [np.flatnonzero(runs % count == first) for first in range(count)]


class PanelMatrix:
    """A Hamiltonian that is packed for products with many vectors.

    It is exact, or approximate if it is given `low_rank_couplings`. `precision` is a real type.
    """

    def __init__(self, hamiltonian: BlockHamiltonian, precision: type, factors: Factors | None = None) -> None:
        self.dtype = np.result_type(precision, 1j if hamiltonian.is_complex else 1.0)
        self._real = np.dtype(precision)
        self._lanes = lane_count(precision)
        self._ranks = hamiltonian.ownership.communicator
        plan = Plan(hamiltonian, factors)
        self._panels = plan.pack(self._real)
        self._size = plan.parts * hamiltonian.own_size
        self._height = plan.parts * plan.height
        self._sent = {rank: plan.real_rows(slots) for rank, slots in plan.sent.items()}
        self._received = {rank: plan.real_rows(slots) for rank, slots in plan.received.items()}

    def _strips(self, columns: np.ndarray, height: int) -> np.ndarray:
        """Return real columns as [strip, row, lane], filled up with zeros."""
        rows, count = columns.shape
        strips = _aligned_zeros((-(-count // self._lanes), height, self._lanes), self._real)
        for strip, first in zip(strips, range(0, count, self._lanes), strict=True):
            strip[:rows, : count - first] = columns[:, first : first + self._lanes]
        return strips

    def _stacked(self, vectors: np.ndarray) -> np.ndarray:
        """Return the strips of the vectors, with room for the slots."""
        if self.dtype != self._real:
            vectors = np.stack([vectors.real, vectors.imag], axis=1).reshape(self._size, vectors.shape[1])
        return self._strips(vectors, self._height)

    def _columns(self, stacked: np.ndarray, count: int) -> np.ndarray:
        """Return the vectors that are `_stacked`."""
        columns = stacked[:, : self._size].swapaxes(0, 1).reshape(self._size, len(stacked) * self._lanes)[:, :count]
        return columns if self.dtype == self._real else columns[::2] + 1j * columns[1::2]

    def _recur(
        self, stacked: np.ndarray, drive: np.ndarray, factors: np.ndarray, new: np.ndarray, active: np.ndarray
    ) -> None:
        """Set new = a H x + b x + c new + d drive, for the `stacked` x. The rows of `factors` hold a to d."""
        in_strips = self._strips(factors, len(factors))

        def scratch() -> np.ndarray:
            return _aligned_zeros((self._panels.scratch, self._lanes), self._real)

        def second_pass(task: tuple[slice, slice]) -> None:
            part, elements = task
            chosen = np.zeros_like(active[part])
            chosen[:, elements] = active[part, elements]
            recur(self._panels, chosen, stacked[part], drive[part], in_strips[part], new[part], scratch())

        parts = shares(len(stacked)) if thread_count() > 1 else [slice(None)]
        parallel_map(lambda part: fill_slots(self._panels, self._size, active[part], stacked[part], scratch()), parts)
        self._share_slots(stacked)
        runs = shares(active.shape[1]) if len(parts) < thread_count() else [slice(None)]
        parallel_map(second_pass, product(parts, runs))

    def _share_slots(self, stacked: np.ndarray) -> None:
        """Add to each slot what the other ranks have put into it."""
        outgoing = {}
        for rank, slots in self._sent.items():
            outgoing[rank] = np.empty((len(stacked), len(slots), self._lanes), self._real)
            copy_slots(stacked, slots, outgoing[rank])
        for rank, theirs in self._ranks.exchange(outgoing, self._received).items():
            add_to_slots(stacked, self._received[rank], theirs)

    def _everywhere(self, stacked: np.ndarray) -> np.ndarray:
        return np.ones((len(stacked), len(self._panels.panels)), bool)

    def _image(self, stacked: np.ndarray, active: np.ndarray) -> np.ndarray:
        image = _aligned_zeros(stacked.shape, self._real)
        self._recur(stacked, stacked, np.outer([1, 0, 0, 0], np.ones(len(stacked) * self._lanes)), image, active)
        return image

    def _change(
        self, drive: np.ndarray, values: np.ndarray, damped: tuple[float, float], degree: int, active: np.ndarray
    ) -> np.ndarray:
        """Return (T(H) / T(λ) - 1) / (H - λ) times the `drive`, for values λ up to the `damped` interval."""
        centre = (damped[1] + damped[0]) / 2
        radius = (damped[1] - damped[0]) / 2
        scaled = (values.astype(float) - centre) / radius
        ratio = 1 / scaled  # T_{n-1}(λ) / T_n(λ)
        previous = _aligned_zeros(drive.shape, self._real)
        current = _aligned_zeros(drive.shape, self._real)
        np.multiply(drive, self._strips(ratio[None] / radius, 1), out=current)
        for _ in range(degree - 1):
            last_ratio = ratio
            ratio = 1 / (2 * scaled - last_ratio)
            factors = ratio * np.array([[2 / radius], [-2 * centre / radius], [-1], [2 / radius]])
            factors[2] *= last_ratio
            self._recur(current, drive, factors, previous, active)
            previous, current = current, previous
        return current

    def _over_columns(self, work: Callable[[slice], None], count: int) -> None:
        """Call `work` on slices that cover the columns, from the last to the first.

        Ranks must keep in step, so with several the threads share each slice instead.
        """
        if self._ranks.size == 1:
            parallel_map(work, shares(count, _MOST_COLUMNS_AT_ONCE, self._lanes)[::-1] if count else [])
            return
        for first in range(0, count, _MOST_COLUMNS_IN_STEP):
            work(slice(first, min(first + _MOST_COLUMNS_IN_STEP, count)))

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """Return H times the vectors."""
        images = np.empty_like(vectors)

        def multiply(part: slice) -> None:
            stacked = self._stacked(vectors[:, part])
            images[:, part] = self._columns(self._image(stacked, self._everywhere(stacked)), part.stop - part.start)

        self._over_columns(multiply, vectors.shape[1])
        return images

    def filter(
        self,
        vectors: np.ndarray,
        values: np.ndarray,
        residuals: np.ndarray,
        damped: tuple[float, float],
        degrees: np.ndarray,
    ) -> None:
        """Replace each x by T(H) x / T(λ), with T a Chebyshev polynomial that is small on the `damped` interval.

        It has at least the column's degree. The recurrence is for the change in x, driven by the residual H x - λ x.
        Rounding errors are then relative to the residual, and neither single precision nor an approximate H limits the
        final accuracy.
        """
        outside = np.minimum(values, damped[0])
        detuning = (values - outside).astype(vectors.real.dtype)  # for the few λ inside the interval

        def filter_columns(part: slice) -> None:
            drive = self._stacked(residuals[:, part] + detuning[part] * vectors[:, part])
            change = self._change(drive, outside[part], damped, degrees[part].max(), self._everywhere(drive))
            vectors[:, part] += self._columns(change, part.stop - part.start)

        self._over_columns(filter_columns, vectors.shape[1])

    def _compact(self, is_held: np.ndarray) -> "PanelMatrix":
        """Return the matrix for vectors that have rows only in these elements, after a block of zeros for the rest."""
        panels = self._panels
        sizes = panels.panels[:, 1]
        is_kept = np.zeros(self._height, bool)
        is_kept[: self._size] = np.repeat(is_held, sizes)
        is_kept[panels.targets[np.repeat(is_held, np.diff(panels.edges[:, 2]))]] = True
        for slots in (*self._sent.values(), *self._received.values()):
            is_kept[slots] = True
        zeros = int(sizes.max(initial=0))
        places = np.where(is_kept, zeros + np.cumsum(is_kept) - 1, 0)
        compact = copy(self)
        compact._panels = panels.with_rows_at(places)
        compact._size = zeros + int(sizes[is_held].sum())
        compact._height = zeros + int(is_kept.sum())
        compact._sent = {rank: places[slots] for rank, slots in self._sent.items()}
        compact._received = {rank: places[slots] for rank, slots in self._received.items()}
        return compact

    def _mapped(self, vectors: Strips, work: _StripWork) -> Strips:
        own = np.array(list(vectors.hamiltonian.rows), int)
        places = np.cumsum(vectors.support, axis=1) - 1
        blocks = {k: np.empty_like(block) for k, block in vectors.blocks.items()}

        def of_strips(chosen: np.ndarray) -> None:
            active = np.ascontiguousarray(vectors.support[np.ix_(own, chosen)].T)
            is_held = np.logical_or.reduce(active)
            matrix = self._compact(is_held)
            stacked = _aligned_zeros((len(active), matrix._height, WIDTH), self._real)
            pieces = []  # of each element: its places in `stacked`, and among its own strips
            for k, (_, size, _, first) in zip(own[is_held].tolist(), matrix._panels.panels[is_held], strict=True):
                strips = np.flatnonzero(vectors.support[k, chosen])
                pieces.append((k, (strips, slice(first, first + size)), places[k, chosen][strips]))
            for k, in_stack, in_block in pieces:
                stacked[in_stack] = vectors.blocks[k][in_block].mT
            result = work(matrix, stacked, chosen, active)
            for k, in_stack, in_block in pieces:
                blocks[k][in_block] = result[in_stack].mT

        count = vectors.support.shape[1]
        if self._ranks.size == 1:
            parallel_map(of_strips, [np.r_[run] for run in shares(count, _MOST_COLUMNS_AT_ONCE // WIDTH)])
        else:
            for chosen in _rounds(count, self._ranks.size):
                of_strips(chosen)
        return replace(vectors, blocks=blocks)

    def images(self, vectors: Strips) -> Strips:
        """Return H times the vectors, within their support. The matrix must be real and in single precision."""
        return self._mapped(vectors, lambda matrix, stacked, _, active: matrix._image(stacked, active))

    def changes(self, residuals: Strips, values: np.ndarray, damped: tuple[float, float], degree: int) -> Strips:
        """Return what `filter` would add to vectors, if H ended with their support. `values` is [strip, lane]."""

        def change(matrix: PanelMatrix, drive: np.ndarray, chosen: np.ndarray, active: np.ndarray) -> np.ndarray:
            return matrix._change(drive, np.minimum(values[chosen].ravel(), damped[0]), damped, degree, active)

        return self._mapped(residuals, change)

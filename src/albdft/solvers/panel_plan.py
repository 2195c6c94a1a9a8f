"""The layout of a Hamiltonian for products with many vectors.

A product has two passes over the elements. In the first, each adds a few linear functionals of its rows into shared
slots: the overlaps with its projectors, and what its neighbours on other ranks need of it. Ranks then exchange the
slots that they share. In the second pass each element multiplies one panel, [H_kk | H_kl ... | B†], by the rows and
slots that it reads. A complex row is two real ones.
"""

from collections import defaultdict

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.linalg import eigh
from albdft.parallel.ownership import Face
from albdft.parallel.threads import parallel_dict
from albdft.solvers.panel_kernels import BLOCK, Panels, in_blocks

_NEGLIGIBLE = 0.04  # Hartree; a larger error in the filter's matrix would mix semicore states into the others

Factors = dict[Face, tuple[np.ndarray, np.ndarray] | None]


def _low_rank(block: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return U and V with block ≈ Uᵀ V, or None if they would hardly be cheaper to apply."""
    block = block.astype(np.float32)
    squares, vectors = eigh(block @ block.T)
    rank = BLOCK * ((np.count_nonzero(squares > _NEGLIGIBLE**2) + BLOCK - 2) // BLOCK)  # The kernels have whole blocks.
    left = np.ascontiguousarray(vectors[:, ::-1][:, :rank].T)
    if len(left) * sum(block.shape) < 0.9 * block.size:
        return left, left @ block
    return None


def low_rank_couplings(hamiltonian: BlockHamiltonian) -> Factors:
    """Return U and V with block ≈ Uᵀ V for each face, where that is cheaper to apply.

    A face sees fewer functions than its element has.
    """
    couplings = hamiltonian.couplings
    ownership = hamiltonian.ownership
    upper_faces = [face for face in couplings if ownership.holds(face.lower)]
    own = parallel_dict(lambda face: _low_rank(couplings[face]), upper_faces)
    return own | ownership.across(couplings, own.__getitem__)


def _as_real(matrix: np.ndarray) -> np.ndarray:
    """Return the real matrix that acts on rows of real and imaginary parts, in turn, as this one does."""
    real = np.empty((2 * matrix.shape[0], 2 * matrix.shape[1]), matrix.real.dtype)
    real[::2, ::2] = matrix.real
    real[::2, 1::2] = -matrix.imag
    real[1::2, ::2] = matrix.imag
    real[1::2, 1::2] = matrix.real
    return real


class Plan:
    """What each element here reads and writes, as a matrix with its rows or slots, and what ranks exchange."""

    def __init__(self, hamiltonian: BlockHamiltonian, factors: Factors | None) -> None:
        self._hamiltonian = hamiltonian
        self.parts = 2 if hamiltonian.is_complex else 1  # real rows for each row
        first = hamiltonian.own_size
        self._blocks = {k: {k: block} for k, block in hamiltonian.diagonal.items()}
        self._reads: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        self._writes: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        self._faces: dict[int, list[tuple[np.ndarray, np.ndarray, int]]] = defaultdict(list)  # Uᵀ, V and the neighbour
        self.sent: dict[int, list[np.ndarray]] = defaultdict(list)
        self.received: dict[int, list[np.ndarray]] = defaultdict(list)
        for rank, places in hamiltonian.shared_projectors.items():
            self.sent[rank].append(first + places)
            self.received[rank].append(first + places)
        self.height = first + len(hamiltonian.rank_projectors)
        weakest = 0 if factors is None else _NEGLIGIBLE / 30
        for k, rows in hamiltonian.projections.items():
            strengths = hamiltonian.strengths[hamiltonian.projector_indices[k]]
            slots = hamiltonian.projector_places(k)
            kept = np.linalg.norm(rows, axis=1) * np.abs(strengths) >= weakest
            self._reads[k].append((rows[kept].conj().T, first + slots[kept]))
            self._writes[k].append((rows[kept] * strengths[kept, None], first + slots[kept]))
        for face, block in hamiltonian.couplings.items():
            phase = hamiltonian.phase(face)
            pair = factors[face] if factors else None
            self._couple(face.lower, face.upper, phase, block, pair)
            transposed_pair = None if pair is None else (pair[1], pair[0])
            self._couple(face.upper, face.lower, phase.conjugate(), block.T, transposed_pair)

    def _couple(
        self, reader: int, writer: int, phase: complex, block: np.ndarray, pair: tuple[np.ndarray, np.ndarray] | None
    ) -> None:
        """Add phase × block at [reader, writer]: to the reader's panel, or between ranks by way of new slots."""
        ownership = self._hamiltonian.ownership
        if ownership.holds(reader) and ownership.holds(writer):
            if pair is None:
                self._blocks[reader][writer] = self._blocks[reader].get(writer, 0) + phase * block
            else:
                self._faces[reader].append((phase * pair[0].T, pair[1], writer))
            return
        left, right = pair or (np.eye(len(block), dtype=block.dtype), block)
        slots = self.height + np.arange(len(left))
        self.height = self.height + len(left)
        if ownership.holds(reader):
            self._reads[reader].append((phase * left.T, slots))
        else:
            self.sent[int(ownership.owners[reader])].append(slots)
        if ownership.holds(writer):
            self._writes[writer].append((right, slots))
        else:
            self.received[int(ownership.owners[writer])].append(slots)

    def real_rows(self, rows: list[np.ndarray]) -> np.ndarray:
        """Return the real rows that stand for these rows or slots, end to end."""
        joined = np.concatenate([np.zeros(0, int), *rows])
        return (self.parts * joined[:, None] + np.arange(self.parts)).ravel()

    def pack(self, dtype: np.dtype) -> Panels:
        """Return the plan as the kernels read it, in this real precision."""
        rows = self._hamiltonian.rows
        entries = [np.zeros(0, dtype)]
        ends = [0]

        def stored(matrix: np.ndarray, element: int) -> tuple[int, ...]:
            real = _as_real(matrix) if self.parts == 2 else matrix
            entries.append(in_blocks(real, dtype))
            ends.append(ends[-1] + len(entries[-1]))
            return ends[-2], *real.shape, self.parts * rows[element].start

        sources: list[np.ndarray] = []
        targets: list[np.ndarray] = []
        functionals = []
        faces: list[tuple[int, ...]] = []
        panels = []
        edges = [(0, 0, 0)]
        for k, blocks in self._blocks.items():
            read, read_slots = zip(*self._reads[k], strict=True)
            written, written_slots = zip(*self._writes[k], strict=True)
            functionals.append(stored(np.vstack(written), k))
            targets.append(self.real_rows(list(written_slots)))
            sources.append(self.real_rows([*(np.r_[rows[other]] for other in blocks), *read_slots]))
            faces += [stored(right, neighbour) for _, right, neighbour in self._faces[k]]
            panels.append(stored(np.hstack([*blocks.values(), *read, *(left for left, _, _ in self._faces[k])]), k))
            edges.append((edges[-1][0] + len(sources[-1]), len(faces), edges[-1][2] + len(targets[-1])))
        return Panels(
            entries=np.concatenate(entries),
            edges=np.array(edges),
            functionals=np.array(functionals, int).reshape(-1, 4),
            targets=np.concatenate([np.zeros(0, int), *targets]),
            sources=np.concatenate([np.zeros(0, int), *sources]),
            faces=np.array(faces, int).reshape(-1, 4),
            panels=np.array(panels, int).reshape(-1, 4),
            scratch=BLOCK + max((height + width for _, height, width, _ in panels + functionals), default=0),
        )

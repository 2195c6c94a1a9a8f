"""Square matrices over the states. They are cut into panels of columns, which are dealt out to the ranks in turn.

A Hermitian or an upper triangular matrix keeps only the rows of a panel down to its diagonal block. Vectors are the
columns of an array, of which each rank has some rows.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import get_lapack_funcs

from albdft.parallel.communicator import Communicator, Panels
from albdft.parallel.linalg import eigh
from albdft.parallel.threads import product

_NARROWEST = 64  # columns of a panel
_WIDEST = 256, 768  # BLAS copies the vectors for each panel, but a wide one wastes work beside the diagonal.
_FEWEST_PANELS = 8  # of the wider ones
_DEPENDENT = 30.0  # the mean square of a whitening's columns, from which rounding spoils it
_MOST_PASSES = 4  # of whitening


def _adjoint_times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return left† right. Only `right` and the result are conjugated, since `left` may be far larger."""
    return product(left.T, right.conj()).conj()


class StateAlgebra:
    """The algebra of such matrices for `count` states. Every rank must make each call."""

    def __init__(self, count: int, ranks: Communicator, multiple: int = 1) -> None:
        """Each panel starts at a `multiple`."""
        self._count = count
        self._ranks = ranks
        widest = np.clip(-(-count // _FEWEST_PANELS), *_WIDEST)
        width = int(np.clip(-(-count // (2 * ranks.size)), _NARROWEST, widest))
        self._width = multiple * -(-width // multiple)
        self._columns = [slice(start, min(start + self._width, count)) for start in range(0, count, self._width)]

    def _owner(self, panel: int) -> int:
        return panel % self._ranks.size

    def in_turn(self, matrix: Panels) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield every panel on every rank, with its number and its columns."""
        for number, columns in enumerate(self._columns):
            yield number, columns, self._ranks.broadcast(matrix.get(number, np.zeros(0)), self._owner(number))

    def summed(self, own_part: Callable[[slice], np.ndarray]) -> Panels:
        """Return the sum of a matrix over the ranks, given this rank's part of the panel with any columns."""
        matrix = {}
        for number, columns in enumerate(self._columns):
            panel = self._ranks.sum_on(self._owner(number), own_part(columns))
            if self._owner(number) == self._ranks.rank:
                matrix[number] = panel
        return matrix

    def inner(self, left: np.ndarray, right: np.ndarray, is_hermitian: bool = True) -> Panels:
        """Return left† right for two sets of vectors."""
        return self.summed(lambda part: _adjoint_times(left[:, : part.stop] if is_hermitian else left, right[:, part]))

    def combine(self, vectors: np.ndarray, matrix: Panels) -> np.ndarray:
        """Return the vectors times a full or a triangular matrix."""
        combined = np.empty_like(vectors)
        for _, columns, panel in self.in_turn(matrix):
            product(vectors[:, : len(panel)], panel, out=combined[:, columns])
        return combined

    def project(self, vectors: np.ndarray, onto: np.ndarray) -> np.ndarray:
        """Return the parts of the vectors in the span of others, which are nearly orthonormal."""
        return self.combine(onto, self.inner(onto, vectors, is_hermitian=False))

    def _scales(self, overlap: Panels) -> np.ndarray:
        """Return the inverse norms of the vectors."""
        squares = np.zeros(self._count)
        for number, panel in overlap.items():
            squares[self._columns[number]] = panel[self._columns[number]].diagonal().real
        return 1 / np.sqrt(self._ranks.sum(squares))

    def _inverse_factor(self, overlap: Panels, shift: float) -> Panels | None:
        """Return R⁻¹ with R† R = overlap + shift, by Gram and Schmidt on whole panels, or None if it is indefinite."""
        white = {number: np.zeros_like(panel) for number, panel in overlap.items()}
        pivots = {number: panel[self._columns[number]].copy() for number, panel in overlap.items()}
        for number, columns in enumerate(self._columns):
            finished = None
            if number in overlap:
                pivot = pivots.pop(number)
                cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (pivot,))
                factor, failed = cholesky(pivot + shift * np.eye(len(pivot)))
                if not failed:
                    white[number][columns] = np.eye(len(pivot))
                    finished = white[number] = product(white[number], invert(factor)[0])
            finished = self._ranks.broadcast(finished, self._owner(number))
            if finished is None:
                return None
            for later, pivot in pivots.items():
                block = _adjoint_times(finished, overlap[later][: columns.stop])
                pivot -= block.conj().T @ block
                white[later][: columns.stop] -= product(finished, block)
        return white

    def whitening(self, vectors: np.ndarray) -> tuple[Panels, bool]:
        """Return the triangular W that makes the vectors orthonormal, and whether they are too nearly dependent for it.

        Then the vectors times W are only nearer to orthonormal.
        """
        return self.whitening_of(self.inner(vectors, vectors), vectors.dtype)

    def whitening_of(self, overlap: Panels, dtype: np.dtype, shift: float = 0.0) -> tuple[Panels, bool]:
        """Return the same from their overlap, which it overwrites. `shift` is the least share added to its diagonal."""
        scales = self._scales(overlap)
        for number, panel in overlap.items():  # This also gives them double precision.
            overlap[number] = panel * np.outer(scales[: len(panel)], scales[self._columns[number]])
        while (white := self._inverse_factor(overlap, shift)) is None:
            if not shift < 1:
                raise np.linalg.LinAlgError("the overlap of the states is not finite")
            shift = max(10 * shift, 20 * float(np.finfo(dtype).eps) * self._count**0.5)
        square = self._ranks.sum(np.array([sum(np.vdot(panel, panel).real for panel in white.values())], float)).item()
        scaled = {n: (scales[: len(panel), None] * panel).astype(dtype) for n, panel in white.items()}
        return scaled, self._ranks.broadcast(bool(shift or square > _DEPENDENT * self._count))

    def _congruent(self, hermitian: Panels, white: Panels) -> Panels:
        """Return W† A W, for a Hermitian A and a triangular W."""
        half = {number: np.zeros_like(panel) for number, panel in white.items()}  # the upper part of A W
        for number, columns, panel in self.in_turn(hermitian):
            for own in (own for own in white if own >= number):
                half[own][: columns.stop] += product(panel, white[own][columns])
                half[own][columns] += _adjoint_times(panel[: columns.start], white[own][: columns.start])
        congruent = {number: np.empty_like(panel) for number, panel in white.items()}
        for number, columns, panel in self.in_turn(white):
            for own in (own for own in white if own >= number):
                congruent[own][columns] = _adjoint_times(panel, half[own][: columns.stop])
        return congruent

    def _eigenvectors_on_first_rank(self, hermitian: Panels) -> Panels:
        ranks = self._ranks
        dealt: list[Panels] = [{} for _ in range(ranks.size)]
        panels = {number: panel for of_rank in ranks.gather(hermitian) for number, panel in of_rank.items()}
        if panels:
            lower = np.zeros((self._count, self._count), panels[0].dtype)
            for number, columns in enumerate(self._columns):
                lower[columns, : columns.stop] = panels.pop(number).conj().T
            vectors = eigh(lower)[1]
            for number, columns in enumerate(self._columns):
                dealt[self._owner(number)][number] = np.ascontiguousarray(vectors[:, columns])
        return ranks.scatter(dealt)

    def _eigenvectors(self, hermitian: Panels, dtype: np.dtype) -> Panels:
        """Return them in the order of ascending eigenvalues."""
        shared = self._ranks.shared_eigenvectors(hermitian, self._count, self._width, dtype)
        return self._eigenvectors_on_first_rank(hermitian) if shared is None else shared

    def ritz_rotation(self, vectors: np.ndarray, images: np.ndarray, white: Panels) -> Panels:
        """Return the full matrix that takes the vectors to their Ritz vectors, given H times them and their W."""
        return self.ritz_rotation_of(self.inner(vectors, images), white, vectors.dtype)

    def ritz_rotation_of(self, projected: Panels, white: Panels, dtype: np.dtype) -> Panels:
        """Return the same from their matrix of H, which it empties."""
        projected.update(self._congruent(projected, white))
        ritz = self._eigenvectors(projected, dtype)
        projected.clear()
        rotation = {number: np.zeros_like(panel) for number, panel in ritz.items()}
        for _, columns, panel in self.in_turn(white):
            for own in ritz:
                rotation[own][: columns.stop] += product(panel, ritz[own][columns])
        return rotation

    def nearest_rotation(self, vectors: np.ndarray, target: np.ndarray) -> Panels:
        """Return the unitary matrix that takes the vectors nearest to the target: Procrustes's.

        With A = target† vectors = U Σ V†, it is V U†. The eigenvectors of A† A give V, and U is A V made orthonormal in
        the order of falling Σ. So the rounding in the weakest directions does not reach the others.
        """
        overlap = self.inner(vectors, target, is_hermitian=False)
        own = list(overlap)
        rows = np.vstack([np.zeros((0, self._count), vectors.dtype), *(overlap.pop(n).conj().T for n in own)])
        right = self._eigenvectors(self.inner(rows, -rows), vectors.dtype)
        left = self.combine(rows, right)
        for _ in range(_MOST_PASSES):
            white, nearly_dependent = self.whitening(left)
            left = self.combine(left, white)
            if not nearly_dependent:
                break
        rotation = np.zeros_like(left.T)
        for _, columns, panel in self.in_turn(right):
            rotation += product(panel, left[:, columns].conj().T)
        return {n: rotation[:, place * self._width : (place + 1) * self._width] for place, n in enumerate(own)}

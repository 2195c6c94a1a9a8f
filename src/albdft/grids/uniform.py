"""The global uniform grid of the density and the potential.

Fourier coefficients are those of f(x) = Σ f_G exp(iG·x), on the half grid of a real transform.
"""

from collections.abc import Callable
from functools import partial, reduce
from math import ceil, pi, prod
from typing import Any

import numpy as np
import scipy.fft

from albdft.grids.derivatives import divergence_modes, gradient_modes
from albdft.grids.partition import Partition
from albdft.model.structure import volume
from albdft.parallel.communicator import Communicator
from albdft.parallel.elementwise import elementwise, summed
from albdft.parallel.slabs import joined, regrouped, slabs
from albdft.parallel.threads import parallel_map, shares, thread_count

_SMALLEST_THREADED_TRANSFORM = 100_000


def highest_modes(cell: np.ndarray, wavevector: float) -> np.ndarray:
    """Return the largest Miller index along each axis inside a sphere in reciprocal space."""
    return np.floor(wavevector * np.linalg.norm(cell, axis=1) / (2 * pi) + 1e-9).astype(int)


def grid_shape(partition: Partition, wavevector: float) -> tuple[int, ...]:
    """Return the shape of a grid that holds a sphere of this radius, and has as many points in every element."""
    needed = 2 * highest_modes(partition.cell, wavevector) + 1
    shape = []
    for points, elements in zip(needed.tolist(), partition.counts, strict=True):
        per_element = scipy.fft.next_fast_len(ceil(points / elements))
        shape.append(elements * per_element)
    return tuple(shape)


def fft_workers(points: int) -> int:
    """Return the number of threads that pay for a transform of this size."""
    return thread_count() if points > _SMALLEST_THREADED_TRANSFORM else 1


def whole_modes(points: int) -> np.ndarray:
    """Return the Miller indices along an axis, in the order of the transform."""
    return np.rint(np.fft.fftfreq(points) * points).astype(int)


def _with_modes(coefficients: np.ndarray, axis: int, old: int, new: int) -> np.ndarray:
    """Return coefficients along one of the last three axes for a grid of `new` points, from those for `old`."""
    modes = np.arange(old // 2 + 1) if axis == -1 else whole_modes(old)
    common = modes[2 * np.abs(modes) < min(old, new)]
    shape = list(coefficients.shape)
    shape[axis] = new // 2 + 1 if axis == -1 else new
    found = np.zeros(shape, complex)
    np.moveaxis(found, axis, 0)[common] = np.moveaxis(coefficients, axis, 0)[common]
    return found


def _squared_lengths(reciprocal: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.sum([(a * x + b * y + c * z) ** 2 for x, y, z in reciprocal], axis=0)


class UniformGrid:
    """Evenly spaced points in a cell, and the wavevectors G of their Fourier transform.

    With `ranks`, each has a slab of the points along the first axis, and one of the modes along the second. All ranks
    must then transform and sum together.
    """

    def __init__(self, cell: np.ndarray, shape: tuple[int, ...], ranks: Communicator | None = None) -> None:
        self.cell = cell
        self.shape = shape
        self.ranks = ranks or Communicator()
        self.volume = volume(cell)
        self.point_volume = self.volume / prod(shape)
        planes = slabs(shape[0], self.ranks)[self.ranks.rank]
        self.own_shape = planes.stop - planes.start, *shape[1:]
        self._own_modes = slabs(shape[1], self.ranks)[self.ranks.rank]
        self.modes = [whole_modes(shape[0]), whole_modes(shape[1])[self._own_modes], np.arange(shape[2] // 2 + 1)]
        mesh = np.ix_(*self.modes)
        self.g_squared: np.ndarray = elementwise(partial(_squared_lengths, 2 * pi * np.linalg.inv(cell)), *mesh)
        # A Nyquist mode has no definite wavevector, so nothing is put there.
        self.resolved = (2 * abs(mesh[0]) < shape[0]) & (2 * abs(mesh[1]) < shape[1]) & (2 * mesh[2] < shape[2])
        self.multiplicity = np.where(self.modes[2] == 0, 1.0, 2.0)
        self.coulomb = elementwise(
            lambda g2, kept: 4 * pi * kept / np.where(g2 > 0, g2, np.inf), self.g_squared, self.resolved
        )

    def total(self, part: float) -> float:
        """Return the sum of a number over the slabs."""
        return self.ranks.sum(np.array([part], float)).item()

    def is_same(self, a: np.ndarray, b: np.ndarray) -> bool:
        """Return whether two fields are equal in all slabs."""
        return not self.total(not np.array_equal(a, b))

    def whole(self, field: np.ndarray) -> np.ndarray:
        """Return the values at all points on every rank."""
        return joined(field, self.ranks, -3)

    def gathered(self, coefficients: np.ndarray) -> np.ndarray:
        """Return all Fourier coefficients on rank 0. The other ranks keep their own."""
        return np.concatenate(self.ranks.gather(coefficients) or [coefficients], -2)

    def own_part(self, coefficients: np.ndarray) -> np.ndarray:
        """Return this rank's slab of `gathered` coefficients."""
        return np.ascontiguousarray(coefficients[..., self._own_modes, :])

    def wavevectors(self, component: int) -> np.ndarray:
        """Return one Cartesian component of G."""
        a, b, c = np.ix_(*self.modes)
        reciprocal = 2 * pi * np.linalg.inv(self.cell)[component]
        return a * reciprocal[0] + b * reciprocal[1] + c * reciprocal[2]

    def _with_wavevectors(self, work: Callable[..., None], vectors: np.ndarray, scalars: np.ndarray) -> None:
        reciprocal = 2 * pi * np.linalg.inv(self.cell)
        modes = [modes.astype(float) for modes in self.modes]

        def of_planes(planes: slice) -> None:
            work(reciprocal, *modes, self.resolved, planes.start, planes.stop, vectors, scalars)

        parallel_map(of_planes, shares(len(modes[0])) if fft_workers(scalars.size) > 1 else [slice(0, len(modes[0]))])

    def gradient(self, coefficients: np.ndarray, dtype: type) -> np.ndarray:
        """Return that of each field at the points in this precision, as [field, axis, point, point, point]."""
        slopes = np.empty((len(coefficients), 3, *coefficients.shape[1:]), np.result_type(dtype, 1j))
        self._with_wavevectors(gradient_modes, slopes, np.ascontiguousarray(coefficients))
        return self.to_real(slopes, may_overwrite=True)

    def divergence(self, vectors: np.ndarray) -> np.ndarray:
        """Return the coefficients of that of vectors, which are laid out as a `gradient`."""
        coefficients = self.to_fourier(vectors)
        found = np.empty((len(vectors), *coefficients.shape[2:]), coefficients.dtype)
        self._with_wavevectors(divergence_modes, np.ascontiguousarray(coefficients), found)
        return found

    def second_moment(self, weights: np.ndarray) -> np.ndarray:
        """Return the volume times Σ weight G Gᵀ over the whole grid."""
        g = np.array([self.wavevectors(x).ravel() for x in range(3)])
        return self.volume * self.ranks.sum((g * (weights * self.multiplicity).ravel()) @ g.T)

    def to_fourier(self, field: np.ndarray) -> np.ndarray:
        """Return the Fourier coefficients of a field, over its last three axes."""
        options: dict[str, Any] = {"norm": "forward", "workers": fft_workers(field.size)}
        if self.ranks.size == 1:
            return scipy.fft.rfftn(field, self.shape, **options)
        in_planes = regrouped(scipy.fft.rfft2(field, **options), self.ranks, joined=-3, split=-2)
        return scipy.fft.fft(in_planes, axis=-3, overwrite_x=True, **options)

    def to_real(self, coefficients: np.ndarray, may_overwrite: bool = False) -> np.ndarray:
        """Return the values at the grid points, from Fourier coefficients in the last three axes."""
        options: dict[str, Any] = {"norm": "forward", "workers": fft_workers(prod(self.own_shape))}
        lines = scipy.fft.ifft(coefficients, axis=-3, overwrite_x=may_overwrite, **options)
        planes = scipy.fft.ifft(regrouped(lines, self.ranks, joined=-2, split=-3), axis=-2, overwrite_x=True, **options)
        return scipy.fft.irfft(planes, self.shape[2], **options)

    def adopt(self, coefficients: np.ndarray, other: "UniformGrid") -> np.ndarray:
        """Return a density from the grid of a strained cell, with the same charge at the same fractional places."""
        adopted = coefficients * other.resolved * (other.volume / self.volume)
        if other.shape == self.shape:
            return adopted
        for axis in (-1, -3):
            adopted = _with_modes(adopted, axis, other.shape[axis], self.shape[axis])
        adopted = _with_modes(regrouped(adopted, self.ranks, joined=-2, split=-3), -2, other.shape[1], self.shape[1])
        return regrouped(adopted, self.ranks, joined=-3, split=-2)

    def integrate(self, field: np.ndarray, *others: np.ndarray) -> float:
        """Return ∫ field dx, or that of its product with others, from the values at the grid points."""
        return (
            self.total(summed(lambda *parts: reduce(np.multiply, parts).sum(dtype=float), field, *others))
            * self.point_volume
        )

    def profiles(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Return the charge of a density in each layer of points, along each axis."""
        sheet = self.ranks.broadcast(coefficients[:, :1].copy())  # Rank 0 has the first mode of the second axis.
        lines = sheet[:, 0, 0], joined(coefficients[0, :, 0], self.ranks, 0), sheet[0, 0]
        return [self.volume * np.fft.irfft(line[: n // 2 + 1], n) for line, n in zip(lines, self.shape, strict=True)]

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        """Return ∫ a b dx from Fourier coefficients."""
        return self.volume * self.total(
            summed(lambda a, b: (2 * np.vdot(a, b) - np.vdot(a[..., 0], b[..., 0])).real, a, b)
        )

    def form_factor(self, transform: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return coefficients of a radial function at the origin and at its images, from its Fourier transform."""
        if not self.g_squared.size:
            return self.g_squared
        return elementwise(lambda g2, kept: transform(np.sqrt(g2)) * kept / self.volume, self.g_squared, self.resolved)

"""The energy that the states would gain if each were free in all χχχ of a finer space, to second order.

That gain is Σ f r·(H - ε)⁻¹ r, where r is the part of H ψ outside the basis. It holds what the dropped natural
orbitals, the cutoff and the iteration have left. A *probe* is a sum of weighted states with random signs. Its own gain
is on average the sum of theirs, and many elements make that average, so a few probes do for any number of states.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from albdft.basis.optimised.gradient import Gradient, Space
from albdft.basis.optimised.preconditioner import Preconditioner
from albdft.basis.optimised.space import Embedding
from albdft.dg.matrix import DensityMatrix
from albdft.parallel.threads import parallel_dict
from albdft.solvers.base import OrbitalDensityMatrix
from albdft.terms.interface import Fields

DOUBT = 0.25  # of the gain
_PROBES = 8
_CHECKED_STEPS = 2  # of descent
_LONGEST_STEP = 2.0  # times K r; H - ε may be flat along it, for it is negative on the states below ε
_NO_CHARGE = 1e-6
_DEGENERATE = 2e-3  # Hartree; levels this close may be mixed by the solver

Columns = dict[int, np.ndarray]  # of each of this rank's elements


def _mixture(channel: OrbitalDensityMatrix, noise: Columns, most_probes: int) -> np.ndarray:
    """Return the weight of each state in each probe, which holds a run of neighbouring levels.

    The signs are those of the states' overlaps with a fixed random function. So a probe does not depend on the phases
    that the solver gave them, nor on how it mixed those of one level, and any number of ranks finds the same energy.
    """
    numbers = np.abs(channel.numbers)
    overlaps = np.zeros(len(numbers), complex if channel.hamiltonian.is_complex else float)
    for element, values in noise.items():
        overlaps += (values @ channel.orbitals[element]).conj()
    overlaps = channel.hamiltonian.ownership.communicator.sum(overlaps)
    held = np.flatnonzero(numbers > _NO_CHARGE * numbers.max())
    _, level, sizes = np.unique(channel.levels[held] // _DEGENERATE, return_inverse=True, return_counts=True)
    mean_squares = np.bincount(level, np.abs(overlaps[held]) ** 2) / sizes
    runs, run = np.unique((np.cumsum(sizes) - sizes) * most_probes // max(len(held), 1), return_inverse=True)
    mixture = np.zeros((len(numbers), max(len(runs), 1)), overlaps.dtype)
    mixture[held, run[level]] = overlaps[held] * np.sqrt(numbers[held] / mean_squares[level])
    return mixture


class Probes:
    """Those of one spin. Each belongs to one k-point, and a complex one has two columns."""

    def __init__(
        self,
        channels: list[OrbitalDensityMatrix],
        bases: Columns,
        summed: Callable[[list[DensityMatrix]], DensityMatrix],
    ) -> None:
        noise = {
            k: np.random.default_rng(k).standard_normal(len(basis), np.float32) @ basis for k, basis in bases.items()
        }
        mixtures = []
        levels: list[float] = []
        for channel in channels:
            parts = 2 if channel.hamiltonian.is_complex else 1
            mixtures.append(_mixture(channel, noise, max(_PROBES // (parts * len(channels)), 1)))
            shares = np.abs(mixtures[-1]) ** 2
            levels += parts * list(channel.levels @ shares / (shares.sum(axis=0) + _NO_CHARGE))
        self._channels = channels
        self._mixtures = mixtures
        self.levels = np.array(levels)
        # The rows U that make each probe of its columns. They give the neighbours their Bloch phases.
        units = np.eye(len(levels), dtype=np.float32)
        matrices: list[DensityMatrix] = []
        for channel, mixture in zip(channels, mixtures, strict=True):
            count = mixture.shape[1]
            rows, units = np.hsplit(units, [count])
            if channel.hamiltonian.is_complex:
                imaginary, units = np.hsplit(units, [count])
                rows = rows + 1j * imaginary
            orbitals = dict.fromkeys(channel.orbitals, rows)
            matrices.append(replace(channel, orbitals=orbitals, numbers=np.ones(count), levels=np.zeros(count)))
        self.rows = summed(matrices)

    def coefficients(self, element: int) -> np.ndarray:
        """Return the columns on an element's functions."""
        columns = []
        for channel, mixture in zip(self._channels, self._mixtures, strict=True):
            probes = channel.orbitals[element] @ mixture
            columns += [probes.real, probes.imag] if channel.hamiltonian.is_complex else [probes.real]
        return np.hstack(columns)


def _images(gradient: Gradient, columns: Columns) -> Columns:
    gradient.exchange(parallel_dict(lambda k: gradient.expose(k, columns[k]), columns))
    return parallel_dict(lambda k: gradient.image(k, columns[k]), columns)


def _inner(space: Space, left: Columns, right: Columns) -> float:
    own = sum(float(np.einsum("ij,ij->", left[k], right[k], dtype=float)) for k in left)
    return space.ownership.communicator.sum(np.array([own], float)).item()


class Measurement:
    """That of one spin. It begins in the basis's own space, whose projectors may then be freed."""

    def __init__(self, space: Space, potential: Fields, probes: Probes, bases: Columns) -> None:
        self._potential = potential
        self._probes = probes
        self._bases = bases
        columns = parallel_dict(self._columns, bases)
        images = _images(self._gradient(space), columns)
        self._energy = _inner(space, columns, images)
        self._inside = {k: bases[k].T @ images[k] for k in bases}  # because a probe mixes levels

    def _columns(self, element: int) -> np.ndarray:
        return self._bases[element] @ self._probes.coefficients(element).astype(self._bases[element].dtype)

    def _gradient(self, space: Space) -> Gradient:
        return Gradient(space, self._potential, self._probes.rows, dict.fromkeys(self._bases, self._probes.levels))

    def gain(self, finer: Space, embedding: Embedding) -> float:
        """Return by how much the energy is lower in the finer space. Every rank must call it."""
        bases = self._bases
        gradient = self._gradient(finer)
        columns = parallel_dict(lambda k: embedding(self._columns(k)), bases)
        residuals = _images(gradient, columns)
        first_order = self._energy - _inner(finer, columns, residuals)  # from its other nodes and its higher penalty
        parallel_dict(lambda k: np.subtract(residuals[k], embedding(bases[k] @ self._inside[k]), residuals[k]), bases)
        partition = finer.discretization.partition
        preconditioner = Preconditioner(finer.kinetic, finer.shift, finer.ownership, partition, gradient.cosines)

        def slope() -> float:
            """Return r·K r."""
            smoothed = parallel_dict(lambda k: preconditioner.smooth(k, residuals[k]), bases)
            return float(preconditioner.join(smoothed).sum())

        gain = first_order
        del columns
        for _ in range(_CHECKED_STEPS):
            descent = slope()
            steps = parallel_dict(lambda k: preconditioner.finish(k, residuals[k]), bases)
            images = _images(gradient, steps)
            length = descent / max(_inner(finer, steps, images), descent / _LONGEST_STEP, 1e-300)
            for k in bases:
                residuals[k] -= length * images.pop(k)
            gain += length * descent
        return gain + slope()  # The last step is not checked.

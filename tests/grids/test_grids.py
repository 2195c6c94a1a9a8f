"""The fast sums and transforms on the grids give what direct sums and dense matrices do."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import SKEW_CELL

from albdft.basis.adaptive.waves import Planewaves
from albdft.grids.discretization import wave_discretization
from albdft.grids.partition import Partition
from albdft.grids.structure_factor import StructureFactor
from albdft.grids.uniform import UniformGrid
from albdft.model.gth import builtin_pseudopotential
from albdft.model.harmonics import monomials
from albdft.model.structure import volume

quick = settings(max_examples=10, deadline=None, derandomize=True)


@quick
@given(st.integers(0, 1000), st.tuples(*[st.integers(3, 24)] * 3))
def test_structure_factor_matches_the_direct_sum(seed, shape):
    grid = UniformGrid(SKEW_CELL, shape)
    points = np.random.default_rng(seed).random((4, 3))
    a, b, c = np.ix_(*grid.modes)
    direct = sum(np.exp(-2j * np.pi * (a * x + b * y + c * z)) for x, y, z in points) * grid.resolved
    assert np.abs(StructureFactor(grid, points).values - direct).max() < 1e-13 * len(points)


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 1, 3), (1, 27, 2), (26, 1, 1)])
def test_transfer_samples_smooth_fields_and_is_transposed_back(counts):
    d = wave_discretization(Partition(SKEW_CELL, counts, 2.0), 6.0, 1.5, 1e-5, np.float64)
    rng = np.random.default_rng(0)

    def field(x, y, z):
        return 1 + np.cos(2 * np.pi * (x[:, None, None] - y[:, None] + z) + 0.4)

    at_nodes = d.transfer.to_nodes(field(*(np.arange(n) / n for n in d.grid.shape)))
    for k, values in at_nodes.items():
        nodes = [(i + axis.nodes) / n for i, axis, n in zip(d.partition.index(k), d.axes, counts, strict=True)]
        assert np.abs(values - field(*nodes)).max() < 1e-12
    potential = rng.normal(size=d.grid.shape)
    charges = rng.random((len(at_nodes), *at_nodes[0].shape))
    density = d.transfer.to_grid(dict(enumerate(charges)))
    assert d.grid.integrate(density) == pytest.approx(charges.sum(), rel=1e-12)
    energy = np.vdot(list(d.transfer.to_nodes(potential).values()), charges)
    assert d.grid.integrate(potential * density) == pytest.approx(energy, abs=1e-13 * charges.sum())


@quick
@given(st.floats(0.3, 2.5), st.integers(1, 35), st.sampled_from([np.float32, np.float64]))
def test_planewave_kernels_match_dense_matrices(wavevector, count, dtype):
    waves = Planewaves(Partition(SKEW_CELL, (1, 2, 1), 1.5), wavevector, 1.4, dtype)
    rng = np.random.default_rng(count)
    points = (np.stack(np.meshgrid(*waves.points, indexing="ij"), -1).reshape(-1, 3) - 0.5) / waves.periods
    angles = 2 * np.pi * waves.modes @ points.T
    dense = (np.cos(angles) + np.sin(angles)) / len(points) ** 0.5
    transform = waves.to_points
    rows = rng.normal(size=(count, len(waves))).astype(dtype)
    potential = rng.normal(size=transform.shape)
    tolerance = 300 * np.finfo(dtype).eps
    expected = (rows @ dense * potential.ravel()) @ dense.T
    assert np.abs(transform.multiply(transform.field(potential), rows) - expected).max() < tolerance
    squares = np.sum((rows @ dense) ** 2, axis=0)
    assert np.abs(transform.sum_of_squares(rows).ravel() - squares).max() < count * tolerance


def test_projectors_sampled_on_the_grid_match_their_transforms():
    partition = Partition(SKEW_CELL, (1, 2, 1), 2.5)
    pseudo = builtin_pseudopotential("Si", "lda")
    waves = Planewaves(partition, 3.5, 1.5, np.float64)
    centre = np.array([0.1, 1.2, 0.6])
    transform = waves.to_points
    patches = transform.patches([waves.projectors(pseudo, centre, pseudo.strengths, 1e-5)])
    found = transform.multiply(transform.field(np.zeros(transform.shape)), np.eye(len(waves)), patches)
    g = waves.modes @ (2 * np.pi * np.linalg.inv(partition.extended_cell).T)
    phases = np.exp(1j * g @ ((centre - 0.5) @ partition.element_cell))
    expected = np.zeros_like(found)
    for p in pseudo.projectors:
        for m in range(2 * p.ell + 1):
            harmonic = sum(c * np.prod(g**powers, axis=1) for c, powers in monomials(p.ell, m))
            overlap = 1j**p.ell * phases * harmonic * p.fourier(np.linalg.norm(g, axis=1))
            expected += p.strength * np.outer(*[overlap.real + overlap.imag] * 2) / volume(partition.extended_cell)
    assert np.abs(found - expected).max() < 2e-5 * np.abs(expected).max()

"""Atomic orbitals and localised ones lead to the states that diagonalisation gives."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import HYDROGEN_ROW, allow_shortcuts, assert_agree, hydrogen_row

from albdft.dg.matrix import BlockHamiltonian
from albdft.grids.partition import Partition
from albdft.model.occupations import Filling
from albdft.parallel.communicator import Communicator
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Ownership
from albdft.solvers.atomic import AtomicOrbitals
from albdft.solvers.dense import DenseSolver
from albdft.solvers.iterative import IterativeSolver
from albdft.solvers.panels import PanelMatrix
from albdft.solvers.shortcuts import Shortcuts
from albdft.solvers.strips import WIDTH, Strips, significant, spatial_order, strip_count
from validation.references import pinned

pytestmark = pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")  # the cutoff is low on purpose

LEVELS = -0.8, -0.3, 0.25, 0.9, 1.5, 2.5, 4.0, 6.0  # of an element; the first two are occupied
ELEMENTS = 101
EMPTINESS = 3e-4
GAP = 0.27


def ring(elements=ELEMENTS, levels=LEVELS, seed=0):
    """Return a Hamiltonian with random couplings, and a projector on each face."""
    random = np.random.default_rng(seed)
    size = len(levels)

    def noise(*shape):
        return 0.04 * random.normal(size=shape).astype(np.float32)

    blocks = [np.diag(levels).astype(np.float32) / 2 + noise(size, size) / 4 for _ in range(elements)]
    return BlockHamiltonian(
        ownership=Ownership.alone(elements),
        sizes=np.full(elements, size),
        diagonal={k: block + block.T for k, block in enumerate(blocks)},
        couplings={face: noise(size, size) for face in Partition(np.eye(3), (1, 1, elements), 0.0).faces},
        projections={k: 3 * noise(2, size) for k in range(elements)},
        projector_indices=[np.array([k, (k + 1) % elements]) for k in range(elements)],
        strengths=np.full(elements, 0.5),
    )


def random_strips(hamiltonian, count, seed):
    """Return them, and the same as dense columns."""
    random = np.random.default_rng(seed)
    dense = random.normal(size=(hamiltonian.size, count)).astype(np.float32)
    support = random.random((len(hamiltonian.sizes), strip_count(count))) < 0.4
    mask = np.repeat(np.repeat(support, hamiltonian.sizes, axis=0), WIDTH, axis=1)[:, :count]
    return Strips.of_product(hamiltonian, dense, np.eye(count), support), dense * mask, mask


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(3, 12), st.integers(1, 300), st.integers(0, 1000))
def test_strips_have_the_algebra_of_dense_columns(elements, count, seed):
    hamiltonian = ring(elements)
    strips, dense, mask = random_strips(hamiltonian, count, seed)
    unit = np.eye(count)
    matrix = np.random.default_rng(seed).normal(size=(count, count))
    images = PanelMatrix(hamiltonian, np.float32).images(strips.on(strips.surroundings()))
    pairs = [
        (strips.expanded(matrix), dense @ matrix),
        (strips.times(matrix).expanded(unit), dense @ matrix * mask),
        (strips.overlaps(dense[:, :3] + 1), dense.T @ (dense[:, :3] + 1)),
        (images.expanded(unit), hamiltonian.to_dense() @ dense),
        (strips.inner(images), dense.T @ hamiltonian.to_dense() @ dense),
        (strips.weights().sum(), np.sum(dense**2)),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=2e-4, rtol=1e-5)


def test_the_blocks_that_are_left_out_weigh_no_more_than_allowed():
    weights = WIDTH * np.array([[0.5, 1e-6], [4e-6, 1.0], [5e-6, 1e-6], [6e-6, 0.0]])
    assert significant(weights, 1e-5).T.tolist() == [[True, False, False, True], [False, True, False, False]]


def test_each_strip_of_points_on_a_line_is_one_run():
    places = np.random.default_rng(0).permutation(5 * WIDTH + 3)
    ordered = places[spatial_order(np.outer(places, (0.0, 1.0, 0.1)))]
    assert np.array_equal(ordered // WIDTH, np.arange(len(places)) // WIDTH)


@pytest.fixture
def solver(monkeypatch):
    """Return the solver of the ring, with what it says and the filling."""
    allow_shortcuts(monkeypatch)
    rows = np.eye(3, len(LEVELS), dtype=np.float32)
    centres = np.outer(np.arange(3 * ELEMENTS) // 3, (0.0, 0.0, 1.0))
    atomic = AtomicOrbitals(centres, {k: (3 * k + np.arange(3), rows) for k in range(ELEMENTS)})
    filling = Filling(4 * ELEMENTS, 0.003, np.array([2.0]))
    said = []
    monitor = Monitor(note=said.append)
    shortcuts = Shortcuts(filling, lambda _: atomic, EMPTINESS, True, Communicator(), monitor)
    return IterativeSolver(filling, 250, EMPTINESS, np.float32, monitor, shortcuts), said, filling


def assert_like_dense(solver, filling, hamiltonian, tolerance, gap=GAP):
    """A state errs by its residual over the gap, and it holds two electrons. The residual is a mean."""
    found = solver.solve([hamiltonian], tolerance)
    expected = DenseSolver(filling).solve([hamiltonian], 0.0)
    bound = 2 * tolerance / gap
    assert found.converged
    assert found.occupations.band_energy == pytest.approx(expected.occupations.band_energy, abs=ELEMENTS * bound)

    def blocks(solution):
        matrix = solution.matrices[0]
        diagonal = {k: matrix.diagonal(k) for k in range(ELEMENTS)}
        return diagonal, matrix.faces(), matrix.projected(), matrix.energy_weighted()

    for part, wanted in zip(blocks(found), blocks(expected), strict=True):
        assert np.mean([np.abs(part[key] - wanted[key]).max() for key in wanted]) < bound
    edge = slice(2 * ELEMENTS - 1, 2 * ELEMENTS + 1)
    assert found.occupations.eigenvalues[0][edge] == pytest.approx(expected.occupations.eigenvalues[0][edge], abs=2e-4)


@pytest.mark.parametrize("tolerance", [1e-4, 5e-6])
def test_localised_orbitals_give_the_density_matrix_as_well_as_their_tolerance_says(solver, tolerance):
    solver, said, filling = solver
    assert_like_dense(solver, filling, ring(), tolerance)
    assert len(said) == 1
    assert 0 < int(re.search(r"each in (\d+)%", said[0])[1]) < 40
    assert solver.orbitals[0][0].shape[1] < 250


def test_the_solver_notices_when_the_gap_closes_and_opens_again(solver):
    solver, said, filling = solver
    assert_like_dense(solver, filling, ring(), 2e-5)
    assert_like_dense(solver, filling, ring(levels=(-0.8, -0.3, -0.2, *LEVELS[3:])), 2e-5, gap=0.05)
    for _ in range(2):
        assert_like_dense(solver, filling, ring(), 2e-5)
    assert [text.split()[1] for text in said] == ["localised", "extended", "localised"]


def test_a_state_that_falls_below_the_occupied_ones_is_found(solver):
    """It is none of the atomic orbitals."""
    solver, _, filling = solver
    hamiltonian = ring()
    hamiltonian.diagonal[40][5, 5] = -0.5
    assert_like_dense(solver, filling, hamiltonian, 2e-5, gap=0.05)


def moving_row(log, **keywords):
    atoms = hydrogen_row()
    atoms.calc = pinned(**HYDROGEN_ROW, log=log, **keywords)
    results = []
    for seed in 2, 3:
        results.append((atoms.get_potential_energy(), atoms.get_forces()))
        atoms.rattle(0.01, seed=seed)
    return results, atoms.calc.summary()["band_gap"]


def test_localised_orbitals_follow_the_atoms_and_a_named_solver_turns_them_off(monkeypatch, tmp_path):
    allow_shortcuts(monkeypatch)
    found, gap = moving_row(tmp_path / "auto")
    expected, expected_gap = moving_row(tmp_path / "named", solver="iterative")
    assert (tmp_path / "auto").read_text().count("solver: localised") == 1
    assert "extended" not in (tmp_path / "auto").read_text()
    assert "localised" not in (tmp_path / "named").read_text()
    assert gap == pytest.approx(expected_gap, abs=0.01)
    for result, wanted in zip(found, expected, strict=True):
        assert_agree(result, wanted, energy=1e-5, force=1e-4)

"""The kinetic operator is the interior-penalty form, and the stress of the bands is their derivative by strain."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import roots_legendre
from systems import SKEW_CELL, basis, operators, slope, strained, system

from albdft.dg.axis_operators import AxisOperators
from albdft.dg.column_operators import ColumnOperators
from albdft.grids.discretization import Discretization, wave_discretization
from albdft.grids.mapped_axis import MappedAxis
from albdft.grids.partition import Partition
from albdft.grids.uniform import UniformGrid
from albdft.model.kpoints import KMesh
from albdft.model.occupations import Filling
from albdft.model.structure import heights
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Ownership
from albdft.solvers.base import OrbitalDensityMatrix
from albdft.solvers.dense import DenseSolver
from albdft.terms.interface import Fields
from albdft.terms.nonlocal_potential import NonlocalPotential

PENALTY = 1.7
FUNCTIONS = 3  # in each element
HYDROGEN = system(["H"])  # it has no projectors
NODES, WEIGHTS = roots_legendre(32)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def sampled(discretization, rows, points):
    """Return the values [function, point] and Cartesian gradients [function, point, 3] on a product of points."""
    partition = discretization.partition
    boxes = rows.reshape(-1, *discretization.box) / partition.element_volume**0.5
    values = [axis.values(t) for axis, t in zip(discretization.axes, points, strict=True)]
    slopes = [axis.slopes(t) for axis, t in zip(discretization.axes, points, strict=True)]

    def expanded(factors):
        return np.einsum("nabc,ia,jb,kc->nijk", boxes, *factors, optimize=True).reshape(len(rows), -1)

    along_axes = [expanded([*values[:a], slopes[a], *values[a + 1 :]]) for a in range(3)]
    return expanded(values), np.stack(along_axes, axis=-1) @ np.linalg.inv(partition.element_cell).T


def interior_penalty_form(discretization, bases, kpoint, weight=lambda x, y, z: 1.0):
    """Return ½ <∇u, ∇v> - ½ <{∇u}, [v]> - ½ <[u], {∇v}> + α <[u], [v]> by Gauss quadrature, with a weight."""
    partition = discretization.partition
    cell = partition.element_cell
    places = np.eye(len(partition) * FUNCTIONS).reshape(-1, len(partition), FUNCTIONS).swapaxes(0, 1)
    on_face = np.outer(WEIGHTS, WEIGHTS).ravel()
    inside = np.outer(on_face, WEIGHTS).ravel() * partition.element_volume
    form = np.zeros((len(partition) * FUNCTIONS,) * 2, complex)

    def trace(element, axis, end, normal):
        points = [np.array([end]) if a == axis else NODES for a in range(3)]
        values, gradients = sampled(discretization, bases[element], points)
        return np.array([places[element] @ values, places[element] @ (gradients @ normal)])

    def weights(element, points):
        fractions = (
            (corner + t) / n for corner, t, n in zip(partition.index(element), points, partition.counts, strict=True)
        )
        return np.ravel(weight(*np.meshgrid(*fractions, indexing="ij")))

    for k, rows in bases.items():
        gradients = sampled(discretization, rows, [NODES] * 3)[1]
        form += (
            places[k]
            @ np.einsum("mpx,npx,p->mn", gradients, gradients, inside * weights(k, [NODES] * 3))
            @ places[k].T
            / 2
        )
        for axis in partition.split_axes:
            normal = np.cross(cell[axis - 2], cell[axis - 1])
            area = np.linalg.norm(normal)
            cells, index = np.divmod(partition.index(k) + np.eye(3, dtype=int)[axis], partition.counts)
            neighbour = np.ravel_multi_index(index, partition.counts)
            here = trace(k, axis, 1.0, normal / area)
            there = trace(neighbour, axis, 0.0, normal / area) * np.exp(2j * np.pi * cells @ kpoint)
            jump = here[0] - there[0]
            mean_slope = (here[1] + there[1]) / 2
            tested = jump.conj() * on_face * area * weights(k, [np.ones(1) if a == axis else NODES for a in range(3)])
            flux = tested @ mean_slope.T
            form += PENALTY * tested @ jump.T - (flux + flux.conj().T) / 2
    return form


def random_bases(discretization):
    """Return random rows, with nothing on the zero functions that stand in for sin 0."""
    rng = np.random.default_rng(0)
    a, b, c = (axis.values(NODES).any(axis=0) for axis in discretization.axes)
    is_real = (a[:, None, None] & b[:, None] & c).ravel()
    return {k: rng.normal(size=(FUNCTIONS, len(is_real))) * is_real for k in range(len(discretization.partition))}


def assert_is_the_form(parts, discretization, bases, kpoint):
    found = parts.hamiltonians(Fields(np.zeros(discretization.grid.shape)), np.array([kpoint]))[0].to_dense()
    expected = interior_penalty_form(discretization, bases, np.array(kpoint))
    assert np.abs(found - expected).max() < 1e-11 * np.abs(expected).max()


@pytest.mark.parametrize(
    ("counts", "kpoint"), [((1, 1, 1), (0, 0, 0)), ((2, 1, 3), (0, 0, 0)), ((1, 2, 1), (0.2, 0.1, -0.3))]
)
def test_the_kinetic_matrix_on_waves_is_the_interior_penalty_form(counts, kpoint):
    partition = Partition(SKEW_CELL, counts, 3.5, tuple(k != 0 for k in kpoint))
    discretization = wave_discretization(partition, 2.0, 1.6, 1e-3, np.float64)
    bases = random_bases(discretization)
    assert_is_the_form(operators(HYDROGEN, discretization, bases, PENALTY), discretization, bases, kpoint)


def on_mapped_polynomials(counts, nodes, cell=SKEW_CELL):
    partition = Partition(cell, counts, 0.0, (True, True, True))
    axes = [MappedAxis(6, nodes, 4.0, PENALTY * height) for height in heights(partition.element_cell)]
    discretization = Discretization(partition, axes, UniformGrid(cell, (12, 12, 12)), 1.0, 1e-6, np.float64)
    bases = random_bases(discretization)
    columns = {k: np.ascontiguousarray(rows.T) for k, rows in bases.items()}
    parts = ColumnOperators(
        discretization,
        Ownership.alone(len(partition)),
        columns,
        NonlocalPotential(discretization, HYDROGEN),
        HYDROGEN.kpoints.points,
        AxisOperators(discretization, PENALTY),
        Monitor(),
    )
    return parts, discretization, bases


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 1, 3)])
def test_the_kinetic_matrix_on_mapped_polynomials_is_the_interior_penalty_form(counts):
    assert_is_the_form(*on_mapped_polynomials(counts, 10), (0.2, 0.1, -0.3))


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 1, 3)])
@pytest.mark.parametrize(
    ("cell", "swing", "error"), [(np.diag([5.0, 6, 7]), 0.1, 1e-8), (SKEW_CELL, 0.0, 1e-8), (SKEW_CELL, 0.1, 3e-3)]
)
def test_a_potential_on_tau_weighs_that_form_and_tau_is_its_derivative(counts, cell, swing, error):
    """The slopes along a skew face are projected on its χχ, of which there are few here."""

    def on_tau(x, y, z):
        return 0.2 + swing * (np.sin(2 * np.pi * (x + z)) + np.cos(2 * np.pi * y + 1))

    parts, discretization, bases = on_mapped_polynomials(counts, 30, cell)
    kpoints = np.array([(0.2, 0.1, -0.3)])
    field = on_tau(*np.indices((12, 12, 12)) / 12)
    plain, weighted = (parts.hamiltonians(Fields(0 * field, v), kpoints)[0] for v in (None, field))
    found = weighted.to_dense() - plain.to_dense()
    expected = interior_penalty_form(discretization, bases, kpoints[0], on_tau)
    assert np.abs(found - expected).max() < error * np.abs(expected).max()
    state = np.exp(1j * np.arange(len(found)) ** 2)[:, None]
    orbitals = {k: state[rows] for k, rows in plain.rows.items()}
    matrix = parts.summed([OrbitalDensityMatrix(plain, orbitals, np.ones(1), np.zeros(1))], kpoints)
    assert discretization.grid.integrate(field * parts.tau(matrix)) == pytest.approx(np.vdot(state, found @ state).real)


@pytest.mark.parametrize(
    ("symbols", "counts", "mesh", "error"),
    [
        (["H", "H"], (2, 1, 2), (1, 1, 1), 1e-8),
        (["H", "H"], (1, 1, 2), (3, 1, 1), 1e-8),
        (["Si", "Ge"], (1, 1, 2), (1, 1, 1), 3e-5),  # the quadrature of the projectors moves with the cell
    ],
    ids=["kinetic", "kinetic with k-points", "nonlocal"],
)
def test_the_kinetic_and_nonlocal_stress_is_the_derivative_of_the_band_energy(symbols, counts, mesh, error):
    """The basis and the local potential are carried along with the cell. So few functions have large jumps."""
    atoms = system(symbols, seed=3, kpoints=KMesh(mesh))
    start, bases, potential = basis(atoms, counts, 12)
    penalty = operators(atoms, start, bases).penalty
    strain = np.random.default_rng(0).normal(size=(3, 3))

    def solve(size):
        deformed = strained(atoms, size * strain)
        cell = deformed.structure.cell
        partition = replace(start.partition, cell=cell)
        grid = UniformGrid(cell, start.grid.shape)
        discretization = Discretization(partition, start.axes, grid, start.wavevector, start.tolerance, np.float64)
        parts = operators(deformed, discretization, bases, penalty)
        solver = DenseSolver(Filling(atoms.electrons, 0.02, atoms.capacities))
        return parts, solver.solve(parts.hamiltonians(Fields(potential)), 0)

    def free_energy(size):
        occupations = solve(size)[1].occupations
        return occupations.band_energy + occupations.entropy_term

    parts, solution = solve(0)
    matrix = parts.summed(solution.matrices)
    derivative = parts.kinetic_strain_derivative(matrix) + parts.nonlocal_strain_derivative(matrix)
    assert np.vdot(derivative, strain) == pytest.approx(slope(free_energy), abs=error)

"""Each potential is the derivative of its energy with respect to the density, and each force to the positions."""

from dataclasses import replace

import numpy as np
import pytest
from systems import SKEW_CELL, system

from albdft.basis.generator import BasisGenerator
from albdft.dg.operators import Operators
from albdft.grids.discretization import Discretization
from albdft.grids.partition import Partition
from albdft.grids.uniform import UniformGrid
from albdft.parallel.monitor import Monitor
from albdft.solvers.dense import DenseSolver
from albdft.solvers.iterative import IterativeSolver
from albdft.terms.electrostatics import Electrostatics
from albdft.terms.exchange_correlation import exchange_correlation
from albdft.terms.ions import Ions
from albdft.terms.local_terms import LocalTerms
from albdft.terms.nonlocal_potential import NonlocalPotential

GRID = UniformGrid(SKEW_CELL, (20, 21, 28))
RNG = np.random.default_rng(0)
DENSITY, CHANGE = 0.02 + 0.01 * RNG.random(GRID.shape), RNG.normal(size=GRID.shape)


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


def moved(start, shift):
    return replace(start, structure=replace(start.structure, positions=start.structure.positions + shift))


def electrostatics(atoms, grid=GRID):
    return Electrostatics(grid, atoms, Ions(grid, atoms.structure))


def operators(atoms, counts, functions, basis_from=None, potential=None, cutoff=5.0):
    d = Discretization(Partition(SKEW_CELL, counts, 3.5), cutoff, 1.6, 1e-6, np.float64)
    generator = BasisGenerator(d, basis_from or atoms, np.float64)
    potential = (
        LocalTerms(d.grid, basis_from or atoms).potential(0 * d.grid.g_squared) if potential is None else potential
    )
    for k in range(len(d.partition)):
        generator.solve(k, potential + np.zeros(d.grid.shape), np.ones(functions), 1e-3)
    bases = [generator.basis(k) for k in range(len(d.partition))]
    return d, bases, potential + np.zeros(d.grid.shape)


def assemble(d, bases, atoms):
    return Operators(d, bases, NonlocalPotential(d, atoms), 0.0, False, Monitor())


def test_exchange_correlation_potential():
    expected = slope(lambda s: exchange_correlation(GRID, DENSITY + s * CHANGE)[0], 1e-6)
    assert GRID.integrate(exchange_correlation(GRID, DENSITY)[1] * CHANGE) == pytest.approx(expected, rel=1e-6)


def test_electrostatic_potential():
    term, density, change = electrostatics(system(["Si", "O"])), GRID.to_fourier(DENSITY), GRID.to_fourier(CHANGE)
    expected = slope(lambda s: term.energy(density + s * change), 1e-3)
    assert GRID.inner(term.potential(density), change) == pytest.approx(expected, rel=1e-8)


def test_electrostatic_force():
    atoms, density, direction = system(["Si", "O", "Si"]), GRID.to_fourier(DENSITY), RNG.normal(size=(3, 3))
    term = electrostatics(atoms)
    forces = Ions(GRID, atoms.structure).forces(term.couplings(density)) + term.pair_forces
    expected = -slope(lambda s: electrostatics(moved(atoms, s * direction)).energy(density), 1e-4)
    assert np.vdot(forces, direction) == pytest.approx(expected, rel=1e-6)


def test_ions_in_jellium_have_the_madelung_energy():
    cell = 3.0 * (1 - 2 * np.eye(3))  # body-centred cubic
    atoms, grid = system(["H"], cell), UniformGrid(cell, (15, 15, 15))
    uniform = grid.to_fourier(np.full(grid.shape, 1 / grid.volume))
    r, (c1, c2) = 0.2, (-4.18023680, 0.72507482)
    core = (2 * np.pi * r**2 + (2 * np.pi) ** 1.5 * r**3 * (c1 + 3 * c2)) / grid.volume
    madelung = -0.895929256 / np.cbrt(3 * grid.volume / (4 * np.pi))
    assert electrostatics(atoms, grid).energy(uniform) == pytest.approx(madelung + core, abs=1e-8)


@pytest.mark.parametrize("counts", [(1, 1, 1), (1, 1, 2), (3, 1, 1), (2, 2, 2)])
def test_free_electrons_have_their_exact_levels(counts):
    atoms = system(["H"])
    d, bases, zero = operators(atoms, counts, 90, potential=0.0, cutoff=8.0)
    levels = np.linalg.eigvalsh(assemble(d, bases, atoms).hamiltonian(zero).to_dense())
    g = (np.indices((5, 5, 5)).reshape(3, -1).T - 2) @ (2 * np.pi * np.linalg.inv(SKEW_CELL).T)
    assert levels[:7] == pytest.approx(np.sort(np.sum(g**2, axis=1))[:7] / 2, abs=3e-4)


@pytest.mark.parametrize("counts", [(1, 1, 1), (2, 1, 3)])
def test_density_and_nonlocal_force_are_derivatives_of_the_band_energy(counts):
    atoms = system(["Si", "Ge", "Ce"], seed=3)  # s, p, d and f projectors
    d, bases, potential = operators(atoms, counts, 30)
    penalty = assemble(d, bases, atoms).penalty

    def solve(shift, change):
        parts = Operators(d, bases, NonlocalPotential(d, moved(atoms, shift)), penalty, True, Monitor())
        return parts, DenseSolver(atoms.electrons, 0.02).solve(parts.hamiltonian(potential + change), 0)[0]

    def free_energy(shift, change):
        matrix = solve(shift, change)[1]
        return matrix.band_energy + matrix.entropy_term

    parts, matrix = solve(0, 0)
    density, change, direction = parts.density(matrix), RNG.normal(size=d.grid.shape), RNG.normal(size=(3, 3))
    assert d.grid.integrate(density) == pytest.approx(atoms.electrons, abs=1e-9)
    assert d.grid.integrate(density * change) == pytest.approx(
        slope(lambda s: free_energy(0, s * change), 1e-4), abs=1e-6
    )
    expected = -slope(lambda s: free_energy(s * direction, 0), 1e-4)
    assert np.vdot(parts.nonlocal_term(matrix, 3)[1], direction) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("counts", [(1, 1, 1), (1, 1, 2), (2, 1, 3)])
def test_solvers_give_the_same_density_matrix(counts):
    atoms = system(["Si", "Al"], seed=3)
    d, bases, potential = operators(atoms, counts, 40)
    hamiltonian = assemble(d, bases, atoms).hamiltonian(potential)
    dense = DenseSolver(atoms.electrons, 0.02).solve(hamiltonian, 0)[0]
    iterative = IterativeSolver(atoms.electrons, 0.02, 6, 1e-11, np.float64, Monitor()).solve(hamiltonian, 1e-10)[0]
    assert iterative.band_energy + iterative.entropy_term == pytest.approx(
        dense.band_energy + dense.entropy_term, abs=1e-9
    )
    for k in range(len(bases)):
        assert iterative.block(0, k) == pytest.approx(dense.block(0, k), abs=1e-8)

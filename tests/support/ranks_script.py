"""An ordinary ASE script, which test_mpi.py runs on several ranks: ranks_script.py MODE FOLDER [CASE...]"""

import sys
import warnings
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.optimize import BFGS
from ase.parallel import world
from systems import HYDROGEN_ROW, allow_shortcuts, hydrogen_row, silicon

from albdft import ALBDFT, AccuracyWarning
from albdft.calculator.inputs import system_from
from albdft.grids.uniform import UniformGrid
from albdft.parallel.slabs import joined, slabs
from albdft.parallel.state_matrices import StateAlgebra
from albdft.parallel.world import world as launched_ranks
from albdft.terms.local_terms import LocalTerms

SMALL = {"accuracy": "md", "ecut": 110.0, "smearing": 0.3, "scf_tolerance": 1e-6, "partition": (1, 1, 3)}
ADAPTIVE = {"buffer": 2.0}
PHYSICS = {"hubbard": {"Si:p": 3.0}, "magmom": 1.0, "smearing_method": "methfessel-paxton", "smearing": 1.0}
CASES = {
    "hubbard": PHYSICS | {"solver": "iterative"},
    "hubbard planewaves": PHYSICS | {"partition": None, "basis": "planewaves", "kpts": (1, 1, 3)},
    "dense": {"solver": "dense", "partition": (2, 1, 2)},
    "iterative": {"solver": "iterative"},
    "poles": {"solver": "poles"},
    "adaptive": ADAPTIVE | {"solver": "iterative", "partition": (2, 1, 2)},
    "whole": {"partition": (1, 1, 1)},
    "planewaves": {"partition": None, "basis": "planewaves", "kpts": (1, 1, 3), "spinpol": True},
    "magnet": {"solver": "iterative", "kpts": (1, 1, 3), "xc": "pbe", "charge": 0.5, "spinpol": True},
}


def calculate(folder, *names):
    for name in names:
        atoms = silicon()
        atoms.calc = ALBDFT(**SMALL | CASES[name])
        BFGS(atoms, logfile=folder / f"{name}.log").run(steps=1)
        atoms.get_stress()
        atoms.info |= {key: atoms.calc.summary()[key] for key in ("force_error_parts", "basis_sizes")}
        if "hubbard" in name:
            projections = [weights.sum(axis=2) for weights in atoms.calc.projected_levels(8).weights.values()]
            atoms.info["populations"] = np.append(projections, atoms.get_charges())
        ase.io.write(folder / f"{name}.traj", atoms)


def take_shortcuts(folder):
    """The three elements of the silicon leave a fourth rank idle."""
    with pytest.MonkeyPatch.context() as patch:
        allow_shortcuts(patch)
        for name, atoms, keywords in (
            ("si", silicon(), SMALL | {"scf_tolerance": 1e-4}),
            ("hydrogen", hydrogen_row(), HYDROGEN_ROW),
        ):
            atoms.calc = ALBDFT(**keywords | {"log": folder / f"{name}.log"})
            atoms.get_forces()
            ase.io.write(folder / f"{name}.traj", atoms)


def fail_on_one_rank(folder):
    atoms = silicon()
    atoms.calc = ALBDFT(**SMALL)
    atoms.calc.observers.append(lambda: 1 / (world.rank - 1))
    atoms.get_forces()


def differ(folder):
    atoms = silicon(seed=world.rank)
    atoms.calc = ALBDFT(**SMALL)
    atoms.get_forces()


def assert_ritz_vectors(ranks, count, dtype, tolerance):
    """The Ritz vectors of a skew basis of the whole space are the eigenvectors."""
    random = np.random.default_rng(0)
    real, imaginary = random.normal(size=(2, 2, count, count)) / count**0.5
    noise = real + 1j * imaginary if np.dtype(dtype).kind == "c" else real
    matrix = noise[0] + noise[0].conj().T
    basis = (np.eye(count) + noise[1] / 3) * random.uniform(0.1, 10, count)
    own = slabs(count, ranks)[ranks.rank]
    vectors = basis[own].astype(dtype)
    algebra = StateAlgebra(count, ranks)
    white, is_dependent = algebra.whitening(vectors)
    rotation = algebra.ritz_rotation(vectors, (matrix @ basis)[own].astype(dtype), white)
    ritz = joined(algebra.combine(vectors, rotation), ranks, 0)
    assert not is_dependent
    assert np.abs((ritz * np.linalg.eigvalsh(matrix)) @ ritz.conj().T - matrix).max() < tolerance


def share_out(folder):
    """The first two axes of the grid have fewer planes than there are ranks."""
    from albdft.parallel import mpi

    ranks = launched_ranks()
    mpi._MOST_SUMMED = 1000
    assert np.array_equal(ranks.sum(np.arange(2500.0)), ranks.size * np.arange(2500.0))
    assert_ritz_vectors(ranks, 330, np.complex128, 1e-10)
    atoms = system_from(silicon(), {"xc": "pbe"})
    found = []
    for sharers in (None, ranks):
        grid, finer = (UniformGrid(atoms.structure.cell, shape, sharers) for shape in ((3, 3, 20), (8, 9, 24)))
        terms = LocalTerms(grid, atoms)
        density = terms.atomic_density()
        potential = terms.potential(density)
        adopted = finer.whole(finer.to_real(finer.adopt(density, grid)))
        derivatives = terms.forces(density, potential / 2), terms.strain_derivative(density, potential / 2)
        found.append([terms.energies(density), grid.whole(potential), adopted, *derivatives])
    for alone, shared in zip(*found, strict=True):
        np.testing.assert_allclose(shared, alone, atol=1e-10)


def diagonalise(folder):
    """Without a serial routine to fall back on."""
    StateAlgebra._eigenvectors_on_first_rank = None
    assert_ritz_vectors(launched_ranks(), 1010, np.float64, 1e-10)
    assert_ritz_vectors(launched_ranks(), 1010, np.float32, 1e-4)
    matrix = np.random.default_rng(0).normal(size=(1010, 1010))
    for dtype, tolerance in ((np.float64, 1e-10), (np.float32, 1e-3)):
        values, vectors = launched_ranks().eigh((matrix + matrix.T).astype(dtype), None)
        assert np.abs((vectors * values) @ vectors.T - matrix - matrix.T).max() < tolerance


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)  # the cutoff is low on purpose
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])

"""Energies of different cutoffs, bases, geometries and calculators can be subtracted."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from albdft import ALBDFT


def summary(atoms, **keywords):
    calculator = ALBDFT(**keywords)
    calculator.get_potential_energy(atoms)
    return calculator.summary()


def energy(atoms, **keywords):
    return summary(atoms, **keywords)["free_energy"]


def with_gamma(*size):
    return {"size": size, "gamma": True}


def test_an_adsorbate_does_not_shift_its_host():
    """Oxygen raises the cutoff for all atoms. A given cutoff has no correction."""
    host, mesh = bulk("Al", a=4.04), with_gamma(4, 4, 4)
    raised = summary(host, kpts=mesh, ecut=ALBDFT().check(molecule("H2O", vacuum=3))["ecut"])
    assert raised["energies"]["correction"] == 0
    assert energy(host, kpts=mesh) == pytest.approx(raised["free_energy"], abs=5e-4)


@pytest.mark.parametrize("basis", [{"basis": "planewaves"}, {"basis": "optimised", "partition": (1, 1, 2)}], ids=str)
def test_the_estimate_covers_the_error_that_the_correction_leaves(basis):
    atoms = bulk("Si", cubic=True).repeat((1, 1, 2))
    atoms.rattle(0.05, seed=1)
    converged = energy(atoms, kpts=(1, 1, 1), ecut=700, basis="planewaves")
    found = summary(atoms, kpts=(1, 1, 1), accuracy="md", **basis)
    error = abs(found["free_energy"] - converged)
    assert error < 2 * found["estimated_energy_error"]
    assert error < abs(found["energies"]["correction"]) / 2


def test_the_two_bases_give_one_energy():
    """The bound is 0.05 eV for 96 atoms."""
    cell = bulk("Si", a=5.47, cubic=True)
    small = energy(cell, kpts=with_gamma(1, 1, 3), basis="planewaves")
    assert energy(cell.repeat((1, 1, 3)), kpts=(1, 1, 1), basis="optimised") == pytest.approx(3 * small, abs=0.05 / 4)


def test_the_energy_has_no_step_where_a_stretched_bond_changes_the_cutoff():
    lengths = [1.24, 1.26]
    molecules = [Atoms("O2", [(0, 0, 0), (0, 0, d)], cell=[4, 4, 5], pbc=True) for d in lengths]
    short, long = (summary(atoms, accuracy="md", kpts=(1, 1, 1), spinpol=False) for atoms in molecules)
    assert short["settings"]["ecut"] > long["settings"]["ecut"]
    pull = np.mean([run["forces"][0][2] - run["forces"][1][2] for run in (short, long)]) / 2
    assert long["free_energy"] - short["free_energy"] == pytest.approx(pull * np.ptp(lengths), abs=0.01)


def test_the_energy_has_no_step_as_symmetry_is_lost():
    moved = bulk("Si")
    moved.positions[0] += (4e-4, 2e-4, 1e-4)
    assert energy(moved, kpts=(2, 2, 2)) == pytest.approx(energy(bulk("Si"), kpts=(2, 2, 2)), abs=0.001)


def test_a_reused_calculator_holds_its_correction_and_agrees_with_a_new_one():
    atoms = bulk("Si")
    atoms.calc = ALBDFT(kpts=(2, 2, 2))
    atoms.get_potential_energy()
    correction = atoms.calc.summary()["energies"]["correction"]
    atoms.positions[0] += (0.1, 0.05, 0)
    assert atoms.get_potential_energy() == pytest.approx(energy(atoms, kpts=(2, 2, 2)), abs=0.001)
    assert atoms.calc.summary()["energies"]["correction"] == correction < 0
    other = bulk("Al")
    assert atoms.calc.get_potential_energy(other) == pytest.approx(energy(other, kpts=(2, 2, 2)), abs=1e-6)

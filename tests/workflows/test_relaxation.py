import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms, FixBondLengths
from ase.optimize import BFGS
from model_calculators import copper, dimer, read_table
from scipy.optimize import minimize_scalar

from albdft import InputError
from albdft.formats.reading import read_structure
from albdft.workflows import relax, resume
from validation.references import DATA


def test_lennard_jones_dimer_relaxes_to_its_minimum(tmp_path):
    atoms = dimer(LennardJones(sigma=1.0), distance=1.3)
    result = relax(atoms, tmp_path, fmax=1e-5)
    assert result["converged"]
    assert atoms.get_distance(0, 1) == pytest.approx(2 ** (1 / 6), abs=1e-6)
    assert ase.io.read(tmp_path / "result.extxyz").positions == pytest.approx(atoms.positions, abs=1e-7)
    assert len(ase.io.read(tmp_path / "trajectory.extxyz", ":")) == result["steps"] + 1
    assert read_table(tmp_path / "relax.csv")["max_force_eV_per_A"][-1] <= 1e-5


def test_fixed_atoms_stay_and_the_path_is_that_of_ase(tmp_path):
    atoms, reference = copper(), copper()
    for each in (atoms, reference):
        each.set_constraint(FixAtoms([0, 1]))
    result = relax(atoms, tmp_path, fmax=1e-3)
    optimiser = BFGS(reference, logfile=None)
    optimiser.run(fmax=1e-3)
    assert result["steps"] == optimiser.nsteps
    assert atoms.positions == pytest.approx(reference.positions, abs=1e-10)
    assert np.array_equal(atoms.positions[:2], copper().positions[:2])
    assert np.abs(result["forces"][0]).max() > 0.01


def test_a_relaxation_that_ran_out_of_steps_can_be_extended(tmp_path):
    whole = relax(copper(), tmp_path / "whole", fmax=1e-4)
    assert relax(copper(), tmp_path / "cut", fmax=1e-4, max_steps=3)["status"] == "not converged"
    extended = resume(tmp_path / "cut", EMT(), extra_steps=100)
    assert (extended["status"], extended["steps"]) == ("done", whole["steps"])
    assert np.allclose(extended["positions"], whole["positions"], rtol=0, atol=1e-10)


def sheared_copper():
    atoms = copper()
    atoms.set_cell(atoms.cell @ [[1.03, 0.02, 0], [0.02, 0.99, 0], [0, 0, 1]], scale_atoms=True)
    return atoms


@pytest.mark.parametrize("pressure", [0.0, 5.0])
def test_the_cell_relaxes_to_the_least_enthalpy(tmp_path, pressure):
    def enthalpy(edge):
        return EMT().get_potential_energy(bulk("Cu", a=edge, cubic=True)) + pressure * units.GPa * edge**3

    edge = minimize_scalar(enthalpy, (3.5, 3.6)).x
    atoms = sheared_copper()
    result = relax(atoms, tmp_path, fmax=1e-4, cell=True, pressure_GPa=pressure, max_stress_GPa=1e-3)
    assert atoms.cell.cellpar() == pytest.approx([edge] * 3 + [90] * 3, rel=3e-5)
    assert ase.io.read(tmp_path / "result.extxyz").cell.array == pytest.approx(np.array(result["cell"]))
    last = read_table(tmp_path / "relax.csv")[-1]
    assert last["pressure_GPa"] == pytest.approx(pressure, abs=1e-3)
    assert last["density_g_per_cm3"] == pytest.approx(4 * 63.546 * 1.660539 / edge**3, rel=1e-4)


def test_a_resumed_relaxation_of_the_cell_takes_the_same_path(tmp_path):
    whole = relax(sheared_copper(), tmp_path / "whole", cell=True, fmax=1e-3)
    relax(sheared_copper(), tmp_path / "cut", cell=True, fmax=1e-3, max_steps=4)
    extended = resume(tmp_path / "cut", EMT(), extra_steps=100)
    assert extended["steps"] == whole["steps"]
    assert np.allclose(extended["cell"], whole["cell"], rtol=0, atol=1e-9)


def test_a_slab_keeps_its_vacuum(tmp_path):
    slab = fcc111("Cu", (1, 1, 3), a=3.7, vacuum=6.0)
    slab.set_constraint(FixAtoms([0]))
    slab.calc = EMT()
    before = slab.cell.array.copy()
    assert relax(slab, tmp_path, cell=True)["converged"]
    assert slab.cell[2] == pytest.approx(before[2], abs=1e-12)
    assert slab.cell[0, 0] < 0.98 * before[0, 0]
    assert np.abs(slab.get_stress()[:2]).max() < 0.05 * units.GPa


def test_what_a_changing_cell_cannot_honour_is_refused(tmp_path):
    atoms = copper()
    with pytest.raises(InputError, match="only if the cell is relaxed"):
        relax(atoms, tmp_path, pressure_GPa=1.0)
    atoms.set_constraint(FixBondLengths([(0, 1)]))
    with pytest.raises(InputError, match="cannot honour FixBondLengths"):
        relax(atoms, tmp_path, cell=True)


def test_a_fixed_fractional_coordinate_holds_while_the_cell_shears(tmp_path):
    atoms = read_structure(DATA / "inputs" / "held_fraction.vasp")
    atoms.calc = EMT()
    assert relax(atoms, tmp_path, cell=True, fmax=0.005)["converged"]
    assert abs(atoms.cell.angles()[1] - 90) < 1
    assert atoms.get_scaled_positions(wrap=False)[1, 0] == pytest.approx(0, abs=1e-9)

"""Vacuum, open axes, rounding and a fixed moment leave a good structure as it is meant."""

import json
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr, GPa, Ha
from hypothesis import given, settings
from hypothesis import strategies as st
from model_calculators import read_table

from albdft import ALBDFT
from albdft.calculator.bands import checked_path
from albdft.calculator.choices import system_from
from albdft.cli.main import main
from albdft.cli.structure import shaped
from albdft.formats.reading import read_structure
from validation.references import DATA

INPUTS = DATA / "inputs"


@pytest.fixture
def job(tmp_path):
    def run(command, structure, options):
        if isinstance(structure, Atoms):
            ase.io.write(tmp_path / "in.extxyz", structure)
        path = tmp_path / "in.extxyz" if isinstance(structure, Atoms) else INPUTS / structure
        out = tmp_path / "run"
        main([command, str(path), "--accuracy", "md", "--quiet", "--out", str(out), *options.split()])
        result = json.loads((out / "result.json").read_text())
        return SimpleNamespace(folder=out, atoms=ase.io.read(out / "result.extxyz"), result=result)

    return run


def test_iron_from_an_input_of_pw_is_a_magnet(job):
    assert job("scf", "start_fraction.pwi", "").result["magnetic_moment"] == pytest.approx(2.22, abs=0.15)


def test_far_ions_repel(job):
    forces = job("scf", Atoms("Li2", [(0, 0, 0), (0, 0, 9)]), "--vacuum 3 --charge 2").atoms.get_forces()
    assert (forces[1, 2] - forces[0, 2]) / 2 == pytest.approx(Ha * Bohr / 9**2, abs=0.01)


def test_fragments_that_may_be_cut_in_two_ways_are_named():
    ions = Atoms("Li2", [(0, 0, 0), (0, 0, 9)])
    ions.center(2)
    with pytest.warns(UserWarning, match="fragments that lie as given, add vacuum"):
        ALBDFT(charge=2).check(ions)


@pytest.mark.filterwarnings("ignore:the atoms lie across a face")
@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.tuples(*[st.floats(0, 9)] * 3))
def test_vacuum_keeps_the_bonds_wherever_a_molecule_lies(shift):
    whole = molecule("CH3OH", cell=[(8, 0, 0), (2, 8, 0), (0, 1, 9)], pbc=True)
    wrapped = whole.copy()
    wrapped.translate(shift)
    wrapped.wrap()
    boxed = shaped(wrapped, {"pbc": [False] * 3, "vacuum": 5})
    assert boxed.get_all_distances() == pytest.approx(whole.get_all_distances())


def test_vacuum_keeps_a_slab_that_lies_across_a_face():
    slab = read_structure(INPUTS / "vacuum_tears.vasp")
    with pytest.warns(UserWarning, match="across a face"):
        assert np.ptp(shaped(slab, {"pbc": [True, True, False], "vacuum": 5}).positions[:, 2]) == pytest.approx(4.0392)


@pytest.mark.parametrize("electrostatics", ["auto", "periodic"])
def test_a_relaxation_leaves_the_vacuum_alone(job, electrostatics):
    options = f"--cell --vacuum 4 --max-steps 1 --kpts 3 3 1 --electrostatics {electrostatics}"
    first, _, across = job("relax", "vacuum_relaxed.extxyz", options).atoms.cell.lengths()
    assert across == pytest.approx(10.02, abs=1e-7) and abs(first - 2.86) > 1e-3


def test_like_faces_have_one_work_function(job):
    slab = Atoms("Al2", [(0, 0, 4), (1.43, 1.43, 6.02)], cell=[2.86, 2.86, 10.02], pbc=[True, True, False])
    lower, upper = job("scf", slab, "--kpts 5 5 1").result["work_functions"]
    assert lower == pytest.approx(upper, abs=0.002)


def test_a_cell_that_is_nearly_fcc_has_the_special_points_of_fcc():
    atoms = read_structure(INPUTS / "band_labels.vasp")
    x = checked_path(system_from(atoms, {}), "GX").kpts[-1]
    assert np.linalg.norm(x @ atoms.cell.reciprocal()) * 5.43 == pytest.approx(1, abs=0.01)


def test_a_rounded_cell_has_no_shear_on_a_mesh_that_breaks_its_symmetry(job):
    options = "--stress --kpts 6 6 4 --pseudopotentials Mg=q2"
    stress = np.array(job("scf", "rounded_cell.vasp", options).result["stress"]) / GPa
    assert [stress[0] - stress[1], *stress[3:]] == pytest.approx([0] * 4, abs=1e-3)


@pytest.mark.parametrize(("accuracy", "decimals"), [("normal", 4), ("tight", 5)])
def test_a_rounded_cell_has_the_mesh_and_the_group_of_the_exact_one(accuracy, decimals):
    exact, rounded = bulk("Mg"), bulk("Mg")
    rounded.set_cell(exact.cell.array.round(decimals), scale_atoms=True)
    meshes = [system_from(atoms, {"accuracy": accuracy}).kpoints for atoms in (exact, rounded)]
    assert np.array_equal(meshes[0].points, meshes[1].points) and len(meshes[1].rotations) == 24


def test_with_a_fixed_moment_each_spin_has_its_electrons_below_zero(job):
    options = "--kpts 5 5 5 --magmom 4 --smearing 0.1 --smearing-method gaussian --dos"
    table = read_table(job("scf", bulk("Fe", a=2.84), options).folder / "dos.csv")
    below, step = table["energy_eV"] < 0, np.ptp(table["energy_eV"][:2])
    assert [table[f"{spin}_per_eV"][below].sum() * step for spin in ("up", "down")] == pytest.approx([10, 6], abs=0.12)

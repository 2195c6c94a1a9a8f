"""Inputs that were once read as another system without a word, as they arrive at the calculator and the job."""

import json
from pathlib import Path
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from ase.units import AUT, Ha, Ry, fs, kB
from hypothesis import given, settings
from hypothesis import strategies as st
from model_calculators import RememberingEMT, copper

from albdft import workflows
from albdft.cli.main import main
from albdft.cli.values import READERS
from albdft.runs import calculators

INPUTS = Path(__file__).parents[1] / "data" / "inputs"


@pytest.fixture
def albdft(tmp_path, monkeypatch, capsys):
    """Runs a command line on a file of INPUTS or of the working folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        words = [str(INPUTS / word) if (INPUTS / word).is_file() else word for word in line.split()]
        return main(words), *capsys.readouterr()

    return run


@pytest.fixture
def job(albdft, monkeypatch):
    """Returns the atoms, the calculator's keywords, the job's arguments and the warnings of a command line."""

    def prepared(line):
        found = SimpleNamespace()

        def record(atoms, out, **arguments):
            vars(found).update(atoms=atoms, keywords=atoms.calc.parameters, **arguments)
            return {"converged": True}

        monkeypatch.setitem(vars(workflows), line.split()[0], record)
        status, _, found.warnings = albdft(line)
        assert status == 0, found.warnings
        return found

    return prepared


def shortest_distance(atoms):
    return atoms.get_all_distances(mic=True)[np.triu_indices(len(atoms), 1)].min()


@pytest.mark.parametrize(
    ("name", "symbols", "volume", "distance"),
    [
        ("control_hydrogen.xyz", "H2", 64, 0.75),
        ("control_silicon.pwi", "Si2", 40.03, 2.351),
        ("cif_setting_ignored.cif", "Si8", 160.10, 2.351),
        ("cif_water_as_tungsten.cif", "OH2", 64, 0.968),
        ("cif_with_operations_refused.cif", "H4", 88.63, 0.726),
        ("poscar_title_beats_potcar/POSCAR", "HC", 64, 1.1),
        ("espresso_label_is_another_element.pwi", "C2", 11.37, 1.546),
        ("espresso_expression_wrong.pwi", "H2", 64, 4 / 6),
        ("espresso_expression_refused.pwi", "H2", 64, 4 / 6),
        ("pw_valid_input_refused.pwi", "H2", 58.79, 0.700),
        ("pw_array_refused.pwi", "H2", 52.82, 0.75),
        ("abinit_unknown_unit_is_bohr.abi", "H2", 64, 0.8),
        ("dgdft_commas_refused.in", "H2", 75.87, 0.741),
        ("dgdft_current_names_refused.in", "H2", 64, 0.75),
    ],
)
def test_structures(job, name, symbols, volume, distance):
    atoms = job(f"scf {name}").atoms
    assert str(atoms.symbols) == symbols
    assert atoms.get_volume() == pytest.approx(volume, abs=0.005)
    assert shortest_distance(atoms) == pytest.approx(distance, abs=0.0005)


@pytest.mark.parametrize(
    ("line", "mass", "speed"),
    [
        ("lammps_velocities_scaled.data --species Si", 28.085, 0.005),
        ("dump_units_line_ignored.dump", 1.008, 0.005),
        ("pw_masses_dropped.pwi", 2.014, 0),
        ("pw_velocities_dropped.pwi", 1.008, 0.01094),
        ("abinit_masses_and_velocities_dropped.abi", 2.014, 0.004375),
    ],
)
def test_masses_and_velocities(job, line, mass, speed):
    atoms = job(f"md {line} --steps 1").atoms
    assert atoms.get_masses() == pytest.approx([mass, mass])
    assert atoms.get_velocities() * fs == pytest.approx(np.array([(0, speed, 0), (0, -speed, 0)]), rel=2e-4)


@pytest.mark.parametrize(
    ("name", "moments"),
    [
        ("pw_moments_dropped.pwi", [0.5, -0.5]),
        ("abinit_moments_and_fixes_dropped.abi", [1, 1]),
        ("extxyz_magmoms_dropped.extxyz", [1, -1]),
    ],
)
def test_moments(job, name, moments):
    found = job(f"scf {name}")
    assert found.atoms.get_initial_magnetic_moments().tolist() == moments
    assert found.keywords.get("spinpol", True)


@pytest.mark.parametrize(
    ("name", "moves"),
    [
        ("poscar_flags_dropped.vasp", [(0, 0, 0), (1, 1, 1)]),
        ("poscar_partly_fixed_refused.vasp", [(1, 1, 0), (0, 0, 0)]),
        ("abinit_moments_and_fixes_dropped.abi", [(0, 0, 0), (1, 1, 1)]),
    ],
)
def test_fixed_coordinates(job, name, moves):
    atoms = job(f"md {name} --steps 1").atoms
    before = atoms.get_scaled_positions(wrap=False)
    atoms.set_positions(atoms.positions + 0.1 * atoms.cell.array.sum(axis=0))
    assert atoms.get_scaled_positions(wrap=False) - before == pytest.approx(0.1 * np.array(moves))


def test_a_partly_fixed_atom_has_two_frequencies(albdft, monkeypatch):
    monkeypatch.setattr(calculators, "build_albdft", lambda parameters: RememberingEMT(**parameters))
    status, output, _ = albdft("phonons poscar_partly_fixed_refused.vasp --json")
    assert (status, len(json.loads(output)["frequencies_per_cm"])) == (0, 2)


GAUSSIAN = {"smearing": 0.01 * Ry, "smearing_method": "gaussian"}


@pytest.mark.parametrize(
    ("line", "keywords"),
    [
        ("pw_charge_dropped.pwi", GAUSSIAN | {"charge": 1}),
        ("pw_charge_dropped.pwi --repeat 1 1 3", GAUSSIAN | {"charge": 3}),
        ("pw_charge_dropped.pwi --charge 0", GAUSSIAN | {"charge": 0}),
        ("pw_charge_dropped.pwi --structure-only", {}),
        ("pw_hubbard_ignored.pwi --structure-only", {}),
        ("pw_hubbard_ignored.pwi", GAUSSIAN | {"hubbard": {"Ni": 5}}),
        ("control_hydrogen.xyz --hubbard ni=6 O:P=0.1Ha", {"hubbard": {"Ni": 6, "O:p": 0.1 * Ha}}),
        ("control_hydrogen.xyz --hubbard none", {"hubbard": {}}),
        ("pw_total_spin_dropped.pwi --repeat 1 1 2", {"spinpol": True, "magmom": 4}),
        ("pw_total_spin_dropped.pwi --magmom free", {"spinpol": True}),
        ("pw_total_spin_dropped.pwi --no-spinpol", {"spinpol": False}),
        ("pw_kpoints_dropped.pwi", {"kpts": [3, 3, 3]}),
        ("pw_kpoints_dropped.pwi --repeat 1 2 3", {"kpts": {"size": [3, 2, 1], "gamma": True}}),
        ("pw_kpoints_dropped.pwi --kpts 2 2 2", {"kpts": [2, 2, 2]}),
        ("pw_kpoints_dropped.pwi --no-kpts-gamma", {"kpts": {"size": [3, 3, 3], "gamma": False}}),
        (
            "dgdft_current_names_refused.in",
            {"xc": "pbe", "smearing": pytest.approx(300 * kB), "pseudopotentials": "gth"},
        ),
    ],
)
def test_a_files_settings_hold_unless_an_option_overrides_them(job, line, keywords):
    implied = (
        {} if "xyz" in line or "--structure-only" in line else {"kpts": [1, 1, 1], "spinpol": False, "smearing": 0.005}
    )
    assert job(f"scf {line}").keywords == implied | keywords


def test_an_option_opens_an_axis_of_a_periodic_file(albdft):
    status, output, _ = albdft("scf control_silicon.pwi --pbc T T F --vacuum 4 --electrostatics open --dry-run")
    assert (status, "as an isolated slab" in output) == (0, True)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.sampled_from(["Ni", "O:p", "Ce:4f", "U"]), st.floats(0, 20), min_size=1),
    st.sampled_from(["", "eV"]),
)
def test_u_reads_the_same_from_pairs_from_text_and_from_a_table(values, unit):
    pairs = [f"{key.lower()}={u!r}{unit}" for key, u in values.items()]
    assert [READERS["hubbard"](form) for form in (pairs, ", ".join(pairs), values)] == [values] * 3


def test_the_default_time_step_of_dgdft(job):
    assert job("md dgdft_time_step_default.in").stages[0].timestep_fs == pytest.approx(40 * AUT / fs)


def test_md_uses_symmetry_only_if_asked(job):
    lines = ["md control_hydrogen.xyz --steps 1", "md control_hydrogen.xyz --steps 1 --symmetry"]
    lines += ["scf control_hydrogen.xyz", "scf control_hydrogen.xyz --no-symmetry"]
    assert [job(line).keywords.get("symmetry") for line in lines] == [False, True, None, False]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("scf espresso_label_is_another_element.pwi", ["label Ca is read as C"]),
        ("scf smearing_unit_slip.toml", ["smearing", "300K"]),
        ("scf control_hydrogen.xyz --smearing 300", ["smearing", "300K"]),
        ("scf ecut_unit_slip.toml", ["cutoff", "30Ha"]),
        ("converge control_hydrogen.xyz --ecut-ladder 30 40", ["cutoff", "30Ha"]),
        ("md control_hydrogen.xyz --steps 1 --timestep 40", ["time step", "40au"]),
        ("md dump_units_line_ignored.dump --steps 1 --repeat 2 1 1", ["drops the velocities"]),
    ],
)
def test_warnings_name_the_cause(job, line, words):
    warnings = job(line).warnings
    assert all(word in warnings for word in words)


@pytest.mark.parametrize("options", ["--smearing 300K --ecut 100Ha", "--smearing 5eV --ecut 30eV", "--ecut 400"])
def test_a_stated_unit_or_a_usual_number_is_no_slip(job, options):
    assert job(f"scf smearing_unit_slip.toml --smearing 0.1 {options}").warnings == ""


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("poscar_extra_lines_dropped.vasp", "more lines than its 2 counted atoms"),
        ("xyz_biomolecular_labels.xyz", "the label CA may be C or Ca"),
    ],
)
def test_refusals_name_the_cause(albdft, name, cause):
    status, _, errors = albdft(f"scf {name}")
    assert (status, cause in errors) == (2, True)


def test_a_dry_run_warns_of_a_slip(albdft):
    status, _, errors = albdft("scf ecut_unit_slip.toml --dry-run")
    assert (status, "did you mean 30Ha" in errors) == (0, True)


def test_the_plan_says_where_each_setting_came_from(albdft):
    Path("job.toml").write_text('ecut = "8Ha"\nxc = "pw92"\n')
    plan = json.loads(albdft("scf pw_moments_dropped.pwi --job job.toml --xc pbe --no-spinpol --dry-run --json")[1])
    assert (plan["settings"]["xc"], plan["settings"]["ecut"]) == ("pbe", pytest.approx(8 * Ha))
    of_file = {"smearing": "pw_moments_dropped.pwi: degauss", "smearing_method": "pw_moments_dropped.pwi: smearing"}
    of_file |= {"kpts": "pw_moments_dropped.pwi: K_POINTS"}
    assert plan["origins"] == of_file | {"spinpol": "command line", "ecut": "job.toml", "xc": "command line"}
    assert plan["text"].startswith(
        "from the file     atoms, cell, moments, smearing_method (smearing), smearing (degauss), kpts (K_POINTS)\n"
        "from the job file ecut\n"
        "from options      xc, spinpol (over nspin)\n"
        "by default        charge, pseudopotentials, accuracy, all others\n"
        "ignored           ecutwfc\n"
    )


def test_the_log_says_so_too(albdft, monkeypatch):
    monkeypatch.setattr(calculators, "build_albdft", lambda parameters: RememberingEMT(**parameters))
    atoms = copper()
    atoms.info["charge"] = 1
    ase.io.write("cu.extxyz", atoms)
    assert albdft("scf cu.extxyz --out run --quiet") == (0, "", "")
    assert Path("run/log.txt").read_text("utf-8").split("\n")[1] == "from the file     atoms, cell, charge (charge)"


def test_the_dry_run_of_md_shows_its_stages_and_its_time(albdft):
    stages = 'temperature = 900\nsteps = 10\n[[stage]]\nfinal_temperature = 300\nduration = "0.1ps"\ntimestep = 2\n'
    Path("job.toml").write_text(f"[[stage]]\n{stages}")
    plan = json.loads(albdft("md control_hydrogen.xyz --job job.toml --ecut 8Ha --dry-run --json")[1])
    assert plan["time_fs"] == 110
    assert plan["expected_seconds"] == pytest.approx(plan["seconds"] + 60 * plan["warm_seconds"])
    assert (
        "stage 1           10 steps of 1 fs, nose-hoover-chain at 900 K\n"
        "stage 2           50 steps of 2 fs, nose-hoover-chain from 900 K to 300 K\n"
        "dynamics          110 fs in all"
    ) in plan["text"]

"""The names, arguments, defaults, commands and flags of commit 1aa6462, against which users have written programs.

The interface may grow. Nothing that is listed here may go or change, but for the defaults in CHANGELOG.md.
"""

import json
from importlib import import_module
from inspect import Parameter, signature
from operator import attrgetter
from pathlib import Path

import ase.calculators.calculator
import pytest
from ase.build import bulk
from ase.units import AUT, Bohr, Ha, fs, kB
from model_calculators import copper

from albdft import ALBDFT, workflows
from albdft.calculator.keywords import DEFAULTS
from albdft.cli.main import main
from albdft.cli.parser import given_settings, parse_arguments
from albdft.runs.runner import Controls, start
from albdft.workflows import analysis

EXPORTS = {
    "albdft": ["ALBDFT", "AccuracyWarning", "InputError", "SCFError"],
    "albdft.errors": ["AccuracyWarning", "InputError", "SCFError"],  # The manual named this module too.
    "albdft.workflows": ["RunStopped", "Stage", "converge", "md", "phonons", "pulay", "relax", "resume", "scf"],
    "albdft.workflows.analysis": [
        "Trajectory", "analyze", "bond_spectrum", "mean_square_displacement", "pair_correlation", "read_trajectory",
        "velocity_spectrum",
    ],
}  # fmt: skip

# Each lambda has the arguments and the defaults of the function that it stands for.
SIGNATURES = {
    "albdft": {
        "ALBDFT": lambda *, log=None, **keywords: ...,
        "ALBDFT.set": lambda self, **keywords: ...,
        "ALBDFT.todict": lambda self: ...,
        "ALBDFT.check": lambda self, atoms: ...,
        "ALBDFT.plan": lambda self, atoms: ...,
        "ALBDFT.summary": lambda self: ...,
        "ALBDFT.calculate": lambda self, atoms, properties, system_changes: ...,
        "ALBDFT.get_pseudo_density": lambda self, spin=None, pad=True: ...,
        "ALBDFT.get_effective_potential": lambda self, spin=0, pad=True: ...,
        "ALBDFT.band_structure": lambda self, path=None, bands=None: ...,
        "ALBDFT.export_state": lambda self: ...,
        "ALBDFT.import_state": lambda self, atoms, state: ...,
    },
    "albdft.workflows": {
        "scf": lambda atoms, out, *, stress=False, dos=False, bands=None, cube=False, **options: ...,
        "relax": lambda atoms, out, *, fmax=0.05, max_steps=200, **options: ...,
        "phonons": lambda atoms, out, *, displacement=0.0102 * Bohr, sum_rule=False, **options: ...,
        "md": lambda atoms, out, stages, *, initial_temperature_K=None, seed=0, trajectory_interval=1, **options: ...,
        "pulay": lambda atoms, out, *, indices=(0,), displacement=0.05 * Bohr, **options: ...,
        "converge": lambda atoms, out, *, ecut_ladder=None, basis_ladder=None, **options: ...,
        "resume": lambda folder, calculator=None, *, extra_steps=0, max_iterations=None, max_time_s=None,
            checkpoint_interval_s=60.0, progress=None, verbose=False: ...,
        "RunStopped": lambda signal_number=None: ...,
        "Stage": lambda *, steps=None, duration_fs=None, rate_K_per_fs=None, timestep_fs=1.0, thermostat=None,
            temperature_K=None, final_temperature_K=None, thermostat_time_fs=None, thermostat_mass_au=None,
            chain_length=3: ...,
        "Stage.target_K": lambda self, step: ...,
    },
    "albdft.workflows.analysis": {
        "analyze": lambda trajectory, out, *, only=None, r_max=None, bin_width=0.05, cutoff=None,
            scattering_lengths=None, bonds=(), overwrite=False: ...,
        "bond_spectrum": lambda trajectory, bonds: ...,
        "velocity_spectrum": lambda trajectory: ...,
        "mean_square_displacement": lambda trajectory, *, remove_drift=True: ...,
        "pair_correlation": lambda trajectory, *, r_max=None, bin_width=0.05: ...,
        "read_trajectory": lambda path, *, format=None, frame_interval_fs=None, cell=None, species=None,
            lammps_units=None: ...,
        "Trajectory": lambda *, symbols, masses, pbc, positions, cells, velocities=None, times_fs=None, stages=None,
            potential_eV=None, log=..., notes=(): ...,  # The default of log is a new dict each time.
        "Trajectory.from_images": lambda images, *, frame_interval_fs=None: ...,
        "Trajectory.select": lambda self, *, stage=None, skip=0, skip_fs=0.0, every=1: ...,
        "Trajectory.frame_interval_fs": lambda self: ...,
    },
}  # fmt: skip

RUN_OPTIONS = {
    "overwrite": False,
    "dry_run": False,
    "max_time_s": None,
    "checkpoint_interval_s": 60.0,
    "progress": None,
    "verbose": False,
}
KEYWORDS = {  # The default, and another value.
    "xc": (None, "pbe"),
    "smearing": (None, 0.2),
    "accuracy": ("normal", "md"),
    "ecut": (None, 150.0),
    "partition": (None, [1, 1, 2]),
    "basis_per_atom": (None, 30.0),
    "buffer": (None, 2.0),
    "penalty": (None, 20.0),
    "solver": ("auto", "dense"),
    "pseudopotentials": (None, {"Si": "q4"}),
    "kpts": ("auto", [2, 2, 2]),
    "charge": (0, 1.0),
    "spinpol": (None, True),
    "dispersion": (None, "d3"),
    "scf_tolerance": (None, 1e-5),
    "max_iterations": (100, 7),
}

# Each flag with a value, and what that is read as. A flag that is read as True also has a form with --no-.
OF_EVERY_RUN = {
    "--max-iterations 7": 7,
    "--max-time 30min": 1800,
    "--checkpoint-interval 10": 10,
    "--verbose": True,
    "--json": True,
    "--quiet": True,
}
OF_EVERY_JOB = OF_EVERY_RUN | {
    "--format extxyz": "extxyz",
    "--species al Si": ["Al", "Si"],
    "--repeat 1 1 2": [1, 1, 2],
    "--vacuum 4bohr": 4 * Bohr,
    "--xc PBE": "pbe",
    "--smearing 973K": 973 * kB,
    "--accuracy md": "md",
    "--ecut 6Ha": 6 * Ha,
    "--partition 1 1 2": [1, 1, 2],
    "--basis-per-atom 30": 30,
    "--buffer 4bohr": 4 * Bohr,
    "--penalty 20": 20,
    "--solver dense": "dense",
    "--pseudopotentials Si=q4": {"Si": "q4"},
    "--kpts 2 2 1": [2, 2, 1],
    "--kpts-gamma": True,
    "--charge 1": 1,
    "--spinpol": True,
    "--dispersion none": "none",
    "--scf-tolerance 1e-4": 1e-4,
    "--out run": Path("run"),
    "--overwrite": True,
    "--dry-run": True,
}
OWN_FLAGS = {
    "scf": {"--stress": True, "--dos": True, "--bands auto": "auto", "--cube": True},
    "relax": {"--fmax 1e-3Ha/bohr": 1e-3 * Ha / Bohr, "--max-steps 9": 9, "--fix 0 2-3": [0, 2, 3]},
    "phonons": {"--displacement 0.02": 0.02, "--sum-rule": True, "--fix 0 2-3": [0, 2, 3]},
    "pulay": {"--atoms 1-2": [1, 2], "--displacement 0.02": 0.02},
    "converge": {"--ecut-ladder 5Ha 6Ha": [5 * Ha, 6 * Ha], "--basis-ladder 20 30": [20, 30]},
    "md": {
        "--steps 5": 5,
        "--duration 2ps": 2000,
        "--rate 471K/ps": 0.471,
        "--timestep 25au": 25 * AUT / fs,
        "--thermostat nose-hoover-chain": "nose-hoover-chain",
        "--temperature 900": 900,
        "--final-temperature 300": 300,
        "--thermostat-time 20": 20,
        "--thermostat-mass 1e4": 1e4,
        "--chain-length 2": 2,
        "--initial-temperature 500": 500,
        "--seed 3": 3,
        "--trajectory-interval 4": 4,
        "--fix 0 2-3": [0, 2, 3],
    },
}
FLAGS = {command: OF_EVERY_JOB | own for command, own in OWN_FLAGS.items()}
FLAGS["resume"] = OF_EVERY_RUN | {"--extra-steps 5": 5}
ANALYZE_FLAGS = {
    "--out tables": "tables",
    "--overwrite": True,
    "--json": True,
    "--only pairs msd": ["pairs", "msd"],
    "--stage 2": "2",
    "--skip 2ps": "2ps",
    "--every 3": 3,
    "--r-max 8": "8",
    "--bin-width 0.1": "0.1",
    "--cutoff 3": "3",
    "--scattering-length Al=3 Si=4": ["Al=3", "Si=4"],
    "--bond 0 1": [[0, 1]],
    "--format extxyz": "extxyz",
    "--frame-interval 2fs": "2fs",
    "--cell 5 5 5": ["5", "5", "5"],
    "--species Al Si": ["Al", "Si"],
    "--lammps-units real": "real",
}


def name_of(flag):
    return flag.split()[0].removeprefix("--").replace("-", "_")


@pytest.mark.parametrize("module", EXPORTS)
def test_every_name_is_still_exported(module):
    imported = import_module(module)
    assert set(EXPORTS[module]) <= set(imported.__all__)
    assert [getattr(imported, name).__name__ for name in EXPORTS[module]] == EXPORTS[module]


def test_the_errors_are_caught_as_before():
    for module in map(import_module, ("albdft", "albdft.errors")):
        assert issubclass(module.InputError, ase.calculators.calculator.InputError)
        assert issubclass(module.SCFError, ase.calculators.calculator.SCFError)
        assert issubclass(module.AccuracyWarning, UserWarning)


@pytest.mark.parametrize(("module", "name"), [(module, name) for module in SIGNATURES for name in SIGNATURES[module]])
def test_every_call_takes_the_same_arguments(module, name):
    promised = signature(SIGNATURES[module][name]).parameters
    found = signature(attrgetter(name)(import_module(module))).parameters
    positional = [key for key, parameter in promised.items() if parameter.kind == Parameter.POSITIONAL_OR_KEYWORD]
    assert list(found)[: len(positional)] == positional
    for key, parameter in promised.items():
        assert found[key].kind == parameter.kind, key
        if parameter.default is ...:
            assert found[key].default is not Parameter.empty, key
        elif parameter.default is not Parameter.empty:  # A required argument may become optional.
            assert found[key].default == parameter.default, key
    for key in found.keys() - promised.keys():
        assert found[key].default is not Parameter.empty, f"the new argument {key} needs a default"


def test_the_workflows_take_the_same_options(tmp_path):
    parameters = {**signature(start).parameters, **signature(Controls).parameters}
    assert {name: parameters[name].default for name in RUN_OPTIONS} == RUN_OPTIONS
    assert workflows.scf(copper(), tmp_path, **RUN_OPTIONS)["converged"]


@pytest.mark.parametrize("name", KEYWORDS)
def test_the_calculator_takes_the_same_keywords(name):
    default, other = KEYWORDS[name]
    assert DEFAULTS[name] == default
    assert ALBDFT(**{name: other}).parameters == {name: other}


def test_objects_have_the_same_members(tmp_path):
    calculator = ALBDFT()
    assert {"energy", "free_energy", "forces", "stress", "magmom"} <= set(calculator.implemented_properties)
    assert (calculator.log, calculator.observers) == (None, [])
    assert workflows.RunStopped(15).signal_number == 15
    stage = workflows.Stage(duration_fs=9, temperature_K=300)
    assert (stage.method, stage.step_count) == ("nose-hoover-chain", 9)
    workflows.md(copper(), tmp_path, stage)
    trajectory = analysis.read_trajectory(tmp_path)
    assert (len(trajectory), trajectory.species) == (10, ["Cu"])
    members = {
        analysis.pair_correlation: "r edges partial running_coordination fractions half_cell total reduced "
        "first_minimum coordination",
        analysis.velocity_spectrum: "wavenumbers total partial resolution peak",
        analysis.mean_square_displacement: "lags_fs total partial diffusion_cm2_per_s",
    }
    for function, names in members.items():
        assert set(names.split()) <= set(dir(function(trajectory)))


@pytest.mark.parametrize("command", FLAGS)
def test_every_flag_is_read_as_before(command):
    switches = [flag for flag, value in FLAGS[command].items() if value is True]
    negated = {flag.replace("--", "--no-"): False for flag in switches}
    for flags in (FLAGS[command], negated):
        found = given_settings(parse_arguments([command, "source", *" ".join(flags).split()]))
        for flag, expected in flags.items():
            assert found[name_of(flag).removeprefix("no_")] == pytest.approx(expected), flag


def test_every_flag_of_analyze_is_read_as_before():
    parsed = parse_arguments(["analyze", "run", *" ".join(ANALYZE_FLAGS).split()])
    assert {flag: getattr(parsed, name_of(flag)) for flag in ANALYZE_FLAGS} == ANALYZE_FLAGS


@pytest.mark.parametrize("command", OWN_FLAGS)
def test_every_job_accepts_its_flags_together(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    slab = bulk("Si")
    slab.pbc = (True, True, False)
    slab.write("si.extxyz")
    Path("job.toml").write_text('structure = "si.extxyz"')
    excluded_by_others = {"species", "sum_rule", "duration", "rate", "thermostat_mass"}
    flags = [flag for flag in FLAGS[command] if name_of(flag) not in excluded_by_others]
    assert main([command, "--job", "job.toml", *" ".join(flags).split()]) == 0
    plan = json.loads(capsys.readouterr().out)
    assert plan["command"] == command
    arrived = plan["settings"] | plan["job"]
    for flag in flags:
        if name_of(flag) in arrived.keys() - {"pseudopotentials", "dispersion", "scf_tolerance"}:
            assert arrived[name_of(flag)] == pytest.approx(FLAGS[command][flag]), flag


@pytest.mark.parametrize("line", ["--version", "--help", "-h", *(f"{command} -h" for command in [*FLAGS, "analyze"])])
def test_the_version_and_the_help_are_printed(line, capsys):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    assert stop.value.code == 0
    assert capsys.readouterr().out.startswith("albdft " if line == "--version" else "usage: albdft")

import json
import shutil
import signal
import subprocess
import sys
import time
from itertools import count
from pathlib import Path

import ase.io
import doomed_run
import h5py
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian, FixConstraint, FixSymmetry
from doomed_run import STAGES, run
from model_calculators import IteratingEMT, RememberingEMT, copper, read_table
from systems import silicon

from albdft.errors import InputError, SCFError
from albdft.runs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from albdft.runs.files import atomic_path
from albdft.workflows import RunStopped, Stage, md, relax, resume, scf
from validation.references import pinned

FORMAT_1 = Path(__file__).parents[1] / "data" / "checkpoint_format1"
FORMAT_3 = Path(__file__).parent / "checkpoint_format3"
OF_EMT = {"calculator": {"name": "EMT", "parameters": {}}}


def doom(command, folder, disaster, number):
    arguments = [sys.executable, doomed_run.__file__, command, folder, disaster, str(number)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=120)


def signalling(number, at_call, times=1):
    calculator = RememberingEMT()
    calculator.on_call = lambda calls: [signal.raise_signal(number) for _ in range(times) if calls == at_call]
    return calculator


def assert_same_run(folder, reference):
    assert sorted(path.name for path in folder.iterdir()) == sorted(path.name for path in reference.iterdir())
    for file in reference.glob("*.extxyz"):
        assert (folder / file.name).read_text() == file.read_text()
    for file in reference.glob("*.csv"):
        table, expected = read_table(folder / file.name), read_table(file)
        for column in set(expected.dtype.names) - {"seconds"}:
            np.testing.assert_array_equal(table[column], expected[column])
    result, expected = (json.loads((each / "result.json").read_text()) for each in (folder, reference))
    assert result | {"wall_time_s": 0} == expected | {"wall_time_s": 0}


def test_md_killed_again_and_again_ends_as_if_undisturbed(tmp_path):
    run("md", tmp_path / "whole", RememberingEMT())
    killed = tmp_path / "killed"
    disasters = [("calculation", 3), ("checkpoint", 5), ("calculation", 4), ("record", 8), ("rename", 4), ("record", 5)]
    saved = []
    for disaster, number in disasters:
        assert doom("md", killed, disaster, number).returncode == -signal.SIGKILL
        saved.append(read_checkpoint(killed / "checkpoint.h5").run["force_calculations"])
    assert saved == [0, 4, 4, 7, 10, 12]
    resume(killed, RememberingEMT())
    assert_same_run(killed, tmp_path / "whole")
    assert read_table(killed / "md.csv")["step"].tolist() == list(range(16))


@pytest.mark.parametrize("command", ["relax", "phonons"])
def test_other_jobs_survive_a_kill_during_a_checkpoint(tmp_path, command):
    run(command, tmp_path / "whole", RememberingEMT())
    assert doom(command, tmp_path / "killed", "checkpoint", 6).returncode == -signal.SIGKILL
    calculator = RememberingEMT()
    result = resume(tmp_path / "killed", calculator)
    assert calculator.calls == result["force_calculations"] - 4
    assert_same_run(tmp_path / "killed", tmp_path / "whole")


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    run("md", tmp_path / "whole", RememberingEMT())
    assert "OSError" in doom("md", tmp_path / "full", "full", 4).stderr
    assert not list((tmp_path / "full").glob(".*"))
    calculator = RememberingEMT()
    resume(tmp_path / "full", calculator)
    assert calculator.calls == 13
    assert_same_run(tmp_path / "full", tmp_path / "whole")


@pytest.mark.parametrize(
    ("command", "number", "at_call"),
    [("scf", signal.SIGTERM, 1), ("relax", signal.SIGINT, 2), ("pulay", signal.SIGTERM, 4), ("md", signal.SIGINT, 8)],
)
def test_a_signal_loses_no_finished_step(tmp_path, command, number, at_call):
    total = run(command, tmp_path / "whole", RememberingEMT())["force_calculations"]
    handler = signal.getsignal(number)
    with pytest.raises(RunStopped, match=number.name):
        run(command, tmp_path / "stopped", signalling(number, at_call))
    assert signal.getsignal(number) is handler
    assert json.loads((tmp_path / "stopped" / "result.json").read_text())["status"] == "stopped"
    calculator = RememberingEMT()
    resume(tmp_path / "stopped", calculator)
    assert calculator.calls == (1 if command == "scf" else total - at_call)
    assert_same_run(tmp_path / "stopped", tmp_path / "whole")


@pytest.mark.parametrize(("number", "saved"), [(signal.SIGINT, 0), (signal.SIGTERM, 3)])
def test_only_a_second_ctrl_c_stops_at_once(tmp_path, number, saved):
    with pytest.raises(RunStopped):
        run("md", tmp_path, signalling(number, at_call=3, times=2))
    assert read_checkpoint(tmp_path / "checkpoint.h5").run["force_calculations"] == saved


def test_the_time_limit_stops_before_a_step_that_would_not_fit(tmp_path, monkeypatch):
    calculator = RememberingEMT()
    monkeypatch.setattr(time, "monotonic", lambda: 10.0 * calculator.calls)
    with pytest.raises(RunStopped, match="time limit"):
        run("md", tmp_path, calculator, max_time_s=45)
    assert calculator.calls == read_checkpoint(tmp_path / "checkpoint.h5").run["force_calculations"] == 4


def test_checkpoints_follow_the_interval(tmp_path, monkeypatch):
    calculator, saved = RememberingEMT(), set()
    calculator.on_call = lambda calls: saved.add(read_checkpoint(tmp_path / "checkpoint.h5").run["force_calculations"])
    monkeypatch.setattr(time, "monotonic", lambda: 10.0 * calculator.calls)
    run("md", tmp_path, calculator, checkpoint_interval_s=60)
    assert saved == {0, 6, 12}


@pytest.mark.parametrize(("interval", "expected"), [(20, {0, 9}), (4, {0, 4, 8, 12})])
def test_slow_checkpoints_wait_for_thirty_times_their_cost_or_ten_intervals(tmp_path, monkeypatch, interval, expected):
    calculator, saves = RememberingEMT(), []

    def slow_write(path, checkpoint):
        saves.append(calculator.calls)
        write_checkpoint(path, checkpoint)

    monkeypatch.setattr("albdft.runs.runner.write_checkpoint", slow_write)
    monkeypatch.setattr(time, "monotonic", lambda: 10.0 * calculator.calls + 3.0 * len(saves))
    run("md", tmp_path, calculator, checkpoint_interval_s=interval)
    assert set(saves) - {calculator.calls} == expected


def test_resuming_a_finished_run_calculates_nothing(tmp_path):
    first, calculator = run("phonons", tmp_path, RememberingEMT()), RememberingEMT()
    assert resume(tmp_path, calculator)["frequencies_per_cm"] == first["frequencies_per_cm"]
    assert calculator.calls == 0


def test_resume_takes_more_iterations_but_no_other_change(tmp_path):
    with pytest.raises(SCFError):
        scf(copper(RememberingEMT(xc="lda", max_iterations=1)), tmp_path)
    for calculator, message in [(RememberingEMT(xc="pbe"), "xc='lda'"), (EMT(), "not EMT"), (None, "in Python")]:
        with pytest.raises(InputError, match=message):
            resume(tmp_path, calculator)
    assert resume(tmp_path, RememberingEMT(xc="lda", max_iterations=9))["converged"]


def test_a_second_process_cannot_enter_a_running_folder(tmp_path):
    def intrude(calls):
        with pytest.raises(InputError, match="another process"):
            resume(tmp_path, RememberingEMT())
        with pytest.raises(InputError, match="another process"):
            scf(copper(), tmp_path, overwrite=True)

    calculator = RememberingEMT()
    calculator.on_call = intrude
    assert scf(copper(calculator), tmp_path)["converged"]


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """The fixture is `md(copper(), folder, STAGES)` with EMT, stopped after step 7."""
    shutil.copytree(FORMAT_1, tmp_path / "old")
    resume(tmp_path / "old", EMT())
    md(copper(), tmp_path / "new", STAGES)
    old, new = (read_table(tmp_path / name / "md.csv") for name in ("old", "new"))
    for column in ("step", "potential_eV", "kinetic_eV", "conserved_eV"):
        assert old[column] == pytest.approx(new[column], abs=1e-7)


def test_a_checkpoint_keeps_constraints_masses_and_any_array_name(tmp_path):
    atoms = copper()
    atoms.set_masses([1, 2, 3, 4])
    atoms.set_constraint([FixAtoms([0]), FixCartesian([1], mask=(False, False, True))])
    state = {"a": np.array(3), "a/b": np.ones((2, 2), np.float32), "c%2F": np.zeros((0, 3), complex)}
    write_checkpoint(tmp_path / "c.h5", Checkpoint(OF_EMT, atoms, {}, state))
    read = read_checkpoint(tmp_path / "c.h5")
    assert read.atoms == atoms
    assert read.atoms.get_masses().tolist() == [1, 2, 3, 4]
    assert repr(read.atoms.constraints) == repr(atoms.constraints)
    for name, array in state.items():
        np.testing.assert_array_equal(read.calculator_state[name], array, strict=True)


def symmetric_copper():
    atoms = bulk("Cu", cubic=True)
    atoms.positions[1, 0] += 0.15
    atoms.set_constraint(FixSymmetry(atoms))
    atoms.calc = EMT()
    return atoms


def test_a_checkpoint_of_format_3_resumes_under_its_symmetry(tmp_path):
    """The fixture is `relax(symmetric_copper(), folder, fmax=1e-6, max_steps=2)`."""
    shutil.copytree(FORMAT_3, tmp_path / "old")
    whole = relax(symmetric_copper(), tmp_path / "whole", fmax=1e-6, max_steps=4)
    assert np.allclose(resume(tmp_path / "old", EMT(), extra_steps=2)["positions"], whole["positions"], atol=1e-10)
    (constraint,) = read_checkpoint(tmp_path / "old" / "checkpoint.h5").atoms.constraints
    assert len(constraint.rotations) == len(symmetric_copper().constraints[0].rotations) == 8


def test_format_2_gets_the_symmetry_that_it_lost_from_the_last_geometry(tmp_path):
    write_checkpoint(tmp_path / "c.h5", Checkpoint(OF_EMT, symmetric_copper(), {}, {}))
    with h5py.File(tmp_path / "c.h5", "r+") as file:
        file.attrs["format_version"] = 2
        values = json.loads(file["atoms"].pop("json")[()])
        values["constraints"][0]["kwargs"]["atoms"] = "Atoms"
        file["atoms/json"] = json.dumps(values)
    assert len(read_checkpoint(tmp_path / "c.h5").atoms.constraints[0].rotations) == 8


class Nameless(FixConstraint):
    pass


class NearlyFixAtoms(FixAtoms):
    pass


@pytest.mark.parametrize("constraint", [Nameless(), NearlyFixAtoms([0])])
def test_a_constraint_that_cannot_be_stored_is_refused_at_the_start(tmp_path, constraint):
    atoms = copper()
    atoms.set_constraint(constraint)
    with pytest.raises(InputError, match=f"{type(constraint).__name__} cannot be stored"):
        relax(atoms, tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_checkpoint_that_is_open_elsewhere_resumes(tmp_path, mode):
    md(copper(), tmp_path, Stage(steps=2))
    with h5py.File(tmp_path / "checkpoint.h5", mode):
        assert resume(tmp_path, EMT(), extra_steps=1)["steps"] == 3


def test_the_stress_is_in_the_resulting_structure_of_a_run_and_of_its_resumption(tmp_path):
    expected = pytest.approx(copper().get_stress(), abs=1e-12)
    scf(copper(), tmp_path, stress=True)
    assert ase.io.read(tmp_path / "result.extxyz").get_stress() == expected
    resume(tmp_path, EMT())
    assert ase.io.read(tmp_path / "result.extxyz").get_stress() == expected


def test_an_scf_loop_goes_on_from_where_a_signal_stopped_it(tmp_path):
    scf(copper(IteratingEMT()), tmp_path / "whole")
    first = IteratingEMT()
    first.on_call = lambda calls: calls == 4 and signal.raise_signal(signal.SIGTERM)
    with pytest.raises(RunStopped):
        scf(copper(first), tmp_path / "parts")
    killed_at_once = IteratingEMT()
    killed_at_once.on_call = lambda calls: 1 / 0
    with pytest.raises(ZeroDivisionError):
        resume(tmp_path / "parts", killed_at_once)
    last = IteratingEMT()
    resume(tmp_path / "parts", last)
    assert (first.calls, last.calls) == (4, 6)
    assert_same_run(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")
@pytest.mark.parametrize("partition", [(1, 1, 1), (1, 1, 2)])
def test_an_interrupted_ground_state_needs_fewer_steps_than_a_new_one(tmp_path, partition):
    def ground_state(folder, observer):
        atoms = silicon()
        atoms.calc = pinned(accuracy="md", ecut=80.0, smearing=0.3, scf_tolerance=1e-6, partition=partition)
        atoms.calc.observers.append(observer)
        return scf(atoms, folder)

    whole = ground_state(tmp_path / "whole", lambda: None)
    steps = count(1)
    last_step = whole["scf_steps"] - 2
    with pytest.raises(RunStopped):
        ground_state(tmp_path / "parts", lambda: next(steps) == last_step and signal.raise_signal(signal.SIGTERM))
    resumed = resume(tmp_path / "parts")
    assert resumed["scf_steps"] <= 4 < last_step
    assert resumed["free_energy"] == pytest.approx(whole["free_energy"], abs=1e-7)
    assert np.allclose(resumed["forces"], whole["forces"], rtol=0, atol=1e-4)


def test_an_scf_loop_is_saved_at_the_interval_and_before_the_time_limit(tmp_path, monkeypatch):
    calculator = IteratingEMT()
    saved = []

    def saved_steps():
        return int(read_checkpoint(tmp_path / "checkpoint.h5").calculator_state.get("steps_done", 0))

    calculator.on_call = lambda calls: saved.append(saved_steps())
    monkeypatch.setattr(time, "monotonic", lambda: 10.0 * calculator.calls)
    with pytest.raises(RunStopped, match="time limit"):
        scf(copper(calculator), tmp_path, checkpoint_interval_s=30, max_time_s=85)
    assert [*saved, saved_steps()] == [0, 0, 0, 3, 3, 3, 6, 6, 8]


def test_damaged_and_newer_runs_are_refused(tmp_path):
    md(copper(), tmp_path, Stage(steps=2))
    (tmp_path / "md.csv").write_text("step\n")
    with pytest.raises(InputError, match="md.csv is missing or shorter"):
        resume(tmp_path, EMT())
    with h5py.File(tmp_path / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="format 99"):
        resume(tmp_path, EMT())
    (tmp_path / "checkpoint.h5").write_bytes((tmp_path / "checkpoint.h5").read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        resume(tmp_path, EMT())


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_path(tmp_path / "a.txt") as temporary:
        temporary.write_text("new")
        raise ZeroDivisionError
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "old"}

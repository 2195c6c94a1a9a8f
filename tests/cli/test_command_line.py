"""The commands, with EMT in the place of the DFT calculator."""

import errno
import json
import re
import signal
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from model_calculators import RememberingEMT, copper, read_table

from albdft.cli.main import main
from albdft.cli.options import JOB_COMMANDS, options_of
from albdft.runs import calculators
from albdft.runs.hdf5 import PatientFile


class ALBDFT(RememberingEMT):
    """Has the name under which `resume` rebuilds a calculator."""


@pytest.fixture
def albdft(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds cu.extxyz, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(calculators, "build_albdft", lambda parameters: ALBDFT(**parameters))
    ase.io.write("cu.extxyz", copper())
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_scf_prints_only_json_and_fills_the_folder(albdft):
    status, output, errors = albdft("scf cu.extxyz --repeat 2 1 1 --ecut 20Ry --partition 1 1 2 --no-spinpol --json")
    result, folder = json.loads(output), Path("runs/cu-scf")
    assert (status, result["format_version"], result["converged"]) == (0, 1, True)
    assert result["free_energy"] == pytest.approx(2 * copper().get_potential_energy(), abs=1e-6)
    assert result["settings"] == {"ecut": pytest.approx(272.11386), "partition": [1, 1, 2], "spinpol": False}
    assert result == json.loads((folder / "result.json").read_text())
    assert np.allclose(ase.io.read(folder / "result.extxyz").get_forces(), result["forces"], atol=1e-7)
    assert "an SCF step" in errors
    assert (folder / "log.txt").read_text(encoding="utf-8") == errors


def test_no_folder_is_overwritten_unasked(albdft):
    assert albdft("md cu.extxyz --steps 1 --quiet") == albdft("md cu.extxyz --steps 1 --quiet") == (0, "", "")
    assert sorted(path.name for path in Path("runs").iterdir()) == ["cu-md", "cu-md-2"]
    Path("runs/cu-md/notes.txt").write_text("mine")
    assert albdft("scf cu.extxyz --out runs/cu-md")[0] == 2
    assert albdft("scf cu.extxyz --out runs/cu-md --overwrite")[0] == 0
    names = {path.name for path in Path("runs/cu-md").iterdir()}
    assert names == {"notes.txt", "log.txt", "checkpoint.h5", "result.json", "result.extxyz"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("phonon cu.extxyz", "did you mean 'phonons'"),
        ("scf", "no structure"),
        ("scf absent.xyz", "cannot read absent.xyz"),
        ("scf cu.extxyz --smaering 0.1", "did you mean '--smearing'"),
        ("scf cu.extxyz --basis_per_atom=9", "did you mean '--basis-per-atom'"),
        ("scf cu.extxyz --buffer 4bhor", "did you mean 'bohr'"),
        ("scf cu.extxyz --ecut 20 Ha", "without a space"),
        ("scf cu.extxyz --partition 1 1", "3 arguments"),
        ("scf cu.extxyz --repeat 0 1 1", "positive"),
        ("scf cu.extxyz --vacuum 5", "not periodic"),
        ("scf cu.extxyz --out cu.extxyz", "cannot make the run folder"),
        ("scf cu.extxyz --max-time 0", "time limit"),
        ("scf cu.extxyz --job absent.toml", "cannot read absent.toml"),
        ("relax cu.extxyz --fix 2-4", "no atom 4"),
        ("md cu.extxyz", "steps"),
        ("md cu.extxyz --steps 5 --thermostat langvin", "did you mean 'langevin'"),
        ("md cu.extxyz --steps 5 --fix 0-3", "every atom is fixed"),
        ("resume .", "nothing to resume"),
    ],
)
def test_bad_input_gives_one_line_and_no_folder(albdft, line, message):
    status, output, errors = albdft(line)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not Path("runs").exists()


def test_scf_failure_gives_status_3_and_can_be_retried(albdft):
    status, output, errors = albdft("scf cu.extxyz --max-iterations 1 --out run --json --quiet")
    assert (status, json.loads(output)["converged"], errors.count("\n")) == (3, False, 1)
    assert albdft("resume run --max-iterations 50")[0] == 0


def test_an_unfinished_relaxation_gives_status_3_and_can_be_extended(albdft):
    assert albdft("relax cu.extxyz --fmax 1e-5Ha/bohr --max-steps 1 --fix 0 --out run")[0] == 3
    status, output, _ = albdft("resume run --extra-steps 99 --json")
    assert status == 0
    assert json.loads(output)["max_force"] < 5.2e-4
    assert json.loads(output)["positions"][0] == pytest.approx(copper().positions[0], abs=1e-7)


def test_stops_have_their_own_status(albdft, monkeypatch):
    status, _, errors = albdft("md cu.extxyz --steps 5 --max-time 1e-6s --out run")
    assert (status, errors) == (4, "albdft: stopped at the time limit; continue with: albdft resume run\n")
    with monkeypatch.context() as patch:
        patch.setattr(ALBDFT, "summary", lambda self: signal.raise_signal(signal.SIGTERM) or {})
        assert albdft("resume run")[0] == 143
    assert albdft("resume run")[0] == 0
    assert read_table("run/md.csv")["step"].tolist() == [0, 1, 2, 3, 4, 5]


def test_extra_steps_are_remembered_through_a_stop(albdft):
    albdft("md cu.extxyz --steps 2 --out run")
    assert albdft("resume run --extra-steps 3 --max-time 1e-6s")[0] == 4
    assert json.loads(albdft("resume run --json")[1])["steps"] == 5


def test_analyze_reads_a_run_of_md(albdft):
    albdft("md cu.extxyz --steps 40 --temperature 500 --out run")
    status, output, _ = albdft("analyze run")
    assert status == 0
    assert "41 frames" in output


def test_a_full_disk_gives_one_line(albdft, monkeypatch):
    def fail(stream):
        raise OSError(errno.ENOSPC, "No space left on device")

    albdft("md cu.extxyz --steps 2 --out run")
    monkeypatch.setattr(PatientFile, "check", fail)
    status, _, errors = albdft("resume run --extra-steps 2")
    assert (status, errors.count("\n")) == (1, 1)
    assert "No space left on device; the last checkpoint is whole" in errors


def test_paths_in_a_job_file_are_relative_to_it(albdft):
    Path("jobs").mkdir()
    Path("jobs/Cu.gth").touch()
    Path("jobs/a.toml").write_text(
        'structure = "../cu.extxyz"\nout = "run"\nxc = "PBE"\nsmearing = 0.2\nkpts = {size = [2, 2, 2], gamma = true}\n'
        'pseudopotentials = {Cu = "Cu.gth", Ga = "q3"}\n'
    )
    assert albdft("scf jobs/a.toml --smearing 50meV")[0] == 0
    assert json.loads(Path("jobs/run/result.json").read_text())["settings"] == {
        "xc": "pbe",
        "smearing": 0.05,
        "kpts": {"size": [2, 2, 2], "gamma": True},
        "pseudopotentials": {"Cu": str(Path.cwd() / "jobs/Cu.gth"), "Ga": "q3"},
    }


def test_a_molecule_needs_vacuum(albdft):
    ase.io.write("h2.xyz", Atoms("H2", [(0, 0, 0), (0, 0, 1)]))
    assert "--vacuum" in albdft("scf h2.xyz")[2]
    assert albdft("pulay h2.xyz --vacuum 4 --atoms 1 --out run")[0] == 0
    assert ase.io.read("run/result.extxyz").cell.lengths() == pytest.approx([8, 8, 9])


def test_the_log_has_the_first_scf_loop_and_then_one_line_for_each_step(albdft):
    output = albdft("phonons cu.extxyz --sum-rule --out run")[1]
    assert output == Path("run/log.txt").read_text("utf-8")
    assert (output.count("an SCF step"), output.count("in detail"), output.count("\ndisplacement")) == (1, 0, 24)
    assert re.search(r"displacement 12/24 .* 0:00:\d\d left", output)


def test_a_verbose_log_has_the_details_of_every_step(albdft):
    assert albdft("md cu.extxyz --steps 2 --verbose --out run")[1].count("an SCF step, in detail") == 3
    assert albdft("resume run --extra-steps 2 --verbose")[1].count("an SCF step, in detail") == 2
    assert albdft("resume run --extra-steps 2")[1].count("in detail") == 0


@pytest.mark.parametrize("command", [*JOB_COMMANDS, "resume"])
def test_every_option_is_in_the_help_and_the_docs(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    shown, docs = capsys.readouterr().out, (Path(__file__).parents[2] / "docs/commands.md").read_text("utf-8")
    keywords = (Path(__file__).parents[2] / "docs/settings.md").read_text("utf-8")
    for flag in (option.flag for option in options_of(command)):
        assert flag in shown and (flag in docs or f"`{flag[2:].replace('-', '_')}`" in keywords)

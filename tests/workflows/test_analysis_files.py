"""Reading trajectories, and the analyze command."""

import argparse
import gzip
import json

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from matplotlib.image import imread

from albdft.cli import analyze as command
from albdft.errors import InputError
from albdft.workflows.analysis import analyze, mean_square_displacement, read_trajectory

HEADER = (
    "step,stage,time_fs,temperature_K,target_K,potential_eV,kinetic_eV,total_eV,conserved_eV,"
    "drift_meV_per_ps_per_atom,seconds\n"
)


def frames(count=30):
    rng = np.random.default_rng(0)
    images = [bulk("NaCl", "rocksalt", a=5.6) for _ in range(count)]
    for step, atoms in enumerate(images):
        atoms.rattle(0.03, rng=rng)
        atoms.set_momenta(rng.normal(size=(2, 3)))
        atoms.info = {"time_fs": 2.0 * step, "stage": 1 if step < 10 else 2}
    return images


def lammps_dump(steps):
    box = "ITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS pp pp pp\n0 8\n0 8\n0 8\nITEM: ATOMS id type x y z vx vy vz\n"
    return "".join(
        f"ITEM: TIMESTEP\n{n}\n{box}2 2 3.0 1.0 1.0 0.0 0.0 0.0\n1 1 1.0 1.0 1.0 5.0 0.0 0.0\n" for n in steps
    )


@pytest.fixture
def run_folder(tmp_path):
    ase.io.write(tmp_path / "trajectory.extxyz", frames())
    rows = [f"{n},{1 + (n >= 10)},{2 * n},{900 if n < 10 else 300},,-5,1,-4,{-4 + 1e-5 * n},,1\n" for n in range(30)]
    (tmp_path / "md.csv").write_text(HEADER + "".join(rows) + "30,2,6")
    return tmp_path


def run(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.run(parser.parse_args([str(word) for word in words]))


def test_command_writes_every_table_and_figure(run_folder, capsys):
    run(run_folder, "--stage", 2, "--skip", "0.01ps", "--bond", 0, 1, "--json")
    summary, out = json.loads(capsys.readouterr().out), run_folder / "analysis"
    assert (summary["frames"], summary["time_fs"], summary["skipped"]) == (15, [30, 58], {})
    assert summary["coordination"]["Na-Cl"]["number"] == pytest.approx(6)
    assert summary["traces"]["temperature_K"]["mean"] == 300
    assert summary["traces"]["drift_meV_per_ps_per_atom"] == {"2": pytest.approx(2.5)}  # 0.01 meV / 2 fs / 2 atoms
    assert "too far apart" in summary["notes"][0]  # Random momenta are white noise.
    assert "Cl, Na moved too little" in summary["notes"][1]
    assert sorted(path.name for path in out.iterdir()) == sorted(summary["files"])
    assert [imread(path).std() > 0 for path in out.glob("*.png")] == [True] * 7
    g, reduced = (np.loadtxt(out / f"{x}pair_correlation.csv", delimiter=",", skiprows=1) for x in ("", "reduced_"))
    assert reduced[:, 1:] == pytest.approx(g[:, :1] * (g[:, 1:] - 1))


def test_log_saved_again_by_a_spreadsheet(run_folder):
    (run_folder / "md.csv").write_text("Stage;Time_fs;TEMPERATURE_K\r\n1.0;0;900\r\n2.0;20;300\r\n;;\r\n", "utf-8-sig")
    assert read_trajectory(run_folder).select(stage=2).log["temperature_K"].tolist() == [300]


def test_results_are_replaced_only_when_asked(run_folder, capsys):
    (run_folder / "msd.csv").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        run(run_folder, "--out", run_folder)
    assert (run_folder / "msd.csv").read_text() == "mine"
    run(run_folder, "--out", run_folder, "--only", "msd", "--overwrite")
    assert (run_folder / "msd.csv").read_text().startswith("lag_fs,msd_Cl_A2,msd_Na_A2,msd_total_A2\n0,0,0,0\n")
    assert "mix the stages 1, 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--stage 3", "the stages are 1, 2"),
        ("--skip 30", "leaves none"),
        ("--skip 0.5", "whole number of frames"),
        ("--every 0", "1 or more"),
        ("--bond 1 2", "from 0 to 1"),
        ("--cutoff 7", "at most --r-max"),
        ("--bin-width 0", "--bin-width"),
        ("--scattering-length Al=3", "the atoms are Cl, Na"),
        ("--scattering-length Na", "Al=3.449"),
        ("--frame-interval 1fs", "its own times"),
        ("--cell 5 5 5", "its own cell"),
        ("--cell 5 5 5 10 20 90", "no volume"),
        ("--only rdf", "choose from pairs"),
        ("--only msd --skip 25", "8 frames or more"),
    ],
)
def test_bad_options_write_nothing(run_folder, options, message):
    with pytest.raises(InputError, match=message):
        run(run_folder, *options.split())
    assert not (run_folder / "analysis").exists()


@pytest.mark.parametrize("name", ["XDATCAR", "run@300K.traj", "run.xyz.gz", "run.db"])
def test_formats_give_the_same_positions(tmp_path, name):
    images = frames(3)
    ase.io.write(tmp_path / name, images)
    trajectory = read_trajectory(tmp_path / name, frame_interval_fs=2)
    offsets = (trajectory.positions - [atoms.positions for atoms in images]) @ np.linalg.inv(images[0].cell)
    assert offsets == pytest.approx(np.rint(offsets), abs=1e-6)
    assert trajectory.times_fs == pytest.approx([0, 2, 4])


def test_xdatcar_with_a_changing_cell_and_an_unfinished_frame(tmp_path):
    frame = "Al\n1.0\n{0} 0 0\n0 {0} 0\n0 0 {0}\nAl\n2\nDirect configuration= 1\n0 0 0\n"
    (tmp_path / "npt").write_text("0.5 0.5 0.5\n".join(frame.format(a) for a in (4, 5, 6)))
    trajectory = read_trajectory(tmp_path / "npt")
    assert trajectory.positions[:, 1, 0] == pytest.approx([2, 2.5])
    assert "incomplete" in trajectory.notes[0]


def test_the_units_that_a_dump_states_are_used(tmp_path):
    (tmp_path / "plain.dump").write_text(lammps_dump(range(5)))
    (tmp_path / "stated.dump").write_text("ITEM: UNITS\nreal\n" + lammps_dump(range(5)))
    options = {"species": ["Al", "Si"], "frame_interval_fs": 20}
    expected = read_trajectory(tmp_path / "plain.dump", lammps_units="real", **options)
    assert read_trajectory(tmp_path / "stated.dump", **options).velocities == pytest.approx(expected.velocities)
    with pytest.raises(InputError, match="units are real"):
        read_trajectory(tmp_path / "stated.dump", lammps_units="metal", **options)


def test_lammps_types_units_and_steps_are_never_guessed(tmp_path):
    path = tmp_path / "dump.out"
    path.write_text(lammps_dump([100, 110, 110, 120, 130, 140])[:-10])
    with pytest.raises(InputError, match="--species"):
        read_trajectory(path)
    plain = read_trajectory(path, species=["Al", "Si"])
    assert (plain.symbols.tolist(), plain.velocities, plain.times_fs, len(plain)) == (["Al", "Si"], None, None, 4)
    for style, speed in ("metal", 0.005), ("real", 5):  # Å/ps and Å/fs
        trajectory = read_trajectory(path, species=["Al", "Si"], lammps_units=style, frame_interval_fs=20)
        assert trajectory.velocities[0, 0, 0] == pytest.approx(speed)
        assert trajectory.times_fs == pytest.approx([0, 20, 40, 60])


def test_missing_frames_are_noticed(tmp_path):
    (tmp_path / "dump").write_text(lammps_dump([*range(10), 12]))
    with pytest.raises(InputError, match="unevenly spaced"):
        mean_square_displacement(read_trajectory(tmp_path / "dump", species=["Al", "Si"], frame_interval_fs=1))


def test_plain_xyz_needs_a_cell_and_a_time(tmp_path):
    path = tmp_path / "pos.xyz"
    path.write_text("2\n\nH 0 0 0\nH 0 0 0.74\n" * 10)
    with pytest.raises(InputError, match="--frame-interval.*--cell"):
        run(path, "--out", tmp_path)
    summary = analyze(read_trajectory(path, cell=[20, 20, 20]), tmp_path)
    assert set(summary["skipped"]) == {"traces", "spectrum", "msd"}
    assert summary["coordination"]["H-H"]["number"] == pytest.approx(1)


@pytest.mark.parametrize(("speeds", "freedoms"), [((1, -1), 3), ((1, 1), 6)])
def test_temperature_from_momenta(tmp_path, speeds, freedoms):
    atoms = Atoms("Ar2", velocities=0.01 * np.outer(speeds, [1, 0, 0]))
    ase.io.write(tmp_path / "a.traj", atoms)
    summary = analyze(read_trajectory(tmp_path / "a.traj"), tmp_path)
    assert summary["traces"]["temperature_K"]["mean"] == pytest.approx(2 * 39.948e-4 / (freedoms * units.kB))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n2\n", "\n\n2\n").encode(),
        lambda text: text.rstrip().encode(),
        lambda text: (text + text[:200]).encode(),
    ],
    ids=["byte-order mark", "Windows", "blank lines", "no last line end", "still being written"],
)
def test_files_as_users_have_them(run_folder, save):
    path = run_folder / "trajectory.extxyz"
    (run_folder / "copy.gz").write_bytes(gzip.compress(save(path.read_text())))
    positions = read_trajectory(run_folder / "copy.gz").positions
    assert positions == pytest.approx(np.array([atoms.positions for atoms in frames()]), abs=1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1\n\nH 0 0 0\n1\n\nHe 0 0 0\n", "frame 1 has other atoms"),
        ("1\n\nH 0 0 0\n1\n\nH 0 nan 0\n", "frame 1 .* not a finite"),
        ("1\n\nH 0 0 0\n1\n\nH 0 *** 0\n1\n\nH 0 0 0\n", "frame 1 is not valid"),
    ],
)
def test_damaged_files(tmp_path, content, message):
    (tmp_path / "bad.xyz").write_text(content)
    with pytest.raises(InputError, match=message):
        read_trajectory(tmp_path / "bad.xyz")

"""The client against the real i-PI, on a socket in a folder of its own."""

import socket
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk

from albdft.cli.main import main
from albdft.workflows import ipi
from validation.references import PINNED_OPTIONS, pinned

INPUT = """<simulation verbosity="low">
  <output prefix="out">
    <properties filename="table"> [potential{electronvolt}, virial_md{gigapascal}] </properties>
    <trajectory filename="x" format="ase"> positions </trajectory>
    <trajectory filename="f" format="ase"> forces </trajectory>
  </output>
  <total_steps>2</total_steps>
  <prng><seed>1</seed></prng>
  <ffsocket name="albdft" mode="unix" pbc="false"><address>test</address></ffsocket>
  <system>
    <initialize nbeads="2">
      <file mode="ase">si.extxyz</file>
      <velocities mode="thermal" units="kelvin">600</velocities>
    </initialize>
    <forces><force forcefield="albdft"/></forces>
    <ensemble><temperature units="kelvin">600</temperature></ensemble>
    <motion mode="dynamics"><dynamics mode="nve"><timestep units="femtosecond">2</timestep></dynamics></motion>
  </system>
</simulation>
"""
OPTIONS = [*PINNED_OPTIONS.split(), "--accuracy", "md"]


@pytest.fixture
def silicon(tmp_path):
    atoms = bulk("Si")
    atoms.set_cell(atoms.cell.standard_form()[0], scale_atoms=True)  # i-PI's cells are triangular
    atoms.rattle(0.05, seed=1)
    ase.io.write(tmp_path / "si.extxyz", atoms)
    return str(tmp_path / "si.extxyz")


def test_a_path_integral_gets_the_energies_forces_and_virial_of_its_beads(tmp_path, silicon, capsys):
    (tmp_path / "input.xml").write_text(INPUT)
    with tempfile.TemporaryDirectory() as sockets:  # The path of a socket must be short.
        command = [sys.executable, Path(sys.executable).with_name("i-pi"), "-S", f"{sockets}/", "input.xml"]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as server:
            try:
                assert main(["ipi", silicon, "--unix", f"{sockets}/test", *OPTIONS]) == 0
                server.wait(30)
            finally:
                server.kill()
    assert capsys.readouterr().out.count("bead 1") == 3
    energies = []
    virials = []
    for bead in (0, 1):
        atoms = ase.io.read(tmp_path / f"out.x_{bead}.extxyz")
        atoms.calc = pinned(accuracy="md", scf_tolerance=1e-5)
        received = ase.io.read(tmp_path / f"out.f_{bead}.extxyz").get_forces()
        assert received == pytest.approx(atoms.get_forces(), abs=0.01)
        energies.append(atoms.get_potential_energy())
        virials.append(-atoms.get_stress()[:3].mean() / units.GPa)
    energy, *virial = np.loadtxt(tmp_path / "out.table")[-1]
    assert energy == pytest.approx(np.mean(energies), abs=1e-3)
    assert np.mean(virial[:3]) == pytest.approx(sum(virials), rel=0.01)  # i-PI sums it over the beads


def test_a_missing_server_is_named(tmp_path, silicon, capsys, monkeypatch):
    monkeypatch.setattr(ipi, "_PATIENCE", 0.0)
    assert main(["ipi", silicon]) == 2
    assert "--unix NAME" in capsys.readouterr().err
    assert main(["ipi", silicon, "--unix", str(tmp_path / "none")]) == 2
    assert "no i-PI server answers at" in capsys.readouterr().err


def words(*messages):
    return b"".join(message.ljust(12).encode() for message in messages)


SEGMENT = b"ipi_shm_12345_7_pos"
IN_SHARED_MEMORY = (
    words("INIT") + struct.pack("ii", 0, 1) + b" " + words("POSDATA") + struct.pack("ii", 2, 19) + SEGMENT
)


@pytest.mark.parametrize(("sent", "status"), [(b"", 0), (IN_SHARED_MEMORY, 2)], ids=["closes", "shared memory"])
def test_a_server_that_just_closes_is_done_and_shared_memory_is_refused(silicon, sent, status, monkeypatch):
    client, server = socket.socketpair()
    with server:
        server.sendall(sent)
    monkeypatch.setattr(ipi, "_connect", lambda address: client)
    assert main(["ipi", silicon, "--unix", "test"]) == status

"""One pw.x for a whole trajectory, through its i-PI mode, so that albdft's integrator moves the atoms in both codes."""

import os
import shutil
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.calculators.espresso import Espresso
from ase.calculators.socketio import IPIProtocol, actualunixsocketname, bind_unixsocket
from ase.units import Bohr, Hartree

MOVING = {"calculation": "md", "pot_extrapolation": "second_order", "wfc_extrapolation": "second_order"}
_ENERGY_AND_FORCES = 1 + 0b11000


class _FixedCell(IPIProtocol):
    _has_cell = False

    def sendinit(self) -> None:
        """pw.x reads the length of this message as flags. ASE's makes it find the stress and rebuild the cell."""
        self.sendmsg("INIT")
        self.send([0, _ENERGY_AND_FORCES], np.int32)
        self.send([0], np.byte)

    def sendposdata(self, cell: np.ndarray, icell: np.ndarray, positions: np.ndarray) -> None:
        """It then reads the cell only once."""
        if self._has_cell:
            self.sendmsg("POSDATA")
            self.send(len(positions), np.int32)
            self.send(positions / Bohr, np.float64)
        else:
            super().sendposdata(cell, icell, positions)
        self._has_cell = True

    def sendrecv_force(self) -> tuple[float, np.ndarray, None, np.ndarray]:
        """And its answer lacks the virial."""
        self.sendmsg("GETFORCE")
        self.recvmsg()
        energy, count = self.recv(1, np.float64)[0], self.recv(1, np.int32)[0]
        forces, extra = self.recv((count, 3), np.float64), self.recv(1, np.int32)[0]
        return energy * Hartree, forces * Hartree / Bohr, None, self.recv(extra, np.byte)


class EspressoDriver(BaseCalculator):
    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, connection: socket.socket) -> None:
        super().__init__()
        self._protocol = _FixedCell(connection)

    def calculate(self, atoms: Atoms, properties: Sequence[str], system_changes: Sequence[str]) -> None:
        found = self._protocol.calculate(atoms.positions, atoms.cell.array)
        self.results = {"energy": found["energy"], "free_energy": found["energy"], "forces": found["forces"]}


@contextmanager
def driven(espresso: Espresso, atoms: Atoms) -> Iterator[EspressoDriver]:
    name, folder = f"albdft_{os.getpid()}", espresso.directory
    for stale in folder.glob("pwscf.*"):  # pw.x would extrapolate from an earlier run
        shutil.rmtree(stale) if stale.is_dir() else stale.unlink()
    espresso.write_inputfiles(atoms, ["forces"])
    with bind_unixsocket(actualunixsocketname(name)) as server, open(folder / "espresso.pwo", "w") as log:
        server.listen()
        server.settimeout(60)
        command = ["pw.x", "-in", "espresso.pwi", "--ipi", f"{name}:UNIX"]
        with subprocess.Popen(command, cwd=folder, stdout=log, stderr=log), closing(server.accept()[0]) as connection:
            yield EspressoDriver(connection)  # pw.x ends when the connection does

"""The free energy and the forces of one geometry."""

from pathlib import Path
from typing import Any, Unpack

import numpy as np
from ase import Atoms

from albdft.workflows.calculators import evaluate
from albdft.workflows.folder import RunFolder
from albdft.workflows.job import Job
from albdft.workflows.runner import RunOptions, start


def scf(atoms: Atoms, out: str | Path, **options: Unpack[RunOptions]) -> dict[str, Any]:
    """Calculate `free_energy` (eV) and `forces` (eV/Å), and write them to the run folder `out`."""
    return start(GroundState(atoms), out, **options)


class GroundState(Job):
    command = "scf"

    def remaining(self) -> int:
        return 1 - self.calculations

    def advance(self, folder: RunFolder) -> str:
        self.evaluation = evaluate(self.atoms)
        return ""

    def conclusion(self, result: dict[str, Any]) -> str:
        sizes = np.linalg.norm(result["forces"], axis=1)
        return (
            f"Free energy {result['free_energy']:.6f} eV, largest force {sizes.max():.6f} eV/Å on atom {sizes.argmax()}"
        )

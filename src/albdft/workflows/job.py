"""A job is a sequence of force calculations that can be saved between any two."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ase import Atoms

from albdft.errors import InputError
from albdft.workflows.calculators import Evaluation
from albdft.workflows.files import write_text
from albdft.workflows.folder import STRUCTURE, RunFolder
from albdft.workflows.structures import format_frame


class Job(ABC):
    """`type(job)(atoms, **job.settings)` followed by `restore(job.state())` gives a job that continues identically."""

    command: ClassVar[str]
    extendable: ClassVar[bool] = False  # Whether more steps may follow the last.
    evaluation: Evaluation  # Of the geometry that the job reports; set by the first step.

    def __init__(self, atoms: Atoms, **settings: Any) -> None:
        self.atoms = atoms
        self.settings = settings
        self.calculations = 0

    @abstractmethod
    def remaining(self) -> int | None:
        """The number of calculations left, or None if there are some but their number is unknown."""

    @abstractmethod
    def advance(self, folder: RunFolder) -> str:
        """Do and record one calculation, and return a line of progress. The caller counts it in `calculations`."""

    def finish(self, folder: RunFolder) -> dict[str, Any]:
        """Write the final files, and return the job's entries in the result."""
        frame = format_frame(self.atoms, self.evaluation.free_energy, self.evaluation.forces)
        write_text(folder.path / STRUCTURE, frame)
        report = {"free_energy": self.evaluation.free_energy, "forces": self.evaluation.forces, "converged": True}
        return self.evaluation.summary | report

    @abstractmethod
    def conclusion(self, result: dict[str, Any]) -> str:
        """The result in a few lines for the log."""

    def extend(self, steps: int) -> None:
        raise InputError(f"extra steps apply to md and relax, and this run is {self.command}")

    def state(self) -> dict[str, Any]:
        return {"calculations": self.calculations} | vars(self.evaluation)

    def restore(self, state: dict[str, Any]) -> None:
        self.calculations = state["calculations"]
        self.evaluation = Evaluation(state["free_energy"], state["forces"], state["summary"])

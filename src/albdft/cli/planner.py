"""The calculator of a dry run."""

from typing import Any

from ase import Atoms

from albdft.calculator import ALBDFT
from albdft.parallel.communicator import PlannedRanks
from albdft.runs.checks import count


class Planner(ALBDFT):
    """Makes every check of the input except that of the memory, since the plan may be for a larger machine."""

    def __init__(self, moving: bool, ranks: int | None = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        if ranks is not None:
            self._ranks = PlannedRanks(count("--ranks", ranks))
        self._moving = moving

    def plan(self, atoms: Atoms, moving: bool = False) -> dict[str, Any]:
        """Return the plan, with the memory of moving atoms if the job moves them."""
        return super().plan(atoms, moving=moving or self._moving)

    def check(self, atoms: Atoms) -> dict[str, Any]:
        return self.plan(atoms)["settings"]

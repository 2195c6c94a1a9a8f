"""The settings that a calculation will have, with their forecasts and the text that shows them."""

from dataclasses import dataclass

from ase import Atoms

from albdft.basis.settings import Settings
from albdft.calculator import log_text
from albdft.errors import InputError
from albdft.model.system import System
from albdft.model.text import labelled
from albdft.parallel.communicator import Communicator
from albdft.parallel.limits import installed_bytes
from albdft.parallel.threads import blas_threads
from albdft.planning.choice import ranked_settings
from albdft.planning.duration import expected_seconds, warm_seconds
from albdft.planning.memory import expected_bytes
from albdft.planning.presets import Request
from albdft.planning.softer import softer_advice


@dataclass(frozen=True)
class Plan:
    system: System
    request: Request
    ranked: list[Settings]  # the chosen ones, and then those that lost to them
    ranks: Communicator

    @classmethod
    def cheapest(cls, system: System, request: Request, ranks: Communicator) -> "Plan":
        with blas_threads(1):
            return cls(system, request, ranks.broadcast(ranked_settings(system, request, ranks)), ranks)

    @property
    def settings(self) -> Settings:
        return self.ranked[0]

    @property
    def seconds(self) -> float:
        return expected_seconds(self.system, self.settings, self.ranks)

    @property
    def warm_seconds(self) -> float:
        return warm_seconds(self.system, self.settings, self.ranks)

    def bytes(self, moving: bool = False) -> float:
        return expected_bytes(self.system, self.settings, self.ranks, moving)

    def _advice(self) -> str:
        with blas_threads(1):
            return softer_advice(self.system, self.request, self.settings)

    def require_memory(self) -> None:
        """Raise `InputError` if the machine is too small."""
        needed = self.bytes() * self.ranks.ranks_on_node / 1e9
        installed = installed_bytes(self.ranks.ranks_on_node) * self.ranks.ranks_on_node / 1e9
        if needed > installed:
            problem = f"this job needs about {needed:.0f} GB, and the machine has {installed:.0f}"
            advice = self._advice()
            raise InputError(f"{problem}: {advice}" if advice else problem)

    def text(self, atoms: Atoms, moving: bool = False, with_time: bool = False) -> str:
        rows = log_text.plan_rows(atoms, self.system, self.settings, self.request.accuracy, self.ranks)
        rows["why this basis"] = log_text.reason_for_basis(self.system, self.ranked, self.ranks)
        rows["memory"] = log_text.memory_forecast(self.bytes(moving), self.ranks)
        rows["time"] = log_text.time_forecast(self.seconds, self.ranks) if with_time else ""
        rows["advice"] = self._advice()
        return labelled(rows)

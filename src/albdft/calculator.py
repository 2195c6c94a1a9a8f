"""The ASE calculator: a thin adapter, in eV and Å, around the engine."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import BaseCalculator, PropertyNotPresent

from albdft import report
from albdft.errors import InputError
from albdft.keywords import DEFAULTS, checked_keywords, request_from, system_from
from albdft.model.system import System
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import blas_threads
from albdft.scf.engine import Engine
from albdft.scf.memory import expected_bytes
from albdft.scf.presets import choose_settings
from albdft.scf.results import Step
from albdft.scf.settings import Settings
from albdft.scf.stored import STATE_FORMAT, settings_from_arrays, settings_to_arrays


def _installed_memory() -> float:
    return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")) if hasattr(os, "sysconf") else np.inf


class ALBDFT(BaseCalculator, GetOutputsMixin):
    """Kohn-Sham density functional theory in the adaptive local basis.

    `energy` and `free_energy` are both E - TS, of which the forces are the derivative. When only the positions change,
    the next calculation starts from the last ones.

    Parameters
    ----------
    log
        None for silence, "-" for standard output, a path to append to, or an open text stream.
    **keywords
        `xc`, `smearing`, `accuracy`, `ecut`, `partition`, `basis_per_atom`, `buffer`, `penalty`, `solver`,
        `pseudopotentials`, `scf_tolerance`, `max_iterations` and the others of docs/settings.md.
    """

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, *, log: str | Path | TextIO | None = None, **keywords: Any) -> None:
        super().__init__(checked_keywords(keywords))
        self.log = log
        self.observers: list[Callable[[], None]] = []  # called after every SCF step
        self._monitor = Monitor(self._write)
        self._engine: Engine | None = None
        self._engine_parameters: dict[str, Any] = {}
        self._summary: dict[str, Any] = {}

    def set(self, **keywords: Any) -> None:
        """Change keywords. None restores a default."""
        self.parameters = checked_keywords(self.parameters | keywords)
        self.results = {}

    def todict(self) -> dict[str, Any]:
        return deepcopy(self.parameters)

    def check(self, atoms: Atoms) -> None:
        """Raise `InputError` now for anything that would stop a calculation of these atoms from starting."""
        self._choose_settings(system_from(atoms, self.parameters))

    def summary(self) -> dict[str, Any]:
        """The last result with its settings and timings, ready for JSON."""
        if not self._summary:
            raise PropertyNotPresent("nothing has been calculated yet")
        return deepcopy(self._summary)

    def calculate(self, atoms: Atoms, properties: Sequence[str], system_changes: Sequence[str]) -> None:
        start = time.perf_counter()
        self._monitor.seconds.clear()
        self._summary, system = {}, system_from(atoms, self.parameters)
        engine, self._engine = self._engine, None  # an engine that raises is not used again
        if engine is None or not self._can_continue(engine, system):
            del engine
            engine = self._new_engine(atoms, system, self._choose_settings(system))

        def observe(step: Step) -> None:
            self._write(report.step_line(step, time.perf_counter() - start))
            for observer in self.observers:
                observer()

        self._write(f"\n{report.STEP_HEADING}")
        state = engine.ground_state(system.structure, observe)
        self._engine = engine
        seconds = {**self._monitor.seconds, "total": time.perf_counter() - start}
        self._summary = report.summary(state, self._named() | report.settings_used(system, engine.settings), seconds)
        self._write(report.closing_tables(self._summary))
        self.results = report.ase_results(state)

    def export_state(self) -> dict[str, np.ndarray]:
        """The warm start, for a checkpoint. The arrays are not copies, and must not be changed."""
        if self._engine is None:
            return {}
        return (
            {"format": np.array(STATE_FORMAT)} | settings_to_arrays(self._engine.settings) | self._engine.export_state()
        )

    def import_state(self, atoms: Atoms, state: dict[str, np.ndarray]) -> None:
        """Go on from `export_state` of a calculator with the same keywords, which last saw these atoms."""
        self._engine, self.results = None, {}
        if not state:
            return
        if state.get("format") != STATE_FORMAT:
            raise InputError(f"the stored state has format {state.get('format')}; this albdft reads {STATE_FORMAT}")
        settings = settings_from_arrays(state, request_from(self.parameters).max_iterations)
        engine = self._new_engine(atoms, system_from(atoms, self.parameters), settings)
        engine.import_state(state)
        self._engine = engine

    def _named(self) -> dict[str, Any]:
        return {name: self.parameters.get(name, DEFAULTS[name]) for name in ("xc", "accuracy")}

    def _choose_settings(self, system: System) -> Settings:
        with blas_threads(1):
            settings = choose_settings(system, request_from(self.parameters))
        needed, installed = expected_bytes(system, settings), _installed_memory()
        if needed > installed:
            raise InputError(f"this job needs about {needed / 1e9:.0f} GB, and the machine has {installed / 1e9:.0f}")
        return settings

    def _new_engine(self, atoms: Atoms, system: System, settings: Settings) -> Engine:
        self._write(report.header(atoms, system, settings, **self._named()))
        self._engine_parameters = self.todict()
        return Engine(system, settings, self._monitor)

    def _can_continue(self, engine: Engine, system: System) -> bool:
        old, new = engine.system.structure, system.structure
        same_cell = np.allclose(old.cell, new.cell, rtol=0, atol=1e-10)
        return same_cell and old.symbols == new.symbols and self.parameters == self._engine_parameters

    def _write(self, text: str) -> None:
        if self.log is None:
            return
        if isinstance(self.log, str | Path) and self.log != "-":
            with open(self.log, "a", encoding="utf-8") as stream:
                print(text, file=stream)
        else:
            print(text, file=sys.stdout if isinstance(self.log, str | Path) else self.log, flush=True)

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results

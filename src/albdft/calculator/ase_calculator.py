"""The ASE calculator: a thin adapter, in eV and Å, around the engine."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import BaseCalculator, PropertyNotPresent, all_changes
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree

from albdft.basis.settings import Settings
from albdft.basis.stored import settings_from_arrays, settings_to_arrays
from albdft.calculator import boundaries, log_text, populations
from albdft.calculator.inputs import doubts, not_periodic, request_from, system_from
from albdft.calculator.keywords import DEFAULTS, checked_keywords
from albdft.calculator.plan import Plan
from albdft.calculator.summary import ase_results, estimated_error, settings_used, summarise
from albdft.errors import AccuracyWarning, InputError, SCFError
from albdft.model.system import System
from albdft.parallel.communicator import Communicator
from albdft.parallel.limits import installed_bytes
from albdft.parallel.monitor import Monitor
from albdft.parallel.world import world
from albdft.planning.memory import expected_bytes
from albdft.planning.optimised_settings import finer_settings
from albdft.planning.strain import still_serve
from albdft.scf.engine import Engine
from albdft.scf.results import GroundState, Step

if TYPE_CHECKING:
    from ase.dft.kpoints import BandPath
    from ase.spectrum.band_structure import BandStructure

_MOST_FINER_GRIDS = 2
_FIRST_SIGN_OF_LIFE = 60.0  # seconds

_WORLD = world()  # starts MPI now, before the user's script writes a file through ASE


def _same_on_all_ranks(atoms: Atoms, ranks: Communicator) -> Atoms:
    """Return rank 0's geometry, from which the others may differ only by rounding."""
    if ranks.size == 1:
        return atoms
    numbers, positions, cell = ranks.broadcast((atoms.numbers, atoms.positions, atoms.cell.array))
    is_same = (
        np.array_equal(numbers, atoms.numbers)
        and np.allclose(positions, atoms.positions, rtol=0, atol=1e-6, equal_nan=True)
        and np.allclose(cell, atoms.cell.array, rtol=0, atol=1e-6, equal_nan=True)
    )
    if not all(ranks.all_gather(is_same)):
        raise InputError("the atoms differ between MPI ranks: seed random numbers alike on all, or set ALBDFT_MPI=0")
    first = atoms.copy()
    first.positions = positions
    first.cell = cell
    return first


def _of_spin(fields: np.ndarray, spin: int) -> np.ndarray:
    """Return the field of a spin. Paired spins share one."""
    return (fields[0], fields[-1])[spin]


class ALBDFT(BaseCalculator, GetOutputsMixin):
    """Kohn-Sham density functional theory in a local basis that adapts to the atoms.

    `energy` and `free_energy` are both E - TS, of which the forces are the derivative. When the atoms move or the cell
    changes a little, the next calculation starts from the last ones. Under MPI every rank must make the same calls.

    Parameters
    ----------
    log
        None for silence, "-" for standard output, a path to append to, or an open text stream. The log holds the plan,
        a line for each SCF step, and the result.
    verbose
        Also log the terms of the energy, the penalty, the timings and the progress of long stages.
    **keywords
        `xc`, `smearing`, `accuracy`, `basis`, `ecut`, `partition`, `basis_per_atom`, `buffer`, `penalty`, `solver`,
        `pseudopotentials`, `scf_tolerance`, `max_iterations` and the others of docs/settings.md.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "magmom", *populations.PROPERTIES]

    def __init__(self, *, log: str | Path | TextIO | None = None, verbose: bool = False, **keywords: Any) -> None:
        super().__init__(checked_keywords(keywords))
        self.log = log
        self.verbose = verbose
        self.observers: list[Callable[[], None]] = []  # called after every SCF step
        self._ranks = _WORLD
        self._monitor = Monitor(self._write_progress, self._write)
        self._last_line_at = time.perf_counter()
        self._patience = _FIRST_SIGN_OF_LIFE
        self._engine: Engine | None = None
        self._running: Engine | None = None  # during its SCF loop
        self._engine_parameters: dict[str, Any] = {}
        self._summary: dict[str, Any] = {}
        self._state: GroundState | None = None
        self._warned: list[type[Warning]] = []

    def set(self, **keywords: Any) -> None:
        """Change keywords. None restores a default."""
        self.parameters = checked_keywords(self.parameters | keywords)
        self.results = {}

    def todict(self) -> dict[str, Any]:
        return deepcopy(self.parameters)

    def check(self, atoms: Atoms) -> dict[str, Any]:
        """Return the settings for these atoms, or raise `InputError` now if anything would stop their calculation."""
        system = self._system(atoms)
        plan = self._plan(system)
        plan.require_memory()
        return self._settings_used(system, plan.settings)

    def plan(self, atoms: Atoms, moving: bool = False) -> dict[str, Any]:
        """Return the `settings`, `memory_GB` on each rank, rough `seconds`, and all that as `text`.

        Nothing is calculated, so the job may be too large for this machine. For `moving` atoms the memory holds the
        warm start too, and `warm_seconds` is the time of each later geometry.
        """
        system = self._system(atoms)
        plan = self._plan(system)
        found = {
            "settings": self._settings_used(system, plan.settings),
            "memory_GB": plan.bytes(moving) / 1e9,
            "seconds": plan.seconds,
            "text": plan.text(atoms, moving, with_time=True),
        }
        return found | ({"warm_seconds": plan.warm_seconds} if moving else {})

    def summary(self) -> dict[str, Any]:
        """Return the last result with its settings and timings, ready for JSON."""
        if not self._summary:
            raise PropertyNotPresent("nothing has been calculated yet")
        return deepcopy(self._summary)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(all_changes),
    ) -> None:
        """Fill `results` for these atoms, or else for the last ones."""
        atoms = self.atoms if atoms is None else atoms
        if atoms is None:
            raise InputError("calculate needs atoms")
        with self._ranks.failing_together():
            if system_changes or "free_energy" not in self.results:
                self.atoms: Atoms | None = atoms.copy()
                self._find_ground_state(atoms)
            wants_populations = not populations.PROPERTIES.keys().isdisjoint(properties)
            if self._state is None and (wants_populations or "stress" in properties):  # the results were pickled
                self._find_ground_state(atoms)
            if (wants_populations or self.parameters.get("log_charges")) and "charges" not in self.results:
                found = populations.populations(*self._solved())
                self.results |= found
                self._summary |= {populations.PROPERTIES[name]: values.tolist() for name, values in found.items()}
            if "stress" in properties:
                engine, _ = self._solved()
                stress = full_3x3_to_voigt_6_stress(engine.stress()) * Hartree / Bohr**3
                self.results["stress"] = stress
                self._summary["stress"] = stress.tolist()

    def get_bz_k_points(self) -> np.ndarray:
        """Return all points of the k-mesh."""
        engine, _ = self._solved()
        return engine.system.kpoints.whole_mesh()[0]

    def get_bz_to_ibz_map(self) -> np.ndarray:
        """Return the index among the irreducible k-points of each point of the mesh."""
        engine, _ = self._solved()
        return engine.system.kpoints.whole_mesh()[1]

    def get_pseudo_density(self, spin: int | None = None, pad: bool = True) -> np.ndarray:
        """Return the valence electrons per Å³, of one spin or of both, on a uniform grid from the cell's origin."""
        _, state = self._solved()
        density = state.density / Bohr**3
        if spin is None:
            return density.sum(axis=0)
        return _of_spin(density, spin) * len(density) / 2

    def get_effective_potential(self, spin: int = 0, pad: bool = True) -> np.ndarray:
        """Return the local Kohn-Sham potential in eV, on the grid of the density."""
        _, state = self._solved()
        return _of_spin(state.potential, spin) * Hartree

    def band_structure(self, path: "BandPath | str | None" = None, bands: int | None = None) -> "BandStructure":
        """Return the bands in the potential of the last calculation, along a path such as "GXWL" or ASE's default."""
        from albdft.calculator.bands import band_structure  # ASE's band paths are slow to load.

        engine, state = self._solved()
        with self._ranks.failing_together():
            return band_structure(engine, state.occupations.fermi_level, path, bands)

    def projected_levels(self, bands: int | None = None) -> populations.ProjectedLevels:
        """Return the lowest levels at the irreducible k-points, with their Löwdin weights on each element's shells."""
        with self._ranks.failing_together():
            return populations.projected_levels(self._solved()[0], bands)

    def export_state(self) -> dict[str, np.ndarray]:
        """Return the warm start, for a checkpoint. The arrays are not copies. Under MPI it is whole only on rank 0."""
        return self._gathered(self.export_share(is_running=False))

    def export_progress(self) -> dict[str, np.ndarray]:
        """Return what `import_state` needs to go on with the SCF loop that is running. Call it from an observer."""
        return self._gathered(self.export_share(is_running=True))

    def export_share(self, is_running: bool) -> dict[str, np.ndarray]:
        """Return this rank's share of `export_progress` or of `export_state`. Every rank must call it."""
        engine = self._running if is_running else self._engine
        return {} if engine is None else settings_to_arrays(engine.settings) | engine.export_state()

    def _gathered(self, share: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        shares = self._ranks.gather(share) if share else []
        return {name: array for of_rank in shares or [share] for name, array in of_rank.items()}

    def __getstate__(self) -> dict[str, Any]:
        """Return what a copy needs to go on. It has no observers, and no log if that is an open stream."""
        log = self.log if isinstance(self.log, str | Path) else None
        options = self.parameters | {"log": log, "verbose": self.verbose}
        is_current = self._ranks.size == 1 and self.parameters == self._engine_parameters
        warm_start = self.export_state() if is_current and self.results else {}
        kept = {"atoms": self.atoms, "results": self.results, "_summary": self._summary}
        return {"options": options, "warm_start": warm_start, "kept": kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ALBDFT.__init__(self, **state["options"])
        self.import_state(state["kept"]["atoms"], state["warm_start"])
        vars(self).update(state["kept"])

    def import_state(self, atoms: Atoms, state: Mapping[str, np.ndarray]) -> None:
        """Go on from `export_state` of a calculator with the same keywords, which last saw these atoms."""
        self._engine = None
        self.results = {}
        if not state:
            return
        request = request_from(self.parameters)
        settings = settings_from_arrays(state, request.aims)
        engine = self._new_engine(atoms, Plan(self._system(atoms), request, [settings], self._ranks))
        engine.import_state(state)
        self._engine = engine

    def _solved(self) -> tuple[Engine, GroundState]:
        if self._engine is None or self._state is None or not self.results:
            raise PropertyNotPresent("nothing has been calculated yet")
        return self._engine, self._state

    def _find_ground_state(self, atoms: Atoms) -> None:
        start = time.perf_counter()
        self._monitor.seconds.clear()
        self._summary = {}
        self._state = None
        self.results = {}
        system = self._system(_same_on_all_ranks(atoms, self._ranks))
        last_settings = self._engine.settings if self._engine and not self._engine.is_cold else None
        engine = self._engine_for(atoms, system)

        def observe(step: Step) -> None:
            self._write(log_text.step_line(step, time.perf_counter() - start, self.verbose))
            for observer in self.observers:
                observer()

        engine, state = self._converge_warm_or_cold(engine, system, observe)
        # Only a first geometry may get a finer grid. Later, the step in the energy would disturb the job.
        for _ in range(0 if engine.settings is last_settings else _MOST_FINER_GRIDS):
            finer = finer_settings(system, request_from(self.parameters), engine.settings, state.estimate)
            if finer is None or not self._fits_on_all_ranks(system, finer):
                break
            self._write(f"the estimated error asks for a cutoff of {finer.cutoff * Hartree:.0f} eV")
            engine = Engine(system, finer, self._ranks, self._monitor, engine)
            state = self._converge(engine, system, observe)
        self._engine = engine
        self._state = state
        seconds = {**self._monitor.seconds, "total": time.perf_counter() - start}
        used = self._settings_used(system, engine.settings)
        self._summary = summarise(system, state, used, seconds) | estimated_error(state, engine.settings)
        self.results = ase_results(engine.system, state)
        self._summary["work_functions"] = boundaries.work_functions(system, state, not_periodic(atoms))
        self._report_result()
        self._warn_once(boundaries.faults(system, state, not_periodic(atoms)), UserWarning)

    def _converge_warm_or_cold(
        self, engine: Engine, system: System, observe: Callable[[Step], None]
    ) -> tuple[Engine, GroundState]:
        """Return the ground state with its engine, which is a new one if a warm start has gone astray."""
        if not engine.is_cold:
            try:
                state = self._converge(engine, system, observe)
            except SCFError as error:
                self._write(str(error))
            else:
                if not engine.has_lost_moments:
                    return engine, state
                self._write("the magnetic moments have died away")
            self._write("starting again from free atoms")
            engine = Engine(system, engine.settings, self._ranks, self._monitor)
        return engine, self._converge(engine, system, observe)

    def _converge(self, engine: Engine, system: System, observe: Callable[[Step], None]) -> GroundState:
        self._write(f"\n{log_text.STEP_HEADING}")
        self._running = engine
        try:
            return engine.ground_state(system, observe)
        finally:
            self._running = None

    def _report_result(self) -> None:
        if self.verbose:
            self._write(f"\n{log_text.details(self._summary)}")
        self._write(f"\n{log_text.result(self._summary)}\n")
        if not self._summary["meets_accuracy"]:
            self._warn_once(log_text.missed_accuracy(self._summary), AccuracyWarning)

    def _warn_once(self, message: str, category: type[Warning]) -> None:
        """Warn if there is a message, but not at every step of a run."""
        if message and category not in self._warned and self._ranks.rank == 0:
            self._warned.append(category)
            warnings.warn(message, category, stacklevel=1)

    def _system(self, atoms: Atoms) -> System:
        system = system_from(atoms, self.parameters)
        if self._ranks.rank == 0:
            for message in doubts(atoms, self.parameters, system):
                warnings.warn(message, stacklevel=1)
        return system

    def _plan(self, system: System) -> Plan:
        return Plan.cheapest(system, request_from(self.parameters), self._ranks)

    def _fits_on_all_ranks(self, system: System, settings: Settings) -> bool:
        fits = expected_bytes(system, settings, self._ranks) < installed_bytes(self._ranks.ranks_on_node)
        return all(self._ranks.all_gather(fits))

    def _engine_for(self, atoms: Atoms, system: System) -> Engine:
        """Return the last engine, or one with its settings if only the geometry has changed, or else a new one."""
        engine = self._engine
        self._engine = None  # an engine that raises is not used again
        if engine is not None and self._is_same_problem(engine.system, system):
            is_warm = engine.is_near(system) and not engine.has_lost_moments
            if is_warm and engine.serves(system):
                return engine
            if still_serve(engine.settings, system.structure.cell):
                return Engine(system, engine.settings, self._ranks, self._monitor, engine if is_warm else None)
        del engine  # frees its memory for the new one
        plan = self._plan(system)
        plan.require_memory()
        return self._new_engine(atoms, plan)

    def _new_engine(self, atoms: Atoms, plan: Plan) -> Engine:
        self._write(plan.text(atoms))
        self._engine_parameters = self.todict()
        self._warned = []
        cell = plan.settings.sizing_cell(plan.system.structure.cell)
        settings = replace(plan.settings, settled_cell=tuple(cell.ravel().tolist()))
        return Engine(plan.system, settings, self._ranks, self._monitor)

    def _is_same_problem(self, old: System, new: System) -> bool:
        """Return whether nothing but the geometry has changed since the engine was made."""
        same_atoms = old.structure.symbols == new.structure.symbols and old.pseudopotentials == new.pseudopotentials
        same_moments = np.array_equal(np.asarray(old.moments), np.asarray(new.moments))
        same_axes = old.kpoints.shifted == new.kpoints.shifted and old.open_axes == new.open_axes
        return same_atoms and same_moments and same_axes and self.parameters == self._engine_parameters

    @property
    def _accuracy(self) -> str:
        return self.parameters.get("accuracy", DEFAULTS["accuracy"])

    def _settings_used(self, system: System, settings: Settings) -> dict[str, Any]:
        return settings_used(system, settings, self._accuracy, self._ranks)

    def _write(self, text: str) -> None:
        self._last_line_at = time.perf_counter()
        self._patience = _FIRST_SIGN_OF_LIFE
        self._print(text)

    def _write_progress(self, text: str) -> None:
        """Log the progress of a long stage: all of it if verbose, else 1, 2, 4, ... minutes after the last line."""
        waited = time.perf_counter() - self._last_line_at
        if self.verbose or waited >= self._patience:
            self._patience = 2 * waited
            self._print(text)

    def _print(self, text: str) -> None:
        if self.log is None or self._ranks.rank > 0:
            return
        if self.log == "-":
            print(text, flush=True)
        elif isinstance(self.log, str | Path):
            with open(self.log, "a", encoding="utf-8") as stream:
                print(text, file=stream)
        else:
            print(text, file=self.log, flush=True)

    def _outputmixin_get_results(self) -> dict[str, Any]:
        return self.results

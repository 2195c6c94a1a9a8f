"""From geometry to geometry: which engine serves, and the further calculations that settle the first one's choices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.units import Hartree

from albdft.basis.settings import Settings
from albdft.basis.stored import State, Stored, section, settings_from_arrays, settings_to_arrays, under
from albdft.calculator import choices, log_text
from albdft.calculator.inputs import not_periodic, request_from
from albdft.calculator.plan import Plan
from albdft.calculator.report import Report
from albdft.errors import InputError, SCFError
from albdft.model.structure import volume
from albdft.model.system import System
from albdft.model.vacuum import is_isolated
from albdft.parallel.communicator import Communicator
from albdft.parallel.lanes import LANES_BYTES
from albdft.parallel.limits import installed_bytes
from albdft.planning.finer import finer_settings
from albdft.planning.memory import expected_bytes
from albdft.planning.strain import is_small_strain, still_serve
from albdft.scf.controller import ALLOWED, ALLOWED_LATER, bounds
from albdft.scf.engine import Engine
from albdft.scf.results import GroundState, Step

_MOST_FINER_GRIDS = 5
_LEAST_MOMENT = 0.1  # μB, of ∫|m| in a magnetic state


class Solved(NamedTuple):
    engine: Engine
    state: GroundState

    @property
    def rank(self) -> float:
        """The energy by which two spin states are compared. A magnetic one without a moment loses to any."""
        density = self.state.density
        moment = np.abs(density[0] - density[-1]).mean() * volume(self.engine.system.structure.cell)
        if len(density) == 2 and moment < _LEAST_MOMENT:
            return np.inf
        system = self.engine.system  # The two states of a molecule may differ in their smearing.
        return (
            self.state.energies.internal
            if is_isolated(system.structure, system.open_axes)
            else self.state.energies.free
        )


@dataclass
class _Search:
    """How far the choices of a first geometry have got, so that a stopped run can go on from there."""

    is_open: bool = True
    first_energy: float = np.nan  # the `rank` of the first spin state, while the second is calculated


class Driver:
    """Serves one set of keywords and one list of atoms. An exception spoils it."""

    def __init__(
        self, atoms: Atoms, stated: System, keywords: Mapping[str, Any], ranks: Communicator, report: Report
    ) -> None:
        if len(set(ranks.all_gather(LANES_BYTES))) > 1:  # They would lay out the states differently.
            raise InputError(
                "only some ranks' processors have AVX-512: take nodes of one kind, or NUMBA_CPU_NAME=generic"
            )
        self._stated = stated
        self._not_periodic = not_periodic(atoms)
        self.keywords = keywords
        self._request = request_from(keywords, stated)
        self._ranks = ranks
        self._report = report
        self._search = _Search()
        self._is_reconsidering = False
        self.engine: Engine | None = None  # the last, or the one that is running

    def continues_to(self, atoms: Atoms, stated: System, keywords: Mapping[str, Any]) -> bool:
        """Return whether this is the same problem at a near geometry. Any other is met as by a new calculator."""
        first = self._stated
        same_atoms = first.structure.symbols == stated.structure.symbols
        same_input = keywords == self.keywords and first.pseudopotentials == stated.pseudopotentials
        same_moments = np.array_equal(np.asarray(first.moments), np.asarray(stated.moments))
        same_boundaries = self._not_periodic == not_periodic(atoms)
        if self.engine is None or not (same_atoms and same_input and same_moments and same_boundaries):
            return False
        last = self.engine.system
        is_near = self.engine.is_near(stated) and is_small_strain(last.structure.cell, stated.structure.cell)
        if is_near and not set(last.open_axes) <= set(stated.open_axes):
            self._report.warn("the atoms have filled the vacuum along an open axis, which is periodic from here on")
            return False
        return is_near

    def reconsider(self) -> None:
        """Make the choices and the measurements of a first geometry again at the next, which still starts warm."""
        if self.engine is not None and not self.engine.is_cold:
            self.engine.forget_measurements()
            self._is_reconsidering = True

    def ground_state(
        self,
        atoms: Atoms,
        stated: System,
        observe: Callable[[Step], None],
        is_trajectory: bool | None,
        least_steps: int,
    ) -> Solved:
        self._is_trajectory = is_trajectory
        self._least_steps = least_steps
        self._atoms = atoms
        self._observe = observe
        is_reconsidering, self._is_reconsidering = self._is_reconsidering, False
        if self.engine is None:
            system = choices.first_system(stated, self.keywords)
        else:
            system = choices.continued(stated, self.engine.system, self.keywords)
            if still_serve(self.engine.settings, system.structure.cell):
                if is_reconsidering:
                    return self._with_fine_cutoff(self._settled(system, self._from_last), ALLOWED)
                if not self.engine.is_cold:
                    return self._with_fine_cutoff(self._from_last(system), ALLOWED_LATER)
            else:
                self.engine = None
                if choices.is_mesh_open(self.keywords):  # A given mesh stays, however much the cell changes.
                    self._search = _Search()
                    system = choices.first_system(stated, self.keywords)
        is_open = self._search.is_open
        return self._with_fine_cutoff(self._settled(system, self._cold) if is_open else self._cold(system), ALLOWED)

    def _converge(self, engine: Engine, system: System) -> Solved:
        self._report.write(f"\n{log_text.STEP_HEADING}")
        self.engine = engine
        state = engine.ground_state(system, self._observe, self._is_trajectory, self._least_steps)
        if self._request.corrects_energy_in(engine.settings.basis):
            state = replace(state, energies=replace(state.energies, correction=-state.missing.energy))
        return Solved(engine, state)

    def _new_engine(self, system: System, settings: Settings, earlier: Engine | None = None) -> Engine:
        return Engine(system, settings, self._ranks, self._report.monitor, earlier)

    def _from_last(self, system: System) -> Solved:
        """Return the ground state from a warm start, or from free atoms if that goes astray."""
        assert self.engine is not None
        settings = self.engine.settings
        if not self.engine.has_lost_moments:
            if not self.engine.serves(system):
                self.engine = self._new_engine(system, settings, self.engine)
            try:
                solved = self._converge(self.engine, system)
            except SCFError as error:
                self._report.write(str(error))
            else:
                if not solved.engine.has_lost_moments:
                    return solved
                del solved
                self._report.write("the magnetic moments have died away")
            self._report.write("starting again from free atoms")
        self.engine = None  # frees its memory for the new one
        return self._from_atoms(system, settings)

    def _from_atoms(self, system: System, settings: Settings) -> Solved:
        """Return the ground state from free atoms, or from the stopped SCF loop of this system if there is one."""
        try:
            return self._converge(self.engine or self._new_engine(system, settings), system)
        except SCFError as error:
            wider = choices.with_wider_smearing(system, self.keywords)
            if wider is None:
                raise
            self._report.write(f"{error}\ntrying a smearing of {wider.smearing * Hartree:g} eV")
        self.engine = None
        return self._from_atoms(wider, settings)

    def _cold(self, system: System) -> Solved:
        if self.engine is not None:
            return self._from_atoms(system, self.engine.settings)
        plan = Plan.cheapest(system, self._stated, self.keywords, self._ranks)
        plan.require_memory()
        self._report.write(plan.text(self._atoms))
        cell = tuple(system.structure.cell.ravel().tolist())
        return self._from_atoms(system, replace(plan.settings, settled_cell=cell))

    def _next(self, system: System, reason: str) -> Solved:
        self._report.write(f"\n{reason}\n")
        self.engine = None
        return self._cold(system)

    def _settled(self, system: System, start: Callable[[System], Solved]) -> Solved:
        """Return the first ground state, on a mesh that suits its spectrum and in the lower of its spin states."""
        if not np.isnan(self._search.first_energy):
            return self._lower(None, system)
        first = start(system)
        denser = choices.with_finer_mesh(system, first.state.spectrum, self.keywords)
        if denser and self._fits(denser):
            del first
            system = denser
            first = self._next(system, "the gap is smaller than expected, and asks for a finer k-mesh")
        if not (choices.is_spin_open(self._stated, self.keywords) and choices.has_rival(system, first.state.spectrum)):
            self._search = _Search(is_open=False)
            return first
        self._search.first_energy = first.rank
        self.engine = None
        self._report.write(f"\ntrying {log_text.spin_state(3 - system.spins)}\n")
        return self._lower(first, choices.with_other_spin(system, self.keywords))

    def _lower(self, first: Solved | None, other: System) -> Solved:
        """Return the lower of the other spin state and the first, which a resumed run may have to calculate again."""
        first_energy = self._search.first_energy
        try:
            second = self._cold(other)
        except (SCFError, InputError) as error:
            self._report.warn(f"{log_text.spin_state(other.spins)} may be lower, but could not be calculated: {error}")
            second = None
        self._search = _Search(is_open=False)
        is_lower = self._ranks.broadcast(second is not None and second.rank < first_energy)
        if second is not None:
            kept_spins = other.spins if is_lower else 3 - other.spins
            self._report.write(f"\n{log_text.spin_verdict(kept_spins, abs(second.rank - first_energy))}")
            if is_lower:
                return second
        return first or self._next(choices.with_other_spin(other, self.keywords), "back to the first state")

    def _fits(self, system: System, settings: Settings | None = None) -> bool:
        settings = settings or Plan.cheapest(system, self._stated, self.keywords, self._ranks).settings
        fits = expected_bytes(system, settings, self._ranks) < installed_bytes(self._ranks.ranks_on_node)
        return all(self._ranks.all_gather(fits))

    def _with_fine_cutoff(self, solved: Solved, allowed: float) -> Solved:
        """Raise the cutoff or refine the grid while they are measured to leave over this share of the promise."""
        system = solved.engine.system
        for _ in range(_MOST_FINER_GRIDS):
            settings = solved.engine.settings
            limits = allowed * bounds(solved.state.forces, settings.force_error)
            finer = finer_settings(system, self._request, settings, solved.state.estimate, limits)
            if finer is None or not self._fits(system, finer):
                break
            self._report.write(f"the estimated error asks for {log_text.refinement(settings, finer)}")
            engine = self._new_engine(system, finer, solved.engine)
            del solved
            solved = self._converge(engine, system)
        self.engine = solved.engine
        return solved

    def export_share(self) -> State:
        """Return this rank's share of the warm start, or of the SCF loop if that is running."""
        assert self.engine is not None
        search = {"is_open": np.array(self._search.is_open), "first_energy": np.array(self._search.first_energy)}
        chosen = under("choices", choices.choices_to_arrays(self.engine.system)) | under("search", search)
        return settings_to_arrays(self.engine.settings) | chosen | self.engine.export_state()

    def import_state(self, atoms: Atoms, state: Stored) -> None:
        may_localise = self._request.may_localise and not self._stated.xc.interaction
        settings = settings_from_arrays(state, self._request.aims | {"may_localise": may_localise})
        self._search = _Search(bool(state["search/is_open"]), float(state["search/first_energy"]))
        system = choices.with_stored_choices(self._stated, section("choices", state), self.keywords)
        settings = replace(settings, settled_cell=tuple(settings.sizing_cell(system.structure.cell).ravel().tolist()))
        self._report.write(Plan(system, self._stated, self.keywords, [settings], self._ranks).text(atoms))
        self.engine = self._new_engine(system, settings)
        self.engine.import_state(state)

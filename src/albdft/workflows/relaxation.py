"""Relaxation of the positions, and of the cell if asked, with ASE's BFGS."""

import time
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.optimize import BFGS

from albdft.errors import InputError
from albdft.runs.checks import count, finite, positive
from albdft.runs.constraints.internal import INTERNAL
from albdft.runs.constraints.linear import SUMS, meet_relations
from albdft.runs.constraints.per_atom import PER_ATOM
from albdft.runs.constraints.surface import Surface
from albdft.runs.folder import RELAX_TABLE, TRAJECTORY, RunFolder
from albdft.runs.frames import density_g_per_cm3, frame_text
from albdft.runs.job import Job
from albdft.runs.runner import RunOptions, start
from albdft.workflows.cell_strain import CellStrain

_MAX_STRESS_GPA = 0.05


def relax(
    atoms: Atoms,
    out: str | Path,
    *,
    fmax: float = 0.05,
    max_steps: int = 200,
    cell: bool = False,
    pressure_GPa: float | None = None,
    max_stress_GPa: float | None = None,
    **options: Unpack[RunOptions],
) -> dict[str, Any]:
    """Move `atoms`, within their constraints, until no force exceeds `fmax` (eV/Å).

    With `cell`, its periodic axes change too, until the stress is within `max_stress_GPa` (0.05 by default) of
    balancing `pressure_GPa` (zero by default). The result's `converged` is False if `max_steps` moves were not enough.
    """
    if cell:
        stress = _MAX_STRESS_GPA if max_stress_GPa is None else max_stress_GPa
        return start(
            Relaxation(atoms, fmax, max_steps, atoms.cell.tolist(), pressure_GPa or 0.0, stress), out, **options
        )
    if pressure_GPa is not None or max_stress_GPa is not None:
        raise InputError("pressure and max_stress apply only if the cell is relaxed: add --cell, or cell=True")
    return start(Relaxation(atoms, fmax, max_steps), out, **options)


class _OnSurface:
    """One constraint for ASE's optimiser that stands for all those of a `Surface`."""

    def __init__(self, atoms: Atoms, constraints: list[Any]) -> None:
        self._atoms = atoms.copy()
        self._constraints = constraints
        self.surface = Surface(self._atoms, constraints, np.ones(len(atoms)))

    def _touch(self, atoms: Atoms) -> None:
        if not np.array_equal(atoms.cell, self._atoms.cell):  # It turns the planes of fixed fractional coordinates.
            self._atoms.cell = atoms.cell
            self.surface = Surface(self._atoms, self._constraints, np.ones(len(atoms)))
        self.surface.touch(atoms.positions)

    def adjust_positions(self, atoms: Atoms, new: np.ndarray) -> None:
        self._touch(atoms)
        new[:] = self.surface.nearest(atoms.positions + self.surface.tangent(new - atoms.positions))

    def adjust_forces(self, atoms: Atoms, forces: np.ndarray) -> None:
        self._touch(atoms)
        forces[:] = self.surface.tangent(forces)


class Relaxation(Job):
    """The `relax` job.

    The optimiser moves a copy of the atoms that carries stored forces, so a restart repeats no calculation. With a
    `first_cell`, the cell is relaxed too.
    """

    command = "relax"
    extendable = True

    def __init__(
        self,
        atoms: Atoms,
        fmax: float,
        max_steps: int,
        first_cell: list[list[float]] | None = None,
        pressure_GPa: float = 0.0,
        max_stress_GPa: float = _MAX_STRESS_GPA,
    ) -> None:
        super().__init__(atoms, fmax=positive("fmax", fmax), max_steps=count("max_steps", max_steps, minimum=0))
        self._strain = None
        if first_cell is not None:
            self.changes_cell = True
            self.settings["first_cell"] = first_cell
            self.settings["pressure_GPa"] = finite("pressure", pressure_GPa)
            self.settings["max_stress_GPa"] = positive("max_stress", max_stress_GPa)
            self._strain = CellStrain(atoms, np.array(first_cell), pressure_GPa)
        recorded = ("position", "force", "cell", "stress") if self._strain else ("position", "force")
        self._history: dict[str, list[np.ndarray]] = {name: [] for name in recorded}
        holding = [each for each in atoms.constraints if isinstance(each, PER_ATOM + SUMS + INTERNAL)]
        left_to_ase = [each for each in atoms.constraints if each not in holding]
        self._held = _OnSurface(atoms, holding)
        self._moved = atoms.copy()
        self._moved.set_constraint([*left_to_ase, self._held])
        self._optimiser = BFGS(self._coordinates(self._moved), logfile=None)
        if self._strain:
            self._optimiser.maxstep = min(self._optimiser.maxstep, self._strain.longest_step)

    def remaining(self) -> int | None:
        finished = self.calculations > 0 and (self._converged() or self.calculations > self.settings["max_steps"])
        return 0 if finished else None

    def advance(self, folder: RunFolder) -> str:
        step = self.calculations
        started_at = time.monotonic()
        if step == 0:
            of_cell = ",max_stress_GPa,pressure_GPa,volume_A3,density_g_per_cm3" if self._strain else ""
            folder.append(RELAX_TABLE, f"step,free_energy_eV,max_force_eV_per_A,seconds{of_cell}\n")
            meet_relations(self.atoms)
            self.atoms.positions = self._held.surface.nearest(self.atoms.positions)
        else:
            self._load(self._moved, step - 1)
            self._optimiser.step()
            self.atoms.positions = self._moved.positions
            self.atoms.cell = self._moved.cell
        self.evaluation = self.calculate()
        self._record()
        energy = self.evaluation.free_energy
        force = self._max_force()
        seconds = time.monotonic() - started_at
        folder.append(TRAJECTORY, frame_text(self.atoms, self.evaluation, step=step))
        cell = self._cell_figures()
        of_cell = "".join(f",{value:.6f}" for value in cell.values())
        folder.append(RELAX_TABLE, f"{step},{energy:.8f},{force:.8f},{seconds:.3f}{of_cell}\n")
        line = f"step {step:4}  free energy {energy:.6f} eV  largest force {force:.5f} eV/Å  {seconds:.1f} s"
        if cell:
            line += "  largest stress {max_stress_GPa:.3f} GPa  {volume_A3:.3f} Å³".format(**cell)
        return line

    def finish(self, folder: RunFolder) -> dict[str, Any]:
        of_cell = self._cell_figures() | {"cell": self.atoms.cell.array} if self._strain else {}
        return (
            super().finish(folder)
            | of_cell
            | {
                "converged": self._converged(),
                "steps": self.calculations - 1,
                "max_force": self._max_force(),
                "positions": self.atoms.positions,
            }
        )

    def conclusion(self, result: dict[str, Any]) -> str:
        outcome = "Relaxed" if result["converged"] else "Not relaxed"
        line = f"{outcome} after {result['steps']} steps: the largest force is {result['max_force']:.5f} eV/Å"
        if self._strain:
            shape = "{:.4f}, {:.4f} and {:.4f} Å, at {:.2f}°, {:.2f}° and {:.2f}°".format(*self.atoms.cell.cellpar())
            line += f", and the largest stress {result['max_stress_GPa']:.3f} GPa\nThe cell's edges are {shape}"
        return line

    def extend(self, steps: int) -> None:
        self.settings["max_steps"] += steps

    def state(self) -> dict[str, Any]:
        return super().state() | {f"{name}_history": np.array(values) for name, values in self._history.items()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._history = {name: list(state[f"{name}_history"]) for name in self._history}
        # The Hessian follows from the history. The last geometry enters it with the next move.
        earlier = [self._load(self._sharing_constraints(), step) for step in range(self.calculations - 1)]
        if earlier:
            self._optimiser.replay_trajectory([self._coordinates(atoms) for atoms in earlier])

    def _coordinates(self, atoms: Atoms) -> Any:
        """Return what the optimiser moves."""
        return self._strain.joined_to(atoms) if self._strain else atoms

    def _record(self) -> None:
        self._history["position"].append(self.atoms.get_positions())
        self._history["force"].append(self.evaluation.forces)
        if self._strain:
            self._history["cell"].append(self.atoms.cell.array.copy())
            self._history["stress"].append(np.array(self.evaluation.summary["stress"]))

    def _sharing_constraints(self) -> Atoms:
        """Return new atoms under the optimiser's constraints, which may be too large to copy for every step."""
        atoms = self.atoms.copy()
        atoms.set_constraint(self._moved.constraints)
        return atoms

    def _load(self, atoms: Atoms, step: int) -> Atoms:
        """Give `atoms` the geometry and the results of a step, and return them."""
        then = {name: values[step] for name, values in self._history.items()}
        atoms.positions = then["position"]
        atoms.cell = then.get("cell", atoms.cell)
        atoms.calc = SinglePointCalculator(atoms, forces=then["force"], stress=then.get("stress"))
        return atoms

    def _cell_figures(self) -> dict[str, float]:
        if not self._strain:
            return {}
        return {
            "max_stress_GPa": self._strain.largest_stress_GPa(self._load(self._moved, -1)),
            "pressure_GPa": -float(np.trace(self.evaluation.stress)) / 3 / units.GPa,
            "volume_A3": self.atoms.get_volume(),
            "density_g_per_cm3": density_g_per_cm3(self.atoms),
        }

    def _max_force(self) -> float:
        constrained_forces = self._load(self._moved, -1).get_forces()
        return float(np.linalg.norm(constrained_forces, axis=1).max())

    def _converged(self) -> bool:
        if self._strain and self._cell_figures()["max_stress_GPa"] > self.settings["max_stress_GPa"]:
            return False
        return self._max_force() <= self.settings["fmax"]

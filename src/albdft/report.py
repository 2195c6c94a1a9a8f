"""A calculation as the user sees it, in eV and Å: the summary, and the text of the log."""

from dataclasses import asdict
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from albdft.model.system import System
from albdft.parallel.threads import thread_count
from albdft.scf.memory import expected_bytes
from albdft.scf.presets import functions_per_element
from albdft.scf.results import GroundState, Step
from albdft.scf.settings import Settings

STEP_HEADING = "step    free energy (eV)   residual   seconds"


def settings_used(system: System, settings: Settings) -> dict[str, Any]:
    return {
        "smearing": system.smearing * Hartree,
        "pseudopotentials": {symbol: pseudo.name for symbol, pseudo in system.pseudopotentials.items()},
        "ecut": settings.cutoff * Hartree,
        "partition": list(settings.partition),
        "buffer": settings.buffer * Bohr,
        "solver": settings.solver,
        "scf_tolerance": settings.scf_tolerance,
        "max_iterations": settings.max_iterations,
    }


def summary(state: GroundState, settings: dict[str, Any], seconds: dict[str, float]) -> dict[str, Any]:
    basis = {"basis_per_atom": sum(state.basis_sizes) / len(state.forces), "penalty": state.penalty}
    return {
        "converged": True,
        "free_energy": state.energies.free * Hartree,
        "internal_energy": state.energies.internal * Hartree,
        "zero_smearing_energy": state.energies.zero_smearing * Hartree,
        "energies": {name: value * Hartree for name, value in asdict(state.energies).items()},
        "fermi_level": state.occupations.fermi_level * Hartree,
        "forces": (state.forces * Hartree / Bohr).tolist(),
        "scf_steps": state.steps,
        "scf_residual": state.residual,
        "basis_sizes": state.basis_sizes,
        "settings": settings | basis,
        "timings": seconds,
    }


def ase_results(state: GroundState) -> dict[str, Any]:
    occupations = state.occupations
    # The highest states of a partitioned cell are not converged, or belong to the basis rather than to the system.
    bands = min(len(occupations.numbers), np.count_nonzero(occupations.numbers > 1e-8) + 4)
    return {
        "energy": state.energies.free * Hartree,
        "free_energy": state.energies.free * Hartree,
        "forces": state.forces * Hartree / Bohr,
        "fermi_level": occupations.fermi_level * Hartree,
        "eigenvalues": occupations.eigenvalues[None, None, :bands] * Hartree,
        "occupations": occupations.numbers[None, None, :bands],
        "ibz_kpoints": np.zeros((1, 3)),
        "kpoint_weights": np.ones(1),
    }


def header(atoms: Atoms, system: System, settings: Settings, xc: str, accuracy: str) -> str:
    elements = " × ".join(map(str, settings.partition))
    buffer = f"buffer {settings.buffer * Bohr:.2f} Å ({settings.buffer:.2f} Bohr)"
    periodic = "" if atoms.pbc.all() else ", treated as periodic in all directions"
    rows = {
        "structure": f"{atoms.get_chemical_formula()}, {system.electrons:g} electrons{periodic}",
        "physics": f"{xc.upper()}, Γ point, Fermi-Dirac kT = {system.smearing * Hartree:.4g} eV",
        "pseudopotentials": ", ".join(f"{s} {pseudo.name}" for s, pseudo in system.pseudopotentials.items()),
        "accuracy": f"{accuracy}, SCF to a residual of {settings.scf_tolerance:g}",
        "cutoff": f"{settings.cutoff * Hartree:.0f} eV ({settings.cutoff:.4g} Ha)",
        "elements": "one, which is plain planewaves" if settings.planewaves_only else f"{elements}, {buffer}",
        "basis": f"about {functions_per_element(system, settings):.0f} functions in each element",
        "solver": f"{settings.solver}, {thread_count()} threads",
        "memory": f"about {expected_bytes(system, settings) / 1e9:.1f} GB",
    }
    return "\n".join(f"{name:18}{text}" for name, text in rows.items())


def step_line(step: Step, seconds: float) -> str:
    line = f"{step.number:4d} {step.free_energy * Hartree:19.6f} {step.residual:10.1e} {seconds:9.1f}"
    return line + ("   new basis" if step.new_basis else "")


def closing_tables(result: dict[str, Any]) -> str:
    totals = {name: result[name] for name in ("free_energy", "internal_energy", "zero_smearing_energy", "fermi_level")}
    seconds, settings = result["timings"], result["settings"]
    lines = ["", f"{'energy':26}{'eV':>17}"]
    lines += [f"{name.replace('_', ' '):26}{value:17.6f}" for name, value in (result["energies"] | totals).items()]
    lines += ["", f"{settings['basis_per_atom']:.1f} basis functions per atom, penalty {settings['penalty']:.2f}"]
    lines += ["", f"{'time':12}{'seconds':>9}{'share':>7}"]
    lines += [f"{name:12}{value:9.2f}{value / seconds['total']:7.0%}" for name, value in seconds.items()]
    return "\n".join([*lines, ""])

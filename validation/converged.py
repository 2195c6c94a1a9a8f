"""Converged planewave energies from pw.x, with PBE and the SPMS potentials, and equations of state."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from ase import Atoms
from ase.units import Hartree, Rydberg

from albdft.model.atom import pseudo_atom
from albdft.model.pseudofiles import spms
from albdft.model.pseudofiles.loading import read_pseudopotential
from validation.codes import PeerSettings, Run, espresso, scratch
from validation.spms_upf import spms_upf

_ATOM_ERROR = 1e-5  # Ha, that the cutoff may cost a free atom


def converged_cutoff(symbols: Sequence[str]) -> int:
    pseudos = [read_pseudopotential(spms.file_of(symbol), symbol) for symbol in set(symbols)]
    return ceil(max(pseudo_atom(pseudo).cutoff(_ATOM_ERROR) for pseudo in pseudos))


def espresso_run(atoms: Atoms, mesh: list[int], smearing: float, cutoff: float = 0.0, **options: object) -> Run:
    """Return a run on one core, with a mesh that holds Γ. `smearing` is kT in eV, and `cutoff` is in Ha."""
    symbols = atoms.get_chemical_symbols()
    electrons = sum(read_pseudopotential(spms.file_of(symbol), symbol).valence for symbol in symbols)
    bands = ceil(0.6 * electrons + np.abs(atoms.get_initial_magnetic_moments()).sum() / 2) + 4
    options = {"nosym": False, "tprnfor": True, "mixing_beta": 0.5, "degauss": smearing / Rydberg} | options
    settings = PeerSettings(cutoff or converged_cutoff(symbols), 1e-6 / Hartree, bands, options)
    with scratch() as folder:
        files = {symbol: str(folder / f"{symbol}.upf") for symbol in symbols}
        for symbol in files:
            (folder / f"{symbol}.upf").write_text(spms_upf(symbol))
        return espresso(
            atoms, smearing, settings, mesh if max(mesh) > 1 else None, parallel=False, pseudopotentials=files
        )


def espresso_energy(atoms: Atoms, mesh: list[int], smearing: float) -> float:
    result = espresso_run(atoms, mesh, smearing).result
    assert result is not None
    return result[0]


def scaled(atoms: Atoms, volume_ratio: float) -> Atoms:
    atoms = atoms.copy()
    atoms.set_cell(atoms.cell * volume_ratio ** (1 / 3), scale_atoms=True)
    return atoms


def birch_murnaghan(volumes: Sequence[float], energies: Sequence[float]) -> tuple[float, float, float]:
    """Return V₀, B₀ and B₁. The energy is a cubic in V^(-2/3)."""
    energy = np.polynomial.Polynomial.fit(np.power(volumes, -2 / 3), energies, 3)
    x = next(root.real for root in energy.deriv().roots() if energy.deriv(2)(root.real) > 0)
    volume = x**-1.5
    second, third = energy.deriv(2)(x), energy.deriv(3)(x)
    return float(volume), float(4 / 9 * second * x**2 / volume), float(4 + 2 / 3 * x * third / second)

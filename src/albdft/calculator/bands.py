"""A band structure from a converged calculation."""

import numpy as np
from ase.cell import Cell
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure
from ase.units import Bohr, Hartree

from albdft.basis.states import usual_band_count
from albdft.errors import InputError
from albdft.model.system import System
from albdft.scf.engine import Engine

_POINTS = 80
_NEAR = 5e-3  # ASE's tolerance for the kind of a lattice; a relaxation leaves a cell that far from its symmetry


def checked_path(system: System, path: BandPath | str | None) -> BandPath:
    """Return the band path, or raise `InputError` if it leaves the axes that the k-mesh samples.

    The basis has Bloch phases only along those.
    """
    sampled = system.kpoints.sampled
    if not any(sampled):
        raise InputError("a band structure needs a calculation with kpts")
    if not isinstance(path, BandPath):
        try:
            path = Cell(system.structure.cell * Bohr).bandpath(path, npoints=_POINTS, pbc=sampled, eps=_NEAR)
        except (KeyError, ValueError, RuntimeError) as error:
            raise InputError(f"cannot make the band path {path!r} for this cell and these kpts: {error}") from error
    travelled = np.abs(path.kpts).max(axis=0) > 1e-9
    forbidden = travelled & np.logical_not(sampled)
    if forbidden.any():
        raise InputError(f"the band path runs along axis {forbidden.argmax()}, which kpts does not sample")
    return path


def band_structure(engine: Engine, fermi_level: float, path: BandPath | str | None, bands: int | None) -> BandStructure:
    path = checked_path(engine.system, path)
    levels = engine.levels(path.kpts, bands or usual_band_count(engine.system))
    return BandStructure(path, np.array(levels) * Hartree, fermi_level * Hartree)

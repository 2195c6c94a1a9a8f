"""When a magnetic state is worth trying, and the moments from which it starts."""

import numpy as np

from albdft.model.elements import MAGNETIC, must_be_metallic
from albdft.model.spectrum import Spectrum
from albdft.model.system import System
from albdft.model.vacuum import is_isolated

_SHARE = 0.05  # of an atom's valence; that splits an open level wherever it lies, and leaves closed shells closed
_OPEN_SHELL = 1.0  # μB, on an atom that has a U
_SMALL_GAP = 0.055  # Hartree; a molecule with less may be a triplet, as CH₂ is
_GAP = 0.01
_WIDE_GAP = 0.035


def _is_odd(system: System) -> bool:
    return abs(system.electrons / 2 - round(system.electrons / 2)) > 1e-6


def has_magnetic_element(system: System) -> bool:
    return any(symbol in MAGNETIC or symbol in system.hubbard for symbol in system.structure.species)


def is_radical(system: System) -> bool:
    """Return whether the system is a molecule with an electron that cannot be paired."""
    return _is_odd(system) and is_isolated(system.structure, system.open_axes)


def may_be_magnetic(system: System, spectrum: Spectrum | None) -> bool:
    """Return whether a moment is plausible, given the spectrum with paired spins."""
    if has_magnetic_element(system):
        return True
    if spectrum is not None and is_isolated(system.structure, system.open_axes):
        return spectrum.open_level_gap > 0 or spectrum.gap < _SMALL_GAP
    if must_be_metallic(system.structure.symbols):  # A coarse mesh gives it gaps that mean nothing.
        return False
    if spectrum is None:
        return _is_odd(system)
    return spectrum.open_level_gap > _WIDE_GAP or (
        _is_odd(system) and max(spectrum.bulk_gap, spectrum.open_level_gap) > _GAP
    )


def starting_moments(system: System) -> np.ndarray:
    """Return parallel moments: on the magnetic elements if there are any, and else on all atoms."""
    valences = system.valences
    if has_magnetic_element(system):
        moments = [
            MAGNETIC.get(symbol, _OPEN_SHELL * (symbol in system.hubbard)) for symbol in system.structure.symbols
        ]
        return np.minimum(moments, valences)
    least = min(2 - _is_odd(system), system.electrons)
    return valences * min(max(_SHARE, least / valences.sum()), 1.0)

"""Twelve waters on a 2×2×2 mesh at 34 Ha, below the preset's cutoff: python -m validation.sampled_water [CASE ...]

A sampled axis has a face at the edge of the cell, even with one element. The cases separate the causes of the error.
ALBDFT_SHARED is as for `materials`.
"""

import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from ase.units import Bohr, Hartree

from albdft import AccuracyWarning
from albdft.planning.presets import PRESETS
from validation.records import Records
from validation.references import pinned, reference

RESULTS = Records(Path(__file__).parent / "results" / "sampled_water.json")
# The basis, and the adaptive basis's nodes for each χ
CASES = {"optimised": ("optimised", 1.35), "adaptive": ("adaptive", 1.35), "adaptive-more-nodes": ("adaptive", 1.8)}
_NEAR = 1.5  # Bohr from a face


def measure(basis: str, oversampling: float) -> dict[str, Any]:
    case = reference("water12_pbe_k222")
    atoms = case.cell
    mesh = {"size": case.mesh, "gamma": True}
    atoms.calc = pinned(accuracy="md", basis=basis, ecut=34 * Hartree, kpts=mesh, log=sys.stderr, **case.keywords)
    with patch.dict(PRESETS, md=replace(PRESETS["md"], oversampling=oversampling)), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        errors = np.linalg.norm(atoms.get_forces() - case.per_cell[1], axis=1) * Bohr / Hartree
    summary = atoms.calc.summary()
    partition = summary["settings"]["partition"]
    in_elements = atoms.get_scaled_positions() * partition
    distances = np.abs(in_elements - in_elements.round()) * atoms.cell.lengths() / partition / Bohr
    is_near = distances.min(axis=1) < _NEAR
    return {
        "partition": partition,
        "force_error_near_faces": errors[is_near].max(),
        "force_error_elsewhere": errors[~is_near].max(initial=0.0),
        "estimate": {name: part * Bohr / Hartree for name, part in summary["force_error_parts"].items()},
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        RESULTS.get(name, partial(measure, *CASES[name]))

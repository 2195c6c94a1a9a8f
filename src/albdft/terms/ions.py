"""Radial functions centred on all atoms, on the uniform grid, and the forces that fields exert on them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from albdft.grids.structure_factor import StructureFactor
from albdft.grids.uniform import UniformGrid
from albdft.model.pseudopotential import Pseudopotential
from albdft.model.structure import Structure

FormFactors = dict[str, np.ndarray]


def form_factors(
    grid: UniformGrid,
    pseudopotentials: dict[str, Pseudopotential],
    transform: Callable[[Pseudopotential, np.ndarray], np.ndarray],
) -> FormFactors:
    return {symbol: grid.form_factor(partial(transform, pseudo)) for symbol, pseudo in pseudopotentials.items()}


class Ions:
    def __init__(self, grid: UniformGrid, structure: Structure) -> None:
        self.structure = structure
        self._factors = {s: StructureFactor(grid, structure.fractional[at]) for s, at in structure.species.items()}

    def superpose(self, forms: FormFactors) -> np.ndarray:
        """Fourier coefficients of Σ f_I(x - R_I)."""
        return np.sum([forms[symbol] * factor.values for symbol, factor in self._factors.items()], axis=0)

    def forces(self, couplings: list[tuple[FormFactors, np.ndarray]]) -> np.ndarray:
        """-∂/∂R_I of Σ ∫ f_I(x - R_I) field(x) dx, over pairs of f and the Fourier coefficients of a field."""
        forces = np.zeros_like(self.structure.positions)
        for symbol, factor in self._factors.items():
            field = np.sum([forms[symbol] * field for forms, field in couplings], axis=0)
            forces[self.structure.species[symbol]] = factor.forces(field)
        return forces

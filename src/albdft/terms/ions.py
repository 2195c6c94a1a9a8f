"""Radial functions centred on all atoms, on the uniform grid, and the forces and stress that fields exert on them."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from albdft.grids.structure_factor import StructureFactor
from albdft.grids.uniform import UniformGrid
from albdft.model.pseudopotential import Pseudopotential
from albdft.model.structure import Structure
from albdft.parallel.elementwise import elementwise

_STEP = 1e-4  # 1/Bohr, of the difference that gives the slope of a form factor


class FormFactors:
    """The Fourier coefficients of one radial function for each species, as `values`."""

    def __init__(
        self,
        grid: UniformGrid,
        pseudopotentials: dict[str, Pseudopotential],
        transform: Callable[[Pseudopotential, np.ndarray], np.ndarray],
    ) -> None:
        self._grid = grid
        self._transforms = {symbol: partial(transform, pseudo) for symbol, pseudo in pseudopotentials.items()}
        self.values = {symbol: grid.form_factor(function) for symbol, function in self._transforms.items()}

    def slopes(self, symbol: str) -> np.ndarray:
        """Return df/dG over G for one species, by a central difference."""
        f = self._transforms[symbol]

        def slope_over_g(g: np.ndarray) -> np.ndarray:
            return (f(g + _STEP) - f(abs(g - _STEP))) / (2 * _STEP * np.maximum(g, _STEP))

        return self._grid.form_factor(slope_over_g)


Couplings = list[tuple[FormFactors, np.ndarray]]  # the energy Σ ∫ f_I(x - R_I) field(x) dx, with Fourier coefficients


def _felt(couplings: Couplings, symbol: str, planes: slice) -> np.ndarray:
    """Return these planes of the field that acts on the nuclei of a species."""
    return sum((forms.values[symbol][planes] * field[planes] for forms, field in couplings), np.zeros(1))


class Ions:
    """The structure factor of each species, in which every atom may have a weight."""

    def __init__(self, grid: UniformGrid, structure: Structure, weights: np.ndarray | None = None) -> None:
        self._grid = grid
        self.structure = structure
        self._factors: dict[str, StructureFactor] = {}
        for symbol, atoms in structure.species.items():
            own_weights = 1.0 if weights is None else weights[atoms, None]
            self._factors[symbol] = StructureFactor(grid, structure.fractional[atoms], own_weights)

    def forget(self) -> None:
        for factor in self._factors.values():
            factor.forget()

    def superpose(self, forms: FormFactors) -> np.ndarray:
        """Return the Fourier coefficients of Σ weight f_I(x - R_I)."""
        pairs = [part for symbol, factor in self._factors.items() for part in (forms.values[symbol], factor.values)]
        return elementwise(lambda *parts: reduce(np.add, map(np.multiply, parts[::2], parts[1::2])), *pairs)

    def integrals(self, forms: FormFactors, field: np.ndarray) -> np.ndarray:
        """Return ∫ f_I(x - R_I) field(x) dx for each atom."""
        integrals = np.zeros(len(self.structure.symbols))
        for symbol, factor in self._factors.items():
            integrals[self.structure.species[symbol]] = factor.shares(partial(_felt, [(forms, field)], symbol))
        return integrals

    def forces(self, couplings: Couplings) -> np.ndarray:
        """Return minus the gradient of the couplings' energy by each position, with the fields held fixed."""
        forces = np.zeros_like(self.structure.positions)
        for symbol, factor in self._factors.items():
            forces[self.structure.species[symbol]] = factor.forces(partial(_felt, couplings, symbol))
        return forces

    def strain_derivative(self, couplings: Couplings) -> np.ndarray:
        """Return the part of the derivative by strain that arises because the functions keep their shape."""
        terms = (
            forms.slopes(symbol) * (factor.values * field.conj()).real
            for forms, field in couplings
            for symbol, factor in self._factors.items()
        )
        return -self._grid.second_moment(sum(terms, start=np.zeros(1)))

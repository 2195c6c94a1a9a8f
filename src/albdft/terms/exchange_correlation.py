"""Exchange and correlation on the uniform grid."""

from collections.abc import Callable

import numpy as np

from albdft.grids import interlaced
from albdft.grids.uniform import UniformGrid
from albdft.model.atomic_tau import core_tau
from albdft.model.functionals import functional
from albdft.model.system import System
from albdft.parallel.elementwise import combination, elementwise
from albdft.terms.at_points import AtPoints, Interlaced, semilocal
from albdft.terms.interface import Electrons, Energies, Geometry, Potential, Term, with_core
from albdft.terms.ions import Couplings, FormFactors
from albdft.terms.orbitals import AllOrbitals


class DensityFunctional(Term):
    """A term that is evaluated `AtPoints`, for the electrons with the model cores."""

    _at_points: AtPoints | Interlaced

    @property
    def _core_forms(self) -> list[FormFactors | None]:
        """Those of each field that it takes."""
        return [self._geometry.core_forms]

    def forget(self) -> None:
        vars(self).pop("_at_points", None)

    def add_potential(self, potential: Potential) -> None:
        local, *on_tau = self._at_points.potentials
        elementwise(np.add, potential.local, local, out=potential.local)
        if on_tau:
            potential.on_tau[:] += on_tau[0]
            potential.beside_tau[:] += local

    def _mean_potentials(self, at_points: AtPoints | Interlaced) -> list[np.ndarray]:
        return [potential.mean(axis=0) if len(potential) > 1 else potential[0] for potential in at_points.coefficients]

    def _on_cores(self, potentials: list[np.ndarray]) -> Couplings:
        return [(forms, field) for forms, field in zip(self._core_forms, potentials, strict=True) if forms]

    def couplings(self) -> Couplings:
        return self._on_cores(self._mean_potentials(self._at_points)) if self._geometry.core_forms else []

    def strain_derivative(self) -> np.ndarray:
        return self._at_points.strain_derivative()


class ExchangeCorrelation(DensityFunctional):
    """An LDA or a GGA, or that part of a hybrid. Until there are orbitals, a whole functional stands in."""

    @staticmethod
    def is_in(system: System) -> bool:
        return not system.xc.is_meta

    def move_atoms(self, geometry: Geometry) -> None:
        super().move_atoms(geometry)
        xc = geometry.system.xc
        self._xc = functional("r2scan" if xc.is_meta else "pbe") if xc.interaction else xc

    def take_orbitals(self, found: AllOrbitals, progress: Callable[[str], None]) -> None:
        self._xc = self._geometry.system.xc

    def _fields(self, electrons: Electrons) -> list[np.ndarray]:
        return [with_core(electrons.density, self._geometry.core)]

    def _sampled(self, is_reversed: bool) -> AtPoints | Interlaced:
        copies, dtype, *_ = self._geometry.sampling
        fields = self._fields(self._electrons)
        if copies == 1 and not is_reversed:
            return semilocal(self._grid, self._xc, *fields, dtype=dtype)
        return Interlaced(self._grid, self._xc, interlaced.shifts(copies, is_reversed), dtype, *fields)

    def take(self, electrons: Electrons) -> Energies:
        self._electrons = electrons
        self._at_points = self._sampled(is_reversed=False)
        return Energies(exchange_correlation=self._at_points.energy)

    def grid_error(self) -> tuple[Couplings, list[np.ndarray]]:
        """A shift of the grid reverses it."""
        pairs = zip(*map(self._mean_potentials, (self._at_points, self._sampled(is_reversed=True))), strict=True)
        errors = [combination([0.5, -0.5], list(pair)) for pair in pairs]
        return self._on_cores(errors), errors


class MetaExchangeCorrelation(ExchangeCorrelation):
    """A meta-GGA. The model cores have a τ of their own, without which the total would be less than Weizsäcker's."""

    needs_tau = True

    @staticmethod
    def is_in(system: System) -> bool:
        return system.xc.is_meta

    def __init__(self, grid: UniformGrid, system: System) -> None:
        super().__init__(grid, system)
        taus = {pseudo: core_tau(symbol, pseudo) for symbol, pseudo in system.pseudopotentials.items()}
        self._tau_forms = FormFactors(grid, system.pseudopotentials, lambda pseudo, g: taus[pseudo](g))

    @property
    def _core_forms(self) -> list[FormFactors | None]:
        return [self._geometry.core_forms, self._tau_forms]

    def move_atoms(self, geometry: Geometry) -> None:
        super().move_atoms(geometry)
        self._core_tau = geometry.ions.superpose(self._tau_forms)

    def _fields(self, electrons: Electrons) -> list[np.ndarray]:
        return [*super()._fields(electrons), with_core(electrons.tau, self._core_tau)]

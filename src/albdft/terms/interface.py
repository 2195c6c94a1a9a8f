"""What a term of the energy is given, and what it gives. `together.py` lists the terms."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from itertools import zip_longest
from operator import add
from typing import NamedTuple

import numpy as np

from albdft.grids.uniform import UniformGrid
from albdft.model.system import System
from albdft.parallel.elementwise import combination, elementwise
from albdft.terms.ions import Couplings, FormFactors, Ions
from albdft.terms.orbitals import AllOrbitals
from albdft.terms.sites import Sites

NO_TAU = np.zeros((0, 1, 1, 1))  # Where no term needs τ, it and its potential have no spins.


def total_and_magnetisation(by_spin: np.ndarray) -> np.ndarray:
    """Return the sum and the difference of two spins, or a single one as it is."""
    if len(by_spin) < 2:
        return by_spin
    up, down = by_spin
    return np.array([up + down, up - down])


def of_each_spin(total: np.ndarray) -> np.ndarray:
    """Undo `total_and_magnetisation`."""
    return total if len(total) < 2 else total_and_magnetisation(total) / 2


def with_core(total: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Return the field of each spin with its share of the cores', from the total and the magnetisation."""
    return elementwise(lambda total, core: (total_and_magnetisation(total) + core) / len(total), total, core)


class Electrons(NamedTuple):
    """All that the terms know of the electrons, as one vector. The first index is total or magnetisation."""

    density: np.ndarray  # Fourier coefficients
    sites: np.ndarray = np.zeros((1, 0, 0, 0))  # the occupations of `Sites`
    tau: np.ndarray = NO_TAU  # Fourier coefficients of the kinetic energy density τ = Σ f |∇ψ|²/2

    def plus(self, factor: float, other: "Electrons") -> "Electrons":
        return combined([1.0, factor], [self, other])


def combined(weights: list[float], vectors: list[Electrons], dtype: type | None = None) -> Electrons:
    """Return their sum with these weights. Its fields may take another precision."""
    density, sites, tau = map(list, zip(*vectors, strict=True))
    return Electrons(
        combination(weights, density, dtype), combination(weights, sites), combination(weights, tau, dtype)
    )


class Fields(NamedTuple):
    """The potentials of one spin that act at points."""

    local: np.ndarray
    on_tau: np.ndarray | None = None

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Fields":
        return Fields(*(change(field) for field in self if field is not None))


class Potential(NamedTuple):
    """The derivative of the energy by the electrons of each spin."""

    local: np.ndarray  # at the grid points
    on_sites: np.ndarray = np.zeros((1, 0, 0, 0))  # V in Σ |φ> V <φ'|
    on_tau: np.ndarray = NO_TAU  # v in -∇·v∇/2, at the grid points
    beside_tau: np.ndarray = NO_TAU  # the part of `local` that comes from the same terms

    @property
    def fields(self) -> list[Fields]:
        """The parts that are on the grid, by spin."""
        return [Fields(*of_spin) for of_spin in zip_longest(self.local, self.on_tau)]


@dataclass(frozen=True)
class Energies:
    kinetic: float = 0.0  # with the flux and penalty terms
    nonlocal_pseudopotential: float = 0.0
    electrostatic: float = 0.0  # Hartree, local pseudopotential and ion-ion
    exchange_correlation: float = 0.0
    entropy_term: float = 0.0  # -TS
    dispersion: float = 0.0
    hubbard: float = 0.0
    basis_offset: float = 0.0  # undoes the steps that changes of the basis's size have made along a trajectory
    correction: float = 0.0  # for the cutoff and the size of the basis

    def __add__(self, other: "Energies") -> "Energies":
        return Energies(*map(add, astuple(self), astuple(other)))

    @property
    def free(self) -> float:
        return sum(astuple(self))

    @property
    def internal(self) -> float:
        return self.free - self.entropy_term

    def zero_smearing(self, order: int) -> float:
        """Return the estimate for no smearing, if the free energy goes as σ^order. The entropy term is σ ∂F/∂σ."""
        return self.free - self.entropy_term / order


class Sampling(NamedTuple):
    """How exchange and correlation are sampled. See `grids.interlaced`."""

    copies: int = 1  # of the grid
    dtype: type = np.float64  # of the gradient's transforms, and of all those on shifted copies
    exchange_shape: tuple[int, ...] = ()  # of the grid of exact exchange
    lost_force: float = 0.0  # see `exact_exchange.pairs`


class Geometry(NamedTuple):
    """What the terms share at one position of the atoms."""

    system: System
    ions: Ions
    sites: Sites
    core_forms: FormFactors | None
    core: np.ndarray  # the Fourier coefficients of the model cores
    sampling: Sampling


class Term:
    """A term of the energy. `move_atoms` comes first, and the derivatives are for the last electrons that it took.

    It overrides only the derivatives that it has. A basis gives those of a potential on the sites.
    """

    needs_tau = False
    needs_orbitals = False

    @staticmethod
    def is_in(system: System) -> bool:
        return True

    def __init__(self, grid: UniformGrid, system: System) -> None:
        """Prepare what depends on the cell and the species alone."""
        self._grid = grid

    def move_atoms(self, geometry: Geometry) -> None:
        self._geometry = geometry

    def take(self, electrons: Electrons) -> Energies:
        raise NotImplementedError

    def take_orbitals(self, found: AllOrbitals, progress: Callable[[str], None]) -> None:
        """Learn from them, if some term needs them. What it makes of them holds until the next ones."""

    def forget(self) -> None:
        """Free what is kept of the last electrons."""

    def add_potential(self, potential: Potential) -> None:
        """Add its own to the arrays."""

    def couplings(self) -> Couplings:
        """Return the fields that act on functions around the atoms, and so give forces and stress."""
        return []

    def forces(self) -> np.ndarray | float:
        """Return those that are not from the couplings."""
        return 0.0

    def strain_derivative(self) -> np.ndarray | float:
        """Return the part that is not from the couplings, for a density that moves with the cell."""
        return 0.0

    def orbital_strain_derivative(self, found: AllOrbitals) -> np.ndarray | float:
        """Return the part that needs the orbitals."""
        return 0.0

    def grid_error(self) -> tuple[Couplings, list[np.ndarray]]:
        """Return what sampling on the grid adds to its couplings, and to its potentials on ρ and τ, if that matters."""
        return [], []

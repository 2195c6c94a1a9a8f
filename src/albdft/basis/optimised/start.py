"""Functions that need no Hamiltonian: the first basis, from atomic orbitals, and smooth ones that enlarge a basis."""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from albdft.grids.discretization import Discretization
from albdft.model.atom import pseudo_atom
from albdft.model.pseudopotential import Pseudopotential, RadialFunction
from albdft.model.structure import heights
from albdft.model.system import System
from albdft.parallel.linalg import eigh
from albdft.parallel.thin import thin
from albdft.parallel.threads import parallel_dict
from albdft.solvers.atomic import AtomicOrbitals
from albdft.terms.atomic_functions import AtomicFunctions
from albdft.terms.projector_table import ProjectorTable, tabulate_shells

_TAIL = 0.01  # of an orbital's norm, that lies where it is made to fade
_BANDWIDTH = 12.0  # 1/Bohr
_TOLERANCE = 1e-3
_REACH = 0.7  # of a faded orbital's radius, within which an element counts it
_SMOOTH_WEIGHT = 0.02  # of the smoothest function, beside an atomic orbital


@cache
def _orbital_table(pseudo: Pseudopotential) -> ProjectorTable:
    """The free atom's orbitals, each faded out over its tail."""
    atom = pseudo_atom(pseudo)
    shells: list[tuple[int, RadialFunction]] = []
    longest = 0.0
    r = atom.radii
    for orbital in [*atom.orbitals, *atom.low_empty_orbitals]:
        outside = np.cumsum((orbital.values * r)[::-1] ** 2)[::-1]
        radius = 1.25 * float(r[np.argmax(outside < _TAIL * outside[0])])
        fade = np.sin(np.pi / 2 * np.clip((1 - r / radius) / 0.5, 0, 1)) ** 2
        shells.append((orbital.ell, CubicSpline(r, fade * orbital.values / r**orbital.ell)))
        longest = max(longest, radius)
    return tabulate_shells(shells, longest, _BANDWIDTH, _TOLERANCE)


def smooth_functions(discretization: Discretization, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The smoothest products of χ, and their squared wavevectors."""
    partition = discretization.partition
    squares = []
    for axis, height, is_split in zip(
        discretization.axes, heights(partition.element_cell), partition.is_split, strict=True
    ):
        half_waves = np.arange(axis.size) if is_split else np.arange(axis.size) // 2 * 2
        is_real = np.linalg.norm(axis.at_nodes, axis=0) > 0.5
        squares.append(np.where(is_real, (np.pi * half_waves / height) ** 2, np.inf))
    total = np.add.outer(np.add.outer(squares[0], squares[1]), squares[2]).ravel()
    chosen = np.argsort(total.round(6), kind="stable")[:count]
    degrees = zip(discretization.axes, np.unravel_index(chosen, discretization.box), strict=True)
    factors: list[np.ndarray] = [axis.smooth_functions()[:, n].astype(discretization.dtype) for axis, n in degrees]
    a, b, c = factors
    return ((a[:, None] * b)[:, :, None] * c).reshape(-1, count), total[chosen]


def enlarged(discretization: Discretization, basis: np.ndarray, count: int) -> np.ndarray:
    """Return the basis with smooth functions that are orthogonal to it, up to this count."""
    smooth = smooth_functions(discretization, count)[0]
    overlaps = (basis.T @ smooth).astype(float)
    outside = np.linalg.svd(overlaps)[2][basis.shape[1] :].T
    return np.hstack([basis, smooth @ outside.astype(basis.dtype)])


class AtomicStart:
    def __init__(self, discretization: Discretization, system: System) -> None:
        self._discretization = discretization
        structure = system.structure
        tables = [_orbital_table(system.pseudopotentials[symbol]) for symbol in structure.symbols]
        self._functions = AtomicFunctions(discretization, structure, list(enumerate(tables)), _REACH)
        self._centres = (structure.fractional % 1 @ structure.cell)[self._functions.atoms]  # of all orbitals
        self._first: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # each `basis`, with the orbitals in it

    def orbitals(self, bases: dict[int, np.ndarray]) -> AtomicOrbitals:
        """Return the atomic orbitals at Γ in these bases."""

        def entry(k: int) -> tuple[np.ndarray, np.ndarray]:
            basis, known = self._first.get(k, (None, None))
            rows = known if known is not None and basis is bases[k] else thin(self._functions.integrate(k), bases[k])
            return self._functions.indices[k], rows

        return AtomicOrbitals(self._centres, parallel_dict(entry, bases))

    def basis(self, element: int, count: int) -> np.ndarray:
        """The leading singular vectors of the nearby atoms' orbitals, cut off at the faces, and of smooth functions."""
        smooth, squares = smooth_functions(self._discretization, count)
        smooth *= (_SMOOTH_WEIGHT / (1 + squares) ** 2).astype(smooth.dtype)
        nearby = self._functions.integrate(element)
        rows = np.vstack([smooth.T, nearby])
        norms = np.sqrt(np.vecdot(rows, rows)) + 1e-20
        rows /= norms[:, None]  # so that rounding in the overlaps spares the small ones
        weights, vectors = eigh((rows @ rows.T).astype(float) * np.outer(norms, norms))
        leading = vectors[:, ::-1][:, :count] * norms[:, None]
        basis = orthonormalised(thin(rows.T, leading))
        if not any(self._discretization.partition.sampled):
            self._first[element] = basis, thin(nearby, basis)
        return basis


def orthonormalised(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal columns by Gram and Schmidt, so that the first ones change least."""
    return orthonormal_factors(columns)[0]


def orthonormal_factors(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `orthonormalised` columns Q, and R with Q R equal to the given ones."""
    coefficients = np.eye(columns.shape[1])
    for _ in range(3):
        overlap = thin(columns.T, columns).astype(float)
        scale = 1 / np.sqrt(overlap.diagonal())
        overlap *= np.outer(scale, scale)
        try:
            lower = np.linalg.cholesky(overlap)
        except np.linalg.LinAlgError:
            rounding = 100 * np.finfo(columns.dtype).eps * len(scale) ** 0.5
            lower = np.linalg.cholesky(overlap + rounding * np.eye(len(scale)))
        inverse = np.linalg.inv(lower).T
        columns = thin(columns, scale[:, None] * inverse)
        coefficients = (lower.T / scale) @ coefficients
        if np.sum(inverse**2, axis=0).max() < 100:
            break
    return columns, coefficients

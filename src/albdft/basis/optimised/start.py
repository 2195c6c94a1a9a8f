"""Functions that need no Hamiltonian: the first basis, from atomic orbitals, and smooth ones that enlarge a basis."""

from functools import cache, reduce
from itertools import starmap

import numpy as np
from scipy.interpolate import CubicSpline

from albdft.grids.discretization import Discretization
from albdft.grids.separable import along_axes
from albdft.model.atom import pseudo_atom
from albdft.model.pseudopotential import Pseudopotential, RadialFunction
from albdft.model.structure import heights
from albdft.model.system import System
from albdft.parallel.linalg import eigh
from albdft.parallel.thin import thin
from albdft.parallel.threads import parallel_dict
from albdft.solvers.atomic import AtomicOrbitals
from albdft.terms.projector_table import ProjectorTable, projector_values, tabulate_shells

_TAIL = 0.01  # of an orbital's norm, that lies where it is made to fade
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
    return tabulate_shells(shells, longest, 0.0)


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
        partition = discretization.partition
        structure = system.structure
        self._heights = heights(partition.element_cell)
        # For each element: the images of each atom that reach it. Without k-points they add up to one orbital.
        self._near: list[dict[tuple[int, ...], list[tuple[ProjectorTable, np.ndarray]]]] = [
            {} for _ in range(len(partition))
        ]
        tables = [_orbital_table(system.pseudopotentials[symbol]) for symbol in structure.symbols]
        counts = [table.size for table in tables]
        self._centres = np.repeat(structure.fractional % 1 @ structure.cell, counts, axis=0)  # of all orbitals
        self._numbers = np.split(np.arange(sum(counts)), np.cumsum(counts))
        self._first: dict[int, tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]] = {}  # each `basis`, with its orbitals
        for atom, table in enumerate(tables):
            reach = table.radius / self._heights
            for k, centre, cell in partition.elements_near(structure.fractional[atom], reach):
                gaps = np.maximum(np.abs(centre - 0.5) - 0.5, 0) * self._heights
                if np.linalg.norm(gaps) < _REACH * table.radius:
                    label = (atom, *np.multiply(cell, partition.sampled).tolist())
                    self._near[k].setdefault(label, []).append((table, centre))
        scale = partition.element_volume ** (1 / 6)
        self._tests = [(scale * x.at_nodes.T * np.sqrt(x.weights)).astype(np.float32) for x in discretization.axes]

    def _orbitals(self, table: ProjectorTable, centre: np.ndarray) -> np.ndarray:
        """Return the orbitals of one atom, as rows."""
        partition = self._discretization.partition
        displacements = []
        tests = []
        for a, axis in enumerate(self._discretization.axes):
            reach = table.radius / self._heights[a]
            offsets = axis.nodes - centre[a]
            images = np.zeros(1) if partition.is_split[a] else np.arange(-np.ceil(reach), np.ceil(reach) + 1)
            image, node = np.nonzero(np.abs(offsets + images[:, None]) < reach)
            if not len(node):
                return np.zeros((table.size, np.prod(self._discretization.box)), np.float32)
            displacements.append(np.outer(offsets[node] + images[image], partition.element_cell[a]))
            tests.append(self._tests[a][:, node])
        values = projector_values(table, *displacements).astype(np.float32)
        return along_axes(tests, values).reshape(table.size, -1)

    def _nearby_orbitals(self, element: int) -> list[np.ndarray]:
        return [reduce(np.add, starmap(self._orbitals, images)) for images in self._near[element].values()]

    def _in_basis(self, element: int, nearby: list[np.ndarray], basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        numbers = [self._numbers[atom] for atom, *_ in self._near[element]]
        rows = np.vstack([np.zeros((0, len(basis)), basis.dtype), *nearby])
        return np.concatenate([np.zeros(0, int), *numbers]), thin(rows, basis)

    def orbitals(self, bases: dict[int, np.ndarray]) -> AtomicOrbitals:
        """Return the atomic orbitals at Γ in these bases."""

        def entry(k: int) -> tuple[np.ndarray, np.ndarray]:
            basis, known = self._first.get(k, (None, None))
            return known if known and basis is bases[k] else self._in_basis(k, self._nearby_orbitals(k), bases[k])

        return AtomicOrbitals(self._centres, parallel_dict(entry, bases))

    def basis(self, element: int, count: int) -> np.ndarray:
        """The leading singular vectors of the nearby atoms' orbitals, cut off at the faces, and of smooth functions."""
        smooth, squares = smooth_functions(self._discretization, count)
        parts = [(smooth * (_SMOOTH_WEIGHT / (1 + squares) ** 2).astype(smooth.dtype)).T]
        nearby = self._nearby_orbitals(element)
        rows = np.vstack(parts + nearby, dtype=smooth.dtype)
        norms = np.sqrt(np.vecdot(rows, rows)) + 1e-20
        rows /= norms[:, None]  # so that rounding in the overlaps spares the small ones
        weights, vectors = eigh((rows @ rows.T).astype(float) * np.outer(norms, norms))
        leading = vectors[:, ::-1][:, :count] * norms[:, None]
        basis = orthonormalised(thin(rows.T, leading))
        if not any(self._discretization.partition.sampled):
            self._first[element] = basis, self._in_basis(element, nearby, basis)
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

"""From a potential to a density matrix: the basis, the operators in it and the solver, with their warm starts."""

import warnings
from math import ceil

import numpy as np

from albdft.basis.eigensolver import orthonormalise
from albdft.basis.generator import BasisGenerator
from albdft.dg.operators import Operators
from albdft.errors import InputError
from albdft.grids.discretization import Discretization
from albdft.model.system import System
from albdft.parallel.monitor import Monitor
from albdft.parallel.threads import product
from albdft.scf.basis_size import basis_sizes, state_count
from albdft.scf.extrapolation import GEOMETRIES_KEPT, extrapolate_subspace
from albdft.scf.settings import Settings
from albdft.solvers.base import OrbitalDensityMatrix, Solver
from albdft.solvers.dense import DenseSolver
from albdft.solvers.iterative import IterativeSolver
from albdft.terms.nonlocal_potential import NonlocalPotential

_OUTGROWN = 1.15  # an element's basis is enlarged only when atoms have raised its need by this factor
# The first basis only has to correct the density of free atoms. It is smaller, and has a lower cutoff.
_ROUGH_SHARE = 0.55
_ROUGH_RESIDUAL = 0.01


def _solver(system: System, settings: Settings, monitor: Monitor) -> Solver:
    if settings.solver == "dense":
        return DenseSolver(system.electrons, system.smearing)
    states = state_count(system, settings.emptiness)
    return IterativeSolver(system.electrons, system.smearing, states, settings.emptiness, settings.dtype, monitor)


class Electrons:
    operators: Operators

    def __init__(self, discretization: Discretization, system: System, settings: Settings, monitor: Monitor) -> None:
        self._discretization, self._settings, self._monitor = discretization, settings, monitor
        self._generator = BasisGenerator(discretization, system, settings.local_dtype)
        self._solver = _solver(system, settings, monitor)
        self._elements = range(len(discretization.partition))
        self._sizes = np.zeros(len(self._elements), int)
        self._bases = [np.zeros((0, 0))] * len(self._elements)
        self._occupations = np.full(ceil(system.electrons / 2) + 1, 2.0)
        self.penalty = settings.penalty or 0.0
        # For each element, from the geometries before the last. The orbitals are kept in the current basis.
        self._older_vectors: list[list[np.ndarray]] = [[] for _ in self._elements]
        self._older_orbitals: list[list[np.ndarray]] = [[] for _ in self._elements]

    @property
    def basis_sizes(self) -> list[int]:
        return [len(basis) for basis in self._bases]

    def place_atoms(self, system: System, atomic_density: np.ndarray) -> None:
        self._system = system
        self._generator.move_atoms(system)
        self._projectors = NonlocalPotential(self._discretization, system)
        wanted = basis_sizes(system, self._settings, self._generator.windows, atomic_density)
        if self._settings.basis_per_atom is None or not self._sizes.any():
            self._resize(np.where(wanted > _OUTGROWN * self._sizes, wanted, self._sizes))
        if 2 * self._sizes.sum() <= system.electrons:
            raise InputError(
                f"ecut allows only {self._sizes.sum()} functions, too few for {system.electrons:g} electrons"
            )

    def _resize(self, sizes: np.ndarray) -> None:
        self._sizes = np.minimum(sizes, len(self._generator.planewaves))

    def extrapolate(self, weights: np.ndarray) -> None:
        """Predict the local eigenvectors and the orbitals from those at the last geometries."""
        vectors, orbitals = self._generator.vectors, self._solver.orbitals

        def advance(k: int) -> None:
            past = [vectors[k], *self._older_vectors[k]]
            vectors[k] = orthonormalise(extrapolate_subspace(past, weights))
            self._older_vectors[k] = past[: GEOMETRIES_KEPT - 1]

        self._monitor.over_elements("basis", advance, self._elements)
        if not orbitals:
            return
        with self._monitor.stage("solver"):
            past = [[orbitals[k], *self._older_orbitals[k]] for k in self._elements]
            moved = extrapolate_subspace([np.vstack(parts).T for parts in zip(*past, strict=True)], weights)
            orbitals[:] = np.split(np.ascontiguousarray(moved.T), np.cumsum(self.basis_sizes)[:-1])
            self._older_orbitals = [parts[: GEOMETRIES_KEPT - 1] for parts in past]

    def _importance(self, size: int) -> np.ndarray:
        """The weight of each local eigenvector in the residual. The upper ones only have to span the right space."""
        if not self._settings.planewaves_only:
            return 1.0 * (2 * np.arange(size) < size)
        return np.pad(self._occupations[:size], (0, max(size - len(self._occupations), 0))) + 1e-6

    def _refresh_element(self, k: int, rough: bool, potential: np.ndarray, tolerance: float) -> float:
        size = self._sizes[k]
        if rough:
            self._generator.solve_roughly(k, potential, self._importance(size), 2 * _ROUGH_RESIDUAL)
            residual, basis = _ROUGH_RESIDUAL, self._generator.basis(k, ceil(_ROUGH_SHARE * size))
        else:
            residual = self._generator.solve(k, potential, self._importance(size), tolerance)
            basis = self._generator.basis(k)
        if self._solver.orbitals:
            rotation = product(basis, self._bases[k].T)
            self._solver.orbitals[k] = rotation @ self._solver.orbitals[k]
            self._older_orbitals[k] = [rotation @ orbitals for orbitals in self._older_orbitals[k]]
        self._bases[k] = basis
        return residual

    def refresh_basis(self, potential: np.ndarray, tolerance: float) -> float:
        """Adapt the basis to a potential, and return the largest residual of the local problems."""
        rough = not any(self.basis_sizes) and not self._settings.planewaves_only and not self._settings.basis_per_atom
        residuals = self._monitor.over_elements(
            "basis", lambda k: self._refresh_element(k, rough, potential, tolerance), self._elements
        )
        if 2 * sum(self.basis_sizes) <= self._system.electrons:
            raise InputError("too few basis functions are independent to hold the electrons: raise ecut or the buffer")
        margin = None if self._settings.penalty else self._settings.penalty_margin
        self.operators = Operators(
            self._discretization, self._bases, self._projectors, self.penalty, margin, self._monitor
        )
        self.penalty, least = self.penalty if rough else self.operators.penalty, self.operators.least_penalty
        if self.operators.penalty < least:
            warnings.warn(
                f"penalty {self.penalty:g} is below {least:.1f}, the least that ensures stability", stacklevel=1
            )
        return max(residuals)

    def solve(self, potential: np.ndarray, tolerance: float) -> tuple[OrbitalDensityMatrix, bool]:
        """The density matrix in the current basis, and whether it met the tolerance with enough empty states."""
        hamiltonian = self.operators.hamiltonian(potential)
        with self._monitor.stage("solver"):
            matrix, residual = self._solver.solve(hamiltonian, tolerance)
        self._occupations = matrix.occupations.numbers
        # With one element the basis is the states themselves, so it is the basis that must grow.
        can_grow = self._settings.planewaves_only and self._sizes[0] < len(self._generator.planewaves)
        if can_grow and self._occupations[hamiltonian.size - 1 :].sum() > self._settings.emptiness:
            self._resize(np.ceil(1.15 * self._sizes).astype(int) + 4)
            return matrix, False
        return matrix, residual <= tolerance

    def export_state(self) -> dict[str, np.ndarray]:
        state = {"sizes": self._sizes, "penalty": np.array(self.penalty), "occupations": self._occupations}
        for k in self._elements:
            state[f"combinations/{k}"] = self._generator.combinations[k]
            histories = {
                "vectors": [self._generator.vectors[k], *self._older_vectors[k]],
                "orbitals": self._solver.orbitals[k : k + 1] + self._older_orbitals[k],
            }
            state |= {f"{name}/{k}/{age}": rows for name, past in histories.items() for age, rows in enumerate(past)}
        return state

    def import_state(self, state: dict[str, np.ndarray]) -> None:
        if (len(state["sizes"]), state["vectors/0/0"].shape[1]) != (
            len(self._elements),
            len(self._generator.planewaves),
        ):
            raise InputError("the stored state belongs to another cell or to other settings")

        def history(name: str) -> list[np.ndarray]:
            return [state[f"{name}/{age}"] for age in range(GEOMETRIES_KEPT) if f"{name}/{age}" in state]

        for k in self._elements:
            self._generator.combinations[k] = state[f"combinations/{k}"]
            self._generator.vectors[k], *self._older_vectors[k] = history(f"vectors/{k}")
            self._solver.orbitals += history(f"orbitals/{k}")[:1]
            self._older_orbitals[k] = history(f"orbitals/{k}")[1:]
        self._sizes, self.penalty, self._occupations = state["sizes"], float(state["penalty"]), state["occupations"]
        self._bases = self._monitor.over_elements("basis", self._generator.stored_basis, self._elements)

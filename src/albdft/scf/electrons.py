"""From a potential to a density matrix: the basis of each spin and the solver, with its warm start."""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np

from albdft.basis.extended import Windows
from albdft.dg.jumps import Jumps
from albdft.dg.matrix import DensityMatrix
from albdft.dg.operators import NonlocalTerm
from albdft.grids.discretization import Discretization
from albdft.model.occupations import Occupations
from albdft.model.system import System
from albdft.parallel.communicator import world
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Face, Ownership
from albdft.scf.adaptive_basis import AdaptiveBasis
from albdft.scf.basis_size import basis_sizes, state_count
from albdft.scf.extrapolation import GEOMETRIES_KEPT, extrapolate_subspace
from albdft.scf.settings import Settings
from albdft.scf.stored import State, history, named_history, section, under
from albdft.solvers.base import Filling, Solver
from albdft.solvers.dense import DenseSolver, diagonalise
from albdft.solvers.iterative import IterativeSolver
from albdft.solvers.poles import PoleSolver
from albdft.terms.nonlocal_potential import NonlocalPotential


class Occupied(NamedTuple):
    matrices: list[DensityMatrix]  # of each spin
    occupations: Occupations
    converged: bool  # within the tolerance, with enough empty states


def _solver(system: System, settings: Settings, monitor: Monitor) -> Solver:
    filling = Filling(system.electrons, system.smearing, system.capacities)
    if settings.solver == "dense":
        return DenseSolver(filling)
    if settings.solver == "poles":
        return PoleSolver(filling, settings.partition, settings.pole_error, monitor)
    return IterativeSolver(
        filling, state_count(system, settings.emptiness), settings.emptiness, settings.dtype, monitor
    )


class Electrons:
    """Potentials and densities here are those of each spin, on the uniform grid."""

    def __init__(
        self,
        discretization: Discretization,
        system: System,
        settings: Settings,
        monitor: Monitor,
        atomic_density: np.ndarray,
        earlier: "Electrons | None" = None,
    ) -> None:
        """`earlier` has the same settings in a slightly different cell."""
        self._discretization, self._settings, self._monitor, self._system = discretization, settings, monitor, system
        self._windows = Windows(discretization.partition, discretization.grid.shape)
        sizes = basis_sizes(system, settings, self._windows, atomic_density)
        self._ownership: Ownership = (
            earlier._ownership if earlier else Ownership.by_cost(world(), sizes * (sizes + 500.0))
        )
        self.bases = [
            AdaptiveBasis(discretization, self._ownership, system, settings, monitor) for _ in range(system.spins)
        ]
        for basis, old in zip(self.bases, earlier.bases if earlier else [], strict=False):
            basis.start_from(old)
        self._solver = _solver(system, settings, monitor)
        # For each channel and element, from the geometries before the last. They are kept in the current basis.
        self._older_orbitals: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)

    def _channels(self, spin: int) -> range:
        count = len(self._system.kpoints.points)
        return range(spin * count, (spin + 1) * count)

    def place_atoms(self, system: System, atomic_density: np.ndarray) -> None:
        self._system, projectors = system, NonlocalPotential(self._discretization, system)
        wanted = basis_sizes(system, self._settings, self._windows, atomic_density)
        for basis in self.bases:
            basis.place_atoms(system, projectors, wanted)

    def extrapolate(self, weights: np.ndarray) -> None:
        """Predict the local eigenvectors and the orbitals from those at the last geometries."""
        for basis in self.bases:
            basis.extrapolate(weights)
        with self._monitor.stage("solver"):
            for channel, orbitals in enumerate(self._solver.orbitals):
                self._extrapolate_orbitals(channel, orbitals, weights)

    def _extrapolate_orbitals(self, channel: int, orbitals: dict[int, np.ndarray], weights: np.ndarray) -> None:
        ranks, past = (
            self._ownership.communicator,
            {k: [c, *self._older_orbitals[channel, k]] for k, c in orbitals.items()},
        )
        stacked = [np.vstack(parts).T for parts in zip(*past.values(), strict=True)]
        shapes = ranks.broadcast([(len(rows), rows.dtype) for rows in stacked])  # for a rank without elements
        moved = extrapolate_subspace(stacked or [np.zeros((n, 0), dtype) for n, dtype in shapes], weights, ranks.sum)
        parts = np.split(np.ascontiguousarray(moved.T), np.cumsum([len(rows) for rows in orbitals.values()], dtype=int))
        for k, part in zip(past, parts, strict=False):
            orbitals[k], self._older_orbitals[channel, k] = part, past[k][: GEOMETRIES_KEPT - 1]

    def _carry_orbitals(self, spin: int, k: int, overlap: np.ndarray) -> None:
        for channel in self._channels(spin):
            self._solver.orbitals[channel][k] = overlap @ self._solver.orbitals[channel][k]
            self._older_orbitals[channel, k] = [overlap @ orbitals for orbitals in self._older_orbitals[channel, k]]

    def refresh_basis(self, potential: np.ndarray, tolerance: float) -> float:
        """Returns the largest residual of the local problems."""
        return max(
            basis.refresh(
                potential[spin], tolerance, partial(self._carry_orbitals, spin) if self._solver.orbitals else None
            )
            for spin, basis in enumerate(self.bases)
        )

    def solve(self, potential: np.ndarray, tolerance: float) -> Occupied:
        hamiltonians = [
            h for basis, v in zip(self.bases, potential, strict=True) for h in basis.operators.hamiltonians(v)
        ]
        with self._monitor.stage("solver"):
            matrices, occupations, converged = self._solver.solve(hamiltonians, tolerance)
        if self._settings.planewaves_only:
            converged &= not any([b.make_room(f) for b, f in zip(self.bases, occupations.fillings, strict=True)])  # noqa: C419
        by_spin = [b.operators.summed([matrices[c] for c in self._channels(s)]) for s, b in enumerate(self.bases)]
        return Occupied(by_spin, occupations, converged)

    def density(self, occupied: Occupied) -> np.ndarray:
        return np.array([b.operators.density(p) for b, p in zip(self.bases, occupied.matrices, strict=True)])

    def jumps(self, occupied: Occupied) -> dict[Face, Jumps]:
        """Of both spins."""
        spins = [b.operators.jumps(p) for b, p in zip(self.bases, occupied.matrices, strict=True)]
        return {face: Jumps(*np.sum([jumps[face] for jumps in spins], axis=0)) for face in spins[0]}

    def grow_basis(self, factors: np.ndarray) -> bool:
        return any([basis.grow(factors) for basis in self.bases])  # noqa: C419

    def nonlocal_term(self, occupied: Occupied) -> NonlocalTerm:
        atoms = len(self._system.valences)
        terms = [b.operators.nonlocal_term(p, atoms) for b, p in zip(self.bases, occupied.matrices, strict=True)]
        return NonlocalTerm(*(np.sum(parts, axis=0) for parts in zip(*terms, strict=True)))

    def kinetic_strain_derivative(self, occupied: Occupied) -> np.ndarray:
        pairs = zip(self.bases, occupied.matrices, strict=True)
        return np.sum([basis.operators.kinetic_strain_derivative(matrix) for basis, matrix in pairs], axis=0)

    def levels(self, potential: np.ndarray, kpoints: np.ndarray) -> list[list[np.ndarray]]:
        """All eigenvalues in the current basis, by spin and k-point."""
        return [
            [values for values, _ in diagonalise(basis.operators.hamiltonians(v, kpoints), with_orbitals=False)]
            for basis, v in zip(self.bases, potential, strict=True)
        ]

    def export_state(self) -> State:
        """For this rank's elements."""
        state = under("solver", {name: np.array(value) for name, value in self._solver.hints.items()})
        for spin, basis in enumerate(self.bases):
            state |= under(f"basis/{spin}", basis.export_state())
        for channel, orbitals in enumerate(self._solver.orbitals):
            for k, rows in orbitals.items():
                state |= named_history(f"orbitals/{channel}/{k}", [rows, *self._older_orbitals[channel, k]])
        return state

    def import_state(self, state: State) -> None:
        self._solver.hints |= {name: float(value) for name, value in section("solver", state).items()}
        for spin, basis in enumerate(self.bases):
            basis.import_state(section(f"basis/{spin}", state))
        if "orbitals/0/0/0" in state:
            self._solver.orbitals = [{} for _ in self._system.capacities]
        for channel, orbitals in enumerate(self._solver.orbitals):
            for k in self._ownership.own:
                orbitals[k], *self._older_orbitals[channel, k] = history(state, f"orbitals/{channel}/{k}")

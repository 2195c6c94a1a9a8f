"""Levels at any k-points in a fixed potential, from a copy of the basis that is optimised for them."""

from collections.abc import Callable

import numpy as np

from albdft.basis.interface import LocalBands
from albdft.basis.optimised.effort import Effort
from albdft.basis.optimised.gradient import Space
from albdft.basis.optimised.sizes import next_size
from albdft.basis.optimised.spin_basis import SpinBasis
from albdft.basis.optimised.start import enlarged
from albdft.basis.optimised.weights import taper
from albdft.dg.matrix import DensityMatrix
from albdft.dg.operators import Operators
from albdft.errors import SCFError
from albdft.solvers.base import OrbitalDensityMatrix
from albdft.solvers.dense import diagonalise
from albdft.terms.interface import Fields

_MOST_ROUNDS = 40
_SETTLED = 5e-5  # Hartree, by which a level still moves in a round
_LEAST_OCCUPATION = 1e-6
_FADING = 3  # levels above those wanted, which keep the last of them from being mistaken
_EFFORT = Effort(0.0, 3)


def optimised_levels(
    basis: SpinBasis,
    space: Space,
    assemble: Callable[[SpinBasis], Operators],
    potential: Fields,
    kpoints: np.ndarray,
    count: int,
) -> LocalBands:
    """Return the lowest `count` levels at each k-point. It changes the basis."""
    most = int(space.kinetic.is_real.sum()) // 2
    fewest = min(-(-(count + 2 * _FADING) // len(space.discretization.partition)), most)
    for k, functions in basis.functions.items():
        if functions.shape[1] < fewest:
            basis.functions[k] = enlarged(space.discretization, functions, fewest)

    def sizing(element: int, occupations: np.ndarray) -> int:
        return min(max(next_size(occupations, _LEAST_OCCUPATION), len(occupations)), max(most, len(occupations)))

    last = np.inf * np.ones(1)
    for _ in range(_MOST_ROUNDS):
        operators = assemble(basis)
        hamiltonians = operators.hamiltonians(potential, kpoints)
        states = diagonalise(hamiltonians, count + _FADING)
        levels = np.array([values[:count] for values, _ in states])
        if space.ownership.communicator.broadcast(np.abs(levels - last).max() < _SETTLED):
            return LocalBands(operators, [(values[:count], orbitals) for values, orbitals in states])
        matrices: list[DensityMatrix] = [
            OrbitalDensityMatrix(hamiltonian, orbitals, taper(values, count, _FADING) / len(kpoints), values)
            for hamiltonian, (values, orbitals) in zip(hamiltonians, states, strict=True)
        ]
        basis.improve(space, potential, operators.summed(matrices, kpoints), sizing, _EFFORT, None)
        last = levels
    raise SCFError(f"the {count} bands did not converge in {_MOST_ROUNDS} rounds: ask for fewer")

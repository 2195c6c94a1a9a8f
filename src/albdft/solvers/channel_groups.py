"""Groups of ranks that solve a channel each.

The basis serves all k-points, so its elements stay spread over all ranks. A channel's Hamiltonian and orbitals go to
its group for the solver alone, and the orbitals come back.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from albdft.dg.matrix import BlockHamiltonian
from albdft.parallel.communicator import Value
from albdft.parallel.ownership import Face, Ownership
from albdft.solvers.base import Orbitals
from albdft.solvers.panel_plan import Factors

_SCALING = 0.8  # the power of its ranks by which one channel gets faster


class Problem(NamedTuple):
    """The eigenproblem of one channel. Solving it may empty its `orbitals`."""

    channel: int
    hamiltonian: BlockHamiltonian
    factors: Factors
    orbitals: Orbitals


def divisors(number: int) -> list[int]:
    return [part for part in range(1, number + 1) if number % part == 0]


def group_count(channels: int, elements: int, ranks: int) -> int:
    """Return the number of equal groups that is fastest. A group has no use for more ranks than elements."""
    return min(divisors(ranks), key=lambda groups: ceil(channels / groups) / min(ranks // groups, elements) ** _SCALING)


class _Groups:
    """`count` groups, of which the first take the problems of a round in their order."""

    def __init__(self, hamiltonian: BlockHamiltonian, count: int) -> None:
        self._everyone = hamiltonian.ownership
        self._ranks = self._everyone.communicator
        self._size = self._ranks.size // count
        self._own = self._ranks.rank // self._size
        self._within = Ownership.by_cost(self._ranks.group(self._size), hamiltonian.sizes.astype(float))

    def _holders(self, group: int, *elements: int) -> np.ndarray:
        return group * self._size + self._within.owners[list(elements)]

    def _by_element(self, of_groups: list[dict[int, Value]]) -> dict[int, Value]:
        """Send each group its values, and return those of this rank's elements within its group."""
        items = {(group, k): value for group, values in enumerate(of_groups) for k, value in values.items()}
        return {k: value for (_, k), value in self._ranks.route(items, lambda key: self._holders(*key)).items()}

    def _by_face(self, of_groups: list[dict[Face, Value]]) -> dict[Face, Value]:
        """Do the same with values that the elements on both sides of a face have."""
        items = {
            (group, face): value
            for group, values in enumerate(of_groups)
            for face, value in values.items()
            if self._everyone.holds(face.lower)
        }
        arrived = self._ranks.route(items, lambda key: self._holders(key[0], key[1].lower, key[1].upper))
        return {face: value for (_, face), value in arrived.items()}

    def _own_problem(self, problems: list[Problem]) -> Problem | None:
        diagonal = self._by_element([problem.hamiltonian.diagonal for problem in problems])
        projections = self._by_element([problem.hamiltonian.projections for problem in problems])
        couplings = self._by_face([problem.hamiltonian.couplings for problem in problems])
        factors = self._by_face([problem.factors for problem in problems])
        orbitals = self._by_element([problem.orbitals for problem in problems])
        for problem in problems:
            problem.orbitals.clear()
        if self._own >= len(problems):
            return None
        channel, hamiltonian, *_ = problems[self._own]
        moved = replace(
            hamiltonian, ownership=self._within, diagonal=diagonal, couplings=couplings, projections=projections
        )
        return Problem(channel, moved, factors, orbitals)

    def solve_round(
        self, problems: list[Problem], solve: Callable[[Problem], tuple[Value, Orbitals]]
    ) -> list[tuple[Value, Orbitals]]:
        problem = self._own_problem(problems)
        results = {}
        items = {}
        if problem:
            result, orbitals = solve(problem)
            items = {(self._own, k): rows.copy() for k, rows in orbitals.items()}  # A view would keep all the rows.
            if self._within.communicator.rank == 0:
                results[self._own] = result
        results = self._everyone.merged(results)
        solved: list[tuple[Value, Orbitals]] = [(results[group], {}) for group in range(len(problems))]
        for (group, k), rows in self._ranks.route(items, lambda key: [self._everyone.owners[key[1]]]).items():
            solved[group][1][k] = rows
        return solved


def solved_in_groups(
    problems: list[Problem], solve: Callable[[Problem], tuple[Value, Orbitals]]
) -> list[tuple[Value, Orbitals]]:
    """Return what `solve` finds for each problem, with this rank's rows of its orbitals. Every rank must call it."""
    first = problems[0].hamiltonian
    count = group_count(len(problems), len(first.sizes), first.ownership.communicator.size)
    if count == 1:
        return [solve(problem) for problem in problems]
    groups = _Groups(first, count)
    rounds = (problems[start : start + count] for start in range(0, len(problems), count))
    return [solved for problems_of_round in rounds for solved in groups.solve_round(problems_of_round, solve)]

"""The optimised functions of one spin, as they follow the potential and the atoms."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np

from albdft.basis.extrapolation import ColumnHistory, Prediction
from albdft.basis.interface import SpinCarry, Transition
from albdft.basis.optimised.correction import Correction
from albdft.basis.optimised.effort import Effort
from albdft.basis.optimised.gradient import Space
from albdft.basis.optimised.natural import NaturalOrbitals, natural_orbitals, spectrum, weighted_orbitals
from albdft.basis.optimised.sizes import dropped_electrons
from albdft.basis.optimised.space import Embedding
from albdft.basis.optimised.start import enlarged, orthonormal_factors, orthonormalised
from albdft.basis.stored import State, Stored, history, named_history
from albdft.dg.matrix import DensityMatrix
from albdft.parallel.linalg import eigh
from albdft.parallel.monitor import Monitor
from albdft.parallel.thin import thin
from albdft.parallel.threads import parallel_dict
from albdft.terms.interface import Fields

_WEAKEST = 4  # functions that stand for those beyond them

Sizing = Callable[[int, np.ndarray], int]  # the size of an element's next basis, given its natural occupations


class Findings(NamedTuple):
    """The state of all elements before an improvement."""

    steps: int  # of conjugate gradients, in the improvement
    errors: np.ndarray  # r·K r
    electrons: np.ndarray
    least_occupations: np.ndarray  # among those kept
    dropped_energies: np.ndarray  # what the natural orbitals that are not kept would gain
    dropped_after_growth: np.ndarray  # the same as it is expected, in the elements that grow; zero in the others


def element_residuals(errors: np.ndarray, electrons: np.ndarray) -> np.ndarray:
    """Return (r·K r per electron)^½. An element is judged by its own, so that a large cell does not hide a defect."""
    return np.sqrt(np.abs(errors) / np.maximum(electrons, np.average(electrons, weights=electrons)))


def _energy_of_weakest(space: Space, basis: np.ndarray, natural: NaturalOrbitals) -> float:
    """Return the mean kinetic energy of the last natural orbitals, with the penalty on their faces."""
    weakest = thin(basis, natural.vectors[:, -_WEAKEST:])
    return float(np.mean(space.kinetic.diagonal @ weakest**2))


def _moved(
    old: np.ndarray, natural: NaturalOrbitals, step: np.ndarray | None, padding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis that spans X + D, given D, and the map of coefficients that takes X U to (X + D) U.

    It is formed from the natural orbitals of unit norm. In X the weakest would be lost to rounding.
    """
    moved = thin(old, natural.vectors)
    if step is None:
        return moved, natural.vectors.T.astype(old.dtype)
    thin(step, natural.turn.T / np.sqrt(natural.occupations), onto=moved)
    moved[padding] = 0
    new, coefficients = orthonormal_factors(moved)
    return new, (coefficients @ natural.vectors.T).astype(old.dtype)


class _Widened(dict[int, np.ndarray]):
    """Functions that are taken to finer χ whenever they are read, until they are replaced. That saves their memory."""

    def __init__(self, functions: dict[int, np.ndarray], embedding: Embedding) -> None:
        super().__init__(functions)
        self._embedding = embedding

    def __getitem__(self, element: int) -> np.ndarray:
        functions = super().__getitem__(element)
        return self._embedding(functions) if len(functions) == prod(self._embedding.source.box) else functions


class SpinBasis:
    """The orthonormal `functions` of this rank's elements. `noise` is the solver's error of an occupation."""

    def __init__(self, functions: dict[int, np.ndarray], noise: float, monitor: Monitor) -> None:
        self.functions = functions
        self._noise = noise
        self._monitor = monitor
        self._past = {k: ColumnHistory() for k in functions}  # of X

    def _naturals(self, matrix: DensityMatrix, sizing: Sizing) -> tuple[dict[int, NaturalOrbitals], dict[int, int]]:
        """Return the natural orbitals that are kept, and the next size of each basis. All ranks must call it."""
        precise = matrix.precise()
        sizes = {}
        energy_blocks = precise.energy_weighted()

        def of_element(k: int) -> NaturalOrbitals:
            occupations, vectors = spectrum(precise.diagonal(k), self._noise)
            sizes[k] = sizing(k, occupations)
            return natural_orbitals(occupations[: sizes[k]], vectors[:, : sizes[k]], energy_blocks[k], self._noise)

        return parallel_dict(of_element, self.functions), sizes

    def improve(
        self,
        space: Space,
        potential: Fields,
        matrix: DensityMatrix,
        sizing: Sizing,
        effort: Effort,
        carry: SpinCarry | None,
        projections: dict[int, np.ndarray] | None = None,
    ) -> Findings:
        """Keep the leading natural orbitals, and lower the energy over them. Every rank must call it.

        The overlaps of the space's projectors with the functions may be known as `projections`.
        """
        with self._monitor.stage("basis"):
            naturals, sizes = self._naturals(matrix, sizing)
            correction = Correction(space, potential, matrix, self.functions, naturals, projections, effort)
            errors = correction.errors
            electrons = np.zeros(len(errors))
            electrons[list(naturals)] = [natural.occupations.sum() for natural in naturals.values()]
            electrons = space.ownership.communicator.sum(electrons)
            for step in range(effort.most):
                has_fallen = correction.errors.sum() < effort.reduction * errors.sum()
                is_enough = element_residuals(correction.errors, electrons).max() < effort.enough
                if step >= effort.least and (has_fallen or is_enough):
                    break
                if not correction.improve():
                    break
                self._monitor.progress(f"step {step + 1}")

        padding = np.flatnonzero(~space.kinetic.is_real)  # the rows that stand for sin 0

        table = np.zeros((3, len(errors)))

        def renew(k: int) -> None:
            old = self.functions[k]
            occupations = naturals[k].occupations
            dropped_energy = dropped_electrons(occupations, len(occupations)) * _energy_of_weakest(
                space, old, naturals[k]
            )
            left = dropped_electrons(occupations, sizes[k]) / dropped_electrons(occupations, len(occupations))
            table[:, k] = occupations[-1], dropped_energy, (sizes[k] > len(occupations)) * left * dropped_energy
            self.functions[k], of_states = _moved(old, naturals[k], correction.conclude(k), padding)
            if sizes[k] > len(of_states):
                self.functions[k] = enlarged(space.discretization, self.functions[k], sizes[k])
                of_states = np.pad(of_states, ((0, sizes[k] - len(of_states)), (0, 0)))
            if carry:
                is_needed = bool(self._past[k].past)  # Only a history is projected.
                carry(k, Transition(thin(self.functions[k].T, old) if is_needed else of_states, of_states))

        self._monitor.over_elements("basis", renew, list(self.functions))
        return Findings(correction.steps, errors, electrons, *space.ownership.communicator.sum(table))

    def embedded(self, embedding: Embedding) -> "SpinBasis":
        """The same functions on other χ."""
        functions = parallel_dict(lambda k: orthonormalised(embedding(self.functions[k])), self.functions)
        basis = SpinBasis(functions, self._noise, self._monitor)
        basis._past = parallel_dict(lambda k: self._past[k].mapped(embedding), self._past)
        return basis

    def in_wider(self, embedding: Embedding) -> "SpinBasis":
        """The same functions without their history, on χ that span the present ones."""
        return SpinBasis(_Widened(self.functions, embedding), self._noise, self._monitor)

    def spectra(self, matrix: DensityMatrix) -> dict[int, np.ndarray]:
        """Return the occupations of each element's natural orbitals."""
        precise = matrix.precise()
        return parallel_dict(lambda k: spectrum(precise.diagonal(k), self._noise)[0], self.functions)

    def _weighted(self, element: int, block: np.ndarray) -> np.ndarray:
        return weighted_orbitals(self.functions[element], block, self._noise)

    def remember(self, matrix: DensityMatrix) -> None:
        """Add X to the history."""
        precise = matrix.precise()

        def record(k: int) -> None:
            self._past[k].record(self._weighted(k, precise.diagonal(k)))

        self._monitor.over_elements("basis", record, list(self.functions))

    def hold(self, matrix: DensityMatrix) -> None:
        """Note the converged X before a change of size. The history then takes on that change alone."""
        precise = matrix.precise()
        parallel_dict(lambda k: self._past[k].hold(self._weighted(k, precise.diagonal(k))), self.functions)

    def extrapolate(self, prediction: Prediction, carry: SpinCarry | None) -> None:
        """Predict X, not its span: that would give the noise of the weakest functions the weight of the fullest."""

        def advance(k: int) -> None:
            old = self.functions[k]
            predicted = self._past[k].predict(prediction)
            _, natural = eigh(thin(predicted.T, predicted))  # so that rounding spares the weakest
            self.functions[k] = orthonormalised(thin(predicted, natural[:, ::-1]))
            if carry:
                overlap = thin(self.functions[k].T, old)
                carry(k, Transition(overlap, overlap))

        self._monitor.over_elements("basis", advance, [k for k, history in self._past.items() if history.past])

    def tangent(self, element: int) -> np.ndarray:
        """Return the change of the functions in one step of a trajectory, outside their span."""
        basis = self.functions[element]
        past = self._past[element]
        if not past.is_complete:
            return np.zeros_like(basis)
        change = past.tangent()
        change = np.ascontiguousarray(change)
        thin(basis, -thin(basis.T, change), onto=change)
        return thin(change, np.linalg.inv(thin(basis.T, past.past[0]).astype(float)))

    def export_state(self) -> State:
        state: State = {}
        for k, functions in self.functions.items():
            state[f"functions/{k}"] = functions
            state |= named_history(f"past/{k}", self._past[k].past)
        return state

    def import_state(self, state: Stored, elements: list[int]) -> None:
        self.functions = {k: np.ascontiguousarray(state[f"functions/{k}"]) for k in elements}
        self._past |= {k: ColumnHistory(history(state, f"past/{k}")) for k in elements}

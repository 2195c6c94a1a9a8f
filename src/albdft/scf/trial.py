"""The error of the forces, as it is measured: the iteration goes on in a finer basis, and the forces are compared.

That one difference holds what the cutoff, the quadrature, and an unconverged basis or density have left.
"""

from typing import NamedTuple

import numpy as np

from albdft.basis.interface import Estimate, Order
from albdft.model.sensitivity import forces_per_residual
from albdft.model.system import System
from albdft.scf.controller import ALLOWED, bounds
from albdft.scf.steps import Stepper, Taken

_MOST_STEPS = 4
_DOUBTS = 0.5, 0.25  # the share of the measured error that the trial's own iteration may leave, and of a miss
_DOUBT_WITH_ROOM = 1.0  # that share, if the two together keep the promise ...
_MANY_ATOMS = 32  # ... in a large cell. Among few atoms all may be well within it, and the doubt be most of the error.
_NEGLIGIBLE = 0.13  # of the promise; a doubt below it is not worth a step
_OF_CORRECTION = 0.4  # the share by which the forces' correction for the residual may be wrong
_CARRIED = 1.5  # The grid's false forces are found for free atoms. An anion carries up to twice their density along.
_SEEN = 0.87  # the share of an error that a trial shows, for it has an error of its own


class Trial(NamedTuple):
    """What the steps in a finer basis have found."""

    forces: np.ndarray  # far nearer to the true ones, but for the uniform grid
    of_grid: np.ndarray  # the length of its false force on each atom; the direction is too uncertain to cancel another
    doubt: float = 0.0  # what its own iteration may leave, if that took all its steps

    def errors_of(self, forces: np.ndarray) -> np.ndarray:
        return np.linalg.norm(forces - self.forces, axis=1) / _SEEN + self.of_grid

    def rejects(self, forces: np.ndarray, promise: float) -> bool:
        return bool(np.any(self.errors_of(forces) > ALLOWED * bounds(forces, promise)))

    def estimate(self, forces: np.ndarray, modelled: Estimate) -> Estimate:
        """Return the measured error of the forces by cause, and beside it the modelled one of the basis's size.

        The grid and the iteration get what is expected of them, and the cutoff is blamed for the rest.
        """
        errors = self.errors_of(forces)
        expected = modelled.by_cause | {"quadrature": self.of_grid}
        size = expected.pop("jumps")
        explained = Estimate(expected).by_atom
        scale = np.minimum(errors / np.maximum(explained, 1e-300), 1.0)
        parts = {name: scale * part for name, part in expected.items()}
        parts["cutoff"] = np.sqrt(np.maximum(errors**2 - explained**2, 0))
        with_doubt = 1 + self.doubt / max(errors.max(), 1e-300)
        return Estimate({"jumps": size} | {name: with_doubt * part for name, part in parts.items()})


def is_fixed_by_symmetry(system: System) -> bool:
    """Return whether no atom can have a force, and so none can be wrong."""
    if not system.crystal_symmetry:
        return False
    noise = np.random.default_rng(0).standard_normal(system.structure.positions.shape)
    return np.allclose(system.crystal_symmetry.symmetric_forces(system.structure, noise), 0)


def trial_after(stepper: Stepper, taken: Taken, forces: np.ndarray, order: Order, promise: float) -> Trial:
    """Return the trial that goes on from the last step, which gave these forces."""
    with stepper.monitor.stage("estimate"):
        finer = stepper.basis.finer(taken.outcome)
        of_grid = _CARRIED * np.linalg.norm(
            stepper.ranks.broadcast(stepper.terms.sampling_forces(taken.output)), axis=1
        )
        further = stepper.in_basis(finer)
        per_residual = forces_per_residual(stepper.system).max()
        last = forces
        for number in range(_MOST_STEPS):
            step = further.step(order)
            trial = Trial(further.forces(step).values, of_grid)
            unconverged = per_residual * step.outcome.residual
            if not number:  # A residual may also lie on a few atoms, which one step cannot show otherwise.
                correction = stepper.terms.unconverged_forces(step.output, step.outcome.potential)
                unconverged = max(unconverged, _OF_CORRECTION * np.linalg.norm(correction, axis=1).max())
            move = np.linalg.norm(trial.forces - last, axis=1).max()
            doubt = stepper.ranks.broadcast(step.reach * min(unconverged, move / _SEEN))
            is_miss = trial.rejects(forces, promise)
            errors = trial.errors_of(forces)
            has_room = bool(np.all(np.hypot(errors, doubt) < ALLOWED * bounds(forces, promise)))
            share = _DOUBT_WITH_ROOM if has_room and len(forces) >= _MANY_ATOMS else _DOUBTS[is_miss]
            is_sure = doubt < max(share * errors.max(), _NEGLIGIBLE * promise)
            if is_sure and (number or not is_miss):  # The first step overshoots on an atom in a corner.
                break
            last = trial.forces
            del step  # The next one needs its memory.
        return trial._replace(doubt=doubt) if number == _MOST_STEPS - 1 else trial

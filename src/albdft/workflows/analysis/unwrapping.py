"""Continuous paths from positions that were folded into the cell."""

import numpy as np
from ase.geometry import complete_cell, find_mic, minkowski_reduce

from albdft.errors import InputError
from albdft.workflows.analysis.trajectory import Trajectory

_LONGEST_SAFE_STEP = 0.4  # Of a cell vector. At 0.5 a step and its periodic image cannot be told apart.


def displacements(trajectory: Trajectory) -> np.ndarray:
    """Return r(t) - r(0) as (frame, atom, 3): the sum of the steps between frames, without the jumps of folding."""
    positions = trajectory.positions
    cells = np.array([complete_cell(cell) for cell in trajectory.cells])
    fractional = (positions @ np.linalg.inv(cells))[..., trajectory.pbc]
    cells = minkowski_reduce(cells[0], trajectory.pbc)[1] @ cells  # In a skew cell, a short step may span several.
    steps = np.diff(positions, axis=0) @ np.linalg.inv(cells[1:])
    jumps = trajectory.pbc * np.rint(steps)
    longest_left = np.abs(steps - jumps)[..., trajectory.pbc].max(axis=(1, 2), initial=0)
    if _is_unwrapped(fractional):
        jumps[~_folded_back(fractional[1:], jumps.any(axis=(1, 2)), longest_left)] = 0
    elif longest_left.max(initial=0) > _LONGEST_SAFE_STEP:
        frame = 1 + np.argmax(longest_left > _LONGEST_SAFE_STEP)
        raise InputError(f"atoms move about half a cell before frame {frame}: too far to unwrap their paths")
    paths = positions - positions[0]
    paths[1:] -= (jumps @ cells[1:]).cumsum(axis=0)
    return paths


def bond_lengths(trajectory: Trajectory, first: int, second: int) -> np.ndarray:
    """Return the distance in each frame between the nearest images of two atoms."""
    vectors = trajectory.positions[:, second] - trajectory.positions[:, first]
    cells = trajectory.cells
    if (cells == cells[0]).all():
        return find_mic(vectors, cells[0], trajectory.pbc)[1]
    return np.array([find_mic(vector, cell, trajectory.pbc)[1] for vector, cell in zip(vectors, cells, strict=True)])


def _is_unwrapped(fractional: np.ndarray) -> bool:
    """Return whether some atom ranges over much more than one cell, which a folded one cannot."""
    return bool(np.ptp(fractional, axis=0).max(initial=0) > 1.5)


def _folded_back(fractional: np.ndarray, has_jumps: np.ndarray, longest_left: np.ndarray) -> np.ndarray:
    """Return which frames of unwrapped paths were folded into the cell, as at the joint of two runs.

    In such a frame all atoms are within one cell, and without the jumps its steps are like those of other frames.
    """
    usual = longest_left[~has_jumps].max(initial=0)
    is_within_a_cell = np.ptp(fractional, axis=1).max(axis=1) <= 1
    return is_within_a_cell & (longest_left <= min(2 * usual, _LONGEST_SAFE_STEP))

"""A Hessian from the displacements that symmetry leaves distinct, for a tetragonal cell of one species."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from ase import Atoms


def operations(atoms: Atoms, elements: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each rotation, with its permutation of the atoms, that also keeps the faces of `elements` slabs along z."""
    points = atoms.get_scaled_positions()
    for order, signs, target in product([[0, 1, 2], [1, 0, 2]], product([1, -1], repeat=3), points):
        rotation = np.diag(signs)[order]
        shift = target - rotation @ points[0]
        offsets = (points @ rotation.T + shift)[:, None] - points
        matches = np.abs(offsets - np.rint(offsets)).max(axis=2) < 1e-8
        if matches.any(axis=1).all() and abs(np.sin(np.pi * elements * shift[2])) < 1e-8:
            yield rotation, matches.argmax(axis=1)


def hessian(atoms: Atoms, elements: int, step: float, forces: Callable[[int, int, int], np.ndarray]) -> np.ndarray:
    """`forces(atom, axis, sign)` are those after a move by `step`. `elements` is 0 for planewaves."""
    group, known = list(operations(atoms, elements)), {}
    moves = list(product(range(len(atoms)), range(3), [1, -1]))
    for atom, axis, sign in moves:
        if (atom, axis, sign) not in known:
            found = forces(atom, axis, sign)
            for rotation, images in group:
                turned = int(np.abs(rotation[:, axis]).argmax())
                image = int(images[atom]), turned, int(sign * rotation[turned, axis])
                known.setdefault(image, (found @ rotation.T)[images.argsort()])
    samples = np.array([known[move].ravel() for move in moves])
    rows = (samples[1::2] - samples[0::2]) / (2 * step)
    return (rows + rows.T) / 2

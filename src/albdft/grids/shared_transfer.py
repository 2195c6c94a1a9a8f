"""The map between a uniform grid whose slabs lie on several ranks, and the nodes of the elements that each rank owns.

The axes are mapped one at a time, each while it is whole. In the last layout a rank has a slab of all the nodes along
the second axis, whose pieces go to the owners of their elements.
"""

from collections.abc import Iterator

import numpy as np

from albdft.grids.transfer import AtNodes, GridTransfer
from albdft.parallel.ownership import Ownership
from albdft.parallel.slabs import regrouped, slabs


class SharedGridTransfer(GridTransfer):
    """A `GridTransfer` in which every rank must make each call."""

    def _mapped(self, field: np.ndarray, axis: int, transpose: bool) -> np.ndarray:
        if not field.size:
            length = self._grid.shape[axis] if transpose else self._counts[axis] * self._nodes[axis]
            return np.zeros((*field.shape[:axis], length, *field.shape[axis + 1 :]), field.dtype)
        return np.moveaxis(self._maps[axis].apply(np.moveaxis(field, axis, 0), transpose), 2, axis)

    def _slabs(self) -> list[slice]:
        return slabs(self._counts[1] * self._nodes[1], self._grid.ranks)

    def _pieces(self, slab: slice, elements: np.ndarray) -> Iterator[tuple[int, slice, tuple[slice, ...]]]:
        """Yield those of the elements that reach into a slab, each with its planes in it and their place there."""
        a, b, c = self._nodes
        corners = np.column_stack(np.unravel_index(elements, self._counts)) * self._nodes
        inside = np.maximum(corners[:, 1], slab.start) < np.minimum(corners[:, 1] + b, slab.stop)
        for k, (x, y, z) in zip(elements[inside].tolist(), corners[inside].tolist(), strict=True):
            start = max(y, slab.start)
            stop = min(y + b, slab.stop)
            place = slice(x, x + a), slice(start - slab.start, stop - slab.start), slice(z, z + c)
            yield k, slice(start - y, stop - y), place

    def to_own_nodes(self, potential: np.ndarray, ownership: Ownership) -> AtNodes:
        ranks = self._grid.ranks
        field = self._mapped(self._mapped(potential.astype(self._dtype), 2, transpose=False), 1, transpose=False)
        field = self._mapped(regrouped(field, ranks, joined=0, split=1), 0, transpose=False)
        outgoing: list[dict[int, np.ndarray]] = [{} for _ in range(ranks.size)]
        for k, _, place in self._pieces(self._slabs()[ranks.rank], np.arange(len(ownership.owners))):
            outgoing[ownership.owners[k]][k] = np.ascontiguousarray(field[place])
        del field
        pieces: dict[int, list[np.ndarray]] = {k: [] for k in ownership.own}
        for of_rank in ranks.all_to_all(outgoing):
            for k, piece in of_rank.items():
                pieces[k].append(piece)
        return {k: np.concatenate(pieces.pop(k), axis=1) for k in ownership.own}

    def from_own_nodes(self, charges: AtNodes, ownership: Ownership) -> np.ndarray:
        ranks = self._grid.ranks
        own = np.array(ownership.own, int)
        outgoing = [
            {k: np.ascontiguousarray(charges[k][:, planes]) for k, planes, _ in self._pieces(slab, own)}
            for slab in self._slabs()
        ]
        pieces = {k: piece for of_rank in ranks.all_to_all(outgoing) for k, piece in of_rank.items()}
        del outgoing
        slab = self._slabs()[ranks.rank]
        lengths = np.multiply(self._counts, self._nodes)
        field = np.empty((lengths[0], slab.stop - slab.start, lengths[2]))
        for k, _, place in self._pieces(slab, np.arange(len(ownership.owners))):
            field[place] = pieces.pop(k)
        field = regrouped(self._mapped(field, 0, transpose=True), ranks, joined=1, split=0)
        field = self._mapped(self._mapped(field, 1, transpose=True), 2, transpose=True)
        return np.ascontiguousarray(field) / self._grid.point_volume

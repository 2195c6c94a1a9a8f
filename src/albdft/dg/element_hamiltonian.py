"""A potential at the nodes of the elements, and with it each element's part of H on all of χχχ."""

import numpy as np

from albdft.dg.axis_operators import AxisOperators, Traces
from albdft.dg.tau_operators import TauField, TauOperators
from albdft.grids.discretization import Discretization
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.thin import thin
from albdft.parallel.threads import parallel_dict
from albdft.terms.interface import Fields


class ElementHamiltonian:
    """The kinetic operator and the potentials at points, for this rank's elements. Every rank must make it."""

    def __init__(
        self, discretization: Discretization, ownership: Ownership, kinetic: AxisOperators, potential: Fields
    ) -> None:
        self._kinetic = kinetic
        self._quadrature = discretization.quadrature
        at_nodes = discretization.transfer.to_own_nodes(potential.local, ownership)
        self._local = parallel_dict(lambda k: self._quadrature.field(at_nodes[k]), ownership.own)
        self._on_tau: dict[int, TauField] = {}
        if potential.on_tau is not None:
            self._tau = TauOperators(discretization, kinetic)
            at_nodes = discretization.transfer_with_faces.to_own_nodes(potential.on_tau, ownership)
            self._on_tau = parallel_dict(lambda k: self._tau.field(at_nodes[k]), ownership.own)

    def add_image(
        self, element: int, columns: np.ndarray, shifts: np.ndarray, beyond: Traces | None, out: np.ndarray
    ) -> None:
        """Add the image of each column, less its shift times itself, to `out`. T's loads come from `beyond`."""
        if self._on_tau:
            beyond = self._tau.add_product(self._local[element], self._on_tau[element], columns, beyond, out)
        else:
            self._quadrature.add_product(self._local[element], columns, out)
        self._kinetic.add_image(columns, shifts, beyond or {}, out)

    def own_images(self, element: int, columns: np.ndarray) -> np.ndarray:
        """Return the element's diagonal block, applied to the columns."""
        images = np.zeros_like(columns)
        self.add_image(element, columns, np.zeros(columns.shape[1], columns.dtype), None, images)
        return images

    def coupling(self, face: Face, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the block between functions on the two sides of a face, from their traces."""
        load = self._kinetic.across(face.axis, upper, from_upper=True)
        if self._on_tau:
            load += self._tau.weighted_load(self._on_tau[face.lower], face.axis, 1, None, load)
        return thin(lower.reshape(-1, lower.shape[2]).T, load.reshape(-1, load.shape[2]))

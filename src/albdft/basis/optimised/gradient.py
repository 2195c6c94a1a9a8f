"""The gradient of the energy by the weighted functions X of all elements, and its change along a direction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from albdft.dg.axis_operators import AxisOperators, Traces, Turns
from albdft.dg.element_hamiltonian import ElementHamiltonian
from albdft.dg.matrix import DensityMatrix
from albdft.grids.discretization import Discretization
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.threads import parallel_dict
from albdft.terms.interface import Fields
from albdft.terms.nonlocal_potential import CurvatureProjectors, NonlocalPotential


@dataclass(frozen=True)
class Space:
    """All of χχχ in every element, and the parts of H on it that do not depend on the density."""

    discretization: Discretization
    ownership: Ownership
    kinetic: AxisOperators
    projectors: NonlocalPotential
    shift: float  # of the preconditioner
    full: float = 2.0  # the electrons in a full state


class Exposed(NamedTuple):
    """What other elements see of one element's functions."""

    loads: Traces  # on the elements beyond its faces, in their functions
    overlaps: np.ndarray  # with its projectors

    def of_zero(self) -> "Exposed":
        """Return that of as many functions that vanish."""
        loads = {axis: (0 * lower, 0 * upper) for axis, (lower, upper) in self.loads.items()}
        return Exposed(loads, 0 * self.overlaps)


class Gradient:
    """(H - ε) on the orbitals X U, projected back on U. `rows` is the density matrix U Uᵀ."""

    def __init__(self, space: Space, potential: Fields, rows: DensityMatrix, energies: dict[int, np.ndarray]) -> None:
        self._space = space
        self._potential = potential
        self._rows = rows
        self._kinetic = space.kinetic
        self._projectors: NonlocalPotential | CurvatureProjectors = space.projectors
        discretization = space.discretization
        ownership = space.ownership
        dtype = discretization.dtype
        self._faces = discretization.partition.faces
        self._sides = discretization.partition.sides
        self._energies: dict[int, np.ndarray] = {k: values.astype(dtype) for k, values in energies.items()}
        self._hamiltonian = ElementHamiltonian(discretization, ownership, space.kinetic, potential)
        cosines: dict[Face, np.ndarray] = {face: block.astype(dtype, "C") for face, block in rows.faces().items()}
        self.cosines = cosines | ownership.across(self._faces, cosines.__getitem__)
        self._turns = parallel_dict(self._turns_of, ownership.own)
        # U Uᵀ is taken as one, and falls short of that in the functions that no state fills.
        self._unfilled: dict[int, np.ndarray] = parallel_dict(
            lambda k: (np.eye(len(energies[k])) - rows.diagonal(k)).astype(dtype), ownership.own
        )
        self._loads: tuple[dict[Face, np.ndarray], dict[Face, np.ndarray]] = {}, {}  # on the upper, and the lower
        self._overlaps: dict[int, np.ndarray] = {}
        self._projected: dict[int, np.ndarray] = {}

    def _turns_of(self, element: int) -> Turns:
        """Return those from an element's functions to its neighbours'."""
        sides = self._sides[element].values()
        return tuple(turn for below, above in sides for turn in (self.cosines[below].T.copy(), self.cosines[above]))

    def become_curvature(self, highest: float, is_rough: bool) -> None:
        """Take no ε above this from now on. H - ε would be negative on the empty states that the basis lacks.

        An error of the curvature only slows the way to a zero gradient. So it has no exact exchange, which hardly acts
        beyond the states. A rough one has few nodes, and neither weak projectors nor a slight skew.
        """
        space = self._space
        self._energies = {k: np.minimum(values, highest) for k, values in self._energies.items()}
        inverse = 1 / (space.kinetic.diagonal + space.shift) if is_rough else None
        self._projectors = CurvatureProjectors(space.projectors, inverse)
        if not is_rough:
            return
        self._kinetic = space.kinetic.squared_up()
        del self._hamiltonian
        rough = space.discretization.with_fewest_nodes
        self._hamiltonian = ElementHamiltonian(rough, space.ownership, self._kinetic, self._potential)

    def expose(self, element: int, functions: np.ndarray, overlaps: np.ndarray | None = None) -> Exposed:
        """The `overlaps` with the projectors may be known."""
        loads = self._kinetic.turned(self._kinetic.loads(functions), self._turns[element])
        return Exposed(loads, self._projectors.overlaps(element, functions) if overlaps is None else overlaps)

    def exchange(self, exposed: dict[int, Exposed]) -> None:
        """Pass what each element exposes to those that see it. Every rank must call it."""
        ownership = self._space.ownership
        self._loads = (
            ownership.across(self._faces, lambda face: exposed[face.lower].loads[face.axis][1]),
            ownership.across(self._faces, lambda face: exposed[face.upper].loads[face.axis][0], downward=True),
        )
        self._overlaps = {k: part.overlaps for k, part in exposed.items()}
        self._projected = self._rows.projected(self._overlaps)

    def image(self, element: int, functions: np.ndarray) -> np.ndarray:
        """Return the gradient in one element, after `exchange`."""
        # Without the projectors, an unfilled function would fall into the bare wells of the local potential.
        overlaps = self._projected.pop(element) + self._overlaps.pop(element) @ self._unfilled[element]
        partners = self._space.projectors.coupled(element, overlaps)
        image = self._projectors.expanded(element, partners.astype(functions.dtype))
        on_upper, on_lower = self._loads
        loads = {
            axis: (on_upper.pop(below), on_lower.pop(above)) for axis, (below, above) in self._sides[element].items()
        }
        self._hamiltonian.add_image(element, functions, self._energies[element], loads, image)
        return image

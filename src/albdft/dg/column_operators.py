"""The operators in a basis whose functions are the columns of an array, on χ that diagonalise the kinetic operator."""

from collections.abc import Callable

import numpy as np

from albdft.dg.axis_operators import AxisOperators, Traces, turned
from albdft.dg.element_hamiltonian import ElementHamiltonian
from albdft.dg.matrix import DensityMatrix
from albdft.dg.operators import Operators
from albdft.dg.tau_operators import TauOperators
from albdft.grids.discretization import Discretization
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.thin import thin
from albdft.parallel.threads import parallel_dict
from albdft.terms.interface import Fields
from albdft.terms.nonlocal_potential import NonlocalPotential


class ColumnOperators(Operators):
    """`Operators` for functions that are columns. The penalty is that of `kinetic`, and is never raised."""

    def __init__(
        self,
        discretization: Discretization,
        ownership: Ownership,
        columns: dict[int, np.ndarray],
        projectors: NonlocalPotential,
        kpoints: np.ndarray,
        kinetic: AxisOperators,
        monitor: Monitor,
    ) -> None:
        self._columns = columns
        self._axis_operators = kinetic
        rows = {k: functions.T for k, functions in columns.items()}
        super().__init__(discretization, ownership, rows, projectors, kpoints, kinetic.penalty, None, monitor)

    def _kinetic_blocks(self, margin: float | None) -> tuple[dict[int, np.ndarray], dict[Face, np.ndarray]]:
        """Return none. `_blocks` finds them, in one product with the potential."""
        return {}, {}

    @property
    def projections(self) -> dict[int, np.ndarray] | None:
        """The overlaps with the projectors, in these χ or finer ones. With exact exchange they may be out of date."""
        return None if self._projectors.exchange else self._fixed_part.projections

    def _hamiltonian(self, potential: Fields) -> ElementHamiltonian:
        return ElementHamiltonian(self._discretization, self._ownership, self._axis_operators, potential)

    def _traces(self, stage: str, kinetic: AxisOperators) -> tuple[dict[int, Traces], dict[Face, np.ndarray]]:
        """Return those of this rank's elements, and those beyond their upper faces."""
        traces = self._monitor.over_elements(stage, lambda k: kinetic.traces(self._columns[k]), self._own)
        faces = self._discretization.partition.faces
        return traces, self._ownership.across(faces, lambda face: traces[face.upper][face.axis][0], downward=True)

    def _blocks(self, potential: Fields) -> tuple[dict[int, np.ndarray], dict[Face, np.ndarray]]:
        def block(k: int) -> np.ndarray:
            found = thin(self._columns[k].T, hamiltonian.own_images(k, self._columns[k]))
            return (found + found.T).astype(float) / 2

        def coupling(face: Face) -> np.ndarray:
            return hamiltonian.coupling(face, traces[face.lower][face.axis][1], beyond[face])

        traces, beyond = self._traces("assembly", self._axis_operators)
        with self._monitor.stage("assembly"):
            hamiltonian = self._hamiltonian(potential)
            couplings = self._through_all_faces(parallel_dict(coupling, sorted(beyond)))
        traces, beyond = {}, {}  # frees them
        return self._monitor.over_elements("assembly", block, self._own), couplings

    def tau(self, matrix: DensityMatrix, is_signed: bool = False, change: np.ndarray | None = None) -> np.ndarray:
        discretization = self._discretization
        kinetic = AxisOperators(discretization, self.penalty, change)
        operators = TauOperators(discretization, kinetic)
        at_nodes = {k: np.zeros(discretization.slopes.shape) for k in self._own}
        traces, beyond = self._traces("density", kinetic)
        blocks = matrix.faces()
        upper_faces = {(face.lower, face.axis): face for face in beyond}

        def add_element(k: int) -> None:
            block = matrix.diagonal(k)
            for sign, natural in self._naturals(block, is_signed):
                at_nodes[k] += sign * operators.inside(thin(self._columns[k], natural.T))
            for axis, (lower, upper) in traces[k].items():
                face = upper_faces[k, axis]
                load = turned(
                    kinetic.across(axis, beyond[face], from_upper=True), 2 * blocks[face].T.astype(upper.dtype)
                )
                for end, (trace, other) in enumerate([(lower, None), (upper, load)]):
                    own = turned(trace, block.astype(trace.dtype))
                    at_nodes[k][discretization.slopes.face(axis, end)] += operators.sheet(axis, end, trace, own, other)

        self._monitor.over_elements("density", add_element, self._own)
        with self._monitor.stage("density"):
            return discretization.transfer_with_faces.from_own_nodes(at_nodes, self._ownership)

    def _charges(self, element: int, natural: np.ndarray) -> np.ndarray:
        return self._discretization.quadrature.sum_of_column_squares(thin(self._columns[element], natural.T))

    def pulay_work(self, matrix: DensityMatrix, potential: Fields, change_of: Callable[[int], np.ndarray]) -> float:
        """Return the change of Tr P H, to first order in that of each element's functions. Every rank must call it.

        A change must be orthogonal to the functions, which keeps them orthonormal.
        """
        kinetic = self._axis_operators
        projectors = self._projectors
        precise = matrix.precise()
        hamiltonian = self._hamiltonian(potential)
        projected = matrix.projected(self._fixed_part.projections)
        traces: dict[int, tuple[Traces, Traces]] = {}  # of the functions, and of their changes

        def inside(k: int) -> float:
            change = change_of(k)
            traces[k] = kinetic.traces(self._columns[k]), kinetic.traces(change)
            images = hamiltonian.own_images(k, self._columns[k])
            local = np.vdot(precise.diagonal(k), thin(change.T, images))
            return float(local + np.vdot(projectors.coupled(k, projected[k]), projectors.overlaps(k, change)))

        work = sum(parallel_dict(inside, self._own).values())
        blocks = precise.faces()
        faces = self._discretization.partition.faces
        beyond = self._ownership.across(faces, lambda f: [of[f.axis][0] for of in traces[f.upper]], downward=True)

        def through(face: Face) -> float:
            lower, lower_change = (of[face.axis][1] for of in traces[face.lower])
            upper, upper_change = beyond[face]
            change = hamiltonian.coupling(face, lower_change, upper) + hamiltonian.coupling(face, lower, upper_change)
            return float(np.vdot(blocks[face], change))

        work += sum(parallel_dict(through, sorted(beyond)).values())
        return 2 * self._ranks.sum(np.array([work], float)).item()

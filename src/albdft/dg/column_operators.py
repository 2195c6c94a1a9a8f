"""The operators in a basis whose functions are the columns of an array, on χ that diagonalise the kinetic operator."""

from collections.abc import Callable

import numpy as np

from albdft.dg.axis_operators import AxisOperators, Traces
from albdft.dg.matrix import DensityMatrix
from albdft.dg.operators import Operators
from albdft.grids.discretization import Discretization
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Face, Ownership
from albdft.parallel.threads import parallel_dict, product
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
        """Return zeros for the diagonal blocks, and the couplings through the upper faces.

        `_local_block` finds the diagonal blocks, in one product with the potential.
        """
        kinetic = self._axis_operators
        faces = self._discretization.partition.faces
        traces = self._monitor.over_elements("assembly", lambda k: kinetic.traces(self._columns[k]), self._own)
        beyond = self._ownership.across(faces, lambda face: traces[face.upper][face.axis][0], downward=True)

        def coupling(face: Face) -> np.ndarray:
            return self._coupling(face.axis, traces[face.lower][face.axis][1], beyond[face])

        with self._monitor.stage("assembly"):
            return dict.fromkeys(self._own, np.zeros(1)), parallel_dict(coupling, sorted(beyond))

    def _coupling(self, axis: int, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the block between the functions on the two sides of a face, from their traces."""
        load = self._axis_operators.across(axis, upper, from_upper=True)
        return lower.reshape(-1, lower.shape[2]).T @ load.reshape(-1, load.shape[2])

    def _images(self, element: int, field: np.ndarray) -> np.ndarray:
        """Return the element's own kinetic operator and the local potential, applied to its functions."""
        columns = self._columns[element]
        images = np.zeros_like(columns)
        self._axis_operators.add_own(columns, np.zeros(columns.shape[1], columns.dtype), images)
        self._discretization.quadrature.add_product(field, columns, images)
        return images

    def _local_block(self, element: int, field: np.ndarray) -> np.ndarray:
        """Return an element's diagonal block of the kinetic operator and the local potential."""
        block = product(self._columns[element].T, self._images(element, field))
        return (block + block.T) / 2

    def _charges(self, element: int, natural: np.ndarray) -> np.ndarray:
        return self._discretization.quadrature.sum_of_column_squares(product(self._columns[element], natural.T))

    def pulay_work(self, matrix: DensityMatrix, potential: np.ndarray, change_of: Callable[[int], np.ndarray]) -> float:
        """Return the change of Tr P H, to first order in that of each element's functions. Every rank must call it.

        A change must be orthogonal to the functions, which keeps them orthonormal.
        """
        kinetic = self._axis_operators
        projectors = self._projectors
        precise = matrix.precise()
        at_nodes = self._discretization.transfer.to_own_nodes(potential, self._ownership)
        projected = matrix.projected(self._fixed_part.projections)
        traces: dict[int, tuple[Traces, Traces]] = {}  # of the functions, and of their changes

        def inside(k: int) -> float:
            change = change_of(k)
            traces[k] = kinetic.traces(self._columns[k]), kinetic.traces(change)
            images = self._images(k, self._discretization.quadrature.field(at_nodes[k]))
            local = np.vdot(precise.diagonal(k), change.T @ images)
            return float(local + np.vdot(projectors.coupled(k, projected[k]), projectors.coefficients(k) @ change))

        work = sum(parallel_dict(inside, self._own).values())
        blocks = precise.faces()
        faces = self._discretization.partition.faces
        beyond = self._ownership.across(faces, lambda f: [of[f.axis][0] for of in traces[f.upper]], downward=True)

        def through(face: Face) -> float:
            lower, lower_change = (of[face.axis][1] for of in traces[face.lower])
            upper, upper_change = beyond[face]
            change = self._coupling(face.axis, lower_change, upper) + self._coupling(face.axis, lower, upper_change)
            return float(np.vdot(blocks[face], change))

        work += sum(parallel_dict(through, sorted(beyond)).values())
        return 2 * self._ranks.sum(np.array([work], float)).item()

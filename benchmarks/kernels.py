"""The rate of each hot kernel on one core, at the sizes of bulk Si at `md`: python -m benchmarks.kernels"""

import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

from albdft.basis.planewaves import Planewaves
from albdft.dg.matrix import BlockHamiltonian, Coupling
from albdft.grids.discretization import Discretization
from albdft.grids.partition import Partition
from albdft.grids.separable import SeparableTransform
from albdft.parallel.linalg import gram
from albdft.parallel.threads import blas_threads, thread_count
from albdft.solvers.panels import PanelMatrix
from validation.records import Records

FUNCTIONS, LOCAL_PROJECTORS, ELEMENT_PROJECTORS, STATES = 350, 315, 135, 540
RNG = np.random.default_rng(0)


def random(*shape: int) -> np.ndarray:
    return RNG.standard_normal(shape, np.float32)


def rate(flop: float, work: Callable[[], object]) -> float:
    return round(flop / min(timeit.repeat(work, number=1, repeat=4)) / 1e9, 1)


def transform_rate(
    transform: SeparableTransform, size: int, box: tuple[int, ...], shares: tuple[float, float]
) -> float:
    """Counts only the work done: half for the parity, and the `shares` of the first two stages inside the sphere."""
    (n0, n1, n2), (m0, m1, m2) = box, transform.shape
    flop = 2 * (shares[0] * n0 * n1 * n2 * m2 + shares[1] * n0 * n1 * m1 * m2 + n0 * m0 * m1 * m2)
    rows, field = random(176, size), transform.field(random(*transform.shape))
    return rate(len(rows) * flop, lambda: transform.multiply(field, rows))


def filter_rate(partition: Partition) -> float:
    elements, degree = range(len(partition)), 6
    couplings = [
        Coupling(k, partition.neighbour(k, a), random(FUNCTIONS, FUNCTIONS)) for k in elements for a in range(3)
    ]
    indices = [RNG.choice(1080, ELEMENT_PROJECTORS, replace=False) for _ in elements]
    diagonal, projections = ([random(n, FUNCTIONS) for _ in elements] for n in (FUNCTIONS, ELEMENT_PROJECTORS))
    matrix = PanelMatrix(BlockHamiltonian(diagonal, couplings, projections, indices, np.ones(1080)), np.float32)
    vectors, flop = random(matrix.size, STATES), 2 * matrix.size * (7 * FUNCTIONS + 2 * ELEMENT_PROJECTORS) * STATES
    return rate((degree - 1) * flop, lambda: matrix.filter(vectors.copy(), np.zeros(STATES), vectors, (1, 1e4), degree))


def measure() -> dict[str, float]:
    partition = Partition(30.6 * np.eye(3), (3, 3, 3), 5.0)
    grids, waves = (
        Discretization(partition, 15, 1.45, 2.5e-4, np.float32),
        Planewaves(partition, 30**0.5, 1.45, np.float32),
    )
    square, vectors, projectors = (
        random(2000, 2000),
        random(FUNCTIONS, len(waves)),
        random(LOCAL_PROJECTORS, len(waves)),
    )
    double, half, restricted = (
        square.astype(float),
        vectors[:175],
        random(FUNCTIONS, int(np.prod(grids.box))).astype(float),
    )
    return {
        "sgemm": rate(2 * 2000**3, lambda: square @ square),
        "dgemm": rate(2 * 2000**3, lambda: double @ double),
        "local potential": transform_rate(
            waves.to_points, len(waves), tuple(2 * waves.modes.max(axis=0) + 2), (np.pi / 6, np.pi / 4)
        ),
        "local projectors and deflation": rate(
            4 * half.size * LOCAL_PROJECTORS, lambda: half @ projectors.T @ projectors
        ),
        "overlap for the SVD (double)": rate(restricted.size * FUNCTIONS, lambda: gram(restricted)),
        "potential at the nodes": transform_rate(grids.quadrature, restricted.shape[1], grids.box, (1, 1)),
        "Chebyshev filter": filter_rate(partition),
    }


def main() -> None:
    if thread_count() > 1:
        raise SystemExit("set OMP_NUM_THREADS=1")
    with blas_threads(1):
        Records(Path(__file__).parent / "results" / "kernels.json").get("GFlop/s", measure)


if __name__ == "__main__":
    main()

"""The rates of the adaptive basis's kernels, for bulk Si at `md`: OMP_NUM_THREADS=1 python -m benchmarks.kernels"""

import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

from albdft.basis.adaptive.extended import ExtendedElements, Windows, atoms_by_element
from albdft.basis.adaptive.waves import Planewaves
from albdft.calculator.choices import system_from
from albdft.calculator.inputs import request_from
from albdft.dg.matrix import BlockHamiltonian
from albdft.grids.discretization import wave_discretization
from albdft.grids.mirror_kernels import Patches
from albdft.grids.partition import Partition
from albdft.grids.separable import SeparableTransform
from albdft.parallel.communicator import Communicator
from albdft.parallel.linalg import gram
from albdft.parallel.ownership import Ownership
from albdft.parallel.threads import blas_threads, thread_count
from albdft.planning.choice import choose_settings
from albdft.solvers.dissection import dissect
from albdft.solvers.elimination import Elimination
from albdft.solvers.panels import PanelMatrix
from albdft.solvers.selected_inversion import SelectedInverse, green_functions
from validation.records import Records
from validation.references import pinned_keywords, reference

FUNCTIONS, ELEMENT_PROJECTORS, STATES = 352, 135, 540
RNG = np.random.default_rng(0)


def random(*shape: int) -> np.ndarray:
    return RNG.standard_normal(shape, np.float32)


def rate(flop: float, work: Callable[[], object]) -> float:
    return round(flop / min(timeit.repeat(work, number=1, repeat=4)) / 1e9, 1)


def transform_rate(
    transform: SeparableTransform,
    size: int,
    box: tuple[int, ...],
    shares: tuple[float, float],
    patches: Patches | None = None,
) -> float:
    """Counts only the work done: half for the parity, and the `shares` of the first two stages inside the sphere."""
    (n0, n1, n2), (m0, m1, m2) = box, transform.shape
    flop = 2 * (shares[0] * n0 * n1 * n2 * m2 + shares[1] * n0 * n1 * m1 * m2 + n0 * m0 * m1 * m2)
    flop += 4 * len(patches.values) if patches else 0
    rows, field = random(64, size), transform.field(random(*transform.shape))
    return rate(len(rows) * flop, lambda: transform.multiply(field, rows, patches))


def filter_rate(partition: Partition) -> float:
    count, degree = len(partition), 6
    couplings = {face: random(FUNCTIONS, FUNCTIONS) for face in partition.faces}
    indices = [np.sort(RNG.choice(1080, ELEMENT_PROJECTORS, replace=False)) for _ in range(count)]
    diagonal, projections = ({k: random(n, FUNCTIONS) for k in range(count)} for n in (FUNCTIONS, ELEMENT_PROJECTORS))
    sizes = np.full(count, FUNCTIONS)
    hamiltonian = BlockHamiltonian(
        Ownership.alone(count), sizes, diagonal, couplings, projections, indices, np.ones(1080)
    )
    matrix, vectors = PanelMatrix(hamiltonian, np.float32), random(hamiltonian.size, STATES)
    flop = 2 * hamiltonian.size * (7 * FUNCTIONS + 2 * ELEMENT_PROJECTORS) * STATES
    arguments = np.zeros(STATES), vectors, (1, 1e4), np.full(STATES, degree)
    return rate((degree - 1) * flop, lambda: matrix.filter(vectors.copy(), *arguments))


def inversion_rate(count: int = 64, size: int = 108) -> float:
    """For a wire, in which each element takes 13 complex products."""
    blocks = {
        (min(k, other), max(k, other)): random(size, size) for k in range(count) for other in (k, (k + 1) % count)
    }
    fronts = dissect((1, 1, count), blocks)
    inverse = SelectedInverse(blocks, np.full(count, size), Elimination(fronts, np.ones(len(fronts)), Communicator()))
    return rate(8 * 13 * count * size**3, lambda: green_functions([(inverse, 100j)]))


def measure() -> dict[str, float]:
    system = system_from(reference("si8_k333").atoms, pinned_keywords({}))
    settings = choose_settings(system, request_from({"accuracy": "md", "basis": "adaptive"}, system), Communicator())
    partition, tolerance = settings.partition_of(system.structure.cell), settings.basis_tolerance / 4
    grids = wave_discretization(partition, settings.cutoff, settings.oversampling, tolerance, np.float32)
    waves = Planewaves(partition, grids.wavevector, settings.oversampling, np.float32)
    extended, atoms = (
        ExtendedElements(waves, Windows(partition, grids.grid.shape), tolerance),
        atoms_by_element(partition, system.structure.fractional),
    )
    patches = extended.hamiltonian(0, np.zeros(grids.grid.shape), system, atoms[0], np.zeros((0, 0, 0))).projectors
    square, vectors, others = random(2000, 2000), random(FUNCTIONS, len(waves)), random(FUNCTIONS, len(waves))
    double, restricted = square.astype(float), random(FUNCTIONS, int(np.prod(grids.box))).astype(float)
    box, inside = tuple(2 * waves.modes.max(axis=0) + 2), (np.pi / 6, np.pi / 4)
    return {
        "sgemm": rate(2 * 2000**3, lambda: square @ square),
        "dgemm": rate(2 * 2000**3, lambda: double @ double),
        "local Hamiltonian": transform_rate(waves.to_points, len(waves), box, inside, patches),
        "local Rayleigh-Ritz products": rate(2 * vectors.size * FUNCTIONS, lambda: vectors @ others.T),
        "overlap for the SVD (double)": rate(restricted.size * FUNCTIONS, lambda: gram(restricted)),
        "potential at the nodes": transform_rate(grids.quadrature, restricted.shape[1], grids.box, (1, 1)),
        "Chebyshev filter": filter_rate(partition),
        "selected inversion of a wire (double)": inversion_rate(),
    }


def main() -> None:
    if thread_count() > 1:
        raise SystemExit("set OMP_NUM_THREADS=1")
    with blas_threads(1):
        Records(Path(__file__).parent / "results" / "kernels.json").get("GFlop/s", measure)


if __name__ == "__main__":
    main()

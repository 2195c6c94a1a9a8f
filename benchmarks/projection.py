"""Bytes and operations of a rank in bulk Si, counted from the sizes of the arrays: python -m benchmarks.projection

The counts are held against the runs of benchmarks/ranks.py, and then taken to 10,000 atoms on 1,000 ranks. That job has
the same elements and the same numbers of steps.
"""

from dataclasses import dataclass, replace
from math import ceil, prod
from typing import Any

import numpy as np

from albdft.grids.partition import Partition
from benchmarks.ranks import PARTITION, RESULTS

_ATOMS = 512
_WORD = 4  # bytes
_FACE_POINTS = 16**2  # χχ
_FACE_RANK = 1 / 3  # of a coupling in the filter, over the functions of an element
_PROJECTORS = 45  # that reach into an element ...
_SHARED = 15  # ... and through one of its faces
_ORBITAL_REACH = 45  # elements, of a strip of atomic orbitals with its surroundings
_EXACT_OF_ORBITALS = 2  # products with H
_LEAST_PANEL = 64
_FLOPS = 75e9  # a second on one core; see benchmarks/kernels.py
_EIGENSOLVER_FLOPS = 35e9  # LAPACK's, on one core
_SHARED_EIGENSOLVER_FLOPS = 7.5e9  # assumed for each rank of ScaLAPACK
_BYTES_A_SECOND = 1e9  # assumed for each rank
_ELEMENT_STAGES = "basis", "assembly", "density", "estimate", "forces"
_GRID_STAGES = "setup", "potential", "mixing"


@dataclass(frozen=True)
class Job:
    """The sizes of a ground state, and what the busiest rank has of it."""

    ranks: int
    own_elements: int
    remote_faces: int
    functions: float  # of an element
    states: float
    points: float  # of the uniform grid
    ritz_steps: int
    filter_products: float  # of H with each state
    exact_products: float
    orbitals: float  # atomic ones, of the start
    orbital_products: float  # of H with each of them, in their filter
    orbital_fill: float  # the share of the elements that one reaches
    gradients: int  # of the basis
    transposes: float  # of the uniform grid

    def _ritz_sum(self, power: int) -> float:
        """Return the sum over the Ritz steps of this power of their size."""
        return self.ritz_steps * self.states**power + self.orbitals**power

    def bytes_sent(self) -> dict[str, float]:
        of_states = self.filter_products * (_FACE_RANK * self.functions + _SHARED)
        of_states += self.exact_products * (self.functions + _SHARED) + self.gradients * _SHARED
        of_orbitals = self.orbital_products * (_FACE_RANK * self.functions + _SHARED)
        of_orbitals += _EXACT_OF_ORBITALS * (self.functions + _SHARED)
        of_basis = 4 * self.gradients * _FACE_POINTS * self.functions  # a value and a flux, for H and for K
        matrices = _WORD * self._ritz_sum(2)
        return {
            "neighbour": _WORD * self.remote_faces * (self.states * of_states + self.orbitals * of_orbitals + of_basis),
            "sum": matrices,  # two triangles
            "broadcast": 3.5 * matrices,  # three triangles, one more in double precision, and the rotation
            "all to all": 8 * self.transposes * self.points * (self.ranks - 1) / self.ranks**2,
        }

    def operations(self) -> dict[str, float]:
        rows = self.own_elements * self.functions
        reaching = self.orbital_fill * self.orbitals
        filtered = self.filter_products * self.states + self.orbital_products * reaching
        exact = self.exact_products * self.states + _EXACT_OF_ORBITALS * reaching
        per_row = filtered * ((1 + 12 * _FACE_RANK) * self.functions + 2 * _PROJECTORS)
        per_row += exact * (7 * self.functions + 2 * _PROJECTORS)
        of_start = 2 * reaching * (reaching + self.states)
        with_panels = min(self.ranks, ceil(self.states / _LEAST_PANEL))
        return {
            "products with H": 2 * rows * per_row,
            "overlaps and rotations": rows * (4 * self.ritz_steps * self.states**2 + of_start),
            "algebra of the states": 5 * self._ritz_sum(3) / with_panels,
        }

    def eigenproblem_operations(self) -> float:
        return 4.7 * self._ritz_sum(3)

    def solver_seconds(self) -> float:
        """Return them without the network, if one rank solves the eigenproblems."""
        return sum(self.operations().values()) / _FLOPS + self.eigenproblem_operations() / _EIGENSOLVER_FLOPS


def _measured_job(ranks: int, row: dict[str, Any]) -> Job:
    elements = prod(PARTITION)
    own = ceil(elements / ranks)
    faces = Partition(np.eye(3), PARTITION, 0.0).faces
    counts = row["counts"]
    states = counts["ritz_vectors"] / counts["ritz_steps"]
    return Job(
        ranks=ranks,
        own_elements=own,
        remote_faces=sum((face.lower < own) != (face.upper < own) for face in faces),
        functions=row["functions"] / elements,
        states=states,
        points=row["points"],
        ritz_steps=counts["ritz_steps"],
        filter_products=counts["filter_products"] / states,
        exact_products=counts["exact_products"] / states,
        orbitals=counts["atomic_orbitals"],
        orbital_products=counts["atomic_filter_products"] / counts["atomic_orbitals"],
        orbital_fill=_ORBITAL_REACH / elements,
        gradients=counts["gradients"],
        transposes=row["messages_and_bytes"]["all to all"][0] / (ranks - 1) if ranks > 1 else 0,
    )


def check(runs: dict[int, dict[str, Any]]) -> None:
    for ranks, row in runs.items():
        job = _measured_job(ranks, row)
        print(f"{ranks} ranks, counted and measured")
        if ranks <= 2:  # More ranks than cores have no meaningful time.
            print(f"  solver: {job.solver_seconds():.1f} and {row['timings']['solver']:.1f} s")
        for kind, size in job.bytes_sent().items() if ranks > 1 else ():
            print(f"  {kind}: {size / 1e6:.0f} and {row['messages_and_bytes'][kind][1] / 1e6:.0f} MB")


def project(runs: dict[int, dict[str, Any]], atoms: int, ranks: int) -> None:
    small = _measured_job(2, runs[2])
    scale = atoms / _ATOMS
    own = ceil(scale * prod(PARTITION) / ranks)
    job = replace(small, ranks=ranks, own_elements=own, remote_faces=4 * own + 2)  # a row of elements
    job = replace(job, states=scale * small.states, points=scale * small.points)
    job = replace(job, orbitals=scale * small.orbitals, orbital_fill=small.orbital_fill / scale)
    timings = runs[2]["timings"]
    planes = job.points ** (1 / 3)  # No more ranks than these have a slab of the grid.
    rows = {name: (f"{count:.1e} operations", count / _FLOPS) for name, count in job.operations().items()}
    shared = job.eigenproblem_operations() / ranks
    rows["eigenproblems"] = f"{shared:.1e} operations", shared / _SHARED_EIGENSOLVER_FLOPS
    rows["elements"] = str(own), own / small.own_elements * sum(timings[stage] for stage in _ELEMENT_STAGES)
    rows["grid"] = "one plane", 2 * scale / planes * sum(timings[stage] for stage in _GRID_STAGES)
    rows |= {kind: (f"{size / 1e9:.1f} GB", size / _BYTES_A_SECOND) for kind, size in job.bytes_sent().items()}
    print(f"projection to {atoms} atoms with {job.states:.0f} states on {ranks} ranks")
    for name, (amount, seconds) in rows.items():
        print(f"  {name}: {amount}, {seconds:.1f} s")
    print(f"  in all: {sum(seconds for _, seconds in rows.values()):.0f} s for {runs[2]['scf_steps']} SCF steps")


def main() -> None:
    runs = {int(ranks): row for ranks, row in RESULTS.all().items()}
    check(runs)
    project(runs, 10_000, 1000)


if __name__ == "__main__":
    main()

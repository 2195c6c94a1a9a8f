"""Figure 2 and Table 1 of the paper, energy error against cutoff: python -m validation.paper_energy wire|bulk

Both systems repeat one disordered cubic cell, so a Γ-centred k-mesh on a part of them gives the same energy.
"""

import argparse
from typing import Any

from ase.units import Hartree
from matplotlib.figure import Figure

from validation.paper_planewaves import abinit_free_energies
from validation.paper_setup import PARTITIONS, RUNS, SMEARING, TimedRecords, calculator, save_figure
from validation.references import read_cell, reference

HALF_WIRE = PARTITIONS["wire"]["paper"] | {"partition": (1, 1, 3), "kpts": {"size": (1, 1, 2), "gamma": True}}
# Cubic cells along z, functions per atom, keywords, and cutoffs in Ha
SYSTEMS = {
    "wire": (2, 45, HALF_WIRE, [10, 20, 30, 40, 50, 60]),
    "bulk": (1, 47.4, PARTITIONS["bulk"]["ours"] | {"accuracy": "normal"}, [10, 15, 20, 30, 40]),
}
TABLE_1 = {"wire": (60, 3e-8), "bulk": (40, 3e-5)}
TITLES = {"wire": "Si₃₂, 1 × 1 × 6 elements, 45 functions per atom", "bulk": "Si₂₁₆, 3 × 3 × 3 elements, 47.4 per atom"}
ABINIT_CUTOFFS = [10, 20, 40, 60, 100]
RECORDS = TimedRecords("energy")


def abinit_wire() -> dict[str, Any]:
    energies = abinit_free_energies(read_cell("si8"), RUNS / "wire-abinit", [1, 1, 4], ABINIT_CUTOFFS, SMEARING)
    return {"cutoffs": ABINIT_CUTOFFS, "free_energies": energies}


def converged_energy(system: str) -> float:
    """In Ha/atom."""
    if system == "wire":
        return RECORDS.timed("ABINIT wire", abinit_wire)["free_energies"][-1]
    planewaves = reference("si8_k333")
    return planewaves.per_cell[0] / Hartree / len(planewaves.cell)


def measure(system: str, cutoff: float, expected: float) -> dict[str, Any]:
    cells, functions, keywords, _ = SYSTEMS[system]
    atoms = read_cell("si8").repeat((1, 1, cells))
    atoms.calc = calculator(cutoff, functions, **keywords)
    return {"cutoff": cutoff, "energy_error": atoms.get_potential_energy() / Hartree / len(atoms) - expected}


def draw() -> None:
    rows, figure = RECORDS.all(), Figure(figsize=(9, 3.6), layout="constrained")
    for axes, system in zip(figure.subplots(1, 2, sharey=True), SYSTEMS, strict=True):
        points = sorted((r["cutoff"], abs(r["energy_error"])) for name, r in rows.items() if name.startswith(system))
        axes.semilogy([p[0] for p in points], [p[1] for p in points], "o-", label="albdft")
        if planewaves := rows.get(f"ABINIT {system}"):
            *lower, last = planewaves["free_energies"]
            axes.plot(planewaves["cutoffs"][:-1], [abs(e - last) for e in lower], "x--", label="ABINIT")
        axes.plot(*TABLE_1[system], "k*", markersize=11, label="Zhang et al., Table 1")
        axes.set(title=TITLES[system], xlabel="cutoff, Ha")
        axes.legend()
    figure.axes[0].set_ylabel("energy error, Ha/atom")
    save_figure(figure, "energy")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--ecut", nargs="+", type=float, help="Ha")
    given = parser.parse_args()
    expected = converged_energy(given.system)
    for cutoff in given.ecut or SYSTEMS[given.system][3]:
        RECORDS.timed(f"{given.system} {cutoff:g} Ha", measure, given.system, cutoff, expected)
    draw()


if __name__ == "__main__":
    main()

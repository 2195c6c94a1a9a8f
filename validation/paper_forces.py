"""Tables 2 and 3 of the paper, force error and Pulay force: python -m validation.paper_forces wire|bulk|element"""

import argparse
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from validation.paper_setup import PARTITIONS, TimedRecords, calculator, energy_and_forces
from validation.references import errors, reference

STEP = 0.05 * Bohr
# The reference, the preset that sets the tolerances, and the paper's functions per atom
SYSTEMS = {
    "wire": ("si32_wire", "tight", [9, 15.75, 25.5]),
    "bulk": ("si8_k333", "normal", [35.6, 47.4, 71.1]),
    "element": ("si4_k332", "tight", [30, 40, 60]),  # the same per element as in bulk
}
CUTOFFS = {"wire": 60, "bulk": 40, "element": 40}
# In Bohr. As they are stored, the crystals have atomic planes on the faces. These put the faces between the planes.
SHIFTS = {"wire": (0, 0, 0), "bulk": (1.275, 1.275, 1.275), "element": (-1.275, -1.275, 1.275)}


def pulay_force(atoms: Atoms, index: int) -> dict[str, Any]:
    """-dE/dR less the Hellmann-Feynman force, in Ha/Bohr.

    The paper subtracts the force at the centre, which leaves the O(step²) error of the difference in the result.
    Simpson's mean of the force over the step removes it.
    """
    origin, centre, central, simpson = atoms.get_positions(), atoms.get_forces()[index], [], []
    for axis in range(3):
        ends = []
        for step in STEP, -STEP:
            atoms.positions = origin
            atoms.positions[index, axis] += step
            ends.append((atoms.get_potential_energy(), atoms.get_forces()[index, axis]))
        (ahead, force_ahead), (behind, force_behind) = ends
        slope = (behind - ahead) / (2 * STEP)
        central.append((slope - centre[axis]) * Bohr / Hartree)
        simpson.append((slope - (force_ahead + 4 * centre[axis] + force_behind) / 6) * Bohr / Hartree)
    return {"pulay_central": central, "pulay_simpson": simpson}


def measure(system: str, choice: str, cutoff: float, functions: float, shift: bool, with_pulay: bool) -> dict[str, Any]:
    (name, accuracy, _), keywords = SYSTEMS[system], PARTITIONS[system][choice]
    planewaves = reference(name)
    atoms, expected = (
        (planewaves.cell, planewaves.per_cell) if "kpts" in keywords else (planewaves.atoms, planewaves.result)
    )
    atoms.translate(np.multiply(SHIFTS[system], shift * Bohr))
    atoms.calc = calculator(cutoff, functions, accuracy=accuracy, **keywords)
    energy_error, force_error = errors(energy_and_forces(atoms), expected)
    differences = (atoms.get_forces() - expected[1]) * Bohr / Hartree
    worst = int(np.linalg.norm(differences, axis=1).argmax())
    row = {
        "energy_error": energy_error,
        "force_error": force_error,
        "rms_force_error": float(np.sqrt(3 * np.mean(differences**2))),
        "atom": worst,
        "difference": differences[worst].tolist(),
        "functions_kept": atoms.calc.summary()["settings"]["basis_per_atom"],
    }
    return row | (pulay_force(atoms, worst) if with_pulay else {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--partitions", nargs="+", choices=["paper", "ours"])
    parser.add_argument("--functions", nargs="+", type=float, help="per atom; by default the paper's three")
    parser.add_argument("--ecut", type=float, help="Ha; by default the paper's")
    parser.add_argument("--shift", action="store_true", help="put the faces between the atomic planes")
    parser.add_argument("--pulay", action="store_true", help="six more calculations for each row")
    given = parser.parse_args()
    records, cutoff = TimedRecords("forces"), given.ecut or CUTOFFS[given.system]
    for choice in given.partitions or PARTITIONS[given.system]:
        for functions in given.functions or SYSTEMS[given.system][2]:
            name = (
                f"{given.system} {choice} {cutoff:g} Ha {functions:g}" + " shift" * given.shift + " pulay" * given.pulay
            )
            records.timed(name, measure, given.system, choice, cutoff, functions, given.shift, given.pulay)


if __name__ == "__main__":
    main()

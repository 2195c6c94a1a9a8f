"""The pole solver against diagonalisation, in whole calculations: python -m validation.poles"""

import sys
from functools import partial
from pathlib import Path

from ase import Atoms
from ase.build import bulk
from ase.units import Hartree

from validation.records import Records
from validation.references import Result, errors, pinned

# With their smearing. The cutoff does not matter here, and is low.
SYSTEMS = {"insulator": (bulk("AlP", "zincblende", 5.45, cubic=True), 0.025), "metal": (bulk("Al", cubic=True), 0.2)}
PARTITIONS = {"1D": (4, 1, 1), "2D": (3, 2, 1), "3D": (2, 2, 2)}


def solve(atoms: Atoms, **keywords: object) -> Result:
    atoms.calc = pinned(accuracy="md", ecut=5 * Hartree, buffer=1.6, scf_tolerance=1e-6, **keywords)
    return atoms.get_potential_energy(), atoms.get_forces()


def measure(system: str, partition: tuple[int, ...]) -> dict[str, float]:
    atoms, smearing = SYSTEMS[system][0].copy(), SYSTEMS[system][1]
    atoms.rattle(0.04, seed=1)
    poles, dense = (solve(atoms, smearing=smearing, partition=partition, solver=name) for name in ("poles", "dense"))
    energy, force = errors(poles, dense)
    return {"energy_difference": energy, "force_difference": force, "band_gap_eV": atoms.calc.summary()["band_gap"]}


def main() -> None:
    records = Records(Path(__file__).parent / "results" / "poles.json")
    rows = [records.get(f"{s} {name}", partial(measure, s, p)) for s in SYSTEMS for name, p in PARTITIONS.items()]
    sys.exit(
        0 if all(row["energy_difference"] < 1e-7 and row["force_difference"] < 1e-6 for row in rows) else "they differ"
    )


if __name__ == "__main__":
    main()

"""With DFT+U, any smearing, a fixed moment or open axes, forces and stress are derivatives of the free energy."""

import numpy as np
import pytest
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from systems import silicon, slope

from validation.references import pinned

pytestmark = pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")  # The cutoff is low on purpose.

SMALL = {"accuracy": "md", "ecut": 120.0, "smearing": 0.7, "scf_tolerance": 1e-7}
# Perdew and Zunger's energy has a step, and symmetry would hide the force of the grid on the whole cell.
SMALL |= {"xc": "pw92", "symmetry": False}
PLANEWAVES = {"basis": "planewaves", "kpts": (1, 1, 3)}
OPTIMISED = {"basis": "optimised", "partition": (1, 1, 2), "accuracy": "tight", "scf_tolerance": 1e-6}
HUBBARD = {"hubbard": {"Si:p": 4.0, "Si:s": 2.0}}
RNG = np.random.default_rng(1)
DIRECTION = RNG.normal(size=(2, 3))
STRAIN = RNG.normal(size=(3, 3))
STRAIN += STRAIN.T


def crystal():
    return silicon((1, 1, 1))


def rare_earth():
    return Atoms("CeTi", [[0, 0, 0], [1.6, 1.5, 1.9]], cell=[[3.3, 0.1, 0], [0, 3.4, 0.2], [0.1, 0, 3.5]], pbc=True)


def slab():
    return Atoms("AlP", [[0, 0, 0], [1.2, 1.3, 1.4]], cell=[[2.8, 0, 0], [0.4, 2.9, 0], [0, 0.5, 12]], pbc=[1, 1, 0])


CASES = {
    "U with spin and a fixed moment": (crystal, PLANEWAVES | HUBBARD | {"magmom": 1.2}),
    "U on d and f": (rare_earth, {"hubbard": {"Ce": 2.0, "Ti": 2.0}, "pseudopotentials": {"Ti": "q4"}, "smearing": 2}),
    "Gaussian": (crystal, PLANEWAVES | {"smearing_method": "gaussian", "smearing": 2, "xc": "rpbe"}),
    "cold": (crystal, PLANEWAVES | {"smearing_method": "cold", "smearing": 2, "xc": "blyp"}),
    "Methfessel-Paxton": (crystal, PLANEWAVES | HUBBARD | {"smearing_method": "methfessel-paxton", "smearing": 2}),
    "open": (slab, {"electrostatics": "open", "charge": 0.2}),
    "optimised U": (crystal, OPTIMISED | HUBBARD | {"magmom": 1.2}),
    "optimised Methfessel-Paxton": (crystal, OPTIMISED | {"smearing_method": "methfessel-paxton", "smearing": 2}),
}


@pytest.mark.parametrize("name", CASES)
def test_force_and_stress(name):
    build, keywords = CASES[name]
    atoms = build()
    atoms.calc = pinned(**SMALL | keywords)
    by_position = -np.vdot(atoms.get_forces(), DIRECTION)
    by_strain = np.vdot(voigt_6_to_full_3x3_stress(atoms.get_stress()), STRAIN) * atoms.get_volume()

    def energy(distance, strain):
        changed = atoms.copy()
        changed.positions += distance * DIRECTION
        changed.set_cell(atoms.cell + strain * atoms.cell @ STRAIN, scale_atoms=True)
        return atoms.calc.get_potential_energy(changed)

    assert by_position == pytest.approx(slope(lambda s: energy(s, 0), 2e-4), abs=1e-4)
    assert by_strain == pytest.approx(slope(lambda s: energy(0, s), 1e-5), abs=1e-3)

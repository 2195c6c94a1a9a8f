"""Shifted meshes and lists of pw.x and ABINIT give the energies of those codes.

The energies are from Quantum ESPRESSO 6.7 and ABINIT 9.6, for these inputs with the built-in LDA potential at 4 Ha.
"""

import pytest
from ase.units import Ha

from albdft.formats.account import Account
from albdft.formats.reading import read_input
from validation.references import pinned

pytestmark = pytest.mark.filterwarnings("ignore")
PW = """&control /
&system ibrav=2, celldm(1)=10.2, nat=2, ntyp=1, {} /
ATOMIC_SPECIES
Si 28.086 Si.upf
ATOMIC_POSITIONS alat
Si 0 0 0
Si {}
K_POINTS {}
"""
ABINIT = "acell 3*10.2 rprim 0 .5 .5 .5 0 .5 .5 .5 0 natom 2 ntypat 1 znucl 14 xred 3*0 {}\n{}"
PERFECT = ".25 .25 .25"
SPECIAL = "kptopt 0 nkpt 2 kpt 1 1 1 1 2 2 kptnrm 4 wtk 1 3"
CASES = {
    "shifted": (PW.format("", PERFECT, "automatic\n2 2 2 1 1 1"), -213.30960),
    "shifted along one axis": (PW.format("", PERFECT, "automatic\n3 2 2 1 0 0"), -212.49821),
    "uneven": (PW.format("", PERFECT, "automatic\n3 2 2 0 0 0"), -212.27549),
    "shifted, nosym": (PW.format("nosym=.true.", PERFECT, "automatic\n2 2 2 1 1 1"), -213.29604),
    "tpiba, displaced": (PW.format("", ".27 .25 .24", "tpiba\n2\n.25 .25 .25 1\n.25 .25 .75 3"), -213.21587),
    "crystal, nosym": (PW.format("nosym=.true.", PERFECT, "crystal\n2\n.25 .25 .25 1\n.25 .5 .5 3"), -213.27014),
    "ngkpt": (ABINIT.format(PERFECT, "ngkpt 2 2 2"), -213.30960),
    "nshiftk": (ABINIT.format(PERFECT, "ngkpt 2 2 2 nshiftk 4 shiftk 3*.5 .5 0 0 0 .5 0 0 0 .5"), -213.30960),
    "kptrlatt": (ABINIT.format(".27 .25 .21", "kptrlatt 2 1 0 0 3 0 -1 0 1 shiftk .5 0 .25"), -213.56105),
    "kpt, displaced": (ABINIT.format(".27 .25 .21", SPECIAL), -213.18055),
}


@pytest.mark.parametrize("name", CASES)
def test_the_points_are_those_of_the_other_code(name, tmp_path):
    """The grids of exchange and correlation differ a little. Any other sampling here is off by 4 meV or more."""
    text, energy = CASES[name]
    (tmp_path / "input").write_text(text)
    account = Account(tmp_path / "input", "scf", {})
    atoms = read_input(account)
    calculator = pinned(ecut=4 * Ha, **account.settings)
    assert calculator.get_potential_energy(atoms) == pytest.approx(energy, abs=1e-3)

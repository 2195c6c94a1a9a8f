"""Small inputs of other codes, and what becomes of them."""

import warnings

from albdft.formats.account import Account
from albdft.formats.reading import read_input

PW = """&control {control} /
&system nat=2, ntyp=1, {lattice}
  {system}
/
&ions {ions} /
ATOMIC_SPECIES
H 1.008 H.upf
ATOMIC_POSITIONS crystal
H 0 0 0
H {site}
{cards}
"""
ABINIT = "acell 3*8 natom 2 ntypat 1 znucl 1 xred 3*0 0.2 0 0\n"
CIF = "data_a\n_cell_length_a 5.43\n_cell_length_b 5.43\n_cell_length_c 5.43\n{}\nloop_\n_atom_site_label\n"
CIF += "_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n{}\n"


def pw(system="", cards="", control="", ions="", lattice="ibrav=1, A=4", site="0.2 0 0"):
    return PW.format(control=control, system=system, ions=ions, cards=cards, lattice=lattice, site=site)


def implied_by(text):
    """What a code takes where its input is silent, and albdft would choose."""
    if text.startswith("&control"):
        return {"spinpol": False, "smearing": 0.005, "kpts": [1, 1, 1]}
    return {"spinpol": False, "smearing": 0.005} if text.startswith(ABINIT) else {}


def read_text(folder, text, command, **options):
    """Return the atoms, the settings and the warnings of a text."""
    (folder / "input").write_text(text)
    account = Account(folder / "input", command, options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        atoms = read_input(account)
    return atoms, account.settings, "\n".join(str(w.message) for w in caught if w.category is UserWarning)

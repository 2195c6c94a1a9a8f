"""Structure files of every format, as their programs write them and as people type them."""

import gzip
from contextlib import suppress

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr
from editors import SAVED_AS
from hypothesis import given, settings
from hypothesis import strategies as st
from model_calculators import copper

from albdft.cli.job_file import read_job_file
from albdft.errors import InputError
from albdft.formats.reading import read_structure

A = 10.2 * Bohr
POSITIONS = [(0.1, 0.2, 0.3), (1.5, 1.25, 1.75), (2.5, 3.25, 0.5)]
CRYSTAL = Atoms("SiCuO", POSITIONS, cell=[(5, 0, 0), (1, 6, 0), (0.5, 1, 7)], pbc=True)
WRITTEN_BY_ASE = {
    "a.extxyz": {},
    "POSCAR": {},
    "a.cif": {},
    "a.pdb": {},
    "pw.in": {"format": "espresso-in", "pseudopotentials": dict.fromkeys(CRYSTAL.symbols, "file.upf")},
    "run.abi": {"format": "abinit-in"},
    "a.data": {"format": "lammps-data", "masses": True},
}
PW = """&control calculation='scf', title="1,5 Å" /
 &System ibrav = 2  celldm(1) = 10.2, nat=2, ntyp=2  ! fcc
   nspin=2, starting_magnetization(1)=0.5, starting_magnetization(2) = -0.5
/
atomic_species
 FE1 55.8 Fe.upf
 FE2 55.8 Fe.upf
ATOMIC_POSITIONS {alat}
 FE1 0 0 0  0 0 0
 FE2 1/4 0.25 0.25d0
"""
ABINIT = """acell 3*10.2  ! Bohr
rprim 0 1/2 .5  .5 0 sqrt(1/4)  .5 .5 0
natom 2 typat 2*1 ntypat 1
znucl = 14
xcart 3*0
  1.0 1.0 1.0d0 Angstrom
natfix 1 iatfix 1
"""
LAMMPS = """written by hand

2 atoms
2 atom types
0 5 xlo xhi
0 5 ylo yhi
0 5 zlo zhi

Atoms

2 2 1 1 1
1 1 0 0 0
"""
CIF = """data_silicon
_chemical_formula_sum Si
_cell_length_a 5.43(1)
_cell_length_b 5.43
_cell_length_c 5.43
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F d -3 m'
loop_
_atom_site_label
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
SI1 0 0 0
"""
CELL = "CRYST1    5.000    5.000    5.000  90.00  90.00  90.00 P 1\n"
SITE = "ATOM      1  O   MOL     1       1.000   1.000   1.000  1.00  0.00           O\n"


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name, options in WRITTEN_BY_ASE.items():
        ase.io.write(folder / name, CRYSTAL, **options)
    return {name: (folder / name).read_text() for name in WRITTEN_BY_ASE}


@pytest.fixture
def read(tmp_path):
    def read_content(content, name="input", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_structure(tmp_path / name, **options)

    return read_content


def assert_is_crystal(atoms, tolerance=1e-3):
    assert list(atoms.symbols) == list(CRYSTAL.symbols)
    assert np.allclose([*atoms.positions, *atoms.cell], [*POSITIONS, *CRYSTAL.cell], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", WRITTEN_BY_ASE)
def test_every_format_however_it_is_saved_and_named(name, samples, read):
    text = samples[name]
    assert_is_crystal(clean := read(text, name))
    for save in SAVED_AS.values():
        assert read(save(text), name) == clean
    assert read(text, name.swapcase()) == read(text, "renamed.txt") == clean
    assert read(gzip.compress(text.encode("utf-8-sig")), f"{name}.GZ") == clean
    for encoding in ("utf-16", "utf-16-be"):
        with pytest.raises(InputError, match="UTF-8"):
            read(text.encode(encoding), name)
    assert read(text.replace("Si", "SI").replace("Cu", "CU"), name) == clean
    if name != "a.pdb":
        assert read(text.replace("   ", "\t"), name) == clean


@pytest.mark.parametrize(("name", "line"), [("POSCAR", 0), ("a.data", 0), ("a.extxyz", 1), ("run.abi", 0)])
@pytest.mark.parametrize("encoding", ["cp1252", "mac-roman", "utf-8"])
def test_free_text_in_a_comment_changes_nothing(name, line, encoding, samples, read):
    lines = samples[name].split("\n")
    lines[line] += " # Müller's \"cell, 5,0 Å: energy=low $\\alpha"
    atoms = read("\n".join(lines).encode(encoding), name)
    assert_is_crystal(atoms)
    assert atoms.info == {}


@pytest.mark.parametrize("name", WRITTEN_BY_ASE)
def test_a_decimal_comma_is_named(name, samples, read):
    head, _, tail = samples[name].rpartition("3.25" if name != "a.cif" else "5.0")
    with pytest.raises(InputError, match=r"(3,25|5,0)\d* has a decimal comma"):
        read(head + ("3,25" if name != "a.cif" else "5,0") + tail, name)


@pytest.mark.parametrize("name", WRITTEN_BY_ASE)
def test_a_file_cut_anywhere_is_refused_or_whole(name, samples, read):
    text, refused = samples[name], 0
    end = len(text) - (4 if name == "a.data" else 0)  # Its numbers vary in length, so a shortened one looks whole.
    for length in {*range(1, end, 23), *range(end - 45, end)}:
        try:
            atoms = read(text[:length], name)
        except InputError:
            refused += 1
        else:
            assert_is_crystal(atoms)
    assert refused > 10


@pytest.mark.parametrize("name", ["a.xsf", "a.json", "a.geom", "a.config", "a.gen"])
def test_other_formats_are_read_as_ase_reads_them(name, tmp_path):
    ase.io.write(tmp_path / name, CRYSTAL)
    assert_is_crystal(read_structure(tmp_path / name))


def test_a_pw_input_with_a_bravais_lattice_and_two_kinds_of_one_element(read):
    atoms = read(PW)
    assert np.allclose(atoms.cell, A / 2 * np.array([(-1, 0, 1), (0, 1, 1), (-1, 1, 0)]))
    assert np.allclose(atoms.positions[1], A / 4)
    assert (atoms.get_chemical_formula(), atoms.get_initial_magnetic_moments().tolist()) == ("Fe2", [8, -8])
    assert atoms.constraints[0].index.tolist() == [0]


@pytest.mark.parametrize(
    ("lattice", "parameters"),
    [
        ("3, A=4", [2 * 3**0.5] * 3 + [70.52878, 109.47122, 70.52878]),
        ("4, A=3, C=5", [3, 3, 5, 90, 90, 120]),
        ("5, A=4, cosAB=0.5", [4, 4, 4, 60, 60, 60]),
        ("8, celldm(1)=10.2, celldm(2)=2, celldm(3)=3", [A, 2 * A, 3 * A, 90, 90, 90]),
        ("14, A=3, B=4, C=5, cosAB=0.5, cosAC=0, cosBC=-0.5", [3, 4, 5, 120, 90, 60]),
    ],
)
def test_the_lattices_of_pw(lattice, parameters, read):
    assert read(PW.replace("2  celldm(1) = 10.2", lattice)).cell.cellpar() == pytest.approx(parameters)


def test_an_abinit_input_as_its_tutorials_write_one(read):
    atoms = read(ABINIT)
    assert np.allclose(atoms.cell, A / 2 * (1 - np.eye(3)))
    assert (atoms.get_chemical_formula(), atoms.positions.tolist()) == ("Si2", [[0, 0, 0], [1, 1, 1]])
    assert atoms.constraints[0].index.tolist() == [0]
    for angles in ([70, 70, 70], [80, 95, 110]):
        cell = read("znucl 1 acell 3 4 5 angstrom angdeg {} {} {}".format(*angles)).cell
        assert cell.cellpar() == pytest.approx([3, 4, 5, *angles])


def test_lammps_types_get_their_elements_from_species_labels_or_masses(read):
    masses, labels = "Masses\n\n1 39.948\n2 40.078\n\nAtoms", "Atom Type Labels\n\n1 Al\n2 Si\n\nAtoms"
    assert list(read(LAMMPS, species=["Al", "Si"]).symbols) == ["Al", "Si"]
    assert list(read(LAMMPS.replace("Atoms", labels)).symbols) == ["Al", "Si"]
    assert list(read(LAMMPS.replace("Atoms", masses)).symbols) == ["Ar", "Ca"]


def test_lammps_velocities_need_their_units(read):
    text = LAMMPS + "\nVelocities\n\n1 1 0 0\n2 0 0 0\n"
    with pytest.warns(UserWarning, match="velocities"):
        assert not read(text, species=["H", "H"]).has("momenta")
    speeds = [read(f"units = {unit} {text}", species=["H", "H"]).get_velocities()[0, 0] for unit in ("metal", "real")]
    assert np.array(speeds) * ase.units.fs == pytest.approx([1e-3, 1])


def test_a_cif_is_expanded_by_its_symmetry(read):
    assert read(CIF).get_chemical_formula() == "Si8"


def test_the_last_of_several_frames_is_taken(read):
    atoms = read(CELL + f"MODEL 1\n{SITE}ENDMDL\nMODEL 2\n{SITE.replace('1.000', '2.000')}ENDMDL\nEND\n")
    assert (atoms.positions.tolist(), atoms.cell.volume) == ([[2, 2, 2]], pytest.approx(125))
    assert read("1\n\nH 0 0 0\n\n2\n\n14 0 0 0\nsi2 0 0 2\n", "a.xyz").get_chemical_formula() == "Si2"


REFUSED = {
    "10,2 has a decimal comma": PW.replace("10.2", "10,2"),
    "needs celldm.3. or c": PW.replace("ibrav = 2", "ibrav = 4"),
    "no ibrav = 15": PW.replace("ibrav = 2", "ibrav = 15"),
    "acell2 makes the structure differ": ABINIT + "acell2 3*11",
    "builds its structure with natrd": ABINIT + "natrd 1",
    "not a finite number": ABINIT.replace("1.0d0", "NaN"),
    "no masses to tell their elements.*--species": LAMMPS,
    "the mass 40 does not tell": LAMMPS.replace("Atoms", "Masses\n\n1 40\n2 40\n\nAtoms"),
    "CA1 may be C or Ca": CIF.replace("SI1", "CA1"),
    "partly occupied site .Si, Ge.": CIF + "Ge1 0 0 0\n",
    "its sites make Si8": CIF.replace("sum Si", "sum 'Si O2'"),
    "atom 0 is a partly occupied": CELL + SITE.replace(" 1.00 ", " 0.50 ") + "END\n",
    "asymmetric unit": CELL.replace("P 1", "P 21 21 2") + SITE + "END\n",
    "start .* with ATOM": CELL + SITE + f" {SITE}END\n",
    "NUL bytes": ABINIT + "\0\0",
    "tabs": CELL + SITE.replace("       ", "\t") + "END\n",
    "5,4 has a decimal comma": '1\nLattice="5,4 0 0 0 5 0 0 0 5"\nH 0 0 0\n',
    "damaged or cut short": gzip.compress(CIF.encode())[:60],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_ambiguous_or_incomplete_is_refused(message, read):
    with pytest.raises(InputError, match=message):
        read(REFUSED[message])


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([PW, ABINIT, LAMMPS, CELL + SITE + "END\n"]),
    st.floats(0, 1),
    st.integers(0, 6),
    st.text("0123456789.,-*/=() \n#!ade", max_size=4),
)
def test_a_damaged_file_is_refused_or_gives_finite_atoms(tmp_path_factory, text, share, lost, typed):
    path, place = tmp_path_factory.getbasetemp() / "damaged", int(share * len(text))
    path.write_text(text[:place] + typed + text[place + lost :], encoding="utf-8")
    with suppress(InputError):
        atoms = read_structure(path)
        assert len(atoms) and np.isfinite([*atoms.positions, *atoms.cell]).all()


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_editors_save_them(tmp_path, form):
    for name in ("cell.extxyz", "POSCAR", "cell.cif"):
        ase.io.write(tmp_path / name, copper())
        expected = read_structure(tmp_path / name)
        assert expected.positions == pytest.approx(ase.io.read(tmp_path / name).positions, abs=1e-14)
        (tmp_path / name).write_bytes(SAVED_AS[form]((tmp_path / name).read_text()))
        assert read_structure(tmp_path / name) == expected
    (tmp_path / "job.toml").write_bytes(SAVED_AS[form]('buffer = "2 Å"\ncharge = -1\n'))
    assert read_job_file(tmp_path / "job.toml", "scf") == {"buffer": 2.0, "charge": -1}

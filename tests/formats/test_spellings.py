"""A structure reads back the same in every spelling that its format allows."""

import numpy as np
import pytest
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers
from ase.geometry import cellpar_to_cell
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st

from albdft.formats.reading import read_structure

NUMBER_FORMS = ["{:.12f}", "{:+.12f}", "{:.12e}", "{:.12E}"]


class Writer:
    """A random structure with two species, and random choices of how to spell it."""

    def __init__(self, random, upright):
        self.pick = random.choice
        self.kinds = random.sample(["H", "C", "O", "Si", "Al", "Cu", "Zn"], 2)
        self.counts = [random.randint(1, 2), random.randint(1, 2)]
        self.types = np.repeat([1, 2], self.counts)
        angles = [90 if upright else random.uniform(75, 105) for _ in range(3)]
        cell = cellpar_to_cell([random.uniform(4, 8) for _ in range(3)] + angles)
        # The atoms keep apart along the first axis.
        sites = [
            (0.2 * n + 0.1, random.uniform(0.01, 0.99), random.uniform(0.01, 0.99)) for n in range(len(self.types))
        ]
        self.atoms = Atoms(np.repeat(self.kinds, self.counts).tolist(), scaled_positions=sites, cell=cell, pbc=True)
        self.cell = cell
        self.fractions = np.array(sites)
        self._form = self.pick(NUMBER_FORMS)
        self._gap = self.pick([" ", "   ", "\t"])
        self.case = self.pick([str, str.lower, str.upper])

    def row(self, numbers, fortran=False, gap=None):
        text = (gap or self._gap).join(self._form.format(number) for number in np.ravel(numbers))
        return text.replace("e", "d") if fortran else text

    def table(self, rows, labels=None, **options):
        labels = [""] * len(rows) if labels is None else labels
        return "".join(f"{label} {self.row(row, **options)}\n" for label, row in zip(labels, rows, strict=True))


def extxyz(w):
    nested = "[" + ", ".join(f"[{w.row(vector, gap=', ')}]" for vector in w.cell) + "]"
    lattice = w.pick([f'"{w.row(w.cell)}"', f"'{w.row(w.cell)}'", f"{{{w.row(w.cell)}}}", nested])
    columns, labels = w.pick(
        [
            ("", [f"{symbol}{n}" for n, symbol in enumerate(w.atoms.symbols)]),
            ("", w.atoms.numbers),
            ("Properties=species:S:1:pos:R:3", map(w.case, w.atoms.symbols)),
            ('properties="id:I:1:Z:I:1:pos:R:3"', [f"7 {number}" for number in w.atoms.numbers]),
        ]
    )
    comment = f"{w.case('Lattice')}{w.pick(['=', ' = '])}{lattice} {columns}"
    return f"{len(w.atoms)}\n{comment}\n{w.table(w.atoms.positions, list(labels))}"


def poscar(w):
    volume = w.atoms.get_volume()
    line, scale = w.pick([("1", 1), ("2.5 ! scale", 2.5), ("2 3 4", np.array([2, 3, 4])), (f"{-volume}", 3)])
    mode, sites = w.pick(
        [("Direct", w.fractions), ("d", w.fractions), *((mode, w.atoms.positions / scale) for mode in ("Cart", "k"))]
    )
    selective, flags = w.pick([("", ""), ("Selective dynamics\n", " T .TRUE. t"), ("s\n", " 3*.t. ! free")])
    names = " ".join(kind + w.pick(["", "_pv", "/5f2c"]) for kind in w.kinds)
    rows = w.table(sites, fortran=True, gap=w.pick([None, ", "])).replace("\n", f"{flags}\n")
    return f"Fe O\n{line}\n{w.table(w.cell / scale)}{names}\n{w.counts[0]} {w.counts[1]}\n{selective}{mode}\n{rows}"


def espresso(w):
    size, cell_unit, alat = w.pick(
        [("A = 2.5", "alat", 2.5), ("celldm(1)=4", "", 4 * Bohr), ("", "bohr", None), ("", "angstrom", None)]
    )
    lengths = {"bohr": Bohr, "angstrom": 1, "alat": alat or np.linalg.norm(w.cell[0])}
    unit = w.pick([*lengths, "crystal"])
    sites = w.fractions if unit == "crystal" else w.atoms.positions / lengths[unit]
    suffix = w.pick(["", "1", "_up"])
    system = w.pick([", ", " ", "\n", " ! a / comment\n"]).join(["ibrav=0", f"nat = {len(w.atoms)}", "ntyp=2", size])
    species = "".join(f"{kind}{suffix} {atomic_masses[atomic_numbers[kind]]} {kind}.pbe.UPF\n" for kind in w.kinds)
    labels = [symbol + suffix for symbol in w.atoms.symbols]
    cards = [
        f"{w.case('atomic_positions')} {w.pick(['{}', '({})', '{{{}}}']).format(w.case(unit))}\n"
        + w.table(sites, labels, fortran=True),
        f"CELL_PARAMETERS {cell_unit}\n{w.table(w.cell / lengths[cell_unit or 'alat'])}",
    ]
    order = w.pick([1, -1])
    namelists = f"&control outdir='./a!/' /\n&{w.case('system')} {w.case(system)}\n{w.pick(['/', '&end'])}\n"
    return f"{namelists}ATOMIC_SPECIES\n{species}{''.join(cards[::order])}"


def abinit(w):
    unit, size = w.pick([("", Bohr), ("Bohr", Bohr), ("Angstrom", 1), ("angstr", 1), ("nm", 10)])
    cell = w.pick(
        [
            f"acell 3*1 {unit} rprim {w.row(w.cell / size)}",
            f"acell {w.row(w.atoms.cell.lengths() / size)} {unit} angdeg {w.row(w.atoms.cell.angles())}",
        ]
    )
    data_sets, suffix = w.pick([("", ""), ("ndtset 1", "1"), ("ndtset 1 jdtset 4", "4")])
    sites = w.pick(
        [
            f"xred{suffix}\n{w.table(w.fractions, fortran=True)}",
            f"xcart{suffix} = {w.row(w.atoms.positions / size)} {unit}",
            f"xangst{suffix} {w.row(w.atoms.positions)}",
        ]
    )
    types = w.pick([" ".join(map(str, w.types)), f"{w.counts[0]}*1 *2"])
    elements = " ".join(str(atomic_numbers[kind]) for kind in w.kinds)
    return w.case(
        f"{data_sets}\n{cell} # xred 1\nnatom {len(w.atoms)} ntypat 2 typat {types}\nznucl {elements}\n{sites}"
    )


def cif(w):
    joint = w.pick("_.")
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    cell = "".join(
        f"{w.case(f'_cell{joint}{name}')} {value:.12f}{w.pick(['', '(3)'])}\n"
        for name, value in zip(names, w.atoms.cell.cellpar(), strict=True)
    )
    symmetry = w.pick(["", "_space_group_name_H-M_alt 'P 1'", "loop_ _symmetry_equiv_pos_as_xyz '+X, Y, z'"])
    columns, labels = w.pick(
        [
            (["label"], [f"{symbol}{n}" for n, symbol in enumerate(w.atoms.symbols)]),
            (["type_symbol", "occupancy"], [f"{w.case(symbol)}2+ ." for symbol in w.atoms.symbols]),
        ]
    )
    kind, sites = w.pick([("fract", w.fractions), ("fract", w.fractions - 1), ("Cartn", w.atoms.positions)])
    tags = "".join(f"_atom_site{joint}{name}\n" for name in [*columns, *(f"{kind}_{axis}" for axis in "xyz")])
    return f"data_a\n_title\n;\nloop_\n;\n{cell}{symmetry}\nloop_\n{tags}{w.table(sites, labels)}"


def pdb(w):
    cell = "CRYST1{:9.3f}{:9.3f}{:9.3f}{:7.2f}{:7.2f}{:7.2f} P 1\n".format(*w.atoms.cell.cellpar())
    record = w.pick(["ATOM  ", "HETATM"])
    has_elements = w.pick([True, False])
    sites = "".join(
        f"{record}{atom.index:5} {atom.symbol + '1':4} MOL     1    {atom.x:8.3f}{atom.y:8.3f}{atom.z:8.3f}"
        + (f"  1.00  0.00{w.case(atom.symbol):>12}\n" if has_elements else "\n")
        for atom in w.atoms
    )
    return f"REMARK ATOM 1\n{cell}" + w.pick([f"{sites}END\n", f"MODEL 1\n{sites}TER\nENDMDL\n"])


def lammps_data(w):
    style, size = w.pick([("metal", 1), ("real", 1), ("nano", 10)])
    cell = w.cell / size
    restricted = "".join(f"0 {cell[n, n]} {axis}lo {axis}hi\n" for n, axis in enumerate("xyz"))
    general = "".join(f"{w.row(vector)} {name}vec\n" for name, vector in zip("abc", cell, strict=True))
    box = w.pick([f"{restricted}{w.row(cell[np.tril_indices(3, -1)])} xy xz yz\n", f"{general}0 0 0 abc origin\n"])
    kinds = w.pick([w.types, w.atoms.symbols])
    heading, form = w.pick([("", "{} {}"), ("# charge", "{} {} 0.0"), ("# full", "{} 1 {} 0"), ("# bond", "{} 1 {}")])
    shift, flags = w.pick([(0, ""), (cell[1], " 0 1 0")])
    labels = [form.format(n, kind) for n, kind in enumerate(kinds, 1)]
    rows = [f"{row}{flags}\n" for row in w.table(w.atoms.positions / size - shift, labels).splitlines()]
    names = f"Atom Type Labels\n\n1 {w.kinds[0]}\n2 {w.kinds[1]}\n"
    head = f"units = {style}\n\n{len(rows)} atoms\n2 atom types\n{box}\n{names}"
    return f"{head}\nAtoms {heading}\n\n{''.join(rows[:: w.pick([1, -1])])}"


def lammps_dump(w):
    xy, xz, yz = w.cell[np.tril_indices(3, -1)]
    lows = [min(0, xy, xz, xy + xz), min(0, yz), 0]
    highs = w.cell.diagonal() + [max(0, xy, xz, xy + xz), max(0, yz), 0]
    box = w.pick(
        [
            f"xy xz yz pp pp pp\n{w.table(np.column_stack([lows, highs, [xy, xz, yz]]))}",
            f"abc origin pp pp pp\n{w.table(np.column_stack([w.cell, np.zeros(3)]))}",
        ]
    )
    imaged = np.column_stack([w.atoms.positions - w.cell[0], np.tile([1, 0, 0], (len(w.atoms), 1))])
    columns, sites = w.pick([("xs ys zs", w.fractions), ("xu yu zu", w.atoms.positions), ("x y z ix iy iz", imaged)])
    name, kinds = w.pick([("element", w.atoms.symbols), ("mass", w.atoms.get_masses())])
    rows = w.table(sites, [f"{n} {kind}" for n, kind in enumerate(kinds, 1)]).splitlines(keepends=True)
    head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS {box}"
    return f"{head}ITEM: ATOMS id {name} {columns}\n{''.join(rows[:: w.pick([1, -1])])}" * w.pick([1, 2])


def dgdft(w):
    gap = w.pick([None, ", "])
    name, size = w.pick([("Super_Cell", Bohr), ("Super_Cell_Angstrom", 1)])
    text = f"begin {name}\n{w.row(w.cell.diagonal() / size, gap=gap)}\nend {name}\n"
    for number, kind in enumerate(w.kinds, 1):
        choices = {"Red": w.fractions, "Crystal": w.fractions, "Bohr": w.atoms.positions / Bohr}
        choices |= {"Ang": w.atoms.positions, "Angstrom": w.atoms.positions}
        block = w.pick(list(choices))
        text += f"Atom_Type{w.pick([':', ' =', ''])} {atomic_numbers[kind]} ; {kind}\n"
        text += f"begin Atom_{block}\n{w.table(choices[block][w.types == number], gap=gap)}end Atom_{block}\n"
    return w.case(text)


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*only the last is taken")
@pytest.mark.parametrize("write", [extxyz, poscar, espresso, abinit, cif, pdb, lammps_data, lammps_dump, dgdft])
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(random=st.randoms(use_true_random=True))
def test_every_spelling_reads_back_the_same(write, random, tmp_path_factory):
    writer = Writer(random, upright=write is dgdft)
    path = tmp_path_factory.getbasetemp() / "spelt"
    path.write_text(write(writer))
    atoms = read_structure(path)
    tolerance = 2e-3 if write is pdb else 1e-8  # PDB has three decimals, and two for angles.
    assert list(atoms.symbols) == list(writer.atoms.symbols)
    assert atoms.cell.array == pytest.approx(writer.cell, abs=tolerance)
    assert atoms.positions == pytest.approx(writer.atoms.positions, abs=tolerance)
    assert (atoms.pbc.all(), atoms.constraints) == (True, [])

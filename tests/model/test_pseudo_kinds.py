"""Relativistic files, PSML, CP2K's tables, folders, and what the readers say of the parts that they leave out."""

import gzip
import re
import warnings
from math import pi

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from pseudo_samples import (
    CP2K,
    HGH,
    SCALAR,
    SILICON,
    G,
    assert_is_silicon,
    load,
    psml,
    psp8,
    split_projectors,
    upf1,
    upf_with_j,
)

from albdft import InputError
from albdft.model.pseudofiles.functionals import from_abinit, from_cp2k, from_espresso
from albdft.model.pseudofiles.loading import chosen_pseudopotential, read_pseudopotential
from validation.references import pinned

pytestmark = pytest.mark.filterwarnings("error")  # A file that is read in full gives no warning.

LAYOUTS = ["1", "2", "schema"]
GAUSSIAN = np.exp(-(G**2) / 4)
UPF = upf_with_j("2", SCALAR)
PSML = psml()
FORMAT_10 = """Si
14 4 261220
10 1 1 0 2001 0
0.44 1 -7.33610297
2
0.42273813 2 5.90692831 -1.26189397
3.25819622
0.48427842 1 2.72701346
0.0
"""


def entry(names, symbol="Na", electrons=1):
    return f"{symbol} {names}\n {electrons}\n 0.5 1 -1.0\n 0\n#\n"


@pytest.mark.parametrize("text", [PSML, *(upf_with_j(layout, SCALAR) for layout in LAYOUTS)], ids=["psml", *LAYOUTS])
def test_scalar_files_are_read_without_a_word(text, tmp_path):
    pseudo = load(text, tmp_path)
    assert_is_silicon(pseudo)
    assert pseudo.functional == "lda"
    assert pseudo.core(G) == pytest.approx(pi**1.5 * GAUSSIAN, abs=1e-8)


RELATIVISTIC = {
    "psp8": psp8(spin_orbit=True),
    "hgh": HGH.replace("   0 0 0", "0.000373 0.014437 0"),
    "format 10": FORMAT_10.replace("\n0.0\n", "\n0.0004\n"),
    "cp2k": CP2K.replace("\n 2\n", "\n 2 SOC\n") + " 0.0004\n",
    "psml with both": psml({"spin_orbit": SCALAR[2:], "scalar_relativistic": SCALAR}),
    "psml with j": psml({"lj": split_projectors()}),
} | {f"upf {layout}": upf_with_j(layout, split_projectors()) for layout in LAYOUTS}


@pytest.mark.parametrize("name", RELATIVISTIC)
def test_the_scalar_part_is_used_and_named(name, tmp_path):
    with pytest.warns(UserWarning, match="its scalar part is used") as caught:
        pseudo = load(RELATIVISTIC[name], tmp_path)
    assert len(caught) == 1
    assert_is_silicon(pseudo)
    assert len(pseudo.projectors) == 3


@pytest.mark.parametrize("text", [RELATIVISTIC["psp8"], PSML], ids=["psp8", "psml"])
def test_the_core_and_the_valence_density_are_found(text, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        pseudo = load(text, tmp_path)
    assert pseudo.core(G) == pytest.approx(pi**1.5 * GAUSSIAN, abs=1e-8)
    assert pseudo.density(G) == pytest.approx(4 * GAUSSIAN, abs=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_pair_is_merged_as_in_pw_x(layout, tmp_path):
    with pytest.warns(UserWarning, match="averaged over j$"):
        pseudo = load(upf_with_j(layout, split_projectors(upper=1.44, lower=0.81, scale=2.0)), tmp_path)
    amplitude = (2 * 1.2 + 0.9) / 3  # √D β is the mean of √D_j β_j, with the weights l + 1 and l.
    assert pseudo.projectors[2].strength == pytest.approx(amplitude**2 * SILICON.projectors[2].strength, rel=1e-9)


@pytest.mark.parametrize("projectors", [split_projectors(2.0, -1.0), split_projectors(scale=-1.0)], ids=["D", "beta"])
def test_a_pair_of_opposite_signs_has_its_operator_averaged(projectors, tmp_path):
    with pytest.warns(UserWarning, match="l = 1 do not pair up"):
        assert_is_silicon(load(upf_with_j("2", projectors), tmp_path))


def test_gaussian_core_densities(tmp_path):
    radius = 0.5**0.5
    core = f" NLCC 2\n {radius} 1 {3 * pi}\n {radius} 2 {pi} {2 * pi}\n 2\n"  # 4π (1 + r²) exp(-r²)
    pseudo = load(CP2K.replace("\n 2\n", f"\n{core}"), tmp_path)
    assert_is_silicon(pseudo)
    assert pseudo.core(G) == pytest.approx(pi**1.5 * (2.5 - G**2 / 4) * GAUSSIAN, abs=1e-12)
    pseudo = load(FORMAT_10.replace("10 1 1", "12 1 1") + f"{radius} 0.3\n", tmp_path)
    assert pseudo.core(G) == pytest.approx(0.3 * 10 * GAUSSIAN, abs=1e-12)


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "POTENTIALS"
    entries = [
        entry("ALLELECTRON ALL", electrons="5 6"),
        "Na GTH-PBE-q3\n NA\n\n",
        entry("GTH-PBE0-q1 GTH-HYB-q1"),
        entry("GTH-NLCC-PBE-q1 GTH-NLCC-PBE"),
        entry("GTH-PBE-q1 GTH-GGA-q1"),
        entry("GTH-PBESol-q1"),
        entry("GTH-PADE-q9", electrons="3 6"),
        entry("GTH-PADE-q1 GTH-PADE"),
        entry("mine"),
        *(entry(f"GTH-PBE-q{n}", symbol, n) for symbol, n in [("K", 1), ("K", 9), ("Pu", 16), ("Pu", 26)]),
    ]
    path.write_text("".join(entries))
    return path


@pytest.mark.parametrize(
    ("xc", "suffix", "name", "functional"),
    [
        ("pbe", "", "GTH-PBE-Q1", "pbe"),
        ("pbesol", "", "GTH-PBESOL-Q1", "pbesol"),
        ("pw92", "", "GTH-PADE-Q1", "teter"),
        ("lda", ":q9", "GTH-PADE-Q9", "teter"),
        ("pbe", ":q1", "GTH-PBE-Q1", "pbe"),
        ("pbe", ":gth-hyb-q1", "GTH-PBE0-Q1", "pbe0"),
        ("pbe", ":GTH-NLCC-PBE", "GTH-NLCC-PBE-Q1", "pbe"),
    ],
)
def test_an_entry_is_chosen_by_functional_or_by_name(table, xc, suffix, name, functional):
    pseudo = chosen_pseudopotential("Na", xc, {"Na": f"{table}{suffix}"})
    assert pseudo.name == f"POTENTIALS {name}"
    assert pseudo.functional == functional


def test_a_choice_that_the_table_leaves_open_is_named(table):
    with pytest.warns(UserWarning, match=r"several entries for K and pbe \(GTH-PBE-q1, GTH-PBE-q9\)"):
        assert read_pseudopotential(table, "K", "pbe").valence == 9
    with pytest.warns(UserWarning, match="does not name its functional"):
        assert read_pseudopotential(table, "Na", "pbe", "mine").functional is None


@pytest.mark.parametrize(
    ("symbol", "xc", "name", "message"),
    [
        ("Pu", "pbe", None, r"several entries for Pu and pbe \(GTH-PBE-q16, GTH-PBE-q26\): name one as FILE:ENTRY"),
        ("K", "lda", None, "none of its entries for K is for lda"),
        ("Na", "pbe", "GTH-PBEsoll-q1", "did you mean 'GTH-PBESol-q1'"),
        ("Na", "pbe", "q9", "no entry q9 for Na and xc pbe"),
        ("Na", "pbe", "ALL", "all-electron"),
        ("Li", "pbe", None, "no entry for Li"),
    ],
)
def test_no_entry_is_guessed(table, symbol, xc, name, message):
    with pytest.raises(InputError, match=message):
        read_pseudopotential(table, symbol, xc, name)


def test_the_calculator_takes_a_named_entry(table, monkeypatch):
    monkeypatch.chdir(table.parent)
    with pytest.warns(UserWarning, match="GTH-PBE0-Q1 was made with the functional pbe0, and xc is pbe"):
        pinned(xc="pbe", pseudopotentials={"Na": "POTENTIALS:GTH-PBE0-q1"}).check(bulk("Na"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (UPF.replace("</UPF>", "<PP_FIELD>1.0</PP_FIELD></UPF>"), "unknown part <PP_FIELD>"),
        (UPF.replace("<PP_HEADER", '<PP_HEADER has_field="T"'), "unknown part has_field"),
        (UPF.replace('core_correction="true"', 'core_correction=".F."'), "has a <PP_NLCC>, which is not used"),
        (upf1().replace("\n0 3\n", "\n0 0\n"), "more <PP_BETA> than the 0"),
        (UPF.replace('functional="PZ"', ""), "does not name its functional"),
        (PSML.replace("</psml>", "<field/></psml>"), "unknown part <field>"),
        (psml({"up": SCALAR, "spin_average": SCALAR}), "a potential for each spin"),
        (CP2K.replace("-7.33610297", "-7.33610297 0.5"), r"more numbers on line 8 \(the local part\)"),
        (CP2K.replace("\n 2\n", "\n 1\n"), "those from line 12 on are not used"),
    ],
    ids=range(9),
)
def test_what_is_passed_over_is_named(text, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        load(text, tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CP2K.replace("\n 2\n", "\n LPOT 1\n 0.5 1 1.0\n 2\n"), "LPOT"),
        (CP2K.replace("\n 2\n", "\n LSD 1\n 0.5 1 1.0\n 2\n"), "LSD"),
        (CP2K.replace("0.44 1 -7", "O.44 1 -7"), "'O.44' is not a number"),
        ("Si DZVP-GTH-q4\n 1\n 3 0 0 1 1\n 0.5 1.0\n", "not a UPF"),
        (PSML.replace("hartree", "rydberg"), "energy_unit is 'rydberg'"),
        (PSML[: len(PSML) // 2], "damaged or cut short"),
        (PSML.replace("pseudocore-charge", "annotation"), "lacks <pseudocore-charge>"),
        (PSML.replace("local-potential", "slps"), "only semilocal"),
        (psml({"up": SCALAR, "down": SCALAR}), "no scalar projectors"),
        (psml({"best": SCALAR}), "unknown set 'best'"),
        (UPF.replace('core_correction="true"', 'core_correction="yes"'), "neither true nor false"),
        (RELATIVISTIC["upf 2"].partition("<PP_SPIN_ORB>")[0], "only 0 of 4 projectors have a j"),
        (RELATIVISTIC["upf 2"].replace('jjj="1.5"', 'jjj="2.5"'), "a j other than"),
        (psp8().replace("8 2 1 4", "8 2 1 1"), "nproj must be 0 for l = 1"),
    ],
    ids=range(14),
)
def test_what_cannot_be_used_is_named(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(text, tmp_path)


def test_functionals_are_never_guessed(tmp_path):
    assert [from_abinit(ixc) for ixc in (-130101, -20, -102130)] == ["pbe", "teter", "revpbe"]
    assert from_abinit(-263267) == "Libxc's 263 + 267"  # SCAN
    assert from_espresso("XC-000I-000I-116L-133L-000I-000I") == "pbesol"
    assert from_espresso("sla pw pbx pbc vdw1") == "SLA PW PBX PBC VDW1"
    assert [from_cp2k(name) for name in ("GTH-NLCC2015-PBE-q4", "GTH-BLYP", "GTH-NLCC-q4")] == ["pbe", "blyp", None]
    assert load(PSML.replace('id="1"', 'id="1" weight="0.75"'), tmp_path).functional == "lda with other weights"


def test_a_folder_is_searched_by_content(tmp_path):
    (tmp_path / "H.gth").write_text("H GTH-LDA-q1\n  1\n  0.25  2  -3.5  0.5\n  0\n")
    (tmp_path / "H.toml").write_text('# Notes on H.gth\nelement = "H"\nvalence = 1\n')
    (tmp_path / "H2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    (tmp_path / "H.npy").write_bytes(bytes(range(256)))
    (tmp_path / "Si.txt").write_text(CP2K)
    assert chosen_pseudopotential("H", "lda", str(tmp_path)).name == "H.gth GTH-LDA-Q1"
    assert_is_silicon(chosen_pseudopotential("Si", "lda", str(tmp_path)))


def test_a_compressed_file_is_read(tmp_path):
    (tmp_path / "Si.hgh.gz").write_bytes(gzip.compress(HGH.encode()))
    assert_is_silicon(chosen_pseudopotential("Si", "lda", str(tmp_path)))
    (tmp_path / "cut.gz").write_bytes(gzip.compress(HGH.encode())[:-9])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_pseudopotential(tmp_path / "cut.gz", "Si")


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    text=st.sampled_from([CP2K, HGH, FORMAT_10, psp8(), PSML, *(upf_with_j(layout, SCALAR) for layout in LAYOUTS)]),
    style=st.sampled_from(["{:.13e}", "{:+.13E}", "{:.15f}", "{:22.14e}"]),
    exponent=st.sampled_from("eEdD"),
    blank=st.sampled_from([" ", "\t", "   "]),
    newline=st.sampled_from(["\n", "\r\n", " \n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig"]),
)
def test_any_spelling_reads_back_the_same(tmp_path_factory, text, style, exponent, blank, newline, encoding):
    def respelt(number):
        return re.sub("[eE]", exponent, style.format(float(number[0].replace("D", "e"))))

    text = re.sub(r"(?<=\s)-?\d+\.\d{2,}([eD][+-]\d+)?(?=\s)", respelt, text)
    text = text.replace(" ", blank).replace("\n", newline)
    assert_is_silicon(load(text, tmp_path_factory.mktemp("spelt"), encoding))

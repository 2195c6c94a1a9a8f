"""The readers, on files that are written here from built-in parameters and on other projects' collections."""

import re
from math import pi

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from pseudo_samples import CP2K, HGH, SILICON, G, assert_is_silicon, load, psp8, upf1
from systems import assert_agree, shared_folder, silicon, solve

from albdft import InputError
from albdft.model.pseudofiles.loading import chosen_pseudopotential
from albdft.model.tabulated import valence_shells
from validation.materials import FILE_CASES, deviations
from validation.pseudo_files import abinit_gth, upf
from validation.references import pinned


@pytest.mark.filterwarnings("ignore:.*was made with")
@pytest.mark.parametrize("text", [upf("Si"), upf1(), psp8(), abinit_gth("Si"), HGH, CP2K], ids=range(6))
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_every_format_gives_the_same_pseudopotential(text, encoding, newline, tmp_path):
    assert_is_silicon(load(text.replace("\n", newline), tmp_path, encoding))


@pytest.mark.parametrize("text", [upf1(), psp8()], ids=["upf", "psp8"])
def test_core_densities(text, tmp_path):
    assert load(text, tmp_path).core(G) == pytest.approx(pi**1.5 * np.exp(-(G**2) / 4), abs=5e-9)


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r"<(PP_R|PP_LOCAL|PP_DIJ) [^>]*>", r"<\1>"),
        ("<PP_HEADER", "<PP_INFO> &input <PP_HEADER> a < b / </PP_INFO>\n<PP_HEADER"),
        ('version="2.0.1"', 'version="1.0.0"'),
        ("</PP_(R|LOCAL)>", r"99.0\n</PP_\1>"),
        ("<PP_LOCAL", "<PP_NLCC>\n</PP_NLCC>\n<PP_LOCAL"),
        (r"(\d)e([+-]\d)", r"\1D\2"),
    ],
)
def test_upf_as_people_have_it(pattern, replacement, tmp_path):
    text, count = re.subn(pattern, replacement, upf("Si"))
    assert count
    assert_is_silicon(load(text, tmp_path))


def test_format_10_may_have_no_projectors_and_an_lmax_below_zero(tmp_path):
    pseudo = load("Si\n14 4 261220\n10 1 -1 2 2001 0\n0.44 1 -7.33610297\n0\n", tmp_path)
    assert not pseudo.projectors
    assert pseudo.short_range(G, 0.8) == pytest.approx(SILICON.short_range(G, 0.8), abs=1e-12)


@pytest.mark.parametrize("text", [HGH, CP2K, upf("Si"), psp8()], ids=range(4))
def test_decimal_commas_are_named(text, tmp_path):
    with pytest.raises(InputError, match="decimal comma"):
        load(re.sub(r"(?<=\d)\.(?=\d)", ",", text), tmp_path)


def test_no_projectors_or_a_dummy_one(tmp_path):
    with pytest.warns(UserWarning, match="more <PP_BETA>"):
        assert not load(upf("Si").replace('number_of_proj="3"', 'number_of_proj="0"'), tmp_path).projectors
    assert not load(re.sub(r"(<PP_DIJ[^>]*>)[^<]*", r"\1" + " 0.0" * 9, upf("Si")), tmp_path).projectors


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (upf1().replace("\nNC\n", "\nUS\n"), "ultrasoft"),
        (upf("Si").replace('pseudo_type="NC"', 'pseudo_type="PAW"'), "PAW"),
        (upf1().replace("\nNC\n", "\nXY\n"), "unknown type 'XY'"),
        (psp8().replace("\n0\n", "\n4\n"), "extension_switch"),
        (re.sub(r"(<PP_LOCAL[^>]*>\s*)\S+", r"\1NaN", upf("Si")), "<PP_LOCAL>, number 1: 'NaN' is not a finite"),
        (HGH.replace("2.72701346", "2.7O"), r"line 6 \(the projectors of l = 1\), number 2"),
        (HGH.replace("14 4", "32 4"), "is for Ge, not Si"),
        (HGH.replace("3 2 1 0", "1 2 1 0"), "format 1 is not supported"),
        ("", "is empty"),
        ("some notes", "not a UPF"),
    ],
    ids=range(10),
)
def test_refusals_name_the_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(text, tmp_path)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([upf("Si"), upf1(), psp8()]), st.floats(0, 0.998))
def test_a_file_cut_anywhere_is_refused(tmp_path_factory, text, share):
    with pytest.raises(InputError, match="cannot use"):
        load(text[: int(share * len(text))], tmp_path_factory.mktemp("cut"))


@pytest.mark.parametrize(
    ("number", "valence", "shells"), [(29, 19, (4, 6, 9, 0)), (31, 3, (2, 1, 0, 0)), (79, 11, (2, 0, 9, 0))]
)
def test_the_core_takes_the_innermost_electrons(number, valence, shells):
    assert valence_shells(number, valence) == shells


def test_a_folder_is_searched_by_name(tmp_path):
    for name in ("Si_mine.UPF", "S.upf", "Si.txt"):
        (tmp_path / name).write_text(upf("Si"))
    assert chosen_pseudopotential("Si", "lda", str(tmp_path)).name == "Si_mine.UPF"
    with pytest.warns(UserWarning, match="made with the functional lda, and xc is pbe"):
        pinned(xc="pbe", pseudopotentials=tmp_path).check(bulk("Si"))
    with pytest.raises(InputError, match="no pseudopotential whose name starts with C"):
        pinned(pseudopotentials=tmp_path).check(bulk("C"))
    (tmp_path / "14si.4.hgh").write_text(HGH)
    with pytest.raises(InputError, match="several files for Si"):
        chosen_pseudopotential("Si", "lda", str(tmp_path))


def test_a_table_gives_the_result_of_its_formula(tmp_path):
    (tmp_path / "Si.upf").write_text(upf("Si"))
    keywords = {"partition": (1, 1, 1), "ecut": 500.0, "scf_tolerance": 1e-6}
    assert_agree(solve(silicon(), pseudopotentials=tmp_path, **keywords), solve(silicon(), **keywords), 1e-6, 1e-6)


def test_pseudodojo_hints_are_read():
    folder = shared_folder("pseudo") / "dojo-v0.4-sr-pbe-standard-psp8"
    assert chosen_pseudopotential("H", "pbe", str(folder)).cutoff_hints == {"md": 32, "normal": 36, "tight": 42}


@pytest.mark.parametrize("name", FILE_CASES[:2])
def test_real_files_match_quantum_espresso(name):
    shared_folder("pseudo")
    found = deviations(name, {"basis": "planewaves", "ecut": 1650, "scf_tolerance": 2e-5})
    assert found["energy_error"] < 5e-5
    assert found["force_error"] < 5e-5

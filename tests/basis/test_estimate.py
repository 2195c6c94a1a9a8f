"""The estimated force error of the adaptive basis, and its growth."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from ase.build import fcc100
from ase.units import Bohr, Hartree
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import silicon

from albdft import AccuracyWarning, InputError
from albdft.calculator.log_text import missed_accuracy
from albdft.planning.presets import PRESETS
from validation.references import errors, pinned, reference

SMALL = {"accuracy": "md", "partition": (1, 1, 3), "ecut": 6 * Hartree, "basis_per_atom": 12, "scf_tolerance": 1e-5}
pytestmark = pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")


def summary(atoms, **keywords):
    atoms.calc = pinned(**{"smearing": 0.01 * Hartree, "basis": "adaptive"} | keywords)
    atoms.get_forces()
    return atoms.calc.summary()


def wire(**keywords):
    """Return the atoms, their summary, and the true force error in eV/Å."""
    case = reference("si32_wire")
    atoms = case.atoms
    found = summary(atoms, **keywords)
    _, force_error = errors((found["free_energy"], np.array(found["forces"])), case.result)
    return atoms, found, force_error * Hartree / Bohr


@pytest.mark.parametrize(
    "keywords", [{"accuracy": "md"}, {"accuracy": "normal"}, {"accuracy": "md", "basis_per_atom": 6}], ids=str
)
def test_the_estimate_is_within_a_factor_of_three(keywords):
    _, found, error = wire(**keywords)
    assert error / 3 < found["estimated_force_error"] < 3 * error
    assert found["meets_accuracy"] == ("basis_per_atom" not in keywords)


def test_too_small_a_basis_grows_until_it_keeps_the_promise_and_then_stays(monkeypatch):
    monkeypatch.setitem(PRESETS, "md", replace(PRESETS["md"], headroom=(0.0, 0.0, 0.0)))
    with monkeypatch.context() as fixed:
        fixed.setattr("albdft.basis.adaptive.basis.growth_factors", lambda *_: None)
        _, small, small_error = wire(accuracy="md")
    atoms, grown, error = wire(accuracy="md")
    assert grown["meets_accuracy"]
    assert not small["meets_accuracy"]
    assert error < grown["promised_force_error"] < small_error
    assert sum(grown["basis_sizes"]) > sum(small["basis_sizes"])
    atoms.rattle(0.005, seed=0)
    atoms.get_forces()
    assert atoms.calc.summary()["basis_sizes"] == pytest.approx(grown["basis_sizes"], abs=1)


def test_a_missed_promise_is_said_once_with_its_remedy():
    atoms = silicon()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not summary(atoms, accuracy="normal", ecut=4 * Hartree)["meets_accuracy"]
        atoms.rattle(0.01, seed=0)
        atoms.get_forces()
    (message,) = [str(warning.message) for warning in caught if warning.category is AccuracyWarning]
    assert "ecut" in message


def test_the_vacuum_gets_few_functions():
    slab = fcc100("Al", (1, 1, 3), vacuum=9.0, periodic=True)
    sizes = summary(slab, accuracy="md", partition=(1, 1, 5), ecut=5 * Hartree)["basis_sizes"]
    assert max(sizes[0], sizes[-1]) < sizes[2] / 2


@pytest.mark.parametrize("solver", ["iterative", "poles"])
def test_every_solver_gives_the_same_estimate(solver):
    found, expected = (summary(silicon(), solver=name, **SMALL)["force_error_parts"] for name in (solver, "dense"))
    assert found["jumps"] == pytest.approx(expected["jumps"], rel=2e-3)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.permutations(range(4)), st.integers(-4, 4))
def test_the_estimate_holds_under_reordering_and_shifts_by_whole_elements(order, elements):
    moved = silicon()[order]
    moved.translate(elements * moved.cell[2] / 3)
    found, expected = (summary(atoms, **SMALL)["estimated_force_error"] for atoms in (moved, silicon()))
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("repeat", "seconds", "peak_gb"), [((1, 1, 32), 4.8, 0.76), ((3, 3, 3), 7.1, 1.11), ((4, 4, 4), 23.4, 2.31)]
)
def test_a_plan_forecasts_the_measured_time_and_memory(repeat, seconds, peak_gb, monkeypatch):
    """The figures are those of `albdft scf` as a new process, on two cores of an EPYC with BLAS for AVX2."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    si8 = reference("si8")
    calculator = pinned(accuracy="md", smearing=si8.smearing)
    plan = calculator.plan(si8.atoms.repeat(repeat))
    assert 1 / 1.5 < plan["seconds"] / seconds < 1.5
    assert 1 / 1.3 < plan["memory_GB"] / peak_gb < 1.3
    assert not calculator.results


def test_a_plan_refuses_too_low_a_cutoff():
    with pytest.raises(InputError, match="ecut allows only"):
        pinned(ecut=3.0).plan(silicon())


def test_growth_ends_when_it_does_not_lower_the_jumps(monkeypatch):
    rounds = []
    monkeypatch.setattr("albdft.basis.adaptive.basis.growth_factors", lambda *_: np.full(3, 1.2))
    monkeypatch.setattr("albdft.basis.adaptive.basis.AdaptiveBasis._grow", lambda *_: rounds.append(1) or True)
    summary(silicon(), **SMALL)
    assert len(rounds) == 1


@pytest.mark.parametrize("is_given", [False, True])
def test_the_advice_names_the_size_of_the_basis_only_if_that_was_given(is_given):
    found = {"estimated_force_error": 0.1, "promised_force_error": 0.05, "force_error_parts": {"jumps": 1, "cutoff": 0}}
    found["settings"] = {"basis": "optimised", "accuracy": "md"}
    assert ("basis_per_atom" in missed_accuracy(found, is_given)) == is_given

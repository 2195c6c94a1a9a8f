"""The optimised basis, against planewave references, closed forms and finite differences."""

from importlib import metadata

import numpy as np
import pytest
from ase.build import add_adsorbate, bulk, fcc100
from ase.units import Bohr, Hartree
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import silicon, solve, system

from albdft import InputError
from albdft.basis.optimised.correction import Correction
from albdft.basis.optimised.sizes import dropped_electrons
from albdft.basis.optimised.space import least_penalty
from albdft.dg.axis_operators import AxisOperators
from albdft.dg.column_operators import ColumnOperators
from albdft.grids.discretization import Discretization
from albdft.grids.mapped_axis import MappedAxis
from albdft.grids.partition import Partition
from albdft.grids.uniform import UniformGrid
from albdft.model.structure import heights
from albdft.parallel.monitor import Monitor
from albdft.parallel.ownership import Ownership
from albdft.solvers.chebyshev import FilteredSubspace
from albdft.terms.interface import Fields
from albdft.terms.nonlocal_potential import NonlocalPotential
from validation.references import PROMISES, errors, pinned, read_cell, reference

TINY = {"partition": (1, 1, 2), "basis_per_atom": 8, "ecut": 10 * Hartree, "smearing": 0.5, "accuracy": "tight"}
TINY |= {"scf_tolerance": 1e-6, "max_iterations": 300}
pytestmark = pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")


def calculated(atoms, **keywords):
    atoms.calc = pinned(**{"basis": "optimised", "accuracy": "md"} | keywords)
    atoms.get_forces()
    return atoms.calc.summary()


def physics(case):
    return case.keywords | ({"pseudopotentials": "spms"} if case.files else {})


def force_error(summary, case):
    return errors((summary["free_energy"], np.array(summary["forces"])), case.result)[1]


def judge(summary, expected, accuracy):
    """The promise holds, and the estimate says so without being far too low."""
    energy, force = errors((summary["free_energy"], np.array(summary["forces"])), expected)
    assert energy < min(PROMISES[accuracy][0], 1e-3) and force < PROMISES[accuracy][1]
    assert force / 3 < summary["estimated_force_error"] * Bohr / Hartree < PROMISES[accuracy][1]


@pytest.mark.parametrize(("name", "accuracy"), [("si32_wire", "md"), ("si32_wire", "normal"), ("si8_k222", "md")])
def test_silicon_matches_planewaves(name, accuracy):
    case = reference(name)
    judge(calculated(case.atoms, accuracy=accuracy, **physics(case)), case.result, accuracy)


def test_a_small_metal_converges_as_soon_with_the_iterative_solver_as_with_exact_states():
    atoms = bulk("Al", cubic=True).repeat((1, 2, 2))
    atoms.rattle(0.15, seed=1)
    exact = calculated(atoms, partition=(1, 2, 2), solver="dense")
    iterated = calculated(atoms, partition=(1, 2, 2), solver="iterative")
    assert iterated["scf_steps"] <= exact["scf_steps"] + 1
    assert iterated["estimated_force_error"] < 1.5 * exact["estimated_force_error"]


@pytest.mark.parametrize("name", ["mgo8_pbe_k222", "alsi25_k222"])
def test_an_oxide_and_a_metal_match_planewaves(name):
    case = reference(name)
    judge(calculated(case.cell, kpts={"size": case.mesh, "gamma": True}, **physics(case)), case.per_cell, "md")


def test_water_and_its_gap_match_planewaves():
    case = reference("water12_pbe")
    summary = calculated(case.atoms, **physics(case))
    judge(summary, case.result, "md")
    assert summary["band_gap"] == pytest.approx(3.834, abs=0.05)  # of pw.x


def test_hard_atoms_converge_in_a_basis_with_more_functions_than_states():
    """An unfilled function must neither slow the loop nor move the forces."""
    case = reference("mgo8_hard")
    summary = calculated(case.atoms, smearing=case.smearing, pseudopotentials={"Mg": "q2"}, partition=(1, 1, 2))
    assert force_error(summary, case) < summary["estimated_force_error"] * Bohr / Hartree * 3 < PROMISES["md"][1]
    assert summary["scf_steps"] <= 13


def test_forces_that_settle_ever_more_slowly_keep_the_promise():
    case = reference("gap8")
    keywords = {"smearing": case.smearing, "pseudopotentials": {"Ga": "q3"}, "partition": (2, 2, 2)}
    assert force_error(calculated(case.atoms, accuracy="normal", **keywords), case) < PROMISES["normal"][1]


def pulay_errors(**basis):
    """Of the force along a direction, in Ha/Bohr, and of the derivative by a strain, in Ha."""
    atoms, step, rng = silicon(), 1e-3, np.random.default_rng(0)
    atoms.calc = pinned(**TINY | basis)
    direction, strain = rng.normal(size=(len(atoms), 3)), rng.normal(size=(3, 3))
    direction, strain = direction / np.linalg.norm(direction), (strain + strain.T) / np.linalg.norm(strain + strain.T)
    slopes = (
        -np.vdot(atoms.get_forces(), direction),
        np.vdot(atoms.get_stress(voigt=False), strain) * atoms.get_volume(),
    )

    def energy(distance, size):
        moved = atoms.copy()
        moved.set_cell(atoms.cell.array @ (np.eye(3) + size * strain), scale_atoms=True)
        moved.positions += distance * direction
        return atoms.calc.get_potential_energy(moved)

    by_position = (energy(step, 0) - energy(-step, 0)) / (2 * step)
    by_strain = (energy(0, step / 4) - energy(0, -step / 4)) / (step / 2)
    return abs(by_position - slopes[0]) * Bohr / Hartree, abs(by_strain - slopes[1]) / Hartree


def test_forces_and_stress_are_derivatives_where_the_adaptive_basis_has_a_pulay_force():
    assert np.all(np.less(pulay_errors(basis="optimised"), (3e-6, 3e-5)))
    assert np.all(np.greater(pulay_errors(basis="adaptive", buffer=2.0), (1e-3, 1e-2)))


def free_electron_levels(cell, size, kpoint, margin):
    """In all the χχχ of one element, with the penalty at this multiple of its bound."""
    partition, rim = Partition(cell, (1, 1, 1), 0.0, (True,) * 3), 4.0
    penalty = margin * least_penalty(partition, (size,) * 3, [rim] * 3)
    axes = [MappedAxis(size, size + 4, rim, penalty * height) for height in heights(cell)]
    grids = Discretization(partition, axes, UniformGrid(cell, (8, 8, 8)), 1.0, 1e-6, np.float64)
    projectors, kinetic = NonlocalPotential(grids, system(["H"], cell)), AxisOperators(grids, penalty)
    parts = grids, Ownership.alone(1), {0: np.eye(size**3)}, projectors, np.array([kpoint]), kinetic, Monitor()
    return np.linalg.eigvalsh(ColumnOperators(*parts).hamiltonians(Fields(np.zeros((8, 8, 8))))[0].to_dense())


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
def test_the_least_penalty_leaves_no_level_below_zero_in_any_cell(seed):
    rng = np.random.default_rng(seed)
    cell = 6 * np.eye(3) + rng.uniform(-2.5, 2.5, (3, 3))
    assert free_electron_levels(cell, 6, rng.uniform(-0.5, 0.5, 3), 1.0)[0] > -1e-9


def test_free_electrons_in_a_skew_cell_have_their_exact_levels():
    cell, kpoint = np.array([[6.5, 0.4, -0.3], [1.5, 7.0, 0.6], [-1.1, 2.0, 6.0]]), [0.3, -0.1, 0.2]
    waves = (np.indices((3, 3, 3)).reshape(3, -1).T - 1 + kpoint) @ (2 * np.pi * np.linalg.inv(cell).T)
    exact = np.sort(np.sum(waves**2, axis=1) / 2)[:4]
    assert free_electron_levels(cell, 10, kpoint, 1.5)[:4] == pytest.approx(exact, abs=2e-4)


def test_a_slab_with_an_adatom_converges_soon_and_its_vacuum_gets_few_functions():
    slab = fcc100("Al", (2, 2, 4), vacuum=7.0, periodic=True)
    add_adsorbate(slab, "Al", 1.9, "hollow")
    summary = calculated(slab, partition=(1, 1, 5), smearing=0.05)
    assert summary["scf_steps"] < 20
    assert summary["basis_sizes"][0] < summary["basis_sizes"][2] / 2


def test_elements_in_vacuum_rest_and_the_forces_are_those_of_planewaves(monkeypatch):
    resting = []
    start = Correction.__init__

    def noting(correction, *arguments):
        start(correction, *arguments)
        resting.append(set(correction._resting))

    slab = fcc100("Al", (2, 2, 3), vacuum=14.0, periodic=True)
    slab.rattle(0.1, seed=1)
    expected = solve(slab, basis="planewaves", accuracy="normal", smearing=0.1)
    monkeypatch.setattr(Correction, "__init__", noting)
    found = solve(slab, basis="optimised", accuracy="md", smearing=0.1, partition=(1, 1, 9))
    assert errors(found, expected)[1] < PROMISES["md"][1]
    assert all(elements and not elements & {3, 4, 5} for elements in resting)


def test_too_small_a_basis_or_cutoff_is_not_silent():
    for keywords, cause in [({"basis_per_atom": 5}, "jumps"), ({"ecut": 3 * Hartree}, "cutoff")]:
        summary = calculated(silicon(), partition=(1, 1, 2), smearing=0.3, **keywords)
        assert not summary["meets_accuracy"]
        assert summary["force_error_parts"][cause] > summary["promised_force_error"]


def test_the_cutoff_rises_if_the_estimate_asks_for_it(monkeypatch):
    monkeypatch.setattr("albdft.planning.optimised_settings._cutoff", lambda *_: 4.0)
    keywords, exact = {"partition": (1, 1, 2), "smearing": 0.01 * Hartree}, solve(silicon(), partition=(1, 1, 1))
    free, fixed = calculated(silicon(), **keywords), calculated(silicon(), ecut=4 * Hartree, **keywords)
    assert fixed["settings"]["ecut"] == pytest.approx(4 * Hartree) and free["settings"]["ecut"] >= 5 * Hartree
    free_error, fixed_error = (errors((0, np.array(summary["forces"])), exact)[1] for summary in (free, fixed))
    assert free_error < fixed_error / 3


@pytest.mark.parametrize(
    ("repeat", "keywords", "basis"),
    [
        (1, {}, "planewaves"),
        (3, {}, "optimised"),
        (3, {"buffer": 2.5}, "adaptive"),
        (3, {"basis": "adaptive"}, "adaptive"),
        (3, {"basis": "planewaves"}, "planewaves"),
    ],
)
def test_the_choice_of_the_basis(repeat, keywords, basis):
    assert pinned(accuracy="md", **keywords).check(read_cell("si8").repeat(repeat))["basis"] == basis


def test_soft_potentials_are_advised_where_they_pay():
    water = read_cell("water8")
    assert 'pseudopotentials="spms"' in pinned(xc="pbe").plan(water.repeat(2))["text"]
    assert "advice" not in pinned(xc="pbe", pseudopotentials="spms").plan(water.repeat(2))["text"]
    with pytest.raises(InputError, match=r'GB.*pseudopotentials="spms"'):
        pinned(xc="pbe").check(water.repeat(6))


def test_missing_potentials_say_how_to_get_them(monkeypatch):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "distribution", missing)
    with pytest.raises(InputError, match="install the package sparc-x-api"):
        pinned(xc="pbe", pseudopotentials="spms").check(read_cell("water8"))


def test_the_dropped_electrons_of_a_geometric_spectrum_are_its_tail():
    occupations = 2 * 0.8 ** np.arange(400)
    assert dropped_electrons(occupations[:40], 40) == pytest.approx(occupations[40:].sum(), rel=1e-12)
    assert dropped_electrons(occupations[:40], 48) == pytest.approx(occupations[48:].sum(), rel=1e-12)


def test_the_states_keep_the_correction_of_their_basis(monkeypatch):
    """In the new basis they start near the solution. Merely projected, they would start with the old error."""
    residuals = []
    start = FilteredSubspace.__init__

    def noting(subspace, *arguments):
        start(subspace, *arguments)
        residuals.append(np.sqrt(subspace.errors[:16].sum() / 16))

    monkeypatch.setattr(FilteredSubspace, "__init__", noting)
    calculated(read_cell("si8"), partition=(2, 2, 2), solver="iterative", smearing=0.27)
    assert residuals[1] < 0.2


def test_a_nucleus_beside_a_corner_of_the_elements_keeps_the_promise():
    """With the usual effort the residuals meet their tolerances while the force on it is still off by 1.2e-3."""
    case = reference("si8_k333")
    atoms = case.atoms
    atoms.translate(np.array([0.32, 0.32, 0.32]) * Bohr - atoms.positions[0])
    found = solve(atoms, accuracy="md", basis="optimised", partition=(4, 4, 4), smearing=case.smearing)
    assert errors(found, case.result)[1] < PROMISES["md"][1]

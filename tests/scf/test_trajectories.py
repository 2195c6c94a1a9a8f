"""The warm start along a trajectory."""

from types import SimpleNamespace

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group
from systems import SKEW_CELL, assert_agree, silicon, slope, solve

from albdft.basis import extrapolation
from albdft.basis.extrapolation import ColumnHistory, History, geometry_tangent, prediction_for, reversible_weights
from albdft.basis.optimised import correction
from albdft.basis.optimised.basis import OptimisedBasis
from albdft.basis.optimised.start import smooth_functions
from albdft.model.structure import Structure
from albdft.parallel.communicator import Communicator
from albdft.scf.pace import Pace
from albdft.scf.path_force import path_force
from albdft.workflows import Stage, md, resume
from validation.references import pinned

SPLIT = {"accuracy": "md", "basis": "optimised", "partition": (1, 1, 2), "smearing": 0.01 * units.Hartree}


def test_the_error_of_the_prediction_is_even_in_time():
    weights = reversible_weights(4)
    assert weights == pytest.approx([2.8, -2.8, 1.2, -0.2])  # Kolafa's Table 1
    ages = np.arange(1, 5)
    assert [weights @ ages**power for power in (0, 1, 3, 5)] == pytest.approx([1, 0, 0, 0], abs=1e-12)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([(1, True), (0, False), (2, False), (-1, False), (9, False)]))
def test_only_a_steady_pace_counts_as_a_trajectory(seed, last_step):
    random = np.random.default_rng(seed)
    start = random.random((3, 3)) @ SKEW_CELL
    velocities = random.normal(scale=0.01, size=(3, 3))

    def at(time):
        wrapped = start + time * velocities + random.integers(-1, 2, (3, 3)) @ SKEW_CELL
        return Structure(SKEW_CELL, wrapped, ("Si",) * 3)

    length, is_steady = last_step
    prediction = prediction_for(at(length), [at(-age) for age in range(4)])
    assert prediction.is_reversible == is_steady
    assert prediction.weights.sum() == pytest.approx(1)


def test_the_tangents_of_a_parabola_are_exact():
    start, velocities, accelerations = np.random.default_rng(0).normal(scale=0.01, size=(3, 2, 3))
    places = [start - age * velocities + age**2 * accelerations for age in range(4)]
    moves, strain = geometry_tangent([Structure(SKEW_CELL, at, ("Si", "Si")) for at in places])
    assert moves == pytest.approx(velocities, abs=1e-12)
    assert strain == pytest.approx(0, abs=1e-12)
    assert History(places).tangent() == pytest.approx(velocities, abs=1e-12)


def test_the_path_force_does_the_given_work_but_stays_within_the_promise():
    step = np.random.default_rng(0).normal(scale=0.01, size=(2, 3))
    structures = [Structure(SKEW_CELL, -age * step, ("Si", "Si")) for age in range(4)]
    assert np.vdot(path_force(1e-6, structures, 1e-3), step) == pytest.approx(-1e-6)
    assert np.linalg.norm(path_force(1.0, structures, 1e-3), axis=1).max() == pytest.approx(2e-4)
    assert not path_force(1.0, structures[:1] * 4, 1e-3).any()


@pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")
@pytest.mark.parametrize(("kpts", "xc"), [((1, 1, 1), "lda"), ((1, 1, 3), "r2scan")], ids=str)
def test_the_pulay_work_is_the_derivative_of_the_band_energy_by_the_basis(kpts, xc):
    atoms = silicon()
    atoms.calc = pinned(**SPLIT, kpts=kpts, xc=xc, basis_per_atom=6, symmetry=False)
    atoms.get_forces()
    basis = atoms.calc._driver.engine._basis.functions
    outcome = atoms.calc._driver.engine._last[0]
    functions = basis._spins[0].functions
    potential = outcome.potential.fields[0].mapped(
        lambda field: field / 2
    )  # not the one that the basis is stationary in
    changes = {}
    for k, columns in functions.items():
        smooth = smooth_functions(basis.discretization, columns.shape[1])[0]
        changes[k] = smooth - columns @ (columns.T @ smooth)

    def band_energy(length):
        moved = SimpleNamespace(functions={k: functions[k] + np.float32(length) * changes[k] for k in functions})
        hamiltonians = basis._assemble(0, moved).hamiltonians(potential)
        total = 0.0
        for hamiltonian, matrix in zip(hamiltonians, outcome.occupied.channels, strict=True):
            orbitals = np.vstack([matrix.orbitals[k] for k in sorted(functions)])
            total += np.vecdot(orbitals, hamiltonian.to_dense() @ orbitals, axis=0).real @ matrix.numbers
        return total

    work = basis.operators[0].pulay_work(outcome.occupied.matrices[0], potential, changes.get)
    assert abs(work) > 0.01
    assert work == pytest.approx((band_energy(0.1) - band_energy(-0.1)) / 0.2, abs=2e-4)


@pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")
def test_the_forces_do_not_depend_on_how_the_history_mixes_the_states(monkeypatch):
    for name in ("halved", "restored"):  # Corrections of 16 bits would add a noise of their own.
        monkeypatch.setattr(correction, name, np.copy)
    velocities = np.random.default_rng(0).normal(scale=0.01, size=(4, 3))

    def last_forces(is_mixed):
        atoms = silicon()
        atoms.calc = pinned(**SPLIT, solver="iterative")
        for _ in range(6):
            atoms.get_forces()
            atoms.positions += velocities
        history = atoms.calc._driver.engine._basis._past_orbitals[0]
        if is_mixed:
            rotation = ortho_group.rvs(history.past[0].shape[1], random_state=0).astype(np.float32)
            history.past = [columns @ rotation for columns in history.past]
        return atoms.get_forces()

    assert last_forces(True) == pytest.approx(last_forces(False), abs=6e-4)  # eV/Å, in single precision


def test_a_failed_check_adds_a_step_and_comes_again_soon():
    passed = Pace()
    failed = Pace()
    passed.judge(0.2, room=0.0)
    failed.judge(0.9, room=0.8)
    assert failed.least_steps == passed.least_steps + 1
    assert failed.until_check < passed.until_check


def test_under_ases_integrator_the_forces_survive_a_new_step_and_a_jump():
    atoms = silicon()
    atoms.calc = pinned(**SPLIT)
    momenta = np.random.default_rng(0).normal(size=(4, 3))
    atoms.set_momenta(momenta - momenta.mean(axis=0))

    def assert_converged():
        converged = solve(atoms, **SPLIT, scf_tolerance=2e-5)
        assert_agree((atoms.get_potential_energy(), atoms.get_forces()), converged, 1e-4, 4e-4)

    summaries = [atoms.calc.summary() for _ in VelocityVerlet(atoms, 2 * units.fs).irun(14)]
    assert summaries[-3]["scf_steps"] == 2 < summaries[0]["scf_steps"]
    checks = [summary["checked_force_error"] for summary in summaries if "checked_force_error" in summary]
    assert len(checks) == 1
    assert 0 < checks[0] < 3.5e-4 * units.Hartree / units.Bohr
    VelocityVerlet(atoms, 5 * units.fs).run(2)
    assert_converged()
    atoms.positions[0] += 0.2  # so far that the error is measured anew
    _, exact = solve(atoms, **SPLIT | {"basis": "planewaves", "partition": None, "accuracy": "tight"})
    error = np.linalg.norm(atoms.get_forces() - exact, axis=1).max()
    assert error < 1e-3 * units.Hartree / units.Bohr
    assert 0.5 < atoms.calc.summary()["estimated_force_error"] / error < 2


@pytest.mark.parametrize("basis", [SPLIT, {"accuracy": "md", "basis": "planewaves"}], ids=lambda each: each["basis"])
def test_a_resumed_run_at_constant_pressure_follows_the_whole_one(tmp_path, basis):
    def run(name, steps):
        atoms = silicon()
        atoms.calc = pinned(symmetry=False, **basis)
        stage = Stage(steps=steps, temperature_K=900, pressure_GPa=1, barostat="full", barostat_time_fs=200)
        return md(atoms, tmp_path / name, stage)

    whole = run("whole", 7)
    run("cut", 5)
    resumed = resume(tmp_path / "cut", extra_steps=2)
    assert resumed["scf_steps"] == whole["scf_steps"] <= 3
    assert np.allclose(resumed["forces"], whole["forces"], rtol=0, atol=1e-5)
    assert np.allclose(resumed["stress"], whole["stress"], rtol=0, atol=1e-6)


def test_at_the_presets_cutoff_the_stress_of_planewaves_is_the_slope_of_the_energy():
    atoms = silicon((1, 1, 1))
    atoms.calc = pinned(accuracy="md", basis="planewaves", scf_tolerance=1e-7)
    stress = atoms.get_stress()[:3].sum()

    def energy(strain):
        swollen = atoms.copy()
        swollen.set_cell(atoms.cell * (1 + strain), scale_atoms=True)
        return atoms.calc.get_potential_energy(swollen)

    assert stress == pytest.approx(slope(energy, 2e-4) / atoms.get_volume(), abs=0.01 * units.GPa)


@pytest.mark.filterwarnings("error:penalty", "ignore::albdft.AccuracyWarning")
def test_a_skew_cell_that_shrinks_gets_a_larger_penalty():
    calculator = pinned(accuracy="md", basis="optimised", partition=(2, 2, 2), ecut=100)
    penalties = []
    for lattice_constant in (5.55, 5.53, 5.3):
        calculator.get_potential_energy(bulk("Si", a=lattice_constant))
        penalties.append(calculator.summary()["settings"]["penalty"])
    assert penalties[0] == penalties[1] < penalties[2]


@pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")
def test_a_check_finds_a_basis_that_has_fallen_behind_and_mends_it(monkeypatch):
    atoms = silicon()
    atoms.calc = pinned(**SPLIT)
    atoms.get_forces()
    step = np.random.default_rng(0).normal(scale=0.015, size=(4, 3))

    def advance():
        atoms.positions += step
        return atoms.get_potential_energy(), atoms.get_forces()

    def improve_only_off_a_trajectory(basis, *arguments):
        if basis._order.fixed_step is None:
            improve(basis, *arguments)

    improve = OptimisedBasis._improve
    with monkeypatch.context() as frozen:
        frozen.setattr(OptimisedBasis, "_improve", improve_only_off_a_trajectory)
        frozen.setattr(OptimisedBasis, "observe", lambda *_: 0.0)
        for _ in range(13):
            advance()
    assert "checked_force_error" in atoms.calc.summary()
    assert len(atoms.calc.export_state()["positions"]) == 1
    assert_agree(advance(), solve(atoms, **SPLIT), 2e-5, 5e-4)


def test_dynamics_conserves_energy_with_negative_occupations():
    metal = bulk("Al", cubic=True).repeat((1, 1, 2))
    metal.rattle(0.1, seed=1)
    metal.set_momenta(np.random.default_rng(0).normal(size=(8, 3)) * 1.5)
    metal.calc = pinned(**SPLIT | {"smearing_method": "methfessel-paxton", "smearing": 0.5})
    start = metal.get_total_energy()
    VelocityVerlet(metal, 2 * units.fs).run(10)
    assert metal.get_total_energy() == pytest.approx(start, abs=0.01)


def test_the_basis_keeps_out_of_the_rows_that_stand_for_no_function():
    """Along an axis that is not split, the second χ is sin 0. A function that decays into it is lost."""
    atoms = silicon()
    atoms.calc = pinned(**SPLIT)
    atoms.get_forces()
    state = atoms.calc.export_state()
    functions = state["basis/0/functions/0"].reshape(*state["settings/box"], -1)
    assert not functions[1].any()
    assert not functions[:, 1].any()


@pytest.mark.parametrize("most_decomposed", [0, 100])
def test_states_join_the_history_in_the_gauge_of_the_last_ones(most_decomposed, monkeypatch):
    monkeypatch.setattr(extrapolation, "_MOST_DECOMPOSED", most_decomposed)
    states = ortho_group.rvs(90, random_state=0)[:, :70]
    history = ColumnHistory([states])
    history.add(states @ ortho_group.rvs(70, random_state=1), Communicator())
    assert history.past[0] == pytest.approx(states, abs=1e-12)

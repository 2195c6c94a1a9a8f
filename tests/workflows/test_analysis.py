"""The analyses against known answers, and the symmetries that they must have."""

from collections import Counter

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.constraints import FixAtoms, FixCartesian, FixedPlane
from ase.neighborlist import neighbor_list
from hypothesis import given, settings
from hypothesis import strategies as st
from model_calculators import copper, read_table
from scipy.spatial.transform import Rotation

from albdft.errors import InputError
from albdft.workflows import Stage, md
from albdft.workflows.analysis import (
    Trajectory,
    bond_spectrum,
    mean_square_displacement,
    pair_correlation,
    read_trajectory,
    velocity_spectrum,
)
from albdft.workflows.analysis.traces import traces

LIGHT_CM_PER_FS = 2.99792458e-5
TRICLINIC = np.array([[7.0, 0, 0], [2.5, 6.5, 0], [-1.5, 2.0, 8.0]])
quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10**6)


def moving(formula, positions, cell=TRICLINIC, interval=1.0, velocities=None, pbc=True):
    atoms = Atoms(formula)
    return Trajectory(
        symbols=np.array(atoms.get_chemical_symbols()),
        masses=atoms.get_masses(),
        pbc=np.full(3, pbc),
        positions=positions,
        cells=np.broadcast_to(cell, (len(positions), 3, 3)),
        velocities=velocities,
        times_fs=interval * np.arange(len(positions)),
    )


def folded(positions, cell=TRICLINIC):
    return (positions @ np.linalg.inv(cell)) % 1 @ cell


def random_alloy(seed, pbc=True):
    return Atoms("Al5Si3", scaled_positions=np.random.default_rng(seed).random((8, 3)), cell=TRICLINIC, pbc=pbc)


def pairs_of(*images, **options):
    return pair_correlation(Trajectory.from_images(images), **options)


def test_ideal_gas_has_no_structure():
    gas = moving("Al60Si40", np.random.default_rng(0).random((200, 100, 3)) @ TRICLINIC)
    pairs = pair_correlation(gas, r_max=6, bin_width=0.5)  # Past half the cell, short of an atom's own image.
    for pair, expected in {("Al", "Al"): 1 - 1 / 60, ("Al", "Si"): 1, ("Si", "Si"): 1 - 1 / 40}.items():
        assert pairs.partial[pair][4:] == pytest.approx(expected, abs=0.015)
    assert pairs.reduced(pairs.partial["Al", "Si"]) == pytest.approx(0, abs=0.05)
    assert pairs.coordination("Al", "Si", 3) == pytest.approx(40 / 364 * 4 / 3 * np.pi * 27, rel=0.01)
    assert pair_correlation(gas).first_minimum("Al", "Si") is None


@pytest.mark.parametrize("repeats", [1, 7])
def test_fcc_shells(repeats):
    pairs = pairs_of(bulk("Al", a=4.0).repeat(repeats), r_max=6.5 if repeats == 1 else 7.5)
    inside = [pairs.coordination("Al", "Al", r) for r in (2.7, 3.5, 4.5, 5.2, 6.0, 6.5)]
    assert np.diff(inside) == pytest.approx([12, 6, 24, 12, 24])
    assert 4 / np.sqrt(2) < pairs.first_minimum("Al", "Al") < 4


def test_fluorite_coordination_is_not_symmetric():
    pairs = pairs_of(bulk("CaF2", "fluorite", a=5.46))
    assert pairs.coordination("Ca", "F", pairs.first_minimum("Ca", "F")) == pytest.approx(8)
    assert pairs.coordination("F", "Ca", pairs.first_minimum("F", "Ca")) == pytest.approx(4)


def test_faber_ziman_total_is_the_papers():
    pairs = pairs_of(random_alloy(1))
    g, al, si = pairs.partial, 5 / 8 * 0.8318, 3 / 8
    expected = (al**2 * g["Al", "Al"] + 2 * al * si * g["Al", "Si"] + si**2 * g["Si", "Si"]) / (al + si) ** 2
    assert pairs.total({"Al": 0.8318, "Si": 1}) == pytest.approx(expected)
    assert pairs.total() == pytest.approx(expected, rel=3e-3)
    with pytest.raises(InputError, match="mean scattering length is zero"):
        pairs.total({"Al": -3, "Si": 5})


@quick
@given(seeds, st.tuples(*[st.booleans()] * 3), st.sampled_from([3.0, 5.0, 11.0]))
def test_counts_match_a_neighbour_list(seed, pbc, r_max):
    atoms = random_alloy(seed, pbc)
    listed = Counter(
        (atoms[i].symbol, atoms[j].symbol) for i, j in zip(*neighbor_list("ij", atoms, r_max), strict=True)
    )
    pairs = pairs_of(atoms, r_max=r_max)
    for a, b in pairs.partial:
        assert pairs.coordination(a, b, r_max) * atoms.symbols.count(a) == pytest.approx(listed[a, b])


@quick
@given(seeds, st.integers(-4, 4))
def test_pairs_do_not_depend_on_how_the_crystal_is_described(seed, shear):
    atoms, rng = random_alloy(seed), np.random.default_rng(seed)
    other = atoms.repeat((2, 1, 1))[rng.permutation(16)]
    rotation = Rotation.random(random_state=seed).as_matrix()
    other.positions = (other.positions + rng.normal(0, 30, 3)) @ rotation
    other.cell = np.array([[1, shear, 0], [0, 1, 0], [shear, 1, 1]]) @ other.cell.array @ rotation
    expected = pairs_of(atoms, r_max=8)
    for pair, g in pairs_of(other, r_max=8).partial.items():
        assert g == pytest.approx(expected.partial[pair])


def test_each_frame_is_normalised_by_its_own_volume():
    small, large = bulk("Al", a=4.0), bulk("Al", a=4.4)
    mean = (pairs_of(small).total() + pairs_of(large).total()) / 2
    assert pairs_of(small, large).total() == pytest.approx(mean)


def oscillating_dimer(wavenumber, frames=2000, interval=0.6):
    """H₂ centred on a corner of the cell, so that the bond crosses the boundary."""
    omega = 2 * np.pi * LIGHT_CM_PER_FS * wavenumber
    phase = (omega * interval * np.arange(frames))[:, None, None]
    axes = np.array([[-0.3, 0, -0.4], [0.3, 0, 0.4]])
    return folded((0.75 + 0.05 * np.sin(phase)) * axes), 0.05 * omega * np.cos(phase) * axes


@quick
@given(st.floats(500, 6000))
def test_harmonic_oscillator_frequency(wavenumber):
    positions, velocities = oscillating_dimer(wavenumber)
    without, with_velocities = (moving("H2", positions, interval=0.6, velocities=v) for v in (None, velocities))
    for spectrum in bond_spectrum(without, [(0, 1)]), velocity_spectrum(without), velocity_spectrum(with_velocities):
        assert spectrum.peak == pytest.approx(wavenumber, abs=0.5)
        assert spectrum.resolution == pytest.approx(27.8, abs=0.1)  # 1 / (c × 1.2 ps)


@pytest.mark.parametrize("stored", [True, False])
def test_modes_of_equal_energy_have_equal_weight(stored):
    omega = 2 * np.pi * LIGHT_CM_PER_FS * np.array([3000, 3000, 500, 500])[:, None]
    speeds = 0.01 * np.array([1, -1, 1, -1])[:, None] / np.sqrt(Atoms("H2Si2").get_masses())[:, None] * [1, 0, 0]
    times = 4.0 * np.arange(1000)[:, None, None]  # So coarse that differences lose 60% of the upper mode's power.
    drift = np.array([0, 0.02, 0])
    positions = speeds / omega * np.sin(omega * times) + drift * times
    velocities = speeds * np.cos(omega * times) + drift if stored else None
    spectrum = velocity_spectrum(moving("H2Si2", folded(positions), interval=4.0, velocities=velocities))
    for part in spectrum.partial.values():
        assert np.trapezoid(part, spectrum.wavenumbers) == pytest.approx(0.5, abs=1e-3)


def test_random_walk_diffusion():
    steps = np.random.default_rng(2).normal(size=(400, 600, 3)) * np.repeat([0.3, 0.15], 300)[:, None]
    msd = mean_square_displacement(moving("Al300Si300", folded(steps.cumsum(axis=0)), interval=5.0))
    for species, sigma in ("Al", 0.3), ("Si", 0.15):  # D = σ² / 2Δt, and Å²/fs = 1e-16 cm² / 1e-15 s.
        assert msd.diffusion_cm2_per_s(species) == pytest.approx(sigma**2 / 10 * 1e-16 / 1e-15, rel=0.1)


@quick
@given(seeds, st.integers(8, 40))
def test_displacement_is_the_direct_average_whether_folded_or_drifting(seed, frames):
    paths = np.random.default_rng(seed).normal(0, 0.3, (frames, 4, 3)).cumsum(axis=0)
    paths -= paths.mean(axis=1, keepdims=True)
    direct = [0] + [((paths[lag:] - paths[:-lag]) ** 2).sum(axis=2).mean() for lag in range(1, frames // 2 + 1)]
    drifting = paths + 0.3 * np.arange(frames)[:, None, None]
    assert mean_square_displacement(moving("Ar4", folded(drifting))).total == pytest.approx(direct)


def test_long_steps_are_kept_if_unwrapped_and_refused_if_folded():
    paths = np.arange(20)[:, None, None] * np.array([[3.6, 0, 0], [-3.6, 0, 0]])
    assert mean_square_displacement(moving("Ar2", paths)).total == pytest.approx((3.6 * np.arange(11)) ** 2)
    with pytest.raises(InputError, match="too far to unwrap"):
        mean_square_displacement(moving("Ar2", folded(paths)))


def in_a_cube(symbols, positions_at, **keywords):
    frames = [Atoms(symbols, positions_at(n), cell=(5, 5, 5), pbc=True, **keywords) for n in range(40)]
    return Trajectory.from_images(frames, frame_interval_fs=10)


@pytest.mark.parametrize("step", [3.5, 5.0, 11.0])
def test_unwrapped_steps_of_any_length_are_not_folded(step):
    trajectory = in_a_cube("H2", lambda n: [(step * n, 0, 0), (-step * n, 2, 2)])
    assert mean_square_displacement(trajectory).total == pytest.approx((step * np.arange(21)) ** 2)


def test_unwrapped_runs_that_were_folded_at_their_joint_are_joined():
    trajectory = in_a_cube("H2", lambda n: [(0.5 * (n % 20), 0, 0), (-0.5 * (n % 20), 2, 2)])
    assert mean_square_displacement(trajectory).total == pytest.approx((0.5 * np.arange(21)) ** 2)


@pytest.mark.parametrize("constraint", [FixAtoms([0]), None])
def test_a_fixed_atom_does_not_diffuse_whether_or_not_the_file_says_so(constraint):
    trajectory = in_a_cube("CAr", lambda n: [(0, 0, 0), (0.1 * n, 2, 2)], constraint=constraint)
    partial = mean_square_displacement(trajectory).partial
    assert (partial["C"][10], partial["Ar"][10]) == pytest.approx((0, 1))
    assert not velocity_spectrum(trajectory).partial["C"].any()


def test_drift_is_removed_only_where_no_atom_is_held():
    held_in_x = FixCartesian([0], (True, False, False))
    trajectory = in_a_cube("CAr", lambda n: [(0, 0.05 * n, 0), (0.1 * n, 2 + 0.05 * n, 2)], constraint=held_in_x)
    partial = mean_square_displacement(trajectory).partial
    assert (partial["C"][10], partial["Ar"][10]) == pytest.approx((0, 1))


@pytest.mark.parametrize("constraint", [FixAtoms([0]), FixCartesian([0], (0, 0, 1)), FixedPlane([0], (1, 1, 0))])
def test_the_frames_of_a_constrained_run_give_its_temperature_and_paths(tmp_path, constraint):
    atoms = copper()
    atoms.set_constraint(constraint)
    md(atoms, tmp_path, Stage(steps=8, temperature_K=300))
    expected = pytest.approx(read_table(tmp_path / "md.csv")["temperature_K"], abs=1e-3)
    own = read_trajectory(tmp_path / "trajectory.extxyz")
    assert traces(own)["temperature_K"] == expected
    frames = ase.io.read(tmp_path / "ase_trajectory.traj", ":")
    for frame in frames:
        del frame.info["degrees_of_freedom"]  # As from another code.
    foreign = Trajectory.from_images(frames)
    assert traces(foreign)["temperature_K"] == expected
    as_it_is = pytest.approx(mean_square_displacement(own, remove_drift=False).total, abs=1e-9)
    assert mean_square_displacement(own).total == as_it_is
    assert mean_square_displacement(foreign).total == as_it_is


def test_velocities_are_in_angstrom_per_femtosecond():
    atoms = Atoms("Ar", velocities=[[units.Angstrom / units.fs, 0, 0]])
    assert Trajectory.from_images([atoms]).velocities[0, 0] == pytest.approx([1, 0, 0])


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_the_displacement_in_an_unreduced_cell(is_wrapped):
    cell = [(3, 0, 0), (9, 3, 0), (0, 0, 5)]
    images = [Atoms("Ar", [(0.1, 0.1 + 0.7 * step, 0.1)], cell=cell, pbc=True) for step in range(8)]
    for atoms in images if is_wrapped else []:
        atoms.wrap()
    msd = mean_square_displacement(Trajectory.from_images(images, frame_interval_fs=1), remove_drift=False)
    assert msd.total == pytest.approx((0.7 * np.arange(5)) ** 2)

"""Whole calculations against planewave references, finite differences and symmetries."""

import json
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.units import Bohr, Hartree
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from systems import assert_agree, silicon, slope, solve

from albdft.model.gth import builtin_pseudopotential
from validation.references import DATA, pinned, reference

SPLIT = {"partition": (1, 1, 2), "accuracy": "md", "ecut": 8 * Hartree, "scf_tolerance": 1e-6}


@cache
def planewaves(repeat):
    return solve(silicon(repeat), partition=(1, 1, 1), accuracy="tight")


@cache
def split():
    return solve(silicon(), **SPLIT)


@pytest.mark.parametrize(
    ("basis", "accuracy", "energy", "force"),
    [
        ("adaptive", "md", 1e-3, 1e-3),
        ("adaptive", "normal", 3e-4, 2e-4),
        ("adaptive", "tight", 3e-5, 2e-5),
        ("planewaves", "md", 3.6e-3, 1e-3),
        ("planewaves", "normal", 3e-4, 2e-4),
        ("planewaves", "tight", 3e-5, 2e-5),
    ],
)
def test_one_element_matches_abinit(basis, accuracy, energy, force):
    """The preset "md" promises no energy. Its bound is twice what the cutoff may cost a silicon atom."""
    si8 = reference("si8")
    atoms = si8.atoms
    atoms.calc = pinned(basis=basis, accuracy=accuracy, smearing=si8.smearing)
    assert_agree((atoms.get_potential_energy(), atoms.get_forces()), si8.result, energy, force)
    summary = atoms.calc.summary()
    minus_ts = json.loads((DATA / "si8.json").read_text())["minus_ts"] * Hartree
    assert summary["free_energy"] - summary["internal_energy"] == pytest.approx(minus_ts, rel=10 * energy)
    assert summary["free_energy"] - summary["zero_smearing_energy"] == pytest.approx(minus_ts / 2, rel=10 * energy)


@pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")
def test_the_reported_energies_of_one_orbital_follow_from_its_density():
    """Two electrons share the nodeless orbital √(ρ/2), so the kinetic energy is von Weizsäcker's."""
    edge = 6.0  # Bohr
    atoms = Atoms("Be", cell=[edge * Bohr] * 3, pbc=True)
    atoms.calc = pinned(pseudopotentials={"Be": "q2"}, basis="planewaves", accuracy="tight", ecut=300, smearing=0.01)
    atoms.get_potential_energy()
    density = atoms.calc.get_pseudo_density() * Bohr**3
    orbital = np.fft.fftn(np.sqrt(density / 2), norm="forward")
    wavevectors = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, edge / n) for n in density.shape), indexing="ij")
    g = np.linalg.norm(wavevectors, axis=0)
    kinetic = edge**3 * np.sum(g**2 * np.abs(orbital) ** 2)
    s_projectors = [p for p in builtin_pseudopotential("Be", "lda", "q2").projectors if p.ell == 0]
    projected = sum(2 * p.strength * abs(np.sum(p.fourier(g) * orbital)) ** 2 / (4 * np.pi) for p in s_projectors)
    energies = atoms.calc.summary()["energies"]
    assert energies["kinetic"] / Hartree == pytest.approx(kinetic, rel=1e-10)
    assert energies["nonlocal_pseudopotential"] / Hartree == pytest.approx(projected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "accuracy", "energy", "force"),
    [("si32_wire", "md", 1e-3, 1e-3), ("si32_wire", "normal", 3e-4, 2e-4), ("si8_k1_1_16", "md", 1e-3, 1e-3)],
)
def test_wires_in_the_adaptive_basis_match_quantum_espresso(name, accuracy, energy, force):
    wire = reference(name)
    atoms = wire.atoms
    atoms.calc = pinned(accuracy=accuracy, smearing=wire.smearing, basis="adaptive")
    assert_agree((atoms.get_potential_energy(), atoms.get_forces()), wire.result, energy, force)
    assert atoms.calc.summary()["settings"]["partition"] == [1, 1, len(atoms) // 8]


@pytest.mark.parametrize(("partition", "tolerance"), [((1, 1, 1), 1e-6), ((1, 1, 2), 5e-6)])
def test_forces_are_derivatives_of_the_free_energy(partition, tolerance):
    atoms = silicon()
    atoms.calc = pinned(partition=partition, accuracy="tight", smearing=0.5)
    direction = np.random.default_rng(0).normal(size=(len(atoms), 3))
    direction /= np.linalg.norm(direction)
    force = np.vdot(atoms.get_forces(), direction)
    assert atoms.calc.summary()["energies"]["entropy_term"] < -0.1
    start = atoms.get_positions()

    def free_energy(distance):
        atoms.positions = start + distance * direction
        return atoms.get_potential_energy(force_consistent=True)

    assert abs(force + slope(free_energy, 2e-3)) * Bohr / Hartree < tolerance


@pytest.mark.parametrize("partition", [(1, 1, 1), (1, 1, 2), (1, 1, 3), (2, 1, 2)])
def test_any_count_of_elements_along_an_axis(partition):
    assert_agree(solve(silicon(), partition=partition), planewaves((1, 1, 2)), 3e-4, 2e-4)


@pytest.mark.parametrize("place", [(0.5, 0.2, 0.3), (0.5, 0.0, 0.3), (0.5, 0.5, 0.5)], ids=["face", "edge", "corner"])
def test_an_atom_on_the_boundary_of_elements(place):
    atoms = silicon((1, 1, 1))
    atoms.translate(place @ atoms.cell.array - atoms.positions[0])
    assert_agree(solve(atoms, partition=(2, 2, 2), accuracy="md"), planewaves((1, 1, 1)), 3e-4, 1e-3)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.tuples(*[st.floats(-20, 20)] * 3))
def test_translation(shift):
    atoms = silicon()
    atoms.translate(shift)
    assert_agree(solve(atoms, partition=(1, 1, 2)), planewaves((1, 1, 2)), 3e-4, 2e-4)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1, -1]), st.permutations(range(4)))
def test_rotation_reflection_reordering_and_atoms_far_outside(seed, handedness, order):
    atoms = silicon()
    rotation = handedness * Rotation.random(random_state=seed).as_matrix()
    atoms.positions += np.random.default_rng(seed).integers(-50, 50, (4, 3)) @ atoms.cell.array
    turned = Atoms(atoms.symbols, atoms.positions @ rotation, cell=atoms.cell.array @ rotation, pbc=True)[order]
    energy, forces = split()
    assert_agree(solve(turned, **SPLIT), (energy, (forces @ rotation)[order]), 1e-7, 2e-6)


@pytest.mark.parametrize(
    ("basis", "energy"), [({"basis": "adaptive"}, 1e-8), ({"basis": "optimised", "scf_tolerance": 1e-6}, 3e-7)], ids=str
)
def test_all_solvers_agree(basis, energy):
    """The pole solver gives empty states no weight, so its optimised basis is not quite the same."""
    keywords = basis | {"partition": (1, 1, 2), "accuracy": "tight"}
    dense = solve(silicon(), solver="dense", **keywords)
    for name in ("iterative", "poles"):
        assert_agree(solve(silicon(), solver=name, **keywords), dense, energy, 2e-6)


def test_empty_elements_and_an_odd_number_of_electrons():
    atoms = Atoms("AlSi", [[0, 0, 2.0], [0.3, 0.2, 4.3]], cell=[3.6, 3.8, 20], pbc=True)
    expected = solve(atoms, partition=(1, 1, 1), accuracy="normal")
    atoms.calc = pinned(partition=(1, 1, 4), smearing=0.01 * Hartree, accuracy="md", solver="iterative")
    assert_agree((atoms.get_potential_energy(), atoms.get_forces()), expected, 3e-4, 1e-3)
    assert atoms.calc.get_occupation_numbers().sum() == pytest.approx(7)
    sizes = atoms.calc.summary()["basis_sizes"]
    assert sizes[2] < sizes[0]


@pytest.mark.parametrize("partition", [(1, 1, 1), (1, 1, 2)])
def test_empty_states_are_added_until_the_highest_is_empty(partition):
    atoms = Atoms("Al2", [[0, 0, 0], [0.2, 0.3, 2.6]], cell=[5, 5, 7], pbc=True)
    atoms.calc = pinned(partition=partition, smearing=1.0, accuracy="md", ecut=150, solver="iterative")
    atoms.get_potential_energy()
    assert atoms.calc.get_occupation_numbers()[-1] < 3e-4


def test_a_buffer_longer_than_the_cell():
    result = solve(silicon((1, 1, 1)), partition=(1, 1, 2), buffer=7.0)
    assert_agree(result, planewaves((1, 1, 1)), 3e-4, 2e-4)

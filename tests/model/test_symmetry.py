"""Symmetry must save work and change nothing, and it must never hold the atoms back."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.dft.kpoints import monkhorst_pack
from ase.spacegroup import crystal
from ase.units import GPa

from albdft.calculator.choices import system_from
from validation.references import pinned, pinned_keywords

pytestmark = pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")
CONVERGED = {"basis": "planewaves", "accuracy": "tight", "scf_tolerance": 1e-7, "smearing": 0.3, "ecut": 130}


def antiferromagnet():
    atoms = Atoms("H2", scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.45)], cell=[3.9, 3.9, 4.2], pbc=True)
    atoms.set_initial_magnetic_moments([1, -1])
    return atoms


def in_group(number, site, cell, **options):
    return crystal("Al", [site], spacegroup=number, cellpar=cell, **options)


# The atoms, and the number of rotations. All but the first and the last two have screw axes or glide planes.
CRYSTALS = {
    "triclinic": (in_group(2, (0.22, 0.27, 0.2), [3.2, 3.5, 3.9, 80, 95, 104]), 2),
    "monoclinic": (in_group(11, (0.2, 0.25, 0.3), [3.2, 3.6, 3.9, 90, 103, 90]), 4),
    "orthorhombic": (in_group(63, (0, 0.14, 0.25), [2.9, 6.0, 4.4, 90, 90, 90], primitive_cell=True), 8),
    "tetragonal": (in_group(92, (0.3, 0.3, 0), [3.9, 3.9, 5.0, 90, 90, 90]), 8),
    "trigonal": (in_group(152, (0.27, 0, 1 / 3), [3.8, 3.8, 4.6, 90, 90, 120]), 6),
    "hexagonal": (bulk("AlP", "wurtzite", a=3.8, c=6.2, u=0.39), 12),
    "cubic": (bulk("Si"), 48),
    "centred": (bulk("Al", cubic=True), 48),
    "antiferromagnetic": (antiferromagnet(), 8),
}


def calculated(atoms, **keywords):
    atoms = atoms.copy()
    atoms.calc = pinned(**CONVERGED | keywords)
    atoms.get_stress()
    return atoms


@pytest.mark.parametrize("name", CRYSTALS)
def test_symmetry_changes_no_result(name):
    """The cells are such that the translations fit the grid, which would otherwise break the symmetry a little."""
    atoms, rotations = CRYSTALS[name]
    kpts = {"size": (3, 3, 3) if len(atoms) == 2 else (2, 2, 2), "gamma": True}
    assert len(system_from(atoms, pinned_keywords({"kpts": kpts})).symmetry.rotations) == rotations
    reduced, whole = (calculated(atoms, kpts=kpts, symmetry=symmetry) for symmetry in (True, False))
    assert reduced.get_potential_energy() == pytest.approx(whole.get_potential_energy(), abs=1e-6)
    assert reduced.get_forces() == pytest.approx(whole.get_forces(), abs=2e-5)
    assert reduced.get_stress() == pytest.approx(whole.get_stress(), abs=2e-6)
    if rotations > 8:
        assert len(reduced.calc.get_ibz_k_points()) < len(whole.calc.get_ibz_k_points())
    if name == "antiferromagnetic":
        assert np.abs(reduced.calc.get_pseudo_density(0) - reduced.calc.get_pseudo_density(1)).max() > 0.1


@pytest.mark.parametrize(("size", "gamma", "count"), [(4, False, 10), (8, False, 60), (4, True, 8), (8, True, 29)])
def test_silicon_has_the_known_numbers_of_special_points(size, gamma, count):
    """Monkhorst and Pack, Phys. Rev. B 13, 5188."""
    atoms = bulk("Si")
    atoms.calc = pinned(kpts={"size": [size] * 3, "gamma": gamma})
    assert f"({count} distinct)" in atoms.calc.plan(atoms)["text"]


@pytest.mark.parametrize("kpts", [(2, 2, 2), (2, 2, 3)])
def test_a_mesh_that_breaks_the_symmetry_gives_no_shear(kpts):
    atoms = bulk("Si")
    assert np.abs(calculated(atoms, kpts=kpts).get_stress()[3:]).max() < 1e-10
    assert np.abs(calculated(atoms, kpts=kpts, symmetry=False).get_stress()[3:]).max() > 0.5 * GPa


def test_a_local_basis_samples_the_same_completed_mesh():
    keywords = {"kpts": (2, 2, 2), "accuracy": "normal", "ecut": None, "scf_tolerance": None}
    energies = [calculated(bulk("Si"), **keywords, basis=b).get_potential_energy() for b in ("planewaves", "optimised")]
    assert energies[0] == pytest.approx(energies[1], abs=2 * 3e-4 * 27.2)


def test_atoms_that_move_to_a_lower_symmetry_get_their_forces():
    atoms = calculated(bulk("AlP", "zincblende", a=5.45), kpts=(3, 3, 3))
    for shift in ([1e-3, 0, 0], [0, 0.02, 0.05], [-1e-3, -0.02, -0.05]):
        atoms.positions[1] += shift
        expected = calculated(atoms, kpts=(3, 3, 3), symmetry=False).get_forces()
        assert atoms.get_forces() == pytest.approx(expected, abs=2e-5)


def test_a_wire_keeps_the_axis_that_it_samples():
    assert not system_from(bulk("Al", cubic=True), pinned_keywords({"kpts": (1, 1, 4)})).kpoints.points[:, :2].any()


@pytest.mark.parametrize("size", [(4, 4, 4), (3, 2, 5)])
def test_each_point_of_the_mesh_has_the_levels_of_its_irreducible_one(size):
    reduced, whole = (calculated(bulk("Al"), kpts=size, symmetry=symmetry, ecut=90).calc for symmetry in (True, False))
    assert reduced.get_bz_k_points() == pytest.approx(monkhorst_pack(size))
    lowest = [calc.results["eigenvalues"][0, calc.get_bz_to_ibz_map(), 0] for calc in (reduced, whole)]
    assert lowest[0] == pytest.approx(lowest[1], abs=0.02)  # The densities differ, as the copies of the mesh do.

"""The forms of `kpts`, and that the mesh follows the crystal rather than the way it is written."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import kpts2ndarray
from ase.dft.kpoints import monkhorst_pack
from hypothesis import given, settings
from hypothesis import strategies as st

from albdft import ALBDFT, InputError
from albdft.calculator.choices import system_from
from albdft.calculator.keywords import checked_keywords
from albdft.planning.sampling import Sampling

QUICK = settings(max_examples=20, deadline=None, derandomize=True)
SIZES = st.tuples(*[st.integers(1, 5)] * 3)
VECTORS = np.random.default_rng(0).integers(-6, 7, (200, 3))


def mesh_of(atoms, kpts, **keywords):
    return system_from(atoms, checked_keywords({"kpts": kpts} | keywords)).kpoints


def averages(points, weights):
    """The mean of cos k·R for many R, which is the same for two samplings only if they are alike."""
    return np.cos(2 * np.pi * VECTORS @ np.transpose(points)) @ weights / np.sum(weights)


def test_a_spacing_is_that_of_vasp():
    """|b| is 2.268 and 1.206 per Å."""
    mesh = mesh_of(bulk("Mg", a=3.2, c=5.21), {"spacing": 0.3})
    assert (mesh.size, any(mesh.shifted)) == ((8, 8, 5), False)


@pytest.mark.parametrize("more", [{}, {"gamma": True}, {"gamma": False}, {"even": True}], ids=str)
def test_a_density_is_that_of_ase(more):
    atoms, kpts = bulk("Mg"), {"density": 2.0} | more
    mesh, expected = mesh_of(atoms, kpts, symmetry=False), kpts2ndarray(kpts, atoms)
    assert averages(mesh.points, mesh.weights) == pytest.approx(averages(expected, np.ones(len(expected))), abs=1e-9)


@QUICK
@given(SIZES, st.randoms(use_true_random=False))
def test_a_mesh_may_be_listed_in_any_order_and_zone_and_rounded(size, random):
    points = monkhorst_pack(size)
    listed = [
        [round(x + random.randint(-1, 1), 6) for x in point] for point in random.sample(list(points), len(points))
    ]
    mesh = mesh_of(bulk("Si"), listed, symmetry=False)
    assert averages(mesh.points, mesh.weights) == pytest.approx(averages(points, np.ones(len(points))), abs=1e-9)


@QUICK
@given(SIZES, st.tuples(*[st.booleans()] * 3), st.sampled_from(["Si", "Mg", "Li"]))
def test_symmetry_only_merges_points(size, shifted, symbol):
    mesh = mesh_of(bulk(symbol), {"size": size, "shifted": shifted})
    images = (mesh.points @ (np.eye(3)[None] if mesh.rotations is None else mesh.rotations)).reshape(-1, 3)
    whole = (np.indices(size).reshape(3, -1).T + np.divide(shifted, 2)) / size
    expected = averages(whole, np.ones(len(whole)))
    assert averages(images, np.resize(mesh.weights, len(images))) == pytest.approx(expected, abs=1e-9)


def test_special_points_stand_for_their_images():
    """Chadi and Cohen's two points of the fcc lattice are the 2 × 2 × 2 mesh with its rotated copies."""
    forms = [(0.25, 0.25, 0.25, 1), (0.25, 0.5, 0.5, 3)], {"size": (2, 2, 2), "rotated": True}
    listed, rotated = (ALBDFT(accuracy="md", kpts=kpts).get_potential_energy(bulk("Si")) for kpts in forms)
    assert listed == pytest.approx(rotated, abs=1e-4)


@pytest.mark.parametrize(
    "kpts",
    [
        "fine",
        (2, 2),
        {"spacing": 0},
        {"spacing": 0.2, "size": (2, 2, 2)},
        {"size": (2, 2, 2), "gamma": True, "shifted": (True, True, True)},
        [(0, 0, 0, 1), (0.5, 0, 0)],
        [(0, 0, 0, 0)],
        [(np.nan, 0, 0)],
    ],
    ids=str,
)
def test_a_bad_form_is_refused(kpts):
    with pytest.raises(InputError, match="kpts"):
        ALBDFT(kpts=kpts)


@QUICK
@given(st.sampled_from(["Si", "Mg", "Cu"]), st.floats(0, 360), st.permutations(range(3)))
def test_the_chosen_mesh_turns_with_the_cell(symbol, angle, order):
    atoms = bulk(symbol).repeat((1, 1, 2))
    size = mesh_of(atoms, "auto").size
    atoms.rotate(angle, (1, 2, 3), rotate_cell=True)
    atoms.translate((0.3, 7.0, -1.0))
    atoms.set_cell(atoms.cell[order])
    assert mesh_of(atoms, "auto").size == tuple(size[axis] for axis in order)


@pytest.mark.parametrize("symbol", ["Si", "Al"])
def test_a_supercell_has_the_sampling_error_of_its_cells(symbol):
    cell, supercell = (Sampling(system_from(bulk(symbol).repeat(repeat), {})) for repeat in (1, (1, 2, 3)))
    assert supercell.error((6, 3, 2)) == pytest.approx(6 * cell.error((6, 6, 6)))

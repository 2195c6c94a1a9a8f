"""What a user gets who sets nothing: the mesh, the potentials, the spin, the boundaries and the smearing."""

import io
import pickle

import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.units import GPa

from albdft import ALBDFT, InputError


def solved(atoms, **keywords):
    atoms = atoms.copy()
    atoms.calc = ALBDFT(**keywords)
    atoms.get_potential_energy()
    return atoms


def settings(atoms, **keywords):
    return ALBDFT(**keywords).check(atoms)


def without_moments(atoms):
    atoms.set_initial_magnetic_moments(None)
    return atoms


def rattled_water(repeat):
    water = molecule("H2O", cell=[3.1] * 3, pbc=True).repeat(repeat)
    water.rattle(0.05, seed=1)
    return water


@pytest.mark.parametrize("atoms", [bulk("Si", a=5.4688), bulk("Al", a=4.0371)], ids=["Si", "Al"])
def test_a_small_crystal_has_no_pressure_at_the_lattice_constant_of_converged_planewaves(atoms):
    """The constants are pw.x's, from validation/results/lattice_espresso.json."""
    atoms = solved(atoms)
    assert abs(atoms.get_stress()[:3].mean()) < 0.5 * GPa
    assert atoms.calc.summary()["meets_sampling"]
    assert not atoms.calc.get_ibz_k_points()[0].any()


def test_a_hexagonal_metal_has_no_shear_at_its_axial_ratio():
    """The constants are pw.x's. A shear of 0.14 GPa would change c by 0.2%. The soft potential only saves time."""
    stress = solved(bulk("Mg", a=3.195, c=5.1913), pseudopotentials={"Mg": "q2"}, ecut=110).get_stress()
    assert stress[2] == pytest.approx(stress[0], abs=0.14 * GPa)


def test_a_large_liquid_stays_at_gamma():
    assert settings(rattled_water(4), accuracy="md")["kpts"] == [1, 1, 1]


def test_an_axis_with_vacuum_gets_one_point():
    slab = fcc111("Al", (1, 1, 3), vacuum=5, periodic=True)
    first, second, across = settings(slab)["kpts"]
    assert first == second > 8 and across == 1
    assert settings(molecule("H2O", vacuum=3, pbc=True))["kpts"] == [1, 1, 1]


def test_a_metal_and_a_tighter_preset_get_finer_meshes():
    counts = [settings(bulk("Si"), accuracy=preset)["kpts"][0] for preset in ("md", "normal", "tight")]
    assert counts[0] < counts[1] < counts[2]
    assert settings(bulk("Al", a=5.43))["kpts"][0] > counts[1]


def test_a_coarse_mesh_is_honoured_but_not_called_accurate():
    log = io.StringIO()
    with pytest.warns(UserWarning, match="k-mesh"):
        coarse = solved(bulk("Si"), accuracy="md", kpts=(1, 1, 1), log=log).calc.summary()
    error = coarse["free_energy"] - solved(bulk("Si"), accuracy="md").get_potential_energy()
    assert error / 3 < coarse["estimated_sampling_error"] < 3 * error
    assert not coarse["meets_sampling"]
    assert "within the promised" not in log.getvalue()


def test_the_mesh_stays_while_the_cell_changes():
    """A new calculator takes fewer points for the larger cell."""
    atoms = solved(bulk("Si", a=5.3), accuracy="md", kpts={"spacing": 0.51})
    atoms.set_cell(atoms.cell * 1.02, scale_atoms=True)
    atoms.get_potential_energy()
    assert atoms.calc.summary()["settings"]["kpts"] == [5, 5, 5]
    assert settings(atoms, kpts={"spacing": 0.51})["kpts"] == [4, 4, 4]


@pytest.mark.parametrize("spin", [{}, {"spinpol": True}, {"moments": {"Fe": 2.5}}], ids=str)
def test_iron_is_a_magnet(spin):
    iron = solved(without_moments(bulk("Fe", a=2.83)), kpts={"size": (7, 7, 7), "gamma": True}, accuracy="md", **spin)
    assert iron.get_magnetic_moment() == pytest.approx(2.2, abs=0.25)


def test_oxygen_is_a_triplet_even_if_the_search_is_stopped():
    oxygen = without_moments(molecule("O2", vacuum=2.5))
    oxygen.calc = ALBDFT(accuracy="md")
    progress = []
    oxygen.calc.observers.append(lambda: progress.append(pickle.dumps(oxygen.calc.export_progress())))
    energy = oxygen.get_potential_energy()
    assert oxygen.get_magnetic_moment() == pytest.approx(2, abs=1e-3)
    for stopped in (progress[1], progress[-2]):
        resumed = ALBDFT(accuracy="md")
        resumed.import_state(oxygen, pickle.loads(stopped))
        assert resumed.get_potential_energy(oxygen) == pytest.approx(energy, abs=2e-3)


def test_a_magnetic_element_may_have_no_moment():
    log = io.StringIO()
    hydride = Atoms("NiH2", [(0, 0, 0), (0, 0.95, 1.05), (0, -0.95, 1.05)], cell=[3.2, 3.9, 3.2], pbc=True)
    assert not solved(hydride, accuracy="md", smearing=1.0, kpts=(2, 2, 2), log=log).calc.summary()["magnetic_moment"]
    assert "trying" in log.getvalue()


@pytest.mark.parametrize("atoms", [bulk("Al"), molecule("H2", vacuum=2.5)], ids=["Al", "H2"])
def test_other_systems_pay_nothing_for_spin(atoms):
    log = io.StringIO()
    assert not solved(atoms, accuracy="md", log=log).calc.summary()["settings"]["spinpol"]
    assert "trying" not in log.getvalue()


def test_solid_neon_has_the_volume_of_converged_planewaves():
    """pw.x has 24.31 Å³ at 70 Ha. The bound is the pressure that changes that by 0.2%."""
    neon = solved(bulk("Ne", "fcc", a=(4 * 24.31) ** (1 / 3)))
    assert abs(neon.get_stress()[0]) < 0.0025 * GPa


def test_an_oxide_is_affordable():
    assert settings(bulk("MgO", "rocksalt", a=4.21))["ecut"] < 2000


@pytest.mark.parametrize(
    ("keywords", "xc", "is_spms"),
    [
        ({}, "pbe", True),
        ({"pseudopotentials": "spms"}, "pbe", True),
        ({"xc": "revpbe"}, "revpbe", True),
        ({"xc": "lda"}, "lda", False),
        ({"pseudopotentials": "gth"}, "pbe", False),
    ],
    ids=str,
)
def test_the_functional_and_the_potentials_follow_each_other(keywords, xc, is_spms):
    found = settings(bulk("Si"), **keywords)
    assert (found["xc"], "psp8" in found["pseudopotentials"]["Si"]) == (xc, is_spms)


def test_an_ion_has_no_images():
    ions = [solved(Atoms("Li", [(edge / 2,) * 3], cell=[edge] * 3), charge=1) for edge in (5, 6.5)]
    assert ions[0].get_potential_energy() == pytest.approx(ions[1].get_potential_energy(), abs=0.005)


def test_an_axis_without_vacuum_stays_periodic():
    crystal = bulk("Si", cubic=True)
    crystal.pbc = False
    assert settings(crystal)["electrostatics"] == "periodic"


def test_a_radical_is_not_heated():
    radical = solved(without_moments(molecule("OH", vacuum=2.5)), accuracy="md").calc.summary()
    assert radical["free_energy"] == pytest.approx(radical["internal_energy"], abs=0.015)
    assert radical["magnetic_moment"] == pytest.approx(1, abs=1e-3)


def far_away():
    return Atoms("Si2", [(1e300, 0, 0), (1, 1, 1)], cell=[5] * 3, pbc=True)


@pytest.mark.parametrize(
    ("atoms", "keywords", "cause"),
    [
        (lambda: bulk("Si"), {"ecut": 1e9}, "ecut"),
        (lambda: bulk("Si"), {"smearing": 1e6}, "smearing"),
        (lambda: bulk("Si"), {"kpts": {"spacing": 1e-9}}, "too fine"),
        (lambda: bulk("Si", cubic=True).repeat(40), {}, "GB"),
        (far_away, {}, "position"),
    ],
)
def test_absurd_sizes_are_refused_before_any_plan(atoms, keywords, cause, monkeypatch):
    monkeypatch.delattr("albdft.calculator.plan.Plan.cheapest")
    with pytest.raises(InputError, match=cause):
        settings(atoms(), **keywords)

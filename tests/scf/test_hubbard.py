"""DFT+U: its shells, its closed forms, and its agreement between bases, solvers and symmetries."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Hartree
from systems import assert_agree, shared_folder, silicon, solve

from albdft import InputError
from albdft.model.orbitals import atomic_shells
from albdft.model.pseudofiles.loading import chosen_pseudopotential
from validation.references import pinned

pytestmark = pytest.mark.filterwarnings("ignore::albdft.AccuracyWarning")

SMALL = {"accuracy": "md", "ecut": 120.0, "smearing": 0.3, "scf_tolerance": 1e-5}


def test_the_solved_atom_has_the_orbitals_of_the_generator():
    """The table has the same pseudopotential as UPF with orbitals, and as psp8 without."""
    choices = str(shared_folder("pseudo/spms-v1.0-pbe-upf")), "spms"
    stored, solved = (
        {shell.label: shell for shell in atomic_shells("Cu", chosen_pseudopotential("Cu", "pbe", choice), "pbe")}
        for choice in choices
    )
    assert {label: shell.electrons for label, shell in solved.items()} == {"3s": 2, "3p": 6, "3d": 10, "4s": 1}
    r = np.arange(0.005, 10, 0.01)
    for label, shell in stored.items():
        sizes = [np.abs(each.function.real(r)) * r ** (shell.ell + 1) for each in (shell, solved[label])]
        assert sizes[0] == pytest.approx(sizes[1], abs=5e-4)


@pytest.mark.parametrize(
    ("hubbard", "cause"),
    [
        (6.0, "takes a dict"),
        ({"Xx": 1}, "neither a chemical symbol"),
        ({"Si:g": 1}, "neither a chemical symbol"),
        ({"Si:p": -1}, "zero or more"),
        ({"Si": 1}, "no open d or f shell"),
        ({"Si:2p": 1}, "has no 2p shell"),
        ({"Si:p": 1, "Si:3p": 2}, "twice"),
    ],
)
def test_a_bad_shell_is_refused(hubbard, cause):
    with pytest.raises(InputError, match=cause):
        pinned(hubbard=hubbard).check(silicon())


def test_an_absent_element_gets_a_warning():
    with pytest.warns(UserWarning, match="no such atom"):
        pinned(hubbard={"Ni": 6}).check(silicon())


def test_a_free_atom_has_the_closed_form():
    """Two electrons spread over six p orbitals give 6 × U/2 × ⅓ × ⅔, and raise their level by U (½ - ⅓)."""
    found = []
    for u in (0.0, 0.3):
        atoms = Atoms("Si", cell=[8.5] * 3)
        atoms.calc = pinned(hubbard={"Si:p": u}, electrostatics="open", accuracy="md", ecut=200, scf_tolerance=1e-5)
        found.append([atoms.get_potential_energy(), atoms.calc.get_eigenvalues()[1]])
    assert np.diff(found, axis=0)[0] == pytest.approx([0.3 * 2 / 3, 0.3 / 6], abs=2e-3)
    (shell,) = atoms.calc.summary()["hubbard_electrons"]
    assert shell == {"atom": 0, "shell": "3p", "up": pytest.approx(1, abs=3e-3), "down": shell["up"]}


def test_symmetry_changes_nothing():
    """The cell has screw axes, a centring and d orbitals that its rotations mix."""
    atoms = bulk("Ti").repeat((1, 1, 2))
    atoms.symbols[[1, 3]] = "Si"
    atoms.positions[[1, 3], 2] += 0.15
    keywords = SMALL | {"hubbard": {"Ti": 3, "Si:p": 2}, "pseudopotentials": {"Ti": "q4"}, "basis": "planewaves"}
    keywords |= {"kpts": (3, 3, 1), "smearing": 0.6, "ecut": 160.0}
    assert_agree(solve(atoms, **keywords), solve(atoms, symmetry=False, **keywords), 2e-6, 1e-5)


MAGNET = {"hubbard": {"Si:p": 4.0}, "magmom": 1.0, "kpts": (1, 1, 3), "smearing_method": "methfessel-paxton"}
MAGNET |= {"accuracy": "md", "smearing": 1.0, "scf_tolerance": 3e-4}


def results(**keywords):
    atoms = silicon((1, 1, 1))
    atoms.symbols[1] = "P"
    atoms.calc = pinned(**MAGNET | keywords)
    result = atoms.get_potential_energy(), atoms.get_forces()
    levels, weights = atoms.calc.projected_levels(4)
    return result, [atoms.get_charges(), atoms.get_magnetic_moments()], levels, np.array([*weights.values()])


@pytest.fixture(scope="module")
def in_planewaves():
    return results(basis="planewaves", ecut=30 * Hartree)


@pytest.mark.parametrize(
    "basis",
    [
        {"basis": "optimised", "partition": (1, 1, 2), "solver": "iterative"},
        {"basis": "adaptive", "partition": (1, 1, 2), "solver": "dense"},
    ],
    ids=lambda basis: basis["basis"],
)
def test_the_bases_agree(basis, in_planewaves):
    result, by_atom, levels, weights = results(**basis)
    assert_agree(result, in_planewaves[0], 1e-4, 2e-4)
    assert np.sum(by_atom, axis=1) == pytest.approx([0, 1], abs=1e-5)
    assert np.array(by_atom) == pytest.approx(np.array(in_planewaves[1]), abs=5e-4)
    assert levels == pytest.approx(in_planewaves[2], abs=5e-3)
    assert weights == pytest.approx(in_planewaves[3], abs=1e-3)


def test_the_pole_solver_and_a_single_element_agree_with_the_others():
    atoms = silicon((1, 1, 1))
    keywords = SMALL | {"hubbard": {"Si:p": 4.0}, "ecut": 200.0}
    split = keywords | {"buffer": 2.0, "partition": (1, 1, 3)}
    assert_agree(solve(atoms, solver="poles", **split), solve(atoms, solver="dense", **split), 1e-7, 2e-6)
    whole = solve(atoms, basis="adaptive", partition=(1, 1, 1), **keywords)
    assert_agree(whole, solve(atoms, basis="planewaves", **keywords), 1e-4, 1e-4)


def test_a_copy_goes_on_as_the_calculator_would():
    atoms = silicon((1, 1, 1))
    atoms.calc = pinned(hubbard={"Si:p": 4.0}, magmom=1, **SMALL)
    for _ in range(3):
        atoms.positions[0] += 0.01
        atoms.get_forces()
    copy = pickle.loads(pickle.dumps(atoms.calc))
    atoms.positions[0] += 0.01
    assert copy.get_forces(atoms) == pytest.approx(atoms.get_forces(), abs=1e-10)


def test_an_unfinished_loop_keeps_its_occupations():
    atoms = silicon((1, 1, 1))
    keywords = SMALL | {"hubbard": {"Si:p": 4.0}}
    atoms.calc = calculator = pinned(**keywords)
    saved = []
    calculator.observers.append(lambda: saved.append(pickle.dumps(calculator.export_progress())))
    energy = atoms.get_potential_energy()
    resumed = pinned(**keywords)
    resumed.import_state(atoms, pickle.loads(saved[-1]))
    assert resumed.get_potential_energy(atoms) == pytest.approx(energy, abs=1e-7)
    assert resumed.summary()["scf_steps"] == 1

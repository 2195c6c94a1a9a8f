"""The convergence study: its choices, with a model of the errors."""

import csv
import signal

import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr, Ha
from systems import silicon

from albdft import ALBDFT, InputError, SCFError
from albdft.workflows import RunStopped, converge, resume
from validation.references import pinned

PROMISE = 1e-3 * Ha / Bohr
PLANEWAVE_SHARE = 1.5  # of the promise, by which planewaves differ from the best run
LADDERS = {"ecut_ladder": [400, 100, 200, 300], "basis_ladder": [10, 20, 30, 40]}


class Model(ALBDFT):
    """The force errors of the cutoff and of the basis add up. They are given as shares of the promise of md."""

    def __init__(self, cutoff_errors, basis_errors, force=1.0):
        super().__init__(accuracy="md", partition=(1, 1, 2))
        self.errors = dict(
            zip([100, 200, 300, 400, 10, 20, 30, 40], [*cutoff_errors, 0, *basis_errors, 0], strict=True)
        )
        self.force, self.tried, self.stop_after = force, [], None

    def calculate(self, atoms, properties, system_changes):
        if self.parameters.get("basis") == "planewaves":
            share = PLANEWAVE_SHARE
        else:
            self.tried.append(point := (self.parameters["ecut"], self.parameters["basis_per_atom"]))
            if len(self.tried) == self.stop_after:
                signal.raise_signal(signal.SIGTERM)
            share = sum(self.errors[value] for value in point)
        if share == np.inf:
            raise SCFError("not converged")
        forces = np.zeros((len(atoms), 3))
        forces[1] = (self.force + 0.6 * share * PROMISE, 0.8 * share * PROMISE, 0)
        self.results, self._summary = {"energy": share, "free_energy": share, "forces": forces}, {"converged": True}


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("albdft.workflows.convergence.plot.plot_convergence", lambda *arguments: None)

    def run(calculator, **options):
        atoms = silicon()
        atoms.calc = calculator
        return converge(atoms, tmp_path / "run", **LADDERS | options)

    return run


@pytest.mark.parametrize(
    ("cutoff_errors", "basis_errors", "expected", "unconverged"),
    [
        ([5, 0.4, 0.1], [3, 0.4, 0.1], (200, 20), []),
        ([5, 0.8, 0.3], [3, 0.8, 0.1], (200, 30), []),  # The cheapest two rungs miss the promise together.
        ([0.1, 2, 0.3], [0.3, 0.2, 0.1], (300, 10), []),  # The lowest cutoff is good only by luck.
        ([5, 0.4, 0.1], [np.inf, 4, 2], (200, 40), ["basis_per_atom"]),
        ([5, 4, 3], [5, 4, 3], None, ["ecut", "basis_per_atom"]),
    ],
)
def test_the_recommendation_is_the_cheapest_run_that_is_sure(
    cutoff_errors, basis_errors, expected, unconverged, study, tmp_path
):
    calculator = Model(cutoff_errors, basis_errors)
    result, log = study(calculator), (tmp_path / "run/log.txt").read_text("utf-8")
    chosen = result["recommendation"]
    assert (chosen and (chosen["ecut"], chosen["basis_per_atom"])) == expected
    assert expected is None or expected in calculator.tried
    assert result["unconverged_ladders"] == unconverged
    assert result["planewave_check"]["force_error"] == pytest.approx(PLANEWAVE_SHARE * PROMISE)
    assert "BEYOND the promise" in log
    assert ("No recommendation" in log, log.count("may not be converged")) == (expected is None, len(unconverged))
    assert calculator.parameters == {"accuracy": "md", "partition": [1, 1, 2]}
    with open(tmp_path / "run/convergence.csv") as table:
        rows = list(csv.DictReader(table))
    assert len(rows) == len(result["runs"]) == len(set(calculator.tried)) == len(calculator.tried)
    assert float(rows[0]["force_error_eV_per_A"]) == pytest.approx(cutoff_errors[0] * PROMISE)
    assert float(rows[0]["energy_error_eV_per_atom"]) == pytest.approx(cutoff_errors[0] / 4)


def test_vanishing_forces_give_a_warning(study):
    with pytest.warns(UserWarning, match="symmetry"):
        assert study(Model([0, 0, 0], [0, 0, 0], force=0))["forces_vanish"]


def test_a_stopped_study_resumes_without_repeating_a_run(study, tmp_path):
    first, second = (Model([5, 0.4, 0.1], [3, 0.4, 0.1]) for _ in range(2))
    first.stop_after = 3
    with pytest.raises(RunStopped):
        study(first)
    assert resume(tmp_path / "run", second)["recommendation"] == {
        "ecut": 200,
        "basis_per_atom": 20,
        "partition": [1, 1, 2],
    }
    assert len(first.tried + second.tried) == len({*first.tried, *second.tried}) == 8


@pytest.mark.parametrize(
    ("keywords", "options", "message"),
    [
        ({"partition": (1, 1, 2)}, {"ecut_ladder": [100, 100]}, "two different values"),
        ({"partition": (1, 1, 2)}, {"basis_ladder": [1, 20]}, "1 ALBs per atom: .*too few"),
        ({"partition": (1, 1, 1)}, {}, "no basis to vary"),
    ],
)
def test_bad_ladders_are_refused_before_any_run(keywords, options, message, study, tmp_path):
    with pytest.raises(InputError, match=message):
        study(pinned(**keywords), **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("keywords", "sizes"),
    [({}, 0), ({"kpts": (2, 2, 2)}, 0), ({"kpts": (2, 2, 2), "basis": "optimised"}, 5), ({"partition": (1, 1, 2)}, 5)],
)
def test_default_ladders_surround_the_settings_of_the_preset(keywords, sizes, tmp_path):
    atoms = bulk("Si")
    atoms.calc = pinned(**keywords)
    job = converge(atoms, tmp_path / "run", dry_run=True)["job"]
    assert job["ecut_ladder"][2] == pytest.approx(atoms.calc.check(atoms)["ecut"])
    assert (len(job["ecut_ladder"]), len(job["basis_ladder"])) == (5, sizes)

"""Each script of validation/ and benchmarks/ runs on a tiny case. No record changes, and no peer need be installed."""

import importlib
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree
from systems import shared_folder

from albdft import InputError
from albdft.model.pseudofiles import spms
from validation import codes, paper_setup, records
from validation.references import Reference, pinned, read_cell, reference

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(
    f"{path.parent.name}.{path.stem}"
    for folder in ("validation", "benchmarks")
    for path in (ROOT / folder).glob("*.py")
    if '__name__ == "__main__"' in path.read_text("utf-8")
)
LOW = {"accuracy": "md", "ecut": 4 * Hartree}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Bench:
    """Runs a script with some of its names replaced, and keeps what it records in memory."""

    def __init__(self, name, monkeypatch, folder):
        self.script = importlib.import_module(name)
        self.patch = monkeypatch.setattr
        self.folder = folder
        self.written = {}
        stored = records.Records.all

        def of_peers(record):
            is_of_peer = any(word in record._path.name for word in ("espresso", "peer_tuning"))
            return {name: row for name, row in stored(record).items() if is_of_peer or "ABINIT" in name}

        self.patch(records, "write_text", lambda path, text: self.written.update({path: json.loads(text)}))
        self.patch(records.Records, "all", lambda record: self.written.get(record._path) or of_peers(record))
        self.patch(paper_setup.Figure, "savefig", lambda *_, **__: None)
        self.patch(codes, "espresso", in_place_of_espresso)
        self.patch(codes, "require_fast_blas", lambda: None)
        self.patch(codes, "median", lambda measure, below=0: measure())
        self.patch(codes, "CORES", 1)
        if hasattr(self.script, "RUNS"):
            self.patch(self.script, "RUNS", folder)

    def run(self, *arguments, **names):
        """Return the row that was recorded last. A tiny case may miss the script's bounds."""
        for name, value in names.items():
            self.patch(self.script, name, value)
        self.patch(sys, "argv", ["script", *map(str, arguments)])
        try:
            self.script.main()
        except SystemExit as ending:
            assert ending.code != 2, "the arguments were refused"
        return [row for rows in self.written.values() for row in rows.values()][-1] if self.written else None


def in_place_of_espresso(atoms, smearing, settings, mesh=None, dynamics=None, **_):
    calculator = pinned(smearing=smearing, **LOW)
    return codes.Run(1.0, 0.1, (calculator.get_potential_energy(atoms), calculator.get_forces(atoms)))


def pair():
    atoms = bulk("Si")
    atoms.rattle(0.05, seed=1)
    return atoms


def in_adaptive_basis(**more):
    return {"partition": (1, 1, 2), "buffer": 3 * Bohr, "accuracy": "md"} | more


def validation_differences(bench):
    terms = [bench.script.Term(1, Atoms("H2", [(0, 0, 0), (0, 0, 0.75)], cell=[3, 3, 3]))]
    assert bench.run(cases=lambda: {"H2": (terms, 40)})["energy"] == pytest.approx(-31.7, abs=1.5)


def validation_dynamics(bench):
    case = bench.script.cases()["wire24"]
    tiny = replace(case, atoms=pair(), stage=replace(case.stage, duration_fs=6), basis={"basis": "planewaves"})
    assert max(bench.run("tiny 1", cases=lambda: {"tiny": tiny})["force_errors"]) < 1e-3


def validation_functionals(bench):
    try:
        bench.script.libxc.library()
    except InputError as error:
        pytest.skip(str(error))
    assert bench.run(DATA=bench.folder, BUILT_IN={"pbe": bench.script.BUILT_IN["pbe"]})["energy"] < 1e-10


def validation_hybrids(bench):
    row = bench.run("Si, HSE06", _BASES=["planewaves"], _ACCURACIES=["md"])
    assert row["force_error"] < 1e-3
    assert abs(row["gap_error"]) < 0.05


def validation_lattice_constants(bench):
    row = bench.run(CRYSTALS={"Si": bench.script.CRYSTALS["Si"]})
    assert row["constants"] == pytest.approx([5.469], abs=0.005)


def validation_materials(bench):
    assert bench.run("si2_primitive_k444")["force_error"] < 2e-4


def validation_meta_gga(bench):
    case = bench.script.CASES["Al"]
    assert bench.run("abinit", CASES={"Al": case})["force_error"] < 2e-4
    assert bench.run("lattice", CRYSTALS={"Si": bench.script.CRYSTALS["Si"]})["constant"] == pytest.approx(
        5.44, abs=0.03
    )


def validation_network(bench):
    probe = "unshare --user --map-root-user --net ip link add cable type veth peer name other"
    if subprocess.run(probe, shell=True, capture_output=True).returncode or not shutil.which("nsenter"):
        pytest.skip("this machine has no private network namespaces")
    assert bench.run("--tiny")["status"]


def validation_paper_energy(bench):
    systems = bench.script.SYSTEMS | {"bulk": (1, 8, in_adaptive_basis(), [4])}
    assert 0 < bench.run("bulk", SYSTEMS=systems)["energy_error"] < 0.1


def validation_paper_forces(bench):
    names = {"SYSTEMS": {"wire": ("si8", "md", [8])}, "PARTITIONS": {"wire": {"paper": {"partition": (1, 1, 1)}}}}
    row = bench.run("wire", "--ecut", 3, "--pulay", **names)
    assert np.abs(row["pulay_simpson"]).max() < 1e-2


def validation_paper_hydrogen(bench):
    stage = replace(bench.script.STAGE, steps=16, timestep_fs=1.0)
    keywords = bench.script.KEYWORDS | {"accuracy": "md", "scf_tolerance": 1e-2, "partition": (1, 1, 1)}
    assert len(bench.run("--codes", "albdft", "--ecut", 2, STAGE=stage, KEYWORDS=keywords)["peaks"]) == 4


def validation_paper_liquid(bench):
    stage = bench.script.stage
    atoms = Atoms("AlSi", [(0, 0, 0), (1.5, 1.5, 1.2)], cell=[3, 3, 2.6], pbc=True)
    names = {"read_cell": lambda _: atoms.copy(), "stage": lambda steps, *more: stage(min(steps, 2), *more)}
    names |= {"KEYWORDS": in_adaptive_basis(smearing=0.5), "BLOCKS": 2, "FUNCTIONS": 8}
    names["pinned"] = lambda **keywords: pinned(**keywords | LOW | {"smearing": 0.5})
    assert "Al-Si" in bench.run("--codes", "albdft", "--ecut", 3, "--steps", 2, "--full-steps", 2, **names)["g"]


def validation_paper_phonons(bench):
    names = {
        "WIRE": bulk("Si", cubic=True),
        "PARTITIONS": {"wire": {"paper": {"partition": (1, 1, 1), "accuracy": "md"}}},
    }
    names["espresso"] = lambda *_, **__: pinned(smearing=0.3, **LOW)
    bench.run("--ecut", 3, "--functions", 6, **names)
    assert len(bench.script.RECORDS.all()["albdft 3 Ha 6"]["frequencies"]) == 24


def validation_physics(bench):
    case = bench.script.CASES["Si"]
    cases = bench.script.CASES | {"Si": replace(case, physics=case.physics | {"pseudopotentials": "spms"})}
    assert bench.run("Si, planewaves", CASES=cases)["gap_error_eV"] < 0.05


def validation_physics_espresso(bench):
    assert bench.run("Si") is None  # It is on record.
    assert "Hubbard_U" in bench.script.input_text(bench.script.CASES["NiO"])


def validation_promise(bench):
    cell = bench.script.Cell("0.0 pair", pair(), (1, 1, 2), {"smearing": 0.3})
    bench.run(0, "md", "espresso", "--cells", 0, draw=lambda *_: cell)
    assert bench.script.RESULTS.all()["0.0 pair optimised md"]["of_bound"] < 1


def validation_properties(bench):
    bench.patch(paper_setup.Figure, "savefig", lambda _, path, **__: Path(path).touch())
    assert bench.run("born NaCl planewaves")["largest_difference"] < 0.02


def validation_pseudo_collections(bench):
    shutil.copy(spms.file_of("Si"), bench.folder)
    bench.run(bench.folder)
    assert list(bench.script.outcomes_in(bench.folder).values()) == ["loads"]


def validation_pseudo_kinds(bench):
    def peer(atoms, *_):
        return in_place_of_espresso(atoms, 0.3, None).result

    assert bench.run(CASES={"psp8": bench.script.Case(peer, spms.file_of("Si"))}, _CUTOFF=4.0)["force_error"] < 0.1


def validation_real_cells(bench):
    assert bench.run("pair", cell=lambda _: pair())["of_bound"] < 1


def validation_same_cutoff(bench):
    assert bench.run("si2_primitive_k444")["force_error"] < 1e-6


def validation_sampling(bench):
    bench.patch(bench.script, "ALBDFT", lambda **keywords: pinned(**{"kpts": (3, 3, 3)} | LOW | keywords))
    assert len(bench.run(cases=lambda: {"Si": bulk("Si")})["errors"]) == 3


def validation_spms_table(bench):
    shutil.copy(spms.file_of("Si"), bench.folder)
    bench.patch(spms, "folder", lambda: bench.folder)
    texts = []
    bench.run(write_text=lambda _, text: texts.append(text))
    assert texts[0].splitlines()[1] in Path(spms.__file__).with_name("spms.toml").read_text().splitlines()


def validation_verification(bench):
    shared_folder("verification")
    bench.patch(bench.script, "ALBDFT", lambda **keywords: pinned(kpts=(4, 4, 4), **LOW | keywords))
    assert bench.run("Al-X/FCC")["fit"][0] == pytest.approx(16.5, rel=0.2)


def validation_worked_examples(bench):
    page = bench.folder / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n")
    assert bench.run(PAGE=page)["printed"] == ["2"]


def benchmarks_compare(bench):
    bench.run("si8-md", WITH_ABINIT=(), compile_kernels=lambda: None)
    assert bench.script.RESULTS.all()["si8-md albdft"]["force_error"] < 1e-3


def benchmarks_dynamics(bench):
    case = bench.script._heated(Reference(pair(), [1, 1, 1], 0.3, (0.0, np.zeros((2, 3)))), 500)
    liquid = bench.script.Liquid(case, codes.Dynamics(7, 40), None, None, case.cell)
    row = bench.run("pair albdft", SYSTEMS={"pair": lambda: liquid}, compile_kernels=lambda: None)
    assert row["ps_per_day"] > 0


def benchmarks_hybrids(bench):
    assert bench.run("pair pbe0", SYSTEMS={"pair": pair})["timings"]["exchange"] >= 0


def benchmarks_labelling(bench):
    assert bench.run("plan", _PLANNED=[200])["200"]["seconds"] > 0


def benchmarks_memory(bench):
    assert bench.run(CASES={"si8": (lambda: reference("si8"), ["scf"])})["forecast_gb"] > 0.1


def benchmarks_ranks(bench):
    pytest.importorskip("mpi4py")
    assert bench.run(2, "--system", "si8", "--partition", 1, 1, 2)["force_error"] < 1e-3


def benchmarks_real_cells(bench):
    bench.patch(bench.script.real_cells, "cell", lambda _: pair())
    row = bench.run(ROOT, "pair", "--compiled")
    assert row["old"]["scf_steps"] == row["new"]["scf_steps"] > 0


def benchmarks_real_peer(bench):
    true = in_place_of_espresso(pair(), 0.1, None).result[1]
    centred = true - true.mean(axis=0)

    def peer(atoms, smearing, settings, **_):
        is_enough = settings.cutoff >= 12 and settings.threshold < 2e-6
        return codes.Run(settings.cutoff, 0.1, (0.0, centred * (1 if is_enough else 2)), {"scf_steps": 5})

    bench.patch(codes, "espresso", peer)
    bench.patch(bench.script.real_cells, "cell", lambda _: pair())
    bench.patch(bench.script.real_cells, "true_forces", lambda _: true)
    row = bench.run(GUESSES={"pair": (codes.PeerSettings(8.0, 1e-8, 6), [])})["espresso"]
    assert (row["cutoff"], row["threshold"]) == pytest.approx((12, 1e-6))


def benchmarks_threads(bench):
    if not bench.script.SPY.exists():
        pytest.skip("py-spy is not installed")
    row = bench.run("pair", cell=lambda _: pair())
    assert 0 < row["serial"] <= 1
    assert 0 < row["projected_on_64"] <= row["projected_on_16"]


def benchmarks_small_cells(bench):
    bench.run("si8-normal", _median=lambda measure: measure())
    assert bench.script.RESULTS.all()["si8-normal albdft"]["force_error"] < 2e-4


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_runs_on_a_tiny_case(name, monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    globals()[name.replace(".", "_")](Bench(name, monkeypatch, tmp_path))


def test_quantum_espresso_is_driven_rightly():
    if not shutil.which("pw.x"):
        pytest.skip("pw.x is not installed")
    atoms = read_cell("si2_primitive")
    run = codes.espresso(atoms, 0.3, codes.PeerSettings(4, 1e-9, 12), parallel=False)
    assert run.result[0] == pytest.approx(pinned(smearing=0.3, **LOW).get_potential_energy(atoms), abs=0.02)

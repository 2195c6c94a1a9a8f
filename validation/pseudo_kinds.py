"""Each kind of pseudopotential file, against pw.x or ABINIT: python -m validation.pseudo_kinds

It needs pw.x, ld1.x, abinit and Debian's quantum-espresso-data, abinit-data and cp2k-data. Each case is two atoms
off the sites of the diamond structure, at Γ. Where the peer cannot read a file, it gets the same potential in
another format.
"""

import re
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import pi, sqrt
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree, Rydberg

from validation.records import Records
from validation.references import Result, errors, pinned

ESPRESSO = Path("/usr/share/espresso/pseudo")
ABINIT = Path("/usr/share/abinit/psp")
CP2K = Path("/usr/share/cp2k")
_CUTOFF = 60.0  # Ha
_SMEARING = 0.01  # Ha
_BANDS = 24

_LD1_INPUT = """&input zed=14, rel={relativity}, config='[Ne] 3s2 3p2 3d-1', iswitch=3, dft='PBE' /
&inputp pseudotype=2, file_pseudopw='{name}', lloc=2, tm=.true., nlcc=.true., rcore=1.3, use_xsd=.true. /
"""
_LD1_STATES = {
    1: ["3S 1 0 2 0 2 2", "3P 2 1 2 0 2 2", "3D 3 2 -1 0.1 2 2"],
    2: [
        *("3S 1 0 2 0 2 2 0.5", "3P 2 1 2 0 2 2 0.5", "3P 2 1 0 0 2 2 1.5"),
        *("3D 3 2 -1 0.1 2 2 1.5", "3D 3 2 -1 0.1 2 2 2.5"),
    ],
}


def _run(command: list[str], folder: Path, text: str = "") -> str:
    return subprocess.run(command, cwd=folder, input=text, capture_output=True, text=True, check=True).stdout


def _espresso(atoms: Atoms, file: Path, folder: Path) -> Result:
    keywords = {"pseudo_dir": str(file.parent), "tprnfor": True, "disk_io": "none", "nosym": True}
    keywords |= {"ecutwfc": 2 * _CUTOFF, "nbnd": _BANDS, "conv_thr": 1e-12, "startingwfc": "random"}
    keywords |= {"occupations": "smearing", "smearing": "fd", "degauss": 2 * _SMEARING}
    ase.io.write(folder / "in.pwi", atoms, input_data=keywords, pseudopotentials={atoms.symbols[0]: file.name})
    text = _run(["pw.x", "-in", "in.pwi"], folder)
    forces = re.findall(r"force =(.*)", text.rpartition("Forces acting on atoms")[2])[: len(atoms)]
    energy = float(re.findall(r"^!.*= *(\S+) Ry", text, re.M)[-1])
    return energy * Rydberg, np.loadtxt(forces) * Rydberg / Bohr


def _abinit(atoms: Atoms, file: Path, folder: Path) -> Result:
    variables = {"acell": [1, 1, 1], "rprim": atoms.cell.array / Bohr, "xcart": atoms.positions / Bohr}
    variables |= {"natom": 2, "ntypat": 1, "typat": [1, 1], "znucl": atoms.numbers[0], "pseudos": f'"{file}"'}
    variables |= {"ecut": _CUTOFF, "nband": _BANDS, "occopt": 3, "tsmear": _SMEARING, "tolvrs": 1e-12}
    variables |= {"kptopt": 0, "nkpt": 1, "nsym": 1, "nstep": 60, "prtwf": 0, "prtden": 0}
    lines = [f"{name} " + "\n".join(map(str, np.ravel(value))) for name, value in variables.items()]
    (folder / "in.abi").write_text("\n".join(lines) + "\n")
    _run(["abinit", "in.abi"], folder)
    text = (folder / "in.abo").read_text()
    forces = np.array(text.rpartition(" fcart ")[2].split()[:6], float).reshape(2, 3)
    return float(text.rpartition(" etotal ")[2].split()[0]) * Hartree, forces * Hartree / Bohr


def _from_ld1(relativity: int, folder: Path) -> Path:
    """Return a file for Si in the XML schema, which is scalar (1) or fully relativistic (2)."""
    path = folder / f"Si_schema_rel{relativity}.UPF"
    states = _LD1_STATES[relativity]
    namelists = _LD1_INPUT.format(relativity=relativity, name=path.name)
    _run(["ld1.x"], folder, namelists + "\n".join([str(len(states)), *states, ""]))
    assert "<qe_pp:pseudo" in path.read_text()
    return path


def _with_obsolete_block(folder: Path) -> Path:
    """Return a scalar file of version 1, with the <PP_ADDINFO> that old versions of ld1.x wrote."""
    text = (ESPRESSO / "C.UPF").read_text()
    orbitals = [f"{label} 2 {ell} 0.00 2.00" for label, ell in re.findall(r"(\w+) +(\d) +\S+ +Wavefunction", text)]
    projectors = [f"{ell} 0.00" for ell in re.findall(r"(\d) +Beta", text)]
    path = folder / "C_addinfo.UPF"
    path.write_text("\n".join([text, "<PP_ADDINFO>", *orbitals, *projectors, "-7 100 6 0.0125", "</PP_ADDINFO>", ""]))
    return path


def _in_format_12(table: Path, folder: Path) -> Path:
    """Return a CP2K table's first Si with PBE as pw.x reads it. The table's own preface converts the core charge."""
    entry = re.search(r"^Si GTH-(NLCC-)?PBE-q4.*\n((?:[ \t]+\S.*\n)+)", table.read_text(), re.M)
    _, local, *rest = entry[2].splitlines()
    core = []
    if entry[1]:
        _, gaussian, *rest = rest
        radius, _, height = map(float, gaussian.split())
        core = [f"{radius} {height * (sqrt(2 * pi) * radius) ** 3 / (4 * pi * 10)}"]
    header = ["Si", "14 4 0", f"{12 if core else 10} 11 1 0 2001 0"]
    spin_orbit = "0.0"  # of the one p projector
    path = folder / "Si.gth"
    path.write_text("\n".join([*header, local, *rest, spin_orbit, *core, ""]))
    return path


Source = Path | Callable[[Path], Path]  # a file, or what writes one in a folder


@dataclass(frozen=True)
class Case:
    peer: Callable[[Atoms, Path, Path], Result]
    file: Source
    peers_file: Source | None = None
    symbol: str = "Si"
    xc: str = "pbe"


_NLCC_IN_FORMAT_12 = partial(_in_format_12, CP2K / "NLCC_POTENTIALS")
CASES = {
    "upf1_relativistic": Case(_espresso, ESPRESSO / "Si.rel-pbe-rrkj.UPF"),
    "upf2_relativistic": Case(_espresso, ESPRESSO / "Si_r.upf"),
    "upf2_relativistic_lead": Case(_espresso, ESPRESSO / "pb_s.UPF", symbol="Pb", xc="lda"),
    "upf1_obsolete_addinfo": Case(_espresso, _with_obsolete_block, symbol="C", xc="lda"),
    "upf_schema": Case(_espresso, partial(_from_ld1, 1)),
    "upf_schema_relativistic": Case(_espresso, partial(_from_ld1, 2)),
    "psp8_spin_orbit": Case(_abinit, ABINIT / "As_r.psp8", symbol="As"),
    "psml": Case(_abinit, ABINIT / "13_Al_oncv.psml", ABINIT / "13_Al_psml.psp8", symbol="Al"),
    "cp2k_by_functional": Case(_espresso, CP2K / "POTENTIAL_UZH", partial(_in_format_12, CP2K / "POTENTIAL_UZH")),
    "cp2k_core_correction": Case(_espresso, CP2K / "NLCC_POTENTIALS", _NLCC_IN_FORMAT_12),
    "abinit_format_12": Case(_espresso, _NLCC_IN_FORMAT_12),
}


def deviations(case: Case) -> dict[str, float | str]:
    """Return how far albdft is from the peer, in Ha/atom and Ha/Bohr."""
    atoms = bulk(case.symbol, "diamond", a=5.5)
    atoms.positions[1] += (0.15, 0.05, -0.1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        file, peers_file = (
            source if isinstance(source, Path) else source(folder)
            for source in (case.file, case.peers_file or case.file)
        )
        expected = case.peer(atoms, peers_file, folder)
        numerics = {"partition": (1, 1, 1), "ecut": _CUTOFF * Hartree, "scf_tolerance": 1e-7}
        atoms.calc = pinned(xc=case.xc, pseudopotentials={case.symbol: file}, smearing=_SMEARING * Hartree, **numerics)
        energy_error, force_error = errors((atoms.get_potential_energy(), atoms.get_forces()), expected)
    found = {"energy_error": energy_error, "force_error": force_error}
    found["force"] = np.linalg.norm(expected[1][0]) * Bohr / Hartree
    return {"file": file.name} | {key: float(f"{value:.2e}") for key, value in found.items()}


def main() -> None:
    warnings.filterwarnings("ignore", ".*scalar part")
    records = Records(Path(__file__).parent / "results" / "pseudo_kinds.json")
    for name, case in CASES.items():
        records.get(name, partial(deviations, case))


if __name__ == "__main__":
    main()

"""Wall time to forces at equal accuracy: python -m benchmarks.compare [CASE ...] [--patience N]

Needs Debian's quantum-espresso, abinit and openmpi-bin, and an otherwise idle machine. Each case runs albdft and then
the peers. Finished runs are kept in results/compare.json and not repeated.
"""

import argparse
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import codes
from benchmarks.codes import PeerSettings, Run
from benchmarks.peer_tuning import MD_STEPS, abinit_settings, espresso_settings, liquid_reference, silicon_reference
from validation.accuracy import PROMISES
from validation.records import Records
from validation.references import Reference, errors, reference

RESULTS = Records(Path(__file__).parent / "results" / "compare.json")
SYSTEMS: dict[str, Callable[[], Reference]] = {
    "si8": partial(reference, "si8"),
    "wire32": partial(reference, "si32_wire"),
    "wire128": partial(silicon_reference, [1, 1, 16]),
    "wire256": partial(silicon_reference, [1, 1, 32]),
    "si64": partial(silicon_reference, [2, 2, 2]),
    "si216": partial(silicon_reference, [3, 3, 3]),
    "si512": partial(silicon_reference, [4, 4, 4]),
    "si1000": partial(silicon_reference, [5, 5, 5]),
    "alsi200": liquid_reference,
}
CASES = [f"{name}-md" for name in SYSTEMS] + ["wire32-normal", "wire256-normal", "si216-normal"]
WITH_ABINIT = ("si8", "wire32")


def _row(run: Run, case: Reference, settings: PeerSettings | None = None) -> dict[str, Any]:
    row = {"atoms": len(case.atoms), "seconds": round(run.seconds, 2), "finished": run.result is not None}
    if run.result is not None:
        row["energy_error"], row["force_error"] = (float(f"{error:.2e}") for error in errors(run.result, case.result))
    return row | {"peak_gb": round(run.peak_gb, 2)} | run.details | (asdict(settings) if settings else {})


def _espresso_row(
    case: Reference, settings: PeerSettings, bound: float, steps: int, limit: float | None
) -> dict[str, Any]:
    """A threshold that was just enough on the k-mesh may not be in the supercell. The next one is then timed."""
    row = _row(codes.espresso(case.atoms, case.smearing, settings, md_steps=steps, limit=limit), case, settings)
    if row.get("force_error", 0) <= bound or settings.threshold < 1e-7:
        return row
    missed = {key: row[key] for key in ("threshold", "seconds", "force_error")}
    return _espresso_row(case, replace(settings, threshold=settings.threshold / 10), bound, steps, limit) | {
        "missed": missed
    }


def run_case(label: str, patience: float | None) -> None:
    name, accuracy = label.split("-")
    case, bound = SYSTEMS[name](), PROMISES[accuracy][1]
    atoms, steps = case.atoms, MD_STEPS * (name == "alsi200")
    settings = None if name == "si1000" else espresso_settings(name, case, bound, steps)
    ours = RESULTS.get(f"{label} albdft", lambda: _row(codes.albdft(atoms, case.smearing, accuracy, steps), case))
    if settings:
        limit = max(60, patience * ours["seconds"]) if patience else None
        RESULTS.get(f"{label} espresso", partial(_espresso_row, case, settings, bound, steps, limit))
    if name in WITH_ABINIT and accuracy == "md":
        tuned = abinit_settings(name, case, bound)
        RESULTS.get(f"{label} abinit", lambda: _row(codes.abinit(atoms, case.smearing, tuned), case, tuned))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--patience", type=float, help="stop the peer after this many times albdft's time")
    arguments = parser.parse_args()
    for accuracy in {label.split("-")[1] for label in arguments.cases}:  # compiles the kernels, if this is a first run
        codes.albdft(reference("si32_wire").cell.repeat((1, 1, 2)), 0.3, accuracy)
    for label in arguments.cases:
        run_case(label, arguments.patience)


if __name__ == "__main__":
    main()

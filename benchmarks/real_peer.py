"""Real cells against Quantum ESPRESSO, tuned on each cell itself: python -m benchmarks.real_peer [NAME ...]

From a first guess, the search tightens pw.x's settings until they meet the bound of `md`, and loosens them while they
do. It takes one core and times nothing. Every run is on record, so it can be stopped. At the end the settings with the
fewest SCF steps are timed on two cores, in turn with albdft.
"""

import argparse
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.real_cells import ground_state
from validation import codes, real_cells
from validation.codes import PeerSettings
from validation.records import Records
from validation.references import PROMISES, errors
from validation.spms_upf import spms_upf

RESULTS = Records(Path(__file__).parent / "results" / "real_peer.json")
BOUND = PROMISES["md"][1]
_STEP = 1.0  # Ha, of the cutoff
_PLAIN = {"mixing_mode": "plain", "diago_david_ndim": 4}
GUESSES = {  # the first settings, and other options to try
    "water64_cp2k": (PeerSettings(30.0, 1e-7, 258, _PLAIN), [_PLAIN | {"diago_david_ndim": 2}]),
    "liquid_fe": (PeerSettings(24.0, 1e-5, 900, {"mixing_mode": "TF", "mixing_beta": 0.35}), [{"mixing_mode": "TF"}]),
    "ausurf112": (PeerSettings(14.0, 1e-4, 1120, {"mixing_mode": "local-TF"}), []),
}


def _run(name: str, settings: PeerSettings, is_timed: bool) -> dict[str, Any]:
    atoms = real_cells.cell(name)
    with codes.scratch() as folder:
        files = {symbol: str(folder / f"{symbol}.upf") for symbol in atoms.symbols}
        for symbol, file in files.items():
            Path(file).write_text(spms_upf(symbol))
        run = codes.espresso(atoms, real_cells.SMEARING, settings, parallel=is_timed, pseudopotentials=files)
    true = real_cells.true_forces(name)
    assert run.result is not None and true is not None
    # pw.x takes the mean force off every atom.
    row = {"force_error": float(f"{errors(run.result, (0.0, true - true.mean(axis=0)))[1]:.2e}")}
    return row | ({"seconds": round(run.seconds, 1)} if is_timed else {}) | run.details | asdict(settings)


def _tried(name: str, settings: PeerSettings) -> dict[str, Any]:
    label = f"{name} {settings.cutoff:g} Ha {settings.threshold:.0e} {' '.join(map(str, settings.options.values()))}"
    return RESULTS.get(label, partial(_run, name, settings, is_timed=False))


def _candidates(name: str) -> list[PeerSettings]:
    settings, others = GUESSES[name]

    def meets(settings: PeerSettings) -> bool:
        return bool(_tried(name, settings)["force_error"] <= BOUND)

    while not meets(settings):
        tighter = replace(settings, threshold=settings.threshold / 10)
        settings = tighter if meets(tighter) else replace(settings, cutoff=settings.cutoff + _STEP)
    while meets(looser := replace(settings, threshold=settings.threshold * 10)):
        settings = looser
    while meets(lower := replace(settings, cutoff=settings.cutoff - _STEP)):
        settings = lower
    meeting = list(filter(meets, [settings, *(replace(settings, options=options) for options in others)]))
    steps = [_tried(name, each)["scf_steps"] for each in meeting]
    return [each for each, count in zip(meeting, steps, strict=True) if count == min(steps)]


def _in_turn(name: str, candidates: list[PeerSettings]) -> dict[str, Any]:
    fastest = min((_run(name, settings, is_timed=True) for settings in candidates), key=lambda row: row["seconds"])
    return {"espresso": fastest, "albdft": ground_state(name, real_cells.cell(name))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(GUESSES), metavar="NAME", help=", ".join(GUESSES))
    parser.add_argument("--search-only", action="store_true", help="time nothing")
    given = parser.parse_args()
    codes.require_fast_blas()
    for name in given.names:
        candidates = _candidates(name)
        if not given.search_only:
            RESULTS.get(name, partial(_in_turn, name, candidates))


if __name__ == "__main__":
    main()

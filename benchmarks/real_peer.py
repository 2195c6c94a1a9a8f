"""Real cells against Quantum ESPRESSO, tuned on each cell itself: python -m benchmarks.real_peer [NAME ...]

From a first guess, the search tightens pw.x's settings until they meet the bound of `md`, and loosens them while they
do. Every run is on record, so it can be stopped. At the end the fastest is timed again, in turn with albdft.
"""

import sys
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.real_cells import ground_state
from validation import codes, real_cells
from validation.codes import PeerSettings
from validation.records import Records
from validation.references import PROMISES, SPMS, errors

RESULTS = Records(Path(__file__).parent / "results" / "real_peer.json")
BOUND = PROMISES["md"][1]
_STEP = 2.0  # Ha, of the cutoff
_PLAIN = {"mixing_mode": "plain", "diago_david_ndim": 4}
GUESSES = {  # the first settings, and other options to try
    "water64_cp2k": (PeerSettings(30.0, 1e-7, 258, _PLAIN), [_PLAIN | {"diago_david_ndim": 2}]),
    "liquid_fe": (PeerSettings(24.0, 1e-7, 900, {"mixing_mode": "plain", "mixing_beta": 0.3}), [{"mixing_mode": "TF"}]),
    "ausurf112": (PeerSettings(18.0, 1e-6, 1160, {"mixing_mode": "local-TF"}), []),
}


def _run(name: str, settings: PeerSettings) -> dict[str, Any]:
    atoms = real_cells.cell(name)
    files = {symbol: str(SPMS / f"{symbol}.upf") for symbol in atoms.symbols}
    run = codes.espresso(atoms, real_cells.SMEARING, settings, pseudopotentials=files)
    true = real_cells.true_forces(name)
    assert run.result is not None and true is not None
    error = float(f"{errors(run.result, (0.0, true))[1]:.2e}")
    return {"seconds": round(run.seconds, 1), "force_error": error} | run.details | asdict(settings)


def _tried(name: str, settings: PeerSettings) -> dict[str, Any]:
    label = f"{name} {settings.cutoff:g} Ha {settings.threshold:.0e} {' '.join(map(str, settings.options.values()))}"
    return RESULTS.get(label, partial(_run, name, settings))


def _tuned(name: str) -> PeerSettings:
    settings, others = GUESSES[name]

    def meets(settings: PeerSettings) -> bool:
        return bool(_tried(name, settings)["force_error"] <= BOUND)

    while not meets(settings):
        tighter = replace(settings, threshold=settings.threshold / 10)
        settings = tighter if meets(tighter) else replace(settings, cutoff=settings.cutoff + _STEP)
    while meets(lower := replace(settings, cutoff=settings.cutoff - _STEP)):
        settings = lower
    while meets(looser := replace(settings, threshold=settings.threshold * 10)):
        settings = looser
    candidates = filter(meets, [settings, *(replace(settings, options=options) for options in others)])
    return min(candidates, key=lambda each: _tried(name, each)["seconds"])


def _in_turn(name: str, settings: PeerSettings) -> dict[str, Any]:
    return {"espresso": _run(name, settings), "albdft": ground_state(name, real_cells.cell(name))}


def main() -> None:
    codes.require_fast_blas()
    for name in sys.argv[1:] or GUESSES:
        RESULTS.get(name, partial(_in_turn, name, _tuned(name)))


if __name__ == "__main__":
    main()

"""Fits the forecast of the wall time to the timings in results/compare.json: python -m benchmarks.forecast_fit

It gives the factor by which the constants of each part of `planning.duration.core_seconds` would have to grow.
"""

from pathlib import Path
from typing import Any

import numpy as np

from albdft.calculator.choices import system_from
from albdft.calculator.inputs import request_from
from albdft.parallel.communicator import Communicator
from albdft.planning.choice import choose_settings
from albdft.planning.duration import core_seconds_by_part
from benchmarks.compare import RESULTS as TIMINGS
from benchmarks.compare import SYSTEMS
from validation.records import Records
from validation.references import pinned_keywords

RESULTS = Records(Path(__file__).parent / "results" / "forecast_fit.json")
_CORES = 2  # of the timings
_STAGES = {
    "basis": ["basis", "assembly", "density", "estimate", "forces"],
    "grid": ["setup", "potential", "mixing"],
    "solver": ["solver"],
}


def _ratios(label: str, timings: dict[str, float]) -> list[float]:
    """Return the measured time of each part, over its forecast."""
    name, accuracy = label.split("-")
    case = SYSTEMS[name]()
    system = system_from(case.atoms, pinned_keywords(case.keywords))
    settings = choose_settings(system, request_from({"accuracy": accuracy}, system), Communicator())
    forecast = core_seconds_by_part(system, settings)
    return [_CORES * sum(timings[stage] for stage in stages) / forecast[part] for part, stages in _STAGES.items()]


def fit() -> dict[str, Any]:
    rows = {key.removesuffix(" albdft"): row for key, row in TIMINGS.all().items() if row.get("basis") == "optimised"}
    logarithms = np.log([_ratios(label, row["timings"]) for label, row in rows.items()])
    return {
        "cases": len(rows),
        "factors": dict(zip(_STAGES, np.exp(logarithms.mean(axis=0)).round(2).tolist(), strict=True)),
        "scatter": dict(zip(_STAGES, np.exp(logarithms.std(axis=0)).round(2).tolist(), strict=True)),
    }


if __name__ == "__main__":
    RESULTS.get("fit", fit)

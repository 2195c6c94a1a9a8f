"""Settings as arrays, so that a resumed run keeps those it began with even if the presets have changed since."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from albdft.scf.settings import Settings

STATE_FORMAT = 1
_SOLVERS = ("dense", "iterative")


def settings_to_arrays(settings: Settings) -> dict[str, np.ndarray]:
    values = asdict(settings) | {"solver": _SOLVERS.index(settings.solver)}
    return {f"settings/{name}": np.array(value) for name, value in values.items() if value is not None}


def settings_from_arrays(state: dict[str, np.ndarray], max_iterations: int) -> Settings:
    values: dict[str, Any] = {f.name: np.array(state.get(f"settings/{f.name}")).tolist() for f in fields(Settings)}
    values |= {"solver": _SOLVERS[values["solver"]], "partition": tuple(values["partition"])}
    values["max_iterations"] = max_iterations
    return Settings(**values)

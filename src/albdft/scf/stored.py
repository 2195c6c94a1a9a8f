"""The warm start as named arrays. It holds the settings too, so a resumed run keeps them if the presets change."""

from dataclasses import asdict, fields
from itertools import count, takewhile
from typing import Any

import numpy as np

from albdft.scf.settings import Settings

STATE_FORMAT = 1
_SOLVERS = ("dense", "iterative", "poles")

State = dict[str, np.ndarray]


def under(name: str, state: State) -> State:
    return {f"{name}/{key}": value for key, value in state.items()}


def section(name: str, state: State) -> State:
    """What was put `under` this name."""
    return {key.removeprefix(f"{name}/"): value for key, value in state.items() if key.startswith(f"{name}/")}


def named_history(name: str, past: list[np.ndarray]) -> State:
    return {f"{name}/{age}": value for age, value in enumerate(past)}


def history(state: State, name: str) -> list[np.ndarray]:
    return [state[key] for key in takewhile(state.__contains__, (f"{name}/{age}" for age in count()))]


def settings_to_arrays(settings: Settings) -> dict[str, np.ndarray]:
    values = asdict(settings) | {"solver": _SOLVERS.index(settings.solver)}
    return {f"settings/{name}": np.array(value) for name, value in values.items() if value is not None}


def settings_from_arrays(state: dict[str, np.ndarray], aims: dict[str, Any]) -> Settings:
    values: dict[str, Any] = {f.name: np.array(state.get(f"settings/{f.name}")).tolist() for f in fields(Settings)}
    values |= {
        "solver": _SOLVERS[values["solver"]],
        "partition": tuple(values["partition"]),
        "sampled": tuple(values["sampled"]),
    }
    return Settings(**values | aims)

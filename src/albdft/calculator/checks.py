"""Checks of the words and numbers that a keyword is given. Each returns a plain Python value."""

from collections.abc import Sequence
from math import isfinite, prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from albdft.errors import InputError
from albdft.model.text import suggestion

# Beyond these, even the estimate of the memory fails.
_LARGEST = 1e12
MOST_PARTS = 1_000_000


def nearest(word: object, known: Sequence[str]) -> str:
    return suggestion(str(word), known).removeprefix("; ") or f"choose from {', '.join(known)}"


def choice(name: str, value: object, supported: Sequence[str]) -> str:
    word = str(value).lower()
    if word not in supported:
        raise InputError(f"unknown {name} {value!r}: {nearest(value, supported)}")
    return word


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if abs(float(value)) > _LARGEST:
        raise InputError(f"{name} is too large: {value!r}")
    return float(value)


def positive(name: str, value: Any, zero_allowed: bool = False) -> float:
    if finite(name, value) < 0 or (value == 0 and not zero_allowed):
        raise InputError(f"{name} must be {'zero or more' if zero_allowed else 'positive'}, not {value!r}")
    return float(value)


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} takes positive integers, not {value!r}")
    return int(value)


def three_counts(name: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 3:
        raise InputError(f"{name} must be three positive integers, not {value!r}")
    counts = [count(name, each) for each in value]
    if prod(counts) > MOST_PARTS:
        raise InputError(f"{name} {counts} is too fine: the product may be {MOST_PARTS} at most")
    return counts

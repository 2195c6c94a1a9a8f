"""Arithmetic on fields of the uniform grid, slab by slab. So it runs on all threads, with small temporary arrays."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from albdft.parallel.threads import parallel_map, shares

_MOST_AT_ONCE = 60_000  # numbers


def _slabs(shape: tuple[int, ...]) -> list[slice]:
    """Return runs along the third axis from the end. A small field is a single one."""
    if prod(shape) < 3 * _MOST_AT_ONCE:
        return [slice(None)]
    return shares(shape[-3], max(_MOST_AT_ONCE * shape[-3] // prod(shape), 1))


def _on_slab(function: Callable[..., Any], arrays: tuple[np.ndarray, ...], slab: slice) -> Any:
    return function(*(a[..., slab, :, :] if a.ndim >= 3 and a.shape[-3] > 1 else a for a in arrays))


def elementwise(function: Callable[..., np.ndarray], *arrays: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return the function of arrays that broadcast over the last three axes. `out` may be one of them."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    slabs = _slabs(shape)
    if out is None:
        if len(slabs) == 1:
            return function(*arrays)
        sample = _on_slab(function, arrays, slice(1))
        out = np.empty((*sample.shape[:-3], *shape[-3:]), sample.dtype)
    parallel_map(lambda slab: np.copyto(out[..., slab, :, :], _on_slab(function, arrays, slab)), slabs)
    return out


def summed(function: Callable[..., Any], *arrays: np.ndarray) -> Any:
    """Return a function of such arrays that adds up over their points."""
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return sum(parallel_map(lambda slab: _on_slab(function, arrays, slab), _slabs(shape)))


def combination(weights: list[float], arrays: list[np.ndarray], dtype: type | None = None) -> np.ndarray:
    """Return the sum of the arrays with these weights."""

    def of_slab(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
        total = weights[0] * first
        for weight, other in zip(weights[1:], others, strict=True):
            total = total + weight * other
        return total.astype(dtype or total.dtype, copy=False)

    return elementwise(of_slab, *arrays)

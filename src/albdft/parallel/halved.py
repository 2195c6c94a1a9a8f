"""Corrections to the basis in half the memory: the upper 16 bits of each single, which is the format bfloat16.

Every entry keeps a relative error below 2⁻⁸. That spoils a small share of a correction, which the next one mends.
Doubles are kept as they are.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


@intrinsic
def _upper_half(_: Any, value: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(32))
        rounded = builder.add(bits, bits.type(0x8000))
        return builder.trunc(builder.lshr(rounded, bits.type(16)), ir.IntType(16))

    return numba.uint16(numba.float32), build


@intrinsic
def _single(_: Any, half: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = builder.zext(arguments[0], ir.IntType(32))
        return builder.bitcast(builder.shl(bits, bits.type(16)), ir.FloatType())

    return numba.float32(numba.uint16), build


def _read(array: np.ndarray, index: int) -> Any:
    """Return an entry of a halved or a whole array, in compiled code."""


def _write(array: np.ndarray, index: int, value: Any) -> None:
    """Set an entry of a halved or a whole array, in compiled code."""


@overload(_read, inline="always")
def _compiled_read(array, index):  # type: ignore[no-untyped-def]  # Numba compares the signatures.
    if array.dtype == numba.uint16:
        return lambda array, index: _single(array[index])
    return lambda array, index: array[index]


@overload(_write, inline="always")
def _compiled_write(array, index, value):  # type: ignore[no-untyped-def]
    def halved(array, index, value):  # type: ignore[no-untyped-def]
        array[index] = _upper_half(value)

    def whole(array, index, value):  # type: ignore[no-untyped-def]
        array[index] = value

    return halved if array.dtype == numba.uint16 else whole


@_kernel
def _add_multiple(factor: np.floating, source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        _write(target, i, _read(target, i) + factor * _read(source, i))


@_kernel
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        _write(target, i, _read(source, i))


def _precision(array: np.ndarray) -> type:
    return np.float64 if array.dtype == np.float64 else np.float32


def _converted(array: np.ndarray, dtype: type) -> np.ndarray:
    if array.dtype == np.float64:
        return array
    converted: np.ndarray = np.empty(array.shape, dtype)
    _copy(array.ravel(), converted.ravel())
    return converted


def halved(array: np.ndarray) -> np.ndarray:
    return _converted(array, np.uint16)


def restored(array: np.ndarray) -> np.ndarray:
    return _converted(array, np.float32)


def add_multiple(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    """Add a multiple of the source to the target. Each is in C order, and may be `halved`."""
    _add_multiple(_precision(source)(factor), source.ravel(), target.ravel())

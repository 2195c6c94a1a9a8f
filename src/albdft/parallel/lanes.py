"""SIMD registers as a numba type. A value fills two registers, and offsets into arrays count such values.

Numba's loop vectoriser does not keep a block of accumulators in registers, which a small matrix product needs.
Nothing here checks bounds.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model


def _register_bytes() -> int:
    """Return the width of the registers that numba compiles for.

    A cached kernel keeps the width that it was made with, so that must follow from the key of numba's cache.
    """
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return 64 if "+avx512f" in features.split(",") else 32


LANES_BYTES = 2 * _register_bytes()  # two registers share each broadcast, or loads would outnumber multiply-adds


def lane_count(dtype: Any) -> int:
    """Return how many numbers of this type one value holds."""
    return LANES_BYTES // np.dtype(dtype).itemsize


class Lanes(types.Type):
    """The numba type of a value: `LANES_BYTES` of floating-point numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        scalar = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.llvm = ir.VectorType(scalar, 8 * LANES_BYTES // dtype.bitwidth)
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, kind.llvm)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, unit: Any) -> Any:
    """Emit the address that lies `offset` times the type `unit` into an array."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, unit.as_pointer()), [offset])


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return the value at this offset of an array."""
    kind = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], kind.llvm), align=4)

    return kind(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a value at this offset of an array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], value.llvm), align=4)

    return types.void(array, types.intp, value), generate


def splat(builder: Any, scalar: Any, vector: Any) -> Any:
    """Emit a vector that has the scalar in every lane."""
    first = builder.insert_element(vector(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def first_lanes(builder: Any, count: Any, width: int) -> Any:
    """Emit a mask that is true in the first `count` of `width` lanes."""
    numbers = ir.VectorType(ir.IntType(32), width)
    in_every_lane = splat(builder, builder.trunc(count, ir.IntType(32)), numbers)
    return builder.icmp_signed("<", numbers(list(range(width))), in_every_lane)


def masked(builder: Any, action: str, vector: Any, result: Any, arguments: list[Any]) -> Any:
    """Emit a call of LLVM's masked "load" or "store"."""
    bits = 32 if vector.element == ir.FloatType() else 64
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{action}.v{vector.count}f{bits}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load_from(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Return `count` entries of a contiguous array from this flat index on, and zeros after them."""
    kind = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _address(context, builder, array, args[0], args[1], kind.llvm.element)
        mask = first_lanes(builder, args[2], kind.llvm.count)
        arguments = [builder.bitcast(start, kind.llvm.as_pointer()), ir.IntType(32)(4), mask, kind.llvm(None)]
        return masked(builder, "load", kind.llvm, kind.llvm, arguments)

    return kind(array, types.intp, types.intp), generate


@intrinsic
def store_to(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes into a contiguous array, from this flat index on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, array, args[0], args[1], value.llvm.element)
        address = builder.bitcast(start, value.llvm.as_pointer())
        is_full = builder.icmp_signed("==", args[2], args[2].type(value.llvm.count))
        with builder.if_else(is_full) as (full, partial):  # some processors are slow to store under a mask
            with full:
                builder.store(args[3], address, align=4)
            with partial:
                mask = first_lanes(builder, args[2], value.llvm.count)
                masked(builder, "store", value.llvm, ir.VoidType(), [args[3], address, ir.IntType(32)(4), mask])

    return types.void(array, types.intp, types.intp, value), generate


@intrinsic
def broadcast(typing: Any, array: Any, index: Any) -> Any:
    """Return one entry of a flat array in every lane."""
    kind = Lanes(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = builder.load(_address(context, builder, array, args[0], args[1], kind.llvm.element))
        return splat(builder, scalar, kind.llvm)

    return kind(array, types.intp), generate


@intrinsic
def zero(typing: Any, array: Any) -> Any:
    """Return zeros of the array's precision."""
    kind = Lanes(array.dtype)
    return kind(array), lambda context, builder, signature, args: kind.llvm(None)


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    """Return a + b in each lane."""
    return a(a, a), lambda context, builder, signature, args: builder.fadd(*args, flags=["contract"])


@intrinsic
def subtract(typing: Any, a: Any, b: Any) -> Any:
    """Return a - b in each lane."""
    return a(a, a), lambda context, builder, signature, args: builder.fsub(*args, flags=["contract"])


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    """Return a b in each lane."""
    return a(a, a), lambda context, builder, signature, args: builder.fmul(*args, flags=["contract"])


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """Return the sum over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = a.llvm.element
        name = f"llvm.vector.reduce.fadd.v{a.llvm.count}f{a.dtype.bitwidth}"
        reduce = cgutils.get_or_insert_function(builder.module, ir.FunctionType(scalar, [scalar, a.llvm]), name)
        return builder.call(reduce, [scalar(0), args[0]], fastmath=["reassoc"])

    return a.dtype(a), generate


@njit(inline="always")
def accumulate(sums: Any, entries: np.ndarray, at: int, x: Any) -> Any:
    """Return three sums, each with x times one of three consecutive entries added."""
    return (
        add(sums[0], times(broadcast(entries, at), x)),
        add(sums[1], times(broadcast(entries, at + 1), x)),
        add(sums[2], times(broadcast(entries, at + 2), x)),
    )

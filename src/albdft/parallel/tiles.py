"""The innermost loop of a matrix product, as a numba intrinsic: a tile of the result that stays in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from albdft.parallel.lanes import LANES_BYTES, first_lanes, masked, splat

REGISTER_BYTES = LANES_BYTES // 2
TILE_ROWS = 6
WIDEST = 4 if REGISTER_BYTES == 64 else 2  # registers in a row of a tile; AVX-512 has 32, and the others 16

_ALIGNMENT = ir.IntType(32)(4)


def _sums(builder: Any, vector: Any, width: int, rows: list[Any], step: Any, right: Any, pitch: Any, depth: Any) -> Any:
    """Emit the loop over the inner dimension, and return the tile as [row][register]."""
    sums = [[cgutils.alloca_once(builder, vector) for _ in range(width)] for _ in rows]
    for place in (place for row in sums for place in row):
        builder.store(vector(None), place)
    with cgutils.for_range(builder, depth) as loop:
        line = builder.bitcast(builder.gep(right, [builder.mul(loop.index, pitch)]), vector.as_pointer())
        factors = [builder.load(builder.gep(line, [step.type(n)]), align=4) for n in range(width)]
        for row, places in zip(rows, sums, strict=True):
            entry = splat(builder, builder.load(builder.gep(row, [builder.mul(loop.index, step)])), vector)
            for factor, place in zip(factors, places, strict=True):
                term = builder.fmul(entry, factor, flags=["contract"])
                builder.store(builder.fadd(builder.load(place), term, flags=["contract"]), place)
    return [[builder.load(place) for place in row] for row in sums]


def _write(builder: Any, values: list[Any], start: Any, columns: Any, adds: Any) -> None:
    """Emit the stores of one row of a tile. Only its last register may be partly used."""
    vector = values[0].type
    places = [builder.gep(builder.bitcast(start, vector.as_pointer()), [columns.type(n)]) for n in range(len(values))]
    mask = first_lanes(builder, builder.sub(columns, columns.type(vector.count * (len(values) - 1))), vector.count)

    def store(found: list[Any]) -> None:
        for value, place in zip(found[:-1], places, strict=False):
            builder.store(value, place, align=4)
        masked(builder, "store", vector, ir.VoidType(), [found[-1], places[-1], _ALIGNMENT, mask])

    with builder.if_else(adds) as (adding, replacing):
        with adding:
            old = [builder.load(place, align=4) for place in places[:-1]]
            old.append(masked(builder, "load", vector, vector, [places[-1], _ALIGNMENT, mask, vector(None)]))
            store([builder.fadd(*pair) for pair in zip(values, old, strict=True)])
        with replacing:
            store(values)


@intrinsic
def tile(typing: Any, a: Any, in_a: Any, b: Any, in_b: Any, out: Any, in_out: Any, shape: Any, adds: Any) -> Any:
    """Write a @ b to `out`, or add it. The `shape` is (rows, depth, columns), of at most a tile.

    The arrays are flat. Each comes with its start and the step of its rows, and `a` also with that of its columns.
    The rows of `b` must fill whole registers.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (left, row_step, step), (right, pitch), (target, out_step) = (
            (builder.gep(context.make_array(kind)(context, builder, array).data, [start]), *steps)
            for kind, array, where in zip(signature.args[:6:2], args[:6:2], args[1:6:2], strict=True)
            for start, *steps in [cgutils.unpack_tuple(builder, where)]
        )
        rows, depth, columns = cgutils.unpack_tuple(builder, args[6])
        integer = rows.type
        vector = ir.VectorType(context.get_value_type(a.dtype), 8 * REGISTER_BYTES // a.dtype.bitwidth)
        exists = [builder.icmp_signed("<", integer(i), rows) for i in range(TILE_ROWS)]
        starts = [
            builder.select(is_there, builder.gep(left, [builder.mul(integer(i), row_step)]), left)
            for i, is_there in enumerate(exists)
        ]
        registers = builder.sdiv(builder.add(columns, integer(vector.count - 1)), integer(vector.count))
        for width in range(1, WIDEST + 1):
            with builder.if_then(builder.icmp_signed("==", registers, integer(width))):
                for i, values in enumerate(_sums(builder, vector, width, starts, step, right, pitch, depth)):
                    with builder.if_then(exists[i], likely=True):
                        _write(
                            builder, values, builder.gep(target, [builder.mul(integer(i), out_step)]), columns, args[7]
                        )

    pair, triple = (types.UniTuple(types.intp, count) for count in (2, 3))
    return types.void(a, triple, b, pair, out, pair, triple, types.boolean), generate

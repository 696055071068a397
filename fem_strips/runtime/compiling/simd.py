"""A vector operation that Numba does not find by itself, since its loop is so short."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 16


@intrinsic
def add_rows(_: Any, sums: Any, table: Any, starts: Any, down: Any, along: Any, column: Any) -> Any:
    """In a kernel: sums[k] += Σ down[i] along[j] table[starts[i] + j, k], for LANES columns k.

    Those begin at `column`. Both arrays are contiguous, of one type, and have room for all lanes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = context.make_array(sums)(context, builder, arguments[0]).data
        source = context.make_array(table)(context, builder, arguments[1])
        real, width = context.get_value_type(table.dtype), builder.extract_value(source.shape, 1)
        vector, first = ir.VectorType(real, LANES), arguments[5]

        def spread(values: Any, kind: Any) -> Iterator[Any]:
            for value in cgutils.unpack_tuple(builder, values):
                value = context.cast(builder, value, kind.dtype, table.dtype)
                lanes = builder.insert_element(vector(None), value, ir.IntType(32)(0))
                yield builder.shuffle_vector(
                    lanes, lanes, ir.VectorType(ir.IntType(32), LANES)(None)
                )

        def at(data: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        def add_product(total: Any, a: Any, b: Any) -> Any:
            return builder.fadd(total, builder.fmul(a, b, flags=["fast"]), flags=["fast"])

        total, inner = builder.load(at(target, first), align=1), list(spread(arguments[4], along))
        rows = cgutils.unpack_tuple(builder, arguments[2])
        for row, outer in zip(rows, spread(arguments[3], down), strict=True):
            offset, of_row = builder.add(builder.mul(row, width), first), vector(None)
            for weight in inner:
                of_row = add_product(of_row, weight, builder.load(at(source.data, offset), align=1))
                offset = builder.add(offset, width)
            total = add_product(total, outer, of_row)
        builder.store(total, at(target, first), align=1)

    return types.void(
        sums, table, types.UniTuple(types.intp, len(starts)), down, along, types.intp
    ), generate

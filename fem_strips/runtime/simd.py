"""A vector operation that Numba does not find by itself, since its loop is so short."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

LANES = 8


@intrinsic
def add_rows(_: Any, sums: Any, table: Any, rows: Any, weights: Any, column: Any) -> Any:
    """In a kernel: sums[k] += Σ weights[j] table[rows[j], k], for LANES columns k from `column` on.

    Both arrays are contiguous and of one type, and `sums` has room for all of those lanes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = context.make_array(sums)(context, builder, arguments[0]).data
        source = context.make_array(table)(context, builder, arguments[1])
        real, width = context.get_value_type(table.dtype), builder.extract_value(source.shape, 1)
        vector, first = ir.VectorType(real, LANES), arguments[4]

        def spread(value: Any) -> Any:
            lanes = ir.Constant(ir.VectorType(value.type, LANES), None)
            lanes = builder.insert_element(lanes, value, ir.IntType(32)(0))
            return builder.shuffle_vector(lanes, lanes, ir.VectorType(ir.IntType(32), LANES)(None))

        def at(data: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        total = builder.load(at(target, first), align=1)
        for j in range(len(rows)):
            row = context.cast(builder, builder.extract_value(arguments[2], j), rows[j], types.intp)
            weight = builder.extract_value(arguments[3], j)
            weight = spread(context.cast(builder, weight, weights[j], table.dtype))
            values = builder.load(
                at(source.data, builder.add(builder.mul(row, width), first)), align=1
            )
            total = builder.fadd(
                total, builder.fmul(weight, values, flags=["fast"]), flags=["fast"]
            )
        builder.store(total, at(target, first), align=1)

    return types.void(sums, table, rows, weights, types.intp), generate

"""A weighted sum of a table's rows, written in LLVM's vector instructions.

Numba does not vectorise this sum by itself, because its loops are so short.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# The number of columns that one vector holds.
LANES = 16


@intrinsic
def add_rows(
    typing_context: Any, sums: Any, table: Any, starts: Any, down: Any, along: Any, column: Any
) -> Any:
    """Add Σ down[i] along[j] table[starts[i] + j, k] to sums[k], for LANES columns k at once.

    Only a kernel can call this, and it leaves out `typing_context`. The function itself runs
    during compilation, where each argument is a Numba type.

    Args:
        typing_context: Numba supplies it.
        sums: A contiguous vector of the table's dtype.
        table: A contiguous matrix. Lanes beyond the end of a row read on into the next rows.
        starts: A tuple with the first row of each run of consecutive rows.
        down: A tuple with a weight for each run.
        along: A tuple with a weight for each row within a run.
        column: The first k. No bounds are checked, so both arrays must have room for all lanes.
    """
    start_indices = types.UniTuple(types.intp, len(starts))
    signature = types.void(sums, table, start_indices, down, along, types.intp)
    return signature, _generate_add_rows


def _generate_add_rows(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """Emit the instructions of `add_rows`. The loops here are unrolled in the machine code."""
    sums_type, table_type, _, down_type, along_type, _ = signature.args
    sums, table, starts, down, along, column = arguments
    sums_array = context.make_array(sums_type)(context, builder, sums)
    table_array = context.make_array(table_type)(context, builder, table)
    row_length = builder.extract_value(table_array.shape, 1)
    vector_type = ir.VectorType(context.get_value_type(table_type.dtype), LANES)

    def in_all_lanes(weight: Any, weight_type: Any) -> Any:
        scalar = context.cast(builder, weight, weight_type, table_type.dtype)
        in_first_lane = builder.insert_element(vector_type(None), scalar, ir.IntType(32)(0))
        lane_zero_everywhere = ir.VectorType(ir.IntType(32), LANES)(None)
        return builder.shuffle_vector(in_first_lane, in_first_lane, lane_zero_everywhere)

    def vector_pointer(array: Any, offset: Any) -> Any:
        return builder.bitcast(builder.gep(array.data, [offset]), vector_type.as_pointer())

    def add_product(total: Any, a: Any, b: Any) -> Any:
        return builder.fadd(total, builder.fmul(a, b, flags=["fast"]), flags=["fast"])

    total = builder.load(vector_pointer(sums_array, column), align=1)
    row_weights = [
        in_all_lanes(weight, along_type.dtype) for weight in cgutils.unpack_tuple(builder, along)
    ]
    first_rows = cgutils.unpack_tuple(builder, starts)
    run_weights = cgutils.unpack_tuple(builder, down)
    for first_row, weight in zip(first_rows, run_weights, strict=True):
        run_weight = in_all_lanes(weight, down_type.dtype)
        offset = builder.add(builder.mul(first_row, row_length), column)
        run_total = vector_type(None)  # None stands for zeros.
        for row_weight in row_weights:
            row = builder.load(vector_pointer(table_array, offset), align=1)
            run_total = add_product(run_total, row_weight, row)
            offset = builder.add(offset, row_length)
        total = add_product(total, run_weight, run_total)
    builder.store(total, vector_pointer(sums_array, column), align=1)

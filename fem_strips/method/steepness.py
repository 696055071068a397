"""How steep the channels are together, and in which direction."""

from collections.abc import Sequence

import numpy as np

from fem_strips.fem.midpoints import Midpoints
from fem_strips.geometry.tensors import outer_sum, steepness
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.costs import phase


def tensor_on(midpoints: Midpoints, fields: Sequence[Floats], cells: slice | Ints) -> Floats:
    """The `outer_sum` of the fields' gradients on these cells."""
    return outer_sum(midpoints.gradient(u, cells) for u in fields)


@phase("gradients")
def steepness_on(
    midpoints: Midpoints, fields: Sequence[Floats], cells: Ints | None = None
) -> Floats:
    """On these cells, or on all."""
    result = np.empty(len(midpoints.corners if cells is None else cells))
    for part in chunks(len(result)):
        result[part] = steepness(
            tensor_on(midpoints, fields, part if cells is None else cells[part])
        )
    return result

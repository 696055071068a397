"""The gradient of a field with several channels, at the midpoints of this rank's cells.

A strip's savings in the channels add up, so the structure tensor Σ ∇u ⊗ ∇u takes the place of
the paper's ∇u. The `fields` are the channels' values on the owned and ghost nodes. Nothing here
communicates.
"""

from collections.abc import Sequence

import numpy as np

from fem_strips.fem.midpoints import Midpoints
from fem_strips.geometry.tensors import steepness, structure_tensor
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.costs import timed


def structure_tensor_on(
    midpoints: Midpoints, fields: Sequence[Floats], cells: slice | Ints
) -> Floats:
    """Return the structure tensor of the fields on these cells.

    Returns:
        A column for each cell, with the rows xx, xy and yy, and in space also xz, yz and zz.
    """
    return structure_tensor(midpoints.gradient(u, cells) for u in fields)


@timed("gradients")
def gradient_norm_on(
    midpoints: Midpoints, fields: Sequence[Floats], cells: Ints | None = None
) -> Floats:
    """Return |∇u| on these cells, or by default on all of this rank's.

    For several channels, this is the root of the structure tensor's greatest eigenvalue.
    """
    count = len(midpoints.corners) if cells is None else len(cells)
    gradient_norm = np.empty(count)
    for chunk in chunks(count):
        cells_of_chunk = chunk if cells is None else cells[chunk]
        if len(fields) == 1:
            gradient = midpoints.gradient(fields[0], cells_of_chunk)
            gradient_norm[chunk] = np.sqrt(np.einsum("kn,kn->n", gradient, gradient))
        else:
            gradient_norm[chunk] = steepness(structure_tensor_on(midpoints, fields, cells_of_chunk))
    return gradient_norm

"""Reductions over the copies that several ranks have of a vertex, a facet or a degree of freedom.

DOLFINx's ghosted vectors can only add or overwrite, and a transfer also needs minima and maxima.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.shared_items import SharedItems


def local_size(index_map: IndexMap) -> int:
    """Return the number of a rank's indices, with its ghosts."""
    return int(index_map.size_local + index_map.num_ghosts)


def reduced(comm: MPI.Comm, index_map: IndexMap, values: Array, operation: np.ufunc) -> Array:
    """Reduce the rows of `values` that the ranks have for each index, ghosts too. Collective."""
    if comm.size == 1:
        return values
    global_indices = index_map.local_to_global(np.arange(len(values), dtype=np.int32))
    return SharedItems(comm, global_indices[:, None]).reduce(values, operation)

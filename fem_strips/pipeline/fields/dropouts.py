"""The recognition of a field's dropouts, which are missing values scattered among the data.

A cell needs data at all of its dofs, so a few dropouts would make holes of many cells. As in
`grid/repair/dropouts.py`, a gap is narrow if a morphological opening removes it, and narrow gaps
are dropouts if they lie as if by chance. Slits and wider holes are taken to be meant.

The values of a continuous field are its dofs, which are neighbours if they share a cell. Those of a
discontinuous field are its cells, which are neighbours if they share a vertex.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_strips.fem.dof_sums import sums_at_dofs, sums_on_cells
from fem_strips.fem.smoother import Smoother
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.mpi.communicator import Comm

# Beside a dropout, the same fraction of the values is missing as elsewhere. Beside a value in a
# slit, that fraction is greater by 1/6 to 1/2. It may be greater by this much.
MAX_CLUSTERING = 0.12

# Sums values over the cells or the vertices, or back from those. It may be collective.
type _Sums = Callable[[Array], Floats]


def find_dropouts(smoother: Smoother, is_missing: Bools) -> Bools:
    """Mark the dropouts among the missing dofs of the smoother's `data_space`. Collective."""
    space = smoother.data_space
    if not smoother.has_discontinuous_data:
        to_cells = partial(sums_on_cells, space)
        to_dofs = partial(sums_at_dofs, space)
        owned_count = space.dofmap.index_map.size_local
        return _are_dropouts(smoother.comm, is_missing, owned_count, to_cells, to_dofs)

    lacks_data = sums_on_cells(space, is_missing) > 0
    to_vertices = partial(sums_at_dofs, smoother.space)
    to_cells = partial(sums_on_cells, smoother.space)
    is_dropout = _are_dropouts(smoother.comm, lacks_data, len(lacks_data), to_vertices, to_cells)
    return is_missing & (sums_at_dofs(space, is_dropout) > 0)


def _are_dropouts(
    comm: Comm, is_missing: Bools, owned_count: int, to_shared: _Sums, from_shared: _Sums
) -> Bools:
    """Mark the values in narrow gaps, or none if those do not lie as if by chance. Collective.

    Args:
        comm: The communicator.
        is_missing: Marks the missing values, of which this rank owns the first `owned_count`.
        owned_count: The other values are ghosts.
        to_shared: Sums over each of the cells or the vertices that make values neighbours.
        from_shared: Sums over those of them that each value touches.
    """

    def is_near(is_marked: Bools) -> Bools:
        return from_shared(to_shared(is_marked)) > 0

    is_deep_in_hole = ~is_near(~is_missing)
    is_in_hole = is_near(is_deep_in_hole)
    is_narrow = is_missing & ~is_in_hole

    def count_beside(is_centre: Bools, is_counted: Bools) -> float:
        """Count the neighbours of all centres, which must be among the counted values."""
        neighbour_counts = from_shared(to_shared(is_counted) - 1)
        own_count = neighbour_counts[:owned_count].sum(where=is_centre[:owned_count])
        return float(comm.allreduce(own_count))

    def count(is_counted: Bools) -> int:
        return int(comm.allreduce(np.count_nonzero(is_counted[:owned_count])))

    missing_anywhere = count(is_narrow) / max(count(~is_in_hole), 1)
    neighbour_count = count_beside(is_narrow, ~is_in_hole)
    missing_beside = count_beside(is_narrow, is_narrow) / max(neighbour_count, 1)
    if missing_beside > missing_anywhere + MAX_CLUSTERING:
        return np.zeros_like(is_narrow)
    return is_narrow

"""The cells at a mesh's facets, and the numbers that those facets have within the cells.

Both functions read the connectivities between facets and cells, which the caller must have created.
"""

import numpy as np
from dolfinx import mesh

from fem_strips.runtime.arrays import Ints


def adjacent_cells(topology: mesh.Topology, facets: Ints) -> Ints:
    """Return the (facets, 2) cells on their two sides. A facet with only one cell has it twice."""
    facet_to_cells = topology.connectivity(topology.dim - 1, topology.dim)
    first = facet_to_cells.array[facet_to_cells.offsets[facets]]
    last = facet_to_cells.array[facet_to_cells.offsets[facets + 1] - 1]
    return np.column_stack([first, last])


def local_facet_indices(topology: mesh.Topology, facets: Ints, cells: Ints) -> Ints:
    """Return which facet of the reference cell each of `facets` is, in its entry of `cells`."""
    if len(cells) == 0:
        return np.empty(0, np.int32)
    cell_to_facets = topology.connectivity(topology.dim, topology.dim - 1)
    facets_per_cell = len(cell_to_facets.links(0))
    facets_of_cells = cell_to_facets.array.reshape(-1, facets_per_cell)[cells]
    indices: Ints = (facets_of_cells == facets[:, None]).argmax(axis=1)
    return indices

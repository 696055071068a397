"""The nodes of a DOLFINx mesh's facets, the cells beside them, and their numbers in those cells.

`facet_nodes` creates the connectivities between facets and cells. The other functions only read
them, so the caller must have created them.
"""

import basix
import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import corner_nodes
from fem_strips.runtime.arrays import Ints


def facet_nodes(domain: mesh.Mesh) -> Ints:
    """Return the rows of `geometry.x` at the corners of each local facet. Collective.

    This also creates the facets, and the connectivities between them and the cells.
    """
    topology = domain.topology
    cell_dim = topology.dim
    facet_dim = cell_dim - 1
    topology.create_entities(facet_dim)
    topology.create_connectivity(facet_dim, cell_dim)
    topology.create_connectivity(cell_dim, facet_dim)

    reference_cell = basix.topology(domain.basix_cell())
    corners_per_cell = len(reference_cell[0])
    corners_per_facet = len(reference_cell[facet_dim][0])
    cell_vertices = topology.connectivity(cell_dim, 0).array.reshape(-1, corners_per_cell)
    facet_vertices = topology.connectivity(facet_dim, 0).array.reshape(-1, corners_per_facet)

    node_of_vertex = np.empty(cell_vertices.max(initial=-1) + 1, np.int32)
    node_of_vertex[cell_vertices] = corner_nodes(domain)
    nodes: Ints = node_of_vertex[facet_vertices]
    return nodes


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

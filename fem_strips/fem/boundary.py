"""The facets on the boundary of a mesh.

DOLFINx finds them by numbering all facets, which in the plane takes longer than a solve.
"""

import numpy as np
from dolfinx import mesh

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.halo import Halo

_SIDES = {3: np.array([[0, 1], [1, 2], [2, 0]]), 4: np.array([[0, 1], [1, 3], [3, 2], [2, 0]])}


def boundary_facets(
    domain: mesh.Mesh, corners: Ints, radius: float, among: Bools | slice = slice(None)
) -> Floats:
    """(n, 2, 2): the ends of those sides of the owned cells that no other cell has. Collective.

    `corners` are those cells' rows in the geometry, and `radius` is the largest cell's. Only the
    cells `among` them count.
    """
    sides, vertex_map = _SIDES[corners.shape[1]], domain.topology.index_map(0)
    vertices = np.array(domain.topology.connectivity(2, 0).array[: corners.size])
    vertices, corners = vertices.reshape(corners.shape)[among], corners[among]
    count = vertex_map.size_local + vertex_map.num_ghosts
    cell, side = np.nonzero(_joins_rim_vertices(vertices, sides, count))
    ends = domain.geometry.x[corners[cell[:, None], sides[side]], :2]
    pairs = vertex_map.local_to_global(vertices[cell[:, None], sides[side]].ravel())

    # The other cell at such a side may be this rank's, or another's.
    halo = Halo(domain.comm, ends.mean(axis=1), radius)
    pairs = halo.extend(np.sort(pairs.reshape(-1, 2), axis=1))
    _, which, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    return np.ascontiguousarray(ends[counts[which.ravel()[: len(ends)]] == 1])


def boundary_faces(domain: mesh.Mesh) -> Floats:
    """(n, 1, 3): the midpoints of a solid mesh's owned outer facets. Collective."""
    domain.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(domain.topology)
    midpoints: Floats = mesh.compute_midpoints(domain, 2, facets).reshape(-1, 1, 3)
    return midpoints


@kernel
def _joins_rim_vertices(vertices: Ints, sides: Ints, count: int) -> Bools:
    """For each side of each cell, whether both of its ends lie on the rim of these cells."""
    # Each side flips a scrambled number at both ends. Inside, a second cell flips it back.
    flips = np.zeros(count, np.int64)
    for i in range(len(vertices)):
        for k in range(len(sides)):
            a, b = vertices[i, sides[k, 0]], vertices[i, sides[k, 1]]
            flips[a] ^= (b + 1) * 0x5851F42D4C957F2D
            flips[b] ^= (a + 1) * 0x5851F42D4C957F2D
    joins = np.empty(vertices.shape, np.bool_)
    for i in range(len(vertices)):
        for k in range(len(sides)):
            a, b = vertices[i, sides[k, 0]], vertices[i, sides[k, 1]]
            joins[i, k] = flips[a] != 0 and flips[b] != 0
    return joins

"""The facets on the outer boundary of a DOLFINx mesh.

DOLFINx finds them by numbering all facets, which in the plane takes longer than a solve. So in the
plane a checksum at each vertex first rules out nearly all inner facets, and only the others are
compared by their vertices.
"""

import numpy as np
from dolfinx import mesh

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.halo import Halo

# The two corners at the ends of each side of a cell, by the number of its corners.
_SIDES = {
    3: np.array([[0, 1], [1, 2], [2, 0]]),
    4: np.array([[0, 1], [1, 3], [3, 2], [2, 0]]),
}

# A large odd number. It scrambles the numbers of vertices, so that they do not cancel by chance.
_HASH_FACTOR = 0x5851F42D4C957F2D


def boundary_facets(
    domain: mesh.Mesh, corners: Ints, radius: float, among: Bools | slice = slice(None)
) -> Floats:
    """Find the sides of a plane mesh's owned cells that no other cell has. Collective.

    Args:
        domain: A mesh of triangles or quadrilaterals.
        corners: For each owned cell, the rows of its corners in `domain.geometry.x`.
        radius: The greatest distance from the midpoint of an owned cell to one of its corners.
        among: Which of the owned cells count. The others are treated as holes.

    Returns:
        The x and y of both ends of each side, shaped (sides, ends, axes).
    """
    sides = _SIDES[corners.shape[1]]
    vertex_map = domain.topology.index_map(0)
    vertex_count = vertex_map.size_local + vertex_map.num_ghosts
    vertices = np.array(domain.topology.connectivity(2, 0).array[: corners.size])
    vertices = vertices.reshape(corners.shape)[among]
    corners = corners[among]

    cell, side = np.nonzero(_have_both_ends_on_perimeter(vertices, sides, vertex_count))
    end_nodes = corners[cell[:, None], sides[side]]
    end_vertices = vertices[cell[:, None], sides[side]]
    ends = domain.geometry.x[end_nodes, :2]
    global_vertices = vertex_map.local_to_global(end_vertices.ravel()).reshape(-1, 2)

    # An inner side among these candidates comes twice. Its second cell may be another rank's.
    halo = Halo(domain.comm, ends.mean(axis=1), radius)
    keys = halo.extend(np.sort(global_vertices, axis=1))
    _, facet_of_key, copies = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    facet_of_side = facet_of_key.ravel()[: len(ends)]
    is_outer = copies[facet_of_side] == 1
    return np.ascontiguousarray(ends[is_outer])


def outer_facet_midpoints(domain: mesh.Mesh) -> Floats:
    """Return the midpoints of a 3-D mesh's owned outer facets, shaped (n, 1, 3). Collective."""
    domain.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(domain.topology)
    midpoints: Floats = mesh.compute_midpoints(domain, 2, facets).reshape(-1, 1, 3)
    return midpoints


@kernel
def _have_both_ends_on_perimeter(vertices: Ints, sides: Ints, vertex_count: int) -> Bools:
    """Tell for each side of each cell whether both its ends lie on the perimeter of these cells.

    Each side XORs a hash of either end into the checksum of the other end. Two cells have each
    inner side, and the second undoes the first, so the checksum of an inner vertex ends as 0.
    """
    checksum = np.zeros(vertex_count, np.int64)
    for cell in range(len(vertices)):
        for side in range(len(sides)):
            start = vertices[cell, sides[side, 0]]
            end = vertices[cell, sides[side, 1]]
            checksum[start] ^= (end + 1) * _HASH_FACTOR
            checksum[end] ^= (start + 1) * _HASH_FACTOR

    is_candidate = np.empty(vertices.shape, np.bool_)
    for cell in range(len(vertices)):
        for side in range(len(sides)):
            start = vertices[cell, sides[side, 0]]
            end = vertices[cell, sides[side, 1]]
            is_candidate[cell, side] = checksum[start] != 0 and checksum[end] != 0
    return is_candidate

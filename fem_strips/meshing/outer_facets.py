"""The geometry of the facets on the outer boundary of a mesh: their corners and their normals."""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import geometry_dofmap
from fem_strips.meshing.facets import adjacent_cells, facet_nodes
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather


class OuterFacets(NamedTuple):
    """The facets on the outer boundary that one rank owns.

    Attributes:
        indices: Their local numbers in the mesh.
        corners: The (facets, corners, d) positions of their corners.
        inward: Their (facets, d) inward normals. Each is as long as the distance from the facet's
            line or plane to the midpoint of its cell.
    """

    indices: Ints
    corners: Floats
    inward: Floats


def outer_facets(domain: mesh.Mesh) -> OuterFacets:
    """Find and measure this rank's facets on the outer boundary. Collective."""
    nodes_of_facets = facet_nodes(domain)
    facets = mesh.exterior_facet_indices(domain.topology)
    cells = adjacent_cells(domain.topology, facets)[:, 0]

    x = domain.geometry.x[:, : domain.topology.dim].astype(float)
    corners = x[nodes_of_facets[facets]]
    cell_midpoints = x[geometry_dofmap(domain)[cells]].mean(axis=1)
    return OuterFacets(facets, corners, _normals_toward(cell_midpoints, corners))


def whole_boundary(domain: mesh.Mesh) -> tuple[Floats, Floats]:
    """Give every rank the `corners` and the `inward` normals of all outer facets. Collective."""
    outer = outer_facets(domain)
    corners = allgather(domain.comm, outer.corners)
    inward = allgather(domain.comm, outer.inward)
    return corners, inward


def _normals_toward(points: Floats, corners: Floats) -> Floats:
    """Return the shortest vector from each facet's line or plane to its entry of `points`."""
    dimension = points.shape[1]
    edges = corners[:, 1:dimension] - corners[:, :1]
    if dimension == 2:
        normals = np.column_stack([edges[:, 0, 1], -edges[:, 0, 0]])
    else:
        normals = np.cross(edges[:, 0], edges[:, 1])

    offsets = points - corners[:, 0]
    factors = (offsets * normals).sum(axis=1) / (normals**2).sum(axis=1)
    projections: Floats = normals * factors[:, None]
    return projections

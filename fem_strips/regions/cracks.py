"""Cracks, which are borders with the same region on both sides."""

import numpy as np

from fem_strips.geometry.edge_lists import are_crossed
from fem_strips.regions.borders import Borders
from fem_strips.regions.surfaces import connected_surfaces
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.collectives import global_max, on_any_rank
from fem_strips.runtime.mpi.spread_rows import SpreadRows, own_sums

# A crack in space that has fewer triangles than this is an artefact of noise.
MIN_CRACK_TRIANGLES = 100
# A facet lies at a crack if it is within so many typical triangles of the nearest one's outline.
FACET_REACH = 1.5


def without_small_cracks(borders: Borders) -> Borders:
    """Drop the cracks in space that have fewer than `MIN_CRACK_TRIANGLES`. Collective."""
    comm = borders.comm
    is_crack = borders.is_crack
    crack = connected_surfaces(borders.selected(is_crack))
    cracks = SpreadRows(comm, global_max(comm, crack + 1))
    triangle_counts = own_sums(comm, cracks.count, crack, [None])[:, 0]
    is_small = triangle_counts < MIN_CRACK_TRIANGLES
    if not on_any_rank(comm, is_small):
        return borders
    is_kept = ~is_crack
    is_kept[is_crack] = ~cracks.at(is_small, crack)
    return borders.selected(is_kept)


def are_at_crack(borders: Borders, cell_midpoints: Floats, facet_midpoints: Floats) -> Bools:
    """Test pairs of a cell and one of its facets against the cracks among the whole `borders`.

    A crack passes between the two cells of a facet if just one of their two pairs is marked. In the
    plane, a pair is marked if a crack crosses the line between its midpoints. In space, it is
    marked if the facet lies near a crack and the cell lies ahead of that.
    """
    cracks = borders.points[borders.elements[borders.is_crack]]
    if len(cracks) == 0:
        return np.zeros(len(cell_midpoints), bool)
    if borders.dimension == 2:
        return are_crossed(np.stack([cell_midpoints, facet_midpoints], axis=1), cracks)
    return _are_ahead_of(cracks, cell_midpoints, facet_midpoints)


def _are_ahead_of(triangles: Floats, cell_midpoints: Floats, facet_midpoints: Floats) -> Bools:
    """Mark the cells that lie ahead of the (n, 3, 3) triangle at their facet, if there is one."""
    from scipy.spatial import KDTree  # Only here, since it is slow to import.

    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    centres = triangles.mean(axis=1)
    sizes = np.ptp(triangles, axis=1).max(axis=1)
    distance, nearest = KDTree(centres).query(facet_midpoints, distance_upper_bound=2 * sizes.max())
    nearest = nearest.clip(max=len(centres) - 1)  # The tree gives one more where it finds none.
    is_near = distance < FACET_REACH * np.median(sizes) + sizes[nearest] / 2
    is_ahead = np.einsum("nk,nk->n", cell_midpoints - centres[nearest], normals[nearest]) > 0
    is_marked: Bools = is_near & is_ahead
    return is_marked

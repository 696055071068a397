"""The regions and surfaces of a field on a solid mesh, from its surfels."""

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.regions.graph import pair_keys
from fem_strips.geometry.regions.table import label_sums, means_of
from fem_strips.geometry.solids.networks import FACES, MeshNetwork, parts_of
from fem_strips.geometry.solids.surface_distance import SurfaceDistance
from fem_strips.geometry.solids.surfaces import Surfaces, surfaces_of
from fem_strips.geometry.solids.watershed import WIDEST_HOLE_IN_A_FIELD, node_labels
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.lattice import solid_volumes


def mesh_regions(
    points: Floats, cells: Ints, f: Floats, surfels: Array
) -> tuple[Ints, Surfaces, Array]:
    """Each cell's label, the surfaces, and a record for each region. `f` has the cells' means."""
    known = np.isfinite(f).all(axis=1)
    network = MeshNetwork(points, cells[known])
    distances = SurfaceDistance(network, surfels, WIDEST_HOLE_IN_A_FIELD)
    values = np.zeros((len(points), f.shape[1]))
    values[network.corners] = f[known, None]  # Those of any one cell at a node will do.
    at_nodes = node_labels(distances, values)
    depth, count = distances.depths(), int(at_nodes.max(initial=0))

    labels, sums, f = np.zeros(len(cells), np.int32), [], f[known]
    own = np.empty(len(f), np.int32)
    for part in parts_of(np.arange(len(f))):
        # The corners on the midpoint's side of a surface lie deeper, taken together.
        corners = network.corners[part]
        theirs, x = at_nodes[corners], network.points(corners)
        votes = np.einsum("nab,nb->na", theirs[:, :, None] == theirs[:, None], depth[corners])
        own[part] = theirs[np.arange(len(part)), votes.argmax(axis=1)]
        sums.append((own[part], np.column_stack([x.mean(axis=1), f[part]]), solid_volumes(x)))
    labels[known], totals = own, label_sums(count, sums)
    surfaces, means = surfaces_of(distances, at_nodes), means_of(totals)
    walls = _wall_areas(network, own, count)
    return labels, surfaces, surfaces.properties(totals[:, 0], walls, means[:, 3:], means[:, :3])


def _wall_areas(network: MeshNetwork, labels: Ints, count: int) -> Floats:
    faces = network.corners[:, FACES[network.corners.shape[1]]]
    # Three corners tell a face. One that comes only once is a wall's.
    low = np.sort(faces, axis=2).reshape(-1, faces.shape[2])
    order = np.lexsort([low[:, 2], pair_keys(low[:, :2])])
    is_new = np.concatenate([[True], np.diff(low[order], axis=0).any(axis=1), [True]])
    cell, face = np.divmod(order[(is_new[1:] & is_new[:-1])[: len(order)]], faces.shape[1])
    x = network.points(faces[cell, face])
    across = x[:, -1] - x[:, 0], x[:, 2] - x[:, 1]
    areas = np.linalg.norm(np.cross(*across), axis=1) / 2
    return np.bincount(labels[cell], areas, count + 1)[1:]


def cross_open_surfaces(surfaces: Surfaces, cells: Floats, facets: Floats) -> Bools:
    """For the midpoints of cells and of their facets: whether the cell lies ahead of a crack there.

    That is so for just one of a facet's two cells, if the crack passes between them.
    """
    is_open = surfaces.regions[:, 0] == surfaces.regions[:, 1]
    if not is_open.any():
        return np.zeros(len(cells), bool)
    corners, normals = surfaces.points[surfaces.triangles[is_open]], surfaces.normals()[is_open]
    centres, sizes = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
    distance, nearest = KDTree(centres).query(facets, distance_upper_bound=2 * sizes.max())
    nearest = nearest.clip(max=len(centres) - 1)
    is_ahead = np.einsum("nk,nk->n", cells - centres[nearest], normals[nearest]) > 0
    crosses: Bools = is_ahead & (distance < 1.5 * np.median(sizes) + sizes[nearest] / 2)
    return crosses

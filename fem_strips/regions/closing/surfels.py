"""The regions and surfaces that surfels enclose, in a volume or on a solid mesh."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.strips import positions
from fem_strips.geometry.surfels import are_of_sheets, in_voxels
from fem_strips.regions.closing.surface_distance import NEAR, SurfaceDistance
from fem_strips.regions.closing.watershed import WIDEST_HOLE, WIDEST_HOLE_IN_A_FIELD, node_labels
from fem_strips.regions.cracks import without_small_cracks
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.regions.graphs.node_graph import NodeGraph, parts_of
from fem_strips.regions.in_meshes import table_of_cells
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import Measures, RegionTable, label_sums, means_of
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.collectives import allreduce, bounding_box, global_max
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.halo import with_nearby

FRINGE = 2.5  # So many cells beside a border, a cut within one region is only that border's fringe.


@phase("regions")
def voxel_regions(lattice: GridGraph, values: Floats, surfels: Array, voxel: Floats) -> Regions:
    """From this rank's part of the `surfels`. `voxel` has lengths along x, y and z. Collective."""
    comm, values = lattice.comm, values.reshape(-1, 1)
    hole = (
        WIDEST_HOLE_IN_A_FIELD if are_of_sheets(surfels) else WIDEST_HOLE
    )  # Its rim is a true one.
    labelling, distances, count = _closed(lattice, values, in_voxels(surfels, voxel), hole)
    own = labelling.labels * lattice.is_own
    with failing_together(
        comm,
    ):
        borders = labelling.borders()
        borders.points[:] *= voxel
        position_sums, sums = np.zeros((count, 4)), np.zeros((count, 2))
        for k in parts_of(np.arange(len(values))):
            position_sums += label_sums(count, own[k], lattice.points(k) * voxel)
            sums += label_sums(count, own[k], values[k])
    position_sums, sums = allreduce(comm, position_sums), allreduce(comm, sums)
    volumes = (sums[:, 0] + allreduce(comm, _gains(labelling, distances, count))) * voxel.prod()
    surface = borders.measures(count, lattice.origin).surface
    table = RegionTable.of(Measures(volumes, surface, means_of(position_sums)), sums)
    return Regions(labelling.labels.reshape(lattice.lengths), without_small_cracks(borders), table)


@phase("regions")
def mesh_regions(
    network: MeshGraph, means: Floats, surfels: Array, true: Floats | None = None
) -> Regions:
    """The same for a field with these `means` on the cells, whose labels it gives. Collective.

    The borders and the records are for the `true` places of the nodes, if those differ.
    """
    comm, values = network.comm, np.full((len(network.x), means.shape[1]), -np.inf)
    for column in network.corners.T:  # The values of any one cell at a node will do.
        np.maximum.at(values, column, means)
    network.unify(values, np.maximum)
    labelling, _, count = _closed(network, values, surfels, WIDEST_HOLE_IN_A_FIELD)
    if true is not None:
        network = replace(network, x=true, box=bounding_box(comm, true))
        labelling = labelling._replace(network=network)
    with failing_together(
        comm,
    ):
        borders, labels = labelling.borders(), labelling.cell_labels(network.corners)
    table = table_of_cells(network, labels, count, borders, means)
    return Regions(labels, without_small_cracks(borders), table)


def _gains(labelling: Labelling, distances: SurfaceDistance, count: int) -> Floats:
    """The voxels that each region gains, since its surfaces do not lie halfway between two.

    Unlike the volume within the triangles, this does not fall short for a small ball. Collective.
    """
    lattice, labels, links, shares, _ = labelling
    counts = lattice.counts_here(links) & (distances.nearest[links[:, 0]] >= 0)
    links, (start, end) = links[counts], lattice.points(links[counts].T)
    # The links along all three axes tell of a slanted surface, and share its shift.
    weights = ((end - start) * distances.normal[distances.nearest[links[:, 0]]]).sum(axis=1) ** 2
    shifts = np.outer((shares[counts] - 0.5) * weights, [1, -1])
    return np.bincount(labels[links].ravel(), shifts.ravel(), count + 1)[1:].astype(float)


def _closed(
    network: NodeGraph, values: Floats, surfels: Array, hole: float
) -> tuple[Labelling, SurfaceDistance, int]:
    """Also gives the number of regions."""
    comm, largest = network.comm, max(bounding_box(network.comm, surfels["size"][:, None])[1, 0], 0)
    rim = network.points(network.shared)  # Other ranks' surfels can matter only by way of these.
    surfels = with_nearby(comm, surfels, positions(surfels), (hole + NEAR) * largest, rim)
    with failing_together(
        comm,
    ):
        distances = SurfaceDistance(network, surfels, hole)
    labels = node_labels(distances, values, are_of_sheets(surfels))

    with failing_together(
        comm,
    ):
        links = network.links_between(labels)
        within = (each[labels[each[:, 0]] == labels[each[:, 1]]] for each in network.links())
        cracks = np.concatenate([links[:0], *(each[distances.are_cut(each)] for each in within)])
        both = np.concatenate([links, cracks]).astype(np.int32)
        is_inner = network.present[both].all(axis=1)
        shares = np.where(is_inner, distances.shares(both), 0.5)
        start, end = network.points(both.T)
        points = start + shares[:, None] * (end - start)
        on_borders = points[: len(links)][is_inner[: len(links)]]
    on_borders = with_nearby(comm, on_borders, on_borders, FRINGE * largest, rim)
    kept, size = np.ones(len(both), bool), distances.size[distances.nearest[cracks]].min(axis=1)
    kept[len(links) :] = KDTree(on_borders).query(points[len(links) :])[0] > FRINGE * size
    count = global_max(comm, labels)
    labelling = Labelling(network, labels, both[kept], shares[kept], distances.depths())
    return labelling, distances, count

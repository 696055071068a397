"""Bridges between voxels of one region that have only an edge in common.

The regions of a level are connected across the diagonal of a square of voxel centres, if the data
pass the level in its middle. The voxels of such a region can fall into several components, and each
diagonal between two of those gets a bridge. One of the two voxels beside the diagonal is the host,
and gives the region its two cells at the common edge.

A host gives up cells only at the z-edges of its +x face, the x-edges of its +y face and the y-edges
of its +z face. The cells at its six other edges hang together, and touch all the rest.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.patches import Patch
from fem_strips.meshing.solid.sources import Solid
from fem_strips.runtime.arrays import Array, Bools, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.lazy import Lazy
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.halo import with_nearby
from fem_strips.runtime.mpi.shared_items import global_components

# The host's index in the lattice, the midpoint of the edge in half voxels, and the region.
BRIDGE = np.dtype([("host", np.int64, 3), ("edge", np.int64, 3), ("label", np.int32)])
# A point of the borders lies between two voxel centres if it is this far from both, in voxels.
CROSSING_TOLERANCE = 1e-9
# The area that the quadric of a host's centre stands for. It holds that node in its place.
HOST_AREA = 0.1


class _BorderEdges(NamedTuple):
    """The edges of the smooth borders, by the keys of their ends.

    An end lies on the step between two voxel centres. Its key is the midpoint of that step, in half
    voxels, times the `strides`.
    """

    starts: Ints
    ends: Ints
    strides: Ints


def find_bridges(comm: Comm, solid: Solid, lattice: VoxelLattice, block: Box) -> Array:
    """Return the bridges whose hosts lie in this rank's `block` or beside it. Collective."""
    graph = solid.graph
    labels = solid.regions.labels.T  # Along x, y and z, like the lattice.
    components = _voxel_components(comm, solid).T
    origin = [side.start for side in graph.box[::-1]]
    border_edges = Lazy(_border_edges, solid)
    unit_steps = np.eye(3, dtype=np.int64)

    # The diagonals u + v cross the edges along an axis, and there are two directions for each axis.
    found = []
    for axis, sign in product(range(3), (1, -1)):
        u = unit_steps[(axis + 1) % 3]
        v = sign * unit_steps[(axis + 2) % 3]
        voxels = _diagonals_between_components(labels, components, u + v)
        if len(voxels):
            voxels = voxels[~_are_cut_off(border_edges(), voxels + origin, u, v)]

        bridges = np.empty(len(voxels), BRIDGE)
        bridges["label"] = labels[*voxels.T]
        # The edge lies between the voxel and the one u + v further. The host is the one at v.
        corners = (voxels + origin + u + v.clip(min=0)) * lattice.repeats
        bridges["host"] = corners - u + v.clip(max=0)
        bridges["edge"] = 2 * corners + unit_steps[axis]
        found.append(bridges)
    return _near_block(graph.comm, np.concatenate(found), block)


def build_bridges(patch: Patch, bridges: Array, lattice: VoxelLattice) -> None:
    """Give each bridge its cells, in a patch that is as `fill_cubes` has made it."""
    if len(bridges) == 0:
        return
    host_ids = lattice.node_ids(2 * bridges["host"] + 1)
    is_host = np.isin(patch.ids, host_ids)
    patch.quadrics[is_host, :3] = HOST_AREA / 3 * np.eye(3)

    # The first two nodes of a cell have its cube's centre among them, and the others are an edge.
    cells, corners = np.nonzero(is_host[patch.cells[:, :2]])
    centre_ids = patch.ids[patch.cells[cells, corners]]
    edge_ids = patch.ids[patch.cells[cells, 2:]].sum(axis=1) // 2
    bridged = zip(host_ids.tolist(), lattice.node_ids(bridges["edge"]).tolist(), strict=True)
    label_at = dict(zip(bridged, bridges["label"].tolist(), strict=True))
    for cell, centre, edge in zip(cells, centre_ids.tolist(), edge_ids.tolist(), strict=True):
        patch.labels[cell] = label_at.get((centre, edge), patch.labels[cell])


def _voxel_components(comm: Comm, solid: Solid) -> Ints:
    """Number the sets of voxels of one label that faces connect, alike on all ranks. Collective."""
    graph = solid.graph
    labels = solid.regions.labels
    components = graph.local_components(labels.ravel())
    if graph.comm.size > 1:
        count = int(components.max(initial=-1)) + 1
        keys = graph.ids[graph.shared, None]
        components = global_components(comm, count, components[graph.shared], keys)[components]
    return components.reshape(labels.shape)


def _near_block(comm: Comm, bridges: Array, block: Box) -> Array:
    """Return those of all ranks' bridges whose hosts lie in or beside a block. Collective."""
    first, stop = np.array([(side.start, side.stop) for side in block]).T
    hosts = bridges["host"].astype(float)
    bridges = with_nearby(comm, bridges, hosts, 1, np.array([first, stop], float))
    is_near = (bridges["host"] >= first - 1) & (bridges["host"] <= stop)
    near: Array = bridges[is_near.all(axis=1)]
    return near


def _diagonals_between_components(labels: Ints, components: Ints, diagonal: Ints) -> Ints:
    """List the voxels whose neighbour along a `diagonal` has their label but another component."""
    here = tuple(
        slice(max(-step, 0), length - max(step, 0))
        for step, length in zip(diagonal, labels.shape, strict=True)
    )
    there = tuple(
        slice(side.start + step, side.stop + step)
        for step, side in zip(diagonal, here, strict=True)
    )
    is_found = (labels[here] == labels[there]) & (components[here] != components[there])
    if not is_found.any():  # Far quicker than the search for them.
        return np.empty((0, 3), np.int64)
    voxels: Ints = np.argwhere(is_found & (labels[here] > 0)) + [side.start for side in here]
    return voxels


def _border_edges(solid: Solid) -> _BorderEdges:
    """List the three edges of each triangle of this rank's smooth borders."""
    borders = solid.regions.borders
    counts = np.array(solid.shape[::-1])
    fractions = (borders.points - solid.corners[0]) / np.ptp(solid.corners, axis=0)
    places = fractions * counts - 0.5  # The voxels' centres lie at whole numbers.
    half_steps = np.floor(places + CROSSING_TOLERANCE) + np.ceil(places - CROSSING_TOLERANCE)
    # Two keys will be added, so the strides allow for twice the range of the half voxels.
    strides = np.cumprod([1, *(2 * (2 * counts[:2] + 2))])
    keys = half_steps.astype(np.int64) @ strides
    following = np.roll(borders.elements, 1, axis=1)
    return _BorderEdges(keys[borders.elements].ravel(), keys[following].ravel(), strides)


def _are_cut_off(edges: _BorderEdges, voxels: Ints, u: Ints, v: Ints) -> Bools:
    """Tell for each voxel whether a border parts it from the one that lies u + v further.

    An edge of the border then joins its crossings on the steps u and v from that voxel. The
    difference of its two keys tells the steps, and their sum the voxel.
    """
    is_from_u_to_v = np.abs(edges.ends - edges.starts) == abs((v - u) @ edges.strides)
    key_sums = (edges.starts + edges.ends)[is_from_u_to_v]
    return np.isin((4 * voxels + u + v) @ edges.strides, key_sums)

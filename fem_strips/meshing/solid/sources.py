"""The solid of a volume's regions, whole or in blocks, and that of a field's."""

import numpy as np

from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.meshing.solid.rasters import depths_below, labels_within
from fem_strips.meshing.solid.voxels import Solid
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.mpi.partition import GridPartition, redistribute_boxes

VOXELS_IN_A_CUBE = 2  # Along a side, when a field is sampled.
SHARP = 50.0  # Where a field's boundary turns by more degrees than these, it has an edge.


def box_of(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Floats:
    """The outer corners of a volume."""
    corners: Floats = (np.array([np.zeros(3), shape]) - 0.5)[:, ::-1] * spacing[::-1]
    return corners


def solid_of_volume(regions: Regions, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Solid:
    """Present the regions of a volume to the mesher. They may be distributed, or whole."""
    borders = regions.borders
    comm = borders.comm

    def depths_in(box: Box) -> Floats:
        between_regions = borders.elements[borders.is_inner & ~borders.is_crack]
        return depths_below(borders.points / spacing[::-1], between_regions, box)

    def read(box: Box) -> tuple[Ints, Floats]:
        if comm.size == 1:
            return regions.labels[box], depths_in(box)
        partition = GridPartition.of(shape, comm.size)
        held = [partition.held(rank) for rank in range(comm.size)]
        wanted = comm.allgather(box)
        labels = redistribute_boxes(comm, regions.labels, held, wanted)
        depths = redistribute_boxes(
            comm, depths_in(held[comm.rank]), held, wanted, np.minimum, np.inf
        )
        return labels, depths

    table = regions.table
    return Solid(shape, box_of(shape, spacing), read, table.regions["volume"], table.phase_map)


def solid_of_field(regions: Regions, size: float) -> Solid:
    """Present regions with whole borders to the mesher. What lies outside counts as missing."""
    borders = regions.borders.selected(~regions.borders.is_crack)
    points, triangles, sides = borders.points, borders.elements, borders.sides
    corners, at = np.array([points.min(axis=0), points.max(axis=0)]), points[triangles]
    is_on = np.abs(at - corners[:, None, None]) <= 1e-9 * np.ptp(corners, axis=0).max()
    is_on = is_on.all(axis=2)  # For each side, triangle and axis.
    is_curved = ~is_on.any(axis=(0, 2))
    rim = triangles[is_curved & (sides[:, 0] == 0)]
    a, b, c = points[rim.T]
    _require_no_edges(points, rim, np.cross(b - a, c - a))
    corners += ~is_on.any(axis=1) * [[-size], [size]]  # The box must not graze a curved side.
    counts = np.ceil(VOXELS_IN_A_CUBE * np.ptp(corners, axis=0) / size).astype(int).clip(2)
    places = (points - corners[0]) / np.ptp(corners, axis=0) * counts - 0.5

    def read(box: Box) -> tuple[Ints, Floats]:
        return labels_within(places, triangles, sides, box), depths_below(
            places, triangles[is_curved], box
        )

    volumes = borders.volumes(len(regions.table.regions))
    return Solid(
        tuple(counts[::-1].tolist()), corners, read, volumes, regions.table.phase_map, True
    )


def require_no_sharp_edges(corners: Floats, normals: Floats) -> None:
    """For the outer facets of a mesh. The borders of a level can hide them."""
    points, rings = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    is_on = np.abs(corners - np.array([points.min(axis=0), points.max(axis=0)])[:, None, None])
    is_curved = ~(is_on <= 1e-9 * np.ptp(points, axis=0).max()).all(axis=2).any(axis=(0, 2))
    rings = rings.reshape(len(corners), -1)[:, BASIX_TO_VTK[2, corners.shape[1]]]
    _require_no_edges(points, rings[is_curved], normals[is_curved])


def _require_no_edges(points: Floats, rings: Ints, normals: Floats) -> None:
    """Of the boundary away from the box's sides. The lattice would bevel them."""
    lengths = np.linalg.norm(normals, axis=1)
    is_sound = lengths > 1e-6 * lengths.max(initial=0)
    normals, rings, k = normals[is_sound] / lengths[is_sound, None], rings[is_sound], rings.shape[1]
    edges = np.sort(np.stack([rings, np.roll(rings, -1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    order = np.lexsort(edges.T)
    pairs = np.flatnonzero((edges[order[1:]] == edges[order[:-1]]).all(axis=1))
    cosines = np.einsum("nk,nk->n", normals[order[pairs] // k], normals[order[pairs + 1] // k])
    if cosines.min(initial=1) < np.cos(np.radians(SHARP)):
        place = points[edges[order[pairs[cosines.argmin()]]]].mean(axis=0)
        raise ValueError(
            "to_mesh cannot keep the outer shape of this field: it has a sharp edge at "
            f"({', '.join(f'{x:.3g}' for x in place)}), and only those on the sides of its "
            "bounding box stay sharp; use region_tags and facet_tags on your own mesh"
        )

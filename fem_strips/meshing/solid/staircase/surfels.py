"""Samples of the smooth borders, sorted so that those in a box of the lattice are quickly found.

A *surfel* is a small, flat surface element. The surfels tell the octree where the borders are flat,
and the nodes of the mesh where to go.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.vectors import (
    Index,
    cross,
    entrywise,
    minus,
    plus,
    row,
    set_row,
    times,
)
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, even_slice
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.halo import Halo

# A triangle that spans more than so many voxels is cut into smaller ones, with a surfel for each.
MAX_SURFEL_SPAN = 1.25
# A triangle lies on a side of the box if its vertices are within so many voxels of it.
SIDE_TOLERANCE = 1e-6
# A triangle counts as at least this large, so that its normal can be divided by its area.
LEAST_AREA = 1e-12
# A search lists at most so many surfels for each voxel in a section through its window.
MAX_SURFELS_PER_FACE = 64
# A triple line is found from the borders within so many voxels of the scan.
LINE_REACH = 3
# How much the surfels count for that, in a bin that the line passes through and in one beside it.
TRUST_AT_LINE = 0.01
TRUST_BESIDE_LINE = 0.05
# Within a bin, surfels are sorted by their places to so many bits along each axis.
_SORT_BITS = 10


class Surfels(NamedTuple):
    """Small flat parts of the borders. Each is in the bin of the nearest corner of a voxel.

    Attributes:
        places: Their midpoints, which count voxels.
        normals: Their unit normals.
        areas: Their areas.
        sides: The labels behind and ahead of each, the lesser first.
        trust: How much each counts toward a triple line, from 0 to 1.
        starts: The first surfel of each bin. Along z, one more entry ends the last bin.
        first_bin: The corner to which `starts[0, 0, 0]` belongs.
        line_reach: `LINE_REACH` in voxels of the lattice.
    """

    places: Floats
    normals: Floats
    areas: Floats
    sides: Ints
    trust: Floats
    starts: Ints
    first_bin: Index
    line_reach: int


def surfels_near(
    comm: Comm, lattice: VoxelLattice, borders: Borders, block: Box, reach: int
) -> Surfels:
    """Sample the borders within so many voxels of this rank's `block`. Collective.

    The samples go further by their `line_reach`. The borders may be distributed over `comm`, or
    whole on each rank.
    """
    places, normals, sides = _own_samples(comm, lattice, borders)
    line_reach = round(LINE_REACH * np.cbrt(lattice.repeats.prod()))
    reach += line_reach
    first_bin = np.maximum([side.start - reach for side in block], 0)
    last_bin = np.minimum([side.stop + reach for side in block], lattice.counts)
    halo = Halo(comm, places, reach=1, box=np.array([first_bin, last_bin]))

    places = halo.extend(places)
    starts = np.zeros(last_bin - first_bin + (1, 1, 2), np.int32)
    keys = _count_in_bins(places, first_bin, starts)
    np.cumsum(starts, out=starts.reshape(-1))
    outside_count = np.count_nonzero(keys < 0)
    order = keys.argsort()[outside_count:]

    normals = halo.extend(normals).take(order, axis=0)
    areas = np.sqrt(np.einsum("nk,nk->n", normals, normals)).clip(LEAST_AREA)
    normals /= areas[:, None]
    sides = halo.extend(sides).take(order, axis=0)
    places = places.take(order, axis=0)
    bins = keys[order] >> (3 * _SORT_BITS)
    return Surfels(
        places=places,
        normals=normals,
        areas=areas,
        sides=sides,
        trust=_trust(sides, bins, starts.shape),
        starts=starts,
        first_bin=tuple(first_bin.tolist()),
        line_reach=line_reach,
    )


def _own_samples(
    comm: Comm, lattice: VoxelLattice, borders: Borders
) -> tuple[Floats, Floats, Ints]:
    """Sample this rank's part of the borders, but not cracks or the sides of the box.

    Returns:
        The `places` of the surfels, their normals times their areas, and their `sides`.
    """
    is_distributed = borders.comm.size > 1
    own = slice(None) if is_distributed else even_slice(len(borders.sides), comm.rank, comm.size)
    vertices = (borders.points - lattice.corners[0]) / (lattice.unit * lattice.step)
    triangles = np.ascontiguousarray(borders.elements[own], np.int32)
    divisions = _divisions(vertices, triangles, lattice.counts)
    divisions[borders.is_crack[own]] = 0
    places, normals = _sample(vertices, triangles, divisions, lattice.step)
    sides = borders.sides[own].astype(np.int32).repeat(divisions**2, axis=0)
    return places, normals, sides


def _trust(sides: Ints, bins: Ints, shape: tuple[int, ...]) -> Floats:
    """Rate sorted surfels by how far they are from a bin with several borders.

    Args:
        sides: The labels behind and ahead of each.
        bins: The place of each one's bin in a flattened array.
        shape: The shape of that array.
    """
    begins_other_border = (bins[1:] == bins[:-1]) & (sides[1:] != sides[:-1]).any(axis=1)
    has_line = np.zeros(shape, bool)
    has_line.reshape(-1)[bins[1:][begins_other_border]] = True
    is_beside_line = np.zeros(shape, bool)
    for axis in range(3):
        is_beside_line.swapaxes(0, axis)[1:] |= has_line.swapaxes(0, axis)[:-1]
        is_beside_line.swapaxes(0, axis)[:-1] |= has_line.swapaxes(0, axis)[1:]

    trust = np.ones(len(bins), np.float32)
    trust[is_beside_line.take(bins)] = TRUST_BESIDE_LINE
    trust[has_line.take(bins)] = TRUST_AT_LINE
    return trust


def surfel_buffer(window: int) -> Ints:
    """Make an array for `list_surfels`, for windows that are up to so many voxels wide."""
    return np.empty(MAX_SURFELS_PER_FACE * (window + 1) ** 2, np.uint32)


@exact_subroutine
def list_surfels(surfels: Surfels, first: Index, last: Index, found: Ints) -> int:
    """List the surfels in the bins from `first` to `last`, as many as fit. Return their number."""
    starts = surfels.starts
    x0, y0, z0 = surfels.first_bin
    z_start = max(first[2] - z0, 0)
    z_stop = min(last[2] - z0 + 1, starts.shape[2] - 1)
    count = 0
    for i in range(max(first[0] - x0, 0), min(last[0] - x0 + 1, starts.shape[0])):
        for j in range(max(first[1] - y0, 0), min(last[1] - y0 + 1, starts.shape[1])):
            for surfel in range(starts[i, j, z_start], starts[i, j, z_stop]):
                if count < len(found):
                    found[count] = surfel
                    count += 1
    return count


@kernel
def _divisions(vertices: Floats, triangles: Ints, counts: Ints) -> Ints:
    """Return into how many parts each triangle's sides are cut, or 0 if it is on the box."""
    divisions = np.empty(len(triangles), np.int32)
    for n in range(len(triangles)):
        span = 0.0
        is_on_box = False
        for axis in range(3):
            a = vertices[triangles[n, 0], axis]
            b = vertices[triangles[n, 1], axis]
            c = vertices[triangles[n, 2], axis]
            least = min(a, b, c)
            greatest = max(a, b, c)
            span = max(span, greatest - least)
            is_on_box |= greatest < SIDE_TOLERANCE or least > counts[axis] - SIDE_TOLERANCE
        divisions[n] = 0 if is_on_box else np.ceil(span / MAX_SURFEL_SPAN - SIDE_TOLERANCE)
    return divisions


@kernel
def _sample(
    vertices: Floats, triangles: Ints, divisions: Ints, step: Floats
) -> tuple[Floats, Floats]:
    """Cut each triangle into equal ones. Return their midpoints, and normals as long as areas."""
    count = 0
    for parts in divisions:
        count += parts * parts
    places = np.empty((count, 3), np.float32)
    normals = np.empty((count, 3), np.float32)
    voxel = step[0], step[1], step[2]

    surfel = 0
    for n, parts in enumerate(divisions):
        origin = row(vertices, triangles[n, 0])
        u = times(1 / parts, minus(row(vertices, triangles[n, 1]), origin))
        v = times(1 / parts, minus(row(vertices, triangles[n, 2]), origin))
        normal = times(0.5, cross(entrywise(u, voxel), entrywise(v, voxel)))
        for i in range(parts):
            for j in range(parts):
                # Beyond the triangle, a small one stands for its image that points the other way.
                s = i + 1 / 3 if i + j < parts else parts - i - 1 / 3
                t = j + 1 / 3 if i + j < parts else parts - j - 1 / 3
                set_row(places, surfel, plus(origin, plus(times(s, u), times(t, v))))
                set_row(normals, surfel, normal)
                surfel += 1
    return places, normals


@kernel
def _count_in_bins(places: Floats, first_bin: Ints, counts: Ints) -> Ints:
    """Count the surfels of each bin in the entry of `counts` that follows it along z.

    Returns:
        Keys that sort the surfels by their bins, and within those by their places, so that their
        order does not depend on the ranks. A surfel that lies in no bin gets −1.
    """
    keys = np.empty(len(places), np.int64)
    flat_counts = counts.reshape(-1)
    for n in range(len(places)):
        bin_number = 0
        within_bin = 0
        is_inside = True
        for axis in range(3):
            steps = int(np.floor((places[n, axis] + 0.5) * 2**_SORT_BITS))
            index = (steps >> _SORT_BITS) - first_bin[axis]
            is_inside &= 0 <= index < counts.shape[axis] - (axis == 2)
            bin_number = bin_number * counts.shape[axis] + index
            within_bin = (within_bin << _SORT_BITS) + steps % 2**_SORT_BITS
        keys[n] = (bin_number << 3 * _SORT_BITS) + within_bin if is_inside else -1
        if is_inside:
            flat_counts[bin_number + 1] += 1
    return keys

"""The borders between regions: line elements in the plane, and triangles in space."""

from dataclasses import dataclass, field, replace

import numpy as np

from fem_strips.regions.graphs.keys import position_keys
from fem_strips.regions.table import Measures
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import point
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.collectives import allreduce, gather, local_box
from fem_strips.runtime.mpi.communicator import SERIAL, Comm
from fem_strips.runtime.mpi.shared_items import global_numbering

type Vector = tuple[float, float, float]

# How far a mesher may move the outer boundary. That of an image is known only to a fraction of a
# pixel, but that of a field is the user's own, and must stay to within a fraction of a cell.
IMAGE_BOUNDARY_TOLERANCE = 0.3
FIELD_BOUNDARY_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class Borders:
    """A rank's part of the borders, or all of them if `comm` is `SERIAL`.

    The outer boundary and the outlines of missing data are among them, so they close every region.
    An element of a crack has the same region on both sides. Elements meet only at their vertices.

    Attributes:
        points: (points, d) positions, of which some may be unused.
        elements: (n, d) rows of `points`.
        sides: (n, 2) labels, of the region behind each element and of the one ahead. Ahead is where
            a triangle's normal points, and to the left of a line if y points up. The label 0 is the
            outside. A triangle has the lesser label behind it.
        comm: The ranks that hold the other parts.
        shared: The indices of the points that other ranks may have too.
        keys: For each of those, the row of integers by which all ranks know it.
        is_strip_site: Marks about one element in each cell, on which a strip may be placed. It is
            None if the strips were known before the borders.
        unit: The size of a pixel, or of a typical cell. Shorter details mean nothing.
        boundary_tolerance: How many units a mesher may move the outer boundary in the plane.
        is_in_fixed_order: Whether the ranks' parts, end to end, have the same order on any number
            of ranks.
    """

    points: Floats
    elements: Ints
    sides: Ints
    comm: Comm = SERIAL
    shared: Ints = field(default_factory=lambda: np.empty(0, np.int32))
    keys: Ints = field(default_factory=lambda: np.empty((0, 1), np.int64))
    is_strip_site: Bools | None = None
    unit: float = 1.0
    boundary_tolerance: float = IMAGE_BOUNDARY_TOLERANCE
    is_in_fixed_order: bool = False

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def is_of_field(self) -> bool:
        """Whether the outer boundary is that of a user's own mesh, and not that of an image."""
        return self.boundary_tolerance <= FIELD_BOUNDARY_TOLERANCE

    @property
    def is_inner(self) -> Bools:
        """Which elements have a region on both sides, unlike those on the outer boundary."""
        return (self.sides[:, 0] > 0) & (self.sides[:, 1] > 0)

    @property
    def is_crack(self) -> Bools:
        """Which elements have the same region on both sides."""
        is_crack: Bools = self.sides[:, 0] == self.sides[:, 1]
        return is_crack

    def selected(self, is_kept: Bools) -> "Borders":
        """Return the marked elements alone, with only the points that they use."""
        kept = np.flatnonzero(is_kept)
        elements = self.elements.take(kept, axis=0)
        is_used = np.zeros(len(self.points), bool)
        is_used[elements] = True
        new_index = is_used.cumsum(dtype=np.int32) - 1
        stays_shared = is_used[self.shared]
        return replace(
            self,
            points=self.points.compress(is_used, axis=0),
            elements=new_index.take(elements),
            sides=self.sides.take(kept, axis=0),
            shared=new_index[self.shared[stays_shared]],
            keys=self.keys[stays_shared],
            is_strip_site=None if self.is_strip_site is None else self.is_strip_site[kept],
        )

    def without_unused_points(self) -> "Borders":
        return self.selected(np.ones(len(self.elements), bool))

    def globally_numbered(self) -> tuple[Floats, Ints]:
        """Number the points of all ranks, so that a shared one counts once. Collective.

        Returns:
            The points that this rank owns, and its elements as rows of all ranks' own points.
        """
        if self.comm.size == 1:
            return self.points, self.elements
        numbers, offsets = global_numbering(self.comm, len(self.points), self.shared, self.keys)
        is_owned = numbers >= offsets[self.comm.rank]
        if offsets[-1] <= np.iinfo(np.int32).max:
            numbers = numbers.astype(np.int32)
        return self.points[is_owned], numbers[self.elements]

    def gathered(self, root: int | None = None) -> "Borders":
        """Return all ranks' borders as one. With a `root`, the other ranks get none. Collective.

        In the plane they come in an order that does not depend on the ranks, so that the curves and
        the meshes which are made from them do not.
        """
        comm = self.comm
        if comm is SERIAL:
            return self
        needs_no_copy = comm.size == 1 and self.dimension == 3
        part = self if needs_no_copy else self.without_unused_points()
        points, elements = part.globally_numbered()
        is_strip_site = part.is_strip_site
        if is_strip_site is not None:
            is_strip_site = gather(comm, is_strip_site, root)
        whole = Borders(
            points=gather(comm, points, root),
            elements=gather(comm, elements, root),
            sides=gather(comm, part.sides, root),
            is_strip_site=is_strip_site,
            unit=self.unit,
            boundary_tolerance=self.boundary_tolerance,
        )
        needs_sorting = self.dimension == 2 and not self.is_in_fixed_order
        return _sorted_by_position(whole) if needs_sorting else whole

    def midpoints_and_normals(self, indices: Ints) -> tuple[Floats, Floats]:
        """Return the midpoints of these elements, and normals as long as the elements are large."""
        midpoints, normals = np.empty((2, len(indices), self.dimension))
        _fill_midpoints_and_normals(self.points, self.elements, indices, midpoints, normals)
        return midpoints, normals

    def volumes(self, count: int) -> Floats:
        """Compute the volume, or in the plane the area, of the regions 1 to `count`. Collective."""
        cones = _cone_volumes(self.points, self.elements, self.sides, count)
        volumes: Floats = allreduce(self.comm, cones[1:]) / self.dimension
        return volumes

    def measures(self, count: int, origin: Floats) -> Measures:
        """Measure the regions 1 to `count` by the divergence theorem. Collective.

        Each region is the signed sum of the cones from `origin` to its elements. That point must be
        the same on all ranks, and near the data, or rounding errors would grow.
        """
        d = self.dimension
        own_sums = _cone_sums(self.points - origin, self.elements, self.sides, count)
        sums = allreduce(self.comm, own_sums[1:])
        cones = sums[:, 0]  # d times the volumes.
        surfaces = sums[:, 1]
        moments = sums[:, 2 : 2 + d]
        # A cone's centroid is the mean of its d + 1 vertices, of which the origin adds nothing.
        weights = np.where(cones, (d + 1) * cones, np.nan)
        centres = origin + moments / weights[:, None]
        return Measures(volume=cones / d, surface=surfaces, centre=centres)


def _sorted_by_position(whole: Borders) -> Borders:
    """Sort the points of plane borders by y and then x, and the elements by their two points."""
    point_order = position_keys(whole.points, local_box(whole.points)).argsort(kind="stable")
    elements = point_order.argsort()[whole.elements]
    order = (elements[:, 0] << 32 | elements[:, 1]).argsort()  # Both points in one integer.
    return replace(
        whole,
        points=whole.points[point_order],
        elements=elements[order].astype(np.int32),
        sides=whole.sides[order],
        is_strip_site=None if whole.is_strip_site is None else whole.is_strip_site[order],
    )


@inline
def _vertex_sum_and_normal(points: Floats, elements: Ints, i: int) -> tuple[Vector, Vector]:
    """Return the sum of element i's vertices, and a normal as long as the element is large."""
    ax, ay, az = point(points, elements[i, 0])
    bx, by, bz = point(points, elements[i, 1])
    ux, uy, uz = bx - ax, by - ay, bz - az
    if elements.shape[1] == 2:
        return (ax + bx, ay + by, 0.0), (-uy, ux, 0.0)
    cx, cy, cz = point(points, elements[i, 2])
    vx, vy, vz = (cx - ax) / 2, (cy - ay) / 2, (cz - az) / 2
    normal = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
    return (ax + bx + cx, ay + by + cy, az + bz + cz), normal


@inline
def _cone(points: Floats, vertex: int, normal: Vector) -> float:
    """Return d times the signed volume between the origin and an element that has this vertex."""
    x, y, z = point(points, vertex)
    return x * normal[0] + y * normal[1] + z * normal[2]


@kernel
def _fill_midpoints_and_normals(
    points: Floats, elements: Ints, indices: Ints, midpoints: Floats, normals: Floats
) -> None:
    d = points.shape[1]
    for row, i in enumerate(indices):
        vertex_sum, normal = _vertex_sum_and_normal(points, elements, i)
        for axis in range(d):
            midpoints[row, axis] = vertex_sum[axis] / d
            normals[row, axis] = normal[axis]


@kernel
def _cone_volumes(points: Floats, elements: Ints, sides: Ints, count: int) -> Floats:
    """Add up the `_cone` of each element for the labels 0 to `count`."""
    sums = np.zeros(count + 1)
    for i in range(len(elements)):
        _, normal = _vertex_sum_and_normal(points, elements, i)
        cone = _cone(points, elements[i, 0], normal)
        sums[sides[i, 0]] += cone
        sums[sides[i, 1]] -= cone
    return sums


@kernel
def _cone_sums(points: Floats, elements: Ints, sides: Ints, count: int) -> Floats:
    """Add up five numbers over the elements round each of the labels 0 to `count`.

    These are the element's `_cone`, its size, and the cone times the sum of its vertices' x, y and
    z. Cracks do not count.
    """
    sums = np.zeros((count + 1, 5))
    for i in range(len(elements)):
        if sides[i, 0] == sides[i, 1]:
            continue
        (x, y, z), normal = _vertex_sum_and_normal(points, elements, i)
        cone = _cone(points, elements[i, 0], normal)
        size = np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2)
        for side in range(2):
            label = sides[i, side]
            signed_cone = cone if side == 0 else -cone  # The normal points out of the first side.
            sums[label, 0] += signed_cone
            sums[label, 1] += size
            sums[label, 2] += signed_cone * x
            sums[label, 3] += signed_cone * y
            sums[label, 4] += signed_cone * z
    return sums

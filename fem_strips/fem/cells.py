"""A rank's cells as plain arrays for compiled loops: their corners, midpoints and sizes.

`cells_of` measures them on any DOLFINx mesh. `PixelGrid.cells` knows them without measuring.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fem_strips.fem.boundary import boundary_facets, outer_facet_midpoints
from fem_strips.fem.compat import corner_nodes, owned_cells
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, sort_into_bins
from fem_strips.runtime.arrays.small_systems import determinant
from fem_strips.runtime.compiling.kernels import StaticLength, exact_subroutine, kernel
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import local_box
from fem_strips.runtime.mpi.statistics import extremes, quantiles

# The size of a plane cell is at least this fraction of its longest side, so that samples round a
# stretched cell reach its neighbours at the far ends. Below 1/√2, it leaves half a square alone.
_MIN_SIZE_PER_SIDE = 0.65

# A mesh is uniform if its largest cell is at most so many times the size of its smallest.
_MAX_UNIFORM_SIZE_RATIO = 1.01

# A 2-D mesh is flat if its extent in z is at most this fraction of its extent in the plane.
_FLATNESS_TOLERANCE = 1e-12


class CellArrays(NamedTuple):
    """The fields of `Cells` that kernels need, in a form that Numba accepts."""

    bins: Bins
    size: Floats
    nodes: Floats
    corners: Ints
    radius: float


@dataclass(frozen=True)
class Cells:
    """The convex cells that one rank owns.

    Attributes:
        comm: The communicator of the mesh.
        size: A length for each cell. A square or a cube has that of its side, and so do the
            triangles or tetrahedra that it is cut into. A stretched cell's follows its long side.
        nodes: The (n, 3) coordinates of the nodes of the mesh's geometry.
        corners: The rows of each cell's corners in `nodes`.
        bins: The midpoints, indexed for a search of neighbours.
        radius: The greatest distance from the midpoint of one of these cells to a corner of it.
        typical_size: The median size over all ranks.
        domain: The mesh, unless the cells are those of a `PixelGrid`.
        extent: If the mesh fills a box that starts at the origin, the opposite corner of that.
        is_grid: Whether the cells are unit squares, with their corners at whole numbers.
        scale: If the method's lengths follow the cells, each one's size over the typical size.
        voxel: If the cells are the boxes of a volume, their lengths along x, y and z.
    """

    comm: MPI.Comm
    size: Floats
    nodes: Floats
    corners: Ints
    bins: Bins
    radius: float
    typical_size: float
    domain: mesh.Mesh | None = None
    extent: Floats | None = None
    is_grid: bool = False
    scale: Floats | None = None
    voxel: Floats | None = None

    def __len__(self) -> int:
        return len(self.size)

    @property
    def dimension(self) -> int:
        return int(self.midpoints.shape[1])

    @property
    def midpoints(self) -> Floats:
        """The mean of each cell's corners, shaped (cells, dimension)."""
        return self.bins.points

    @property
    def arrays(self) -> CellArrays:
        """The cells as an argument for a kernel."""
        return CellArrays(self.bins, self.size, self.nodes, self.corners, self.radius)

    @cached_property
    def box(self) -> Floats:
        """The least and the greatest corner of the box round this rank's midpoints."""
        if self.is_grid and len(self) > 0:
            return local_box(self.midpoints[[0, -1]])  # The cells come row after row.
        return local_box(self.midpoints)

    @cached_property
    def boundary(self) -> Floats:
        """This rank's facets on the outer boundary. The first use is collective.

        In the plane these are their ends, shaped (n, 2, 2). In space they are their midpoints,
        shaped (n, 1, 3).
        """
        assert self.domain is not None, "the boundary of a grid follows from its extent"
        if self.dimension == 3:
            return outer_facet_midpoints(self.domain)
        return boundary_facets(self.domain, self.corners, self.radius)

    def size_along(self, cells: Ints, directions: Floats) -> Floats:
        """Return the size of each of `cells` along its unit vector in the (n, d) `directions`.

        Only the size of a voxel depends on the direction.
        """
        if self.voxel is None:
            return self.size[cells].astype(np.float64)
        sizes: Floats = np.linalg.norm(directions * self.voxel, axis=1)
        return sizes

    def with_scale(self) -> "Cells":
        """Return these cells with a `scale`, or as they are if the mesh is uniform. Collective."""
        smallest, largest = extremes(self.comm, self.size)
        if largest <= _MAX_UNIFORM_SIZE_RATIO * smallest:
            return self
        return replace(self, scale=self.size.astype(np.float64) / self.typical_size)

    def scale_at(self, cells: slice | Ints) -> Floats | float:
        """Return the factor on the method's lengths at `cells`, which is 1 without a `scale`."""
        return 1.0 if self.scale is None else self.scale[cells]


def require_supported_mesh(domain: mesh.Mesh) -> None:
    """Raise a ValueError unless fem_strips can work on this mesh. Collective.

    It must be of float64, and be a 2-D mesh parallel to the x-y plane, or one of tetrahedra or
    hexahedra.
    """
    dimension = domain.topology.dim
    cell_type = domain.topology.cell_type.name
    if dimension != 2 and cell_type not in ("tetrahedron", "hexahedron"):
        raise ValueError(
            f"the mesh is {dimension}-D ({cell_type} cells), and fem_strips needs a 2-D mesh of "
            "triangles or quadrilaterals, or tetrahedra or hexahedra"
        )
    if domain.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must be of float64, not {domain.geometry.x.dtype}")
    width, height, thickness = (np.ptp(extremes(domain.comm, x)) for x in domain.geometry.x.T)
    if dimension == 2 and thickness > _FLATNESS_TOLERANCE * max(width, height):
        raise ValueError("the mesh is a surface in 3-D, and fem_strips needs one in the x-y plane")


@timed("mesh")
def cells_of(domain: mesh.Mesh) -> Cells:
    """Measure the owned cells of any mesh. Curved cells count as straight-sided. Collective."""
    dimension = domain.topology.dim
    cell_count = owned_cells(domain)
    nodes = domain.geometry.x
    corners = np.array(corner_nodes(domain)[:cell_count])
    corners.flags.writeable = False  # A pixel grid's are read-only, and Numba would compile twice.

    midpoints = np.empty((cell_count, dimension))
    size = np.empty(cell_count)
    per_axis = (0,) * dimension
    per_corner = (0,) * corners.shape[1]
    radius = _measure(nodes, corners, midpoints, size, per_axis, per_corner)
    return Cells(
        comm=domain.comm,
        size=size.astype(np.float32),
        nodes=nodes,
        corners=corners,
        bins=sort_into_bins(midpoints),
        radius=radius,
        typical_size=quantiles(domain.comm, size, 0.5)[0],
        domain=domain,
    )


@kernel
def _measure(
    nodes: Floats,
    corners: Ints,
    midpoints: Floats,
    size: Floats,
    per_axis: StaticLength,
    per_corner: StaticLength,
) -> float:
    """Fill in the `midpoints` and the `size` of the cells, and return their greatest radius.

    Only the lengths of `per_axis` and `per_corner` matter. They let the compiler unroll the loops.
    """
    dimension = len(per_axis)
    corner_count = len(per_corner)
    is_simplex = corner_count == dimension + 1
    x = np.zeros((corner_count + 1, 3))  # One cell's corners, and then its midpoint.
    J = np.eye(3)  # In the plane, the last row and column stay those of the identity.
    greatest_radius_squared = 0.0

    for cell in range(len(corners)):
        for k in range(dimension):
            total = 0.0
            for a in range(corner_count):
                x[a, k] = nodes[corners[cell, a], k]
                total += x[a, k]
            x[corner_count, k] = midpoints[cell, k] = total / corner_count
        _fill_jacobian(J, x, dimension, corner_count)

        radius_squared = 0.0
        for a in range(corner_count):
            radius_squared = max(radius_squared, _distance_squared(x, a, corner_count))
        greatest_radius_squared = max(greatest_radius_squared, radius_squared)

        if dimension == 2:
            least_size = _MIN_SIZE_PER_SIDE * _longest_side(x, corner_count)
            size[cell] = max(np.sqrt(abs(determinant(J))), least_size)
        elif is_simplex:
            size[cell] = max(np.cbrt(abs(determinant(J))), np.sqrt(radius_squared))
        else:
            size[cell] = np.sqrt((J * J).sum(axis=1).max())  # The longest of the mean edges.
    return float(np.sqrt(greatest_radius_squared))


@exact_subroutine
def _fill_jacobian(J: Floats, x: Floats, dimension: int, corner_count: int) -> None:
    """Fill in the Jacobian at the midpoint of a cell with the corners x.

    It has a row for each axis of the reference cell, which is the mean of the edges along that.
    """
    is_simplex = corner_count == dimension + 1
    for axis in range(dimension):
        for k in range(dimension):
            if is_simplex:
                J[axis, k] = x[axis + 1, k] - x[0, k]
            else:
                # In Basix's order, the bits of a corner's number are its reference coordinates.
                total = 0.0
                for a in range(corner_count):
                    is_at_far_end = (a >> axis) & 1
                    total += x[a, k] if is_at_far_end else -x[a, k]
                J[axis, k] = total / (corner_count // 2)


@exact_subroutine
def _longest_side(x: Floats, corner_count: int) -> float:
    """Return the length of the longest side of a triangle or quadrilateral with the corners x."""
    longest_squared = 0.0
    for a in range(corner_count):
        for b in range(a):
            is_diagonal = corner_count == 4 and (a ^ b) == 0b11
            if not is_diagonal:
                longest_squared = max(longest_squared, _distance_squared(x, a, b))
    return float(np.sqrt(longest_squared))


@exact_subroutine
def _distance_squared(x: Floats, a: int, b: int) -> float:
    return float((x[a, 0] - x[b, 0]) ** 2 + (x[a, 1] - x[b, 1]) ** 2 + (x[a, 2] - x[b, 2]) ** 2)

"""A rank's cells as plain arrays, for compiled loops."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh

from fem_strips.fem.boundary import boundary_faces, boundary_facets
from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, sort_into_bins
from fem_strips.runtime.compiling.kernels import Counted, inline, kernel
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.collectives import local_box
from fem_strips.runtime.mpi.statistics import extremes, quantiles

type CellArrays = tuple[Bins, Floats, Floats, Ints, float]  # What kernels take of `Cells`.


@dataclass(frozen=True)
class Cells:
    """The convex cells that one rank owns."""

    comm: MPI.Comm
    size: Floats  # The root of the area (a triangle's doubled), or more for a stretched cell.
    nodes: Floats
    corners: Ints  # Each cell's rows in `nodes`.
    bins: Bins  # Of the midpoints.
    radius: float  # No corner is further than this from its cell's midpoint.
    typical_size: float  # The median over all ranks.
    domain: mesh.Mesh
    extent: Floats | None = None  # If they fill a box from the origin to this corner.
    is_grid: bool = False  # Whether they are unit squares, with corners at whole numbers.
    scale: Floats | None = None  # If lengths follow the cells: each one's size over the typical.
    voxel: Floats | None = (
        None  # If they are the boxes of a volume: their lengths along x, y and z.
    )

    @property
    def dimension(self) -> int:
        return int(self.midpoints.shape[1])

    @property
    def arrays(self) -> CellArrays:
        return self.bins, self.size, self.nodes, self.corners, self.radius

    @cached_property
    def boundary(self) -> Floats:
        """Their facets on ∂Ω: (n, 2, 2) ends, or in space (n, 1, 3) midpoints. Collective."""
        if self.dimension == 3:
            return boundary_faces(self.domain)
        return boundary_facets(self.domain, self.corners, self.radius)

    def size_along(self, cells: Ints, directions: Floats) -> Floats:
        """How far these cells reach in the (n, d) directions. Only for voxels does that vary."""
        if self.voxel is None:
            return self.size[cells].astype(np.float64)
        reach: Floats = np.linalg.norm(directions * self.voxel, axis=1)
        return reach

    def with_scale(self) -> "Cells":
        """The same with a `scale`, unless all are of one size. Collective."""
        smallest, largest = extremes(self.comm, self.size)
        if largest <= 1.01 * smallest:
            return self
        return replace(self, scale=self.size.astype(np.float64) / self.typical_size)

    def scale_at(self, cells: slice | Ints) -> Floats | float:
        return 1.0 if self.scale is None else self.scale[cells]

    @property
    def midpoints(self) -> Floats:
        return self.bins.points

    @cached_property
    def box(self) -> Floats:
        """Around the midpoints."""
        return local_box(self.midpoints[[0, -1]] if self.is_grid and self else self.midpoints)

    def __len__(self) -> int:
        return len(self.size)


def require_cells(domain: mesh.Mesh, may_be_solid: bool = True) -> None:
    """Raise a ValueError unless the mesh is two-dimensional and flat, or solid. Collective."""
    dimension, shape = domain.topology.dim, domain.topology.cell_type.name
    if dimension != 2 and not (may_be_solid and shape in ("tetrahedron", "hexahedron")):
        raise ValueError(
            f"the mesh is {dimension}-D ({shape} cells), and fem_strips needs a 2-D mesh of "
            "triangles or quadrilaterals" + ", or tetrahedra or hexahedra" * may_be_solid
        )
    if domain.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must be of float64, not {domain.geometry.x.dtype}")
    x, y, z = (np.ptp(extremes(domain.comm, column)) for column in domain.geometry.x.T)
    if dimension == 2 and z > 1e-12 * max(x, y):
        raise ValueError("the mesh is a surface in 3-D, and fem_strips needs one in the x-y plane")


@phase("mesh")
def cells_of(domain: mesh.Mesh) -> Cells:
    """The owned cells of any mesh. Curved cells count as straight-sided. Collective."""
    dimension, owned = domain.topology.dim, owned_cells(domain)
    corners = np.array(geometry_dofmap(domain)[:owned, : len(basix.geometry(domain.basix_cell()))])
    corners.flags.writeable = False  # As a pixel grid's are, or Numba would compile twice.
    nodes, midpoints, size = domain.geometry.x, np.empty((owned, dimension)), np.empty(owned)
    radius = _measure(nodes, corners, midpoints, size, (0,) * dimension, (0,) * corners.shape[1])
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
    nodes: Floats, corners: Ints, midpoints: Floats, size: Floats, axes: Counted, each: Counted
) -> float:
    """Fill in the `midpoints` and the `size` of each cell. Returns the greatest radius."""
    d, count, furthest = len(axes), len(each), 0.0
    x, J, is_simplex = np.zeros((count + 1, 3)), np.eye(3), count == d + 1  # The midpoint is last.
    for i in range(len(corners)):
        for k in range(d):
            total = 0.0
            for a in range(count):
                x[a, k] = nodes[corners[i, a], k]
                total += x[a, k]
            x[count, k] = midpoints[i, k] = total / count
            for axis in range(d):  # The Jacobian at the midpoint.
                total = 0.0
                for a in range(count):
                    total += x[a, k] if a >> axis & 1 else -x[a, k]
                J[axis, k] = x[axis + 1, k] - x[0, k] if is_simplex else total / (count // 2)
        volume = radius = longest = 0.0
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            volume += J[0, a] * (J[1, b] * J[2, c] - J[1, c] * J[2, b])
        for a in range(count):
            radius = max(radius, _square(x, a, count))
            for b in range(a):
                longest = max(longest, _square(x, a, b) * (is_simplex or a ^ b != 3))
        # Samples round a stretched cell must reach its neighbours at the far ends.
        if d == 2:
            size[i] = max(np.sqrt(abs(volume)), 0.65 * np.sqrt(longest))
        elif is_simplex:  # The six tetrahedra of a cube each have its size.
            size[i] = max(np.cbrt(abs(volume)), np.sqrt(radius))
        else:
            size[i] = np.sqrt((J * J).sum(axis=1).max())
        furthest = max(furthest, radius)
    return float(np.sqrt(furthest))


@inline
def _square(x: Floats, a: int, b: int) -> float:
    return float((x[a, 0] - x[b, 0]) ** 2 + (x[a, 1] - x[b, 1]) ** 2 + (x[a, 2] - x[b, 2]) ** 2)

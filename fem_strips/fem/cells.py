"""A rank's cells as plain arrays, for compiled loops."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import facet_nodes, geometry_dofmap
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.bins import Bins, sort_into_bins
from fem_strips.runtime.costs import phase
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import extremes, quantiles


@dataclass(frozen=True)
class Cells:
    """The convex cells that one rank owns."""

    comm: MPI.Comm
    size: Floats  # The root of the area (a triangle's doubled), or more for a stretched cell.
    nodes: Floats
    corners: Ints  # Each cell's rows in `nodes`.
    radius: float  # No corner is further than this from its cell's midpoint.
    typical_size: float  # The median over all ranks.
    boundary: Floats  # (n, 2, 2): the facets of ∂Ω, from all ranks.

    @cached_property
    def bins(self) -> Bins:
        """Of the midpoints. Made on first use, which is after the solver's peak in memory."""
        x, y = (sum(axis[corner] for corner in self.corners.T) for axis in self.nodes.T[:2])
        return sort_into_bins(np.column_stack([x, y]) / self.corners.shape[1])

    @property
    def midpoints(self) -> Floats:
        return self.bins.points


def require_plane(domain: mesh.Mesh) -> None:
    """Raise a ValueError unless the mesh is two-dimensional and flat. Collective."""
    if domain.topology.dim != 2:
        raise ValueError(
            f"the mesh is {domain.topology.dim}-D ({domain.topology.cell_type.name} cells), and "
            "fem_strips needs a 2-D mesh of triangles or quadrilaterals"
        )
    if domain.geometry.x.dtype != np.float64:
        raise ValueError(f"the mesh must be of float64, not {domain.geometry.x.dtype}")
    x, y, z = (np.ptp(extremes(domain.comm, column)) for column in domain.geometry.x.T)
    if z > 1e-12 * max(x, y):
        raise ValueError("the mesh is a surface in 3-D, and fem_strips needs one in the x-y plane")


@phase("mesh")
def cells_of(domain: mesh.Mesh) -> Cells:
    """The owned cells of any plane mesh. Curved cells count as straight-sided. Collective."""
    is_triangle = domain.topology.cell_type == mesh.CellType.triangle
    owned = domain.topology.index_map(2).size_local
    corners = np.array(geometry_dofmap(domain)[:owned, : 3 if is_triangle else 4])
    nodes = np.array(domain.geometry.x)
    x = nodes[corners, :2]
    if is_triangle:
        twice_area = _cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        size = np.sqrt(np.abs(twice_area))
    else:
        size = np.sqrt(np.abs(_cross(x[:, 3] - x[:, 0], x[:, 2] - x[:, 1])) / 2)
    # Samples around a stretched cell must reach its neighbours at the far ends.
    sides = x[:, [1, 2, 0] if is_triangle else [1, 3, 0, 2]] - x
    size = np.maximum(size, 0.65 * np.linalg.norm(sides, axis=2).max(axis=1, initial=0))
    midpoints = x.mean(axis=1)
    return Cells(
        comm=domain.comm,
        size=size.astype(np.float32),
        nodes=nodes,
        corners=corners,
        radius=float(np.linalg.norm(x - midpoints[:, None], axis=2).max(initial=0)),
        typical_size=quantiles(domain.comm, size, 0.5)[0],
        boundary=_boundary(domain),
    )


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _boundary(domain: mesh.Mesh) -> Floats:
    domain.topology.create_connectivity(1, 2)
    domain.topology.create_connectivity(2, 1)
    ends = facet_nodes(domain, mesh.exterior_facet_indices(domain.topology))
    return join(domain.comm, np.ascontiguousarray(domain.geometry.x[ends, :2]))

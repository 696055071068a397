"""From a DOLFINx mesh to the plain arrays that selection works on."""

import numpy as np
from dolfinx import mesh

from fem_strips.arrays import Floats
from fem_strips.costs import phase
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.parallel import extremes, join, quantiles
from fem_strips.selection.cells import Cells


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
    facets = mesh.exterior_facet_indices(domain.topology)
    # DOLFINx 0.9 divides by the number of entities, and a rank in the interior has none.
    ends = mesh.entities_to_geometry(domain, 1, facets)[:, :2] if len(facets) else facets
    return join(domain.comm, np.ascontiguousarray(domain.geometry.x[ends.reshape(-1, 2), :2]))

"""Fields as viewers want them: with values at the nodes of the mesh."""

import basix.ufl
import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.fields import Fields
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import gather


def at_nodes(f: fem.Function, corners_only: bool = False) -> fem.Function:
    """f, under its own name, at the nodes of the geometry, or just at its corners. Collective."""
    domain, element = f.function_space.mesh, f.function_space.ufl_element()
    geometry = domain.ufl_domain().ufl_coordinate_element().sub_elements[0]
    if corners_only or geometry.degree == 1:
        if element.degree == 1 and not element.discontinuous:
            return f
        geometry = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    wanted = basix.ufl.blocked_element(geometry, f.ufl_shape) if f.ufl_shape else geometry
    space = fem.functionspace(domain, wanted)
    nodal = fem.Function(space, name=f.name)
    nodal.interpolate(f)
    nodal.x.scatter_forward()
    return nodal


def whole_mesh(
    fields: Fields, root: int | None = None
) -> tuple[Floats, Ints, Floats, Floats, Floats]:
    """All ranks' points and straight cells, f and u at the points, and v on the cells.

    Collective. If there is a `root`, the other ranks get empty arrays.
    """
    domain, f, u, v = fields.mesh, at_nodes(fields.f, corners_only=True), fields.u, fields.v
    comm, owned = domain.comm, owned_cells(domain)
    dofmap = u.function_space.dofmap
    count, corners = dofmap.index_map.size_local, dofmap.list
    points = np.empty((count + dofmap.index_map.num_ghosts, 3))
    points[corners] = domain.geometry.x[geometry_dofmap(domain)[:, : corners.shape[1]]]
    u_values = u.x.array.reshape(-1, dofmap.index_map_bs)
    f_values = np.empty_like(u_values)
    f_values[corners] = f.x.array.reshape(u_values.shape)[f.function_space.dofmap.list]
    cells = dofmap.index_map.local_to_global(corners[:owned].ravel()).reshape(-1, corners.shape[1])
    return (
        gather(comm, points[:count], root),
        gather(comm, cells, root),
        gather(comm, f_values[:count], root),
        gather(comm, u_values[:count].copy(), root),
        gather(comm, v.x.array[v.function_space.dofmap.list[:owned, 0]], root),
    )

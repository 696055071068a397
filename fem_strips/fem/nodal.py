"""The fields of a result as viewers want them: with their values at the nodes of the mesh."""

from typing import NamedTuple

import basix.ufl
import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import corner_nodes, owned_cells
from fem_strips.fem.fields import Fields
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import gather


class GatheredFields(NamedTuple):
    """The straight-sided cells of all ranks, and the fields on them."""

    points: Floats  # (points, 3)
    cells: Ints  # The rows of each cell's corners in `points`, in Basix's order.
    f: Floats  # (points, components)
    u: Floats  # (points, components)
    v: Floats  # (cells,)


def at_nodes(f: fem.Function, corners_only: bool = False) -> fem.Function:
    """Interpolate f at the nodes of the mesh's geometry, or only at its vertices. Collective.

    The result has the name of f. It may be f itself, if that is continuous and of degree 1.
    """
    domain = f.function_space.mesh
    element = domain.ufl_domain().ufl_coordinate_element().sub_elements[0]
    if corners_only or element.degree == 1:
        element_of_f = f.function_space.ufl_element()
        if element_of_f.degree == 1 and not element_of_f.discontinuous:
            return f
        element = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
    if f.ufl_shape:
        element = basix.ufl.blocked_element(element, f.ufl_shape)
    nodal = fem.Function(fem.functionspace(domain, element), name=f.name)
    nodal.interpolate(f)
    nodal.x.scatter_forward()
    return nodal


def gather_fields(fields: Fields, root: int | None = None) -> GatheredFields:
    """Gather the mesh and its fields on `root`, or on every rank if that is None. Collective.

    The other ranks get empty arrays. The points are the dofs of u, in their global order.
    """
    domain = fields.mesh
    f = at_nodes(fields.f, corners_only=True)
    dofmap = fields.u.function_space.dofmap
    corners = dofmap.list
    corner_count = corners.shape[1]
    owned_point_count = dofmap.index_map.size_local
    owned_cell_count = owned_cells(domain)

    # The geometry and f number their nodes in their own ways, so they are matched cell by cell.
    points = np.empty((owned_point_count + dofmap.index_map.num_ghosts, 3))
    points[corners] = domain.geometry.x[corner_nodes(domain)]
    u_values = fields.u.x.array.reshape(-1, dofmap.index_map_bs)
    f_values = np.empty_like(u_values)
    f_values[corners] = f.x.array.reshape(u_values.shape)[f.function_space.dofmap.list]

    global_corners = dofmap.index_map.local_to_global(corners[:owned_cell_count].ravel())
    v_dofs = fields.v.function_space.dofmap.list[:owned_cell_count, 0]
    comm = domain.comm
    return GatheredFields(
        points=gather(comm, points[:owned_point_count], root),
        cells=gather(comm, global_corners.reshape(-1, corner_count), root),
        f=gather(comm, f_values[:owned_point_count], root),
        u=gather(comm, u_values[:owned_point_count].copy(), root),  # Never a view of u itself.
        v=gather(comm, fields.v.x.array[v_dofs], root),
    )

"""What differs between the versions of DOLFINx and of PETSc, and every use of `dolfinx.cpp`."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from dolfinx.common import IndexMap
from petsc4py import PETSc

from fem_strips.runtime.arrays import Floats, Ints

VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
PETSC_VERSION = PETSc.Sys.getVersion()[:2]

# The version of PETSc that brought each option, and its name before that, if it had one.
_NEWER_OPTIONS = {
    "pc_gamg_aggressive_square_graph": ((3, 20), None),
    "pc_gamg_parallel_coarse_grid_solver": ((3, 20), "pc_gamg_use_parallel_coarse_grid_solver"),
    "pc_gamg_graph_symmetrize": ((3, 22), None),
    "pc_gamg_mat_coarsen_type": ((3, 22), "mat_coarsen_type"),
}
CELL_TYPES = {
    (2, 3): mesh.CellType.triangle,
    (2, 4): mesh.CellType.quadrilateral,
    (3, 4): mesh.CellType.tetrahedron,
    (3, 8): mesh.CellType.hexahedron,
}


def petsc_spelling(
    options: dict[str, Any], version: tuple[int, int] = PETSC_VERSION
) -> dict[str, Any]:
    """Today's `options` as an older PETSc names them, less those that it does not have."""
    spelt = {}
    for name, value in options.items():
        since, before = _NEWER_OPTIONS.get(name, (version, None))
        if known_as := name if version >= since else before:
            spelt[known_as] = value
    return spelt


def index_map(comm: MPI.Comm, owned: int, ghosts: Ints, owners: Ints) -> IndexMap:
    arguments = comm, owned, ghosts.astype(np.int64), owners.astype(np.int32)
    try:
        return IndexMap(*arguments, 1201)  # A message tag, which 0.9 does not take.
    except TypeError:
        return IndexMap(*arguments)


def mesh_from_partition(
    comm: MPI.Comm,
    node_map: IndexMap,
    cells: Ints,
    x: Floats,
    node_ids: Ints,
    cell_ids: Ints,
    cell_map: IndexMap | None = None,
) -> mesh.Mesh:
    """From local numbers, with ownership settled. Only a `cell_map` has ghosts. Collective.

    `create_mesh` would work the same ownership out from a dual graph, at many times the cost.
    """
    dimension = x.shape[1]
    shape = CELL_TYPES[dimension, cells.shape[1]]
    cell_map = IndexMap(comm, len(cells)) if cell_map is None else cell_map
    connectivity = cpp.graph.AdjacencyList_int32(cells)
    if VERSION < (0, 10):
        topology = cpp.mesh.Topology(comm, shape)
        topology.set_index_map(0, node_map)
        topology.set_index_map(dimension, cell_map)
        topology.set_connectivity(connectivity, dimension, 0)
        identity = np.arange(len(x), dtype=np.int32).reshape(-1, 1)
        topology.set_connectivity(cpp.graph.AdjacencyList_int32(identity), 0, 0)
    else:
        topology = cpp.mesh.Topology(shape, node_map, cell_map, connectivity, cell_ids)
    # `create_geometry` does the same, but fails on its own element in 0.9.
    element = fem.coordinate_element(shape, 1)._cpp_object
    geometry = cpp.mesh.Geometry_float64(node_map, cells, element, x, node_ids)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape.name, 1, shape=(dimension,)))
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), domain)


def geometry_dofmap(domain: mesh.Mesh) -> Ints:
    """Each local cell's rows in `domain.geometry.x`, corners first."""
    geometry: Any = domain.geometry
    dofmap: Ints = geometry.dofmap if VERSION < (0, 11) else geometry.dofmaps[0]
    return dofmap


def one_cell(lengths: Floats) -> mesh.Mesh:
    """A rectangle or a box with these lengths along x, y and z. Does not communicate."""
    if len(lengths) == 2:
        return mesh.create_rectangle(
            MPI.COMM_SELF, [0 * lengths, lengths], [1, 1], mesh.CellType.quadrilateral
        )
    return mesh.create_box(
        MPI.COMM_SELF, [0 * lengths, lengths], [1, 1, 1], mesh.CellType.hexahedron
    )


def spaces_in_mesh_order(domain: mesh.Mesh) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
    """Q1 and DG0 on a `mesh_from_partition`, numbered as its nodes and its cells are.

    `functionspace` would number them anew, which takes longer than to build the mesh.
    """
    topology, spaces = domain.topology, []
    square, count = one_cell(np.ones(topology.dim)), owned_cells(domain)
    for element, dimension, dofs in (
        (("Lagrange", 1), 0, topology.connectivity(topology.dim, 0)),
        (("DG", 0), topology.dim, cpp.graph.AdjacencyList_int32(np.arange(count, dtype=np.int32))),
    ):
        model = fem.functionspace(square, element)
        dofs = getattr(dofs, "_cpp_object", dofs)
        dofmap = cpp.fem.DofMap(model.dofmap.dof_layout, topology.index_map(dimension), 1, dofs, 1)
        arguments = [domain._cpp_object, model._cpp_object.element, dofmap]
        arguments += [()] * (VERSION < (0, 10))  # The shape of a value.
        space = cpp.fem.FunctionSpace_float64(*arguments)
        spaces.append(fem.FunctionSpace(domain, model.ufl_element(), space))
    return spaces[0], spaces[1]


def for_vtx(fields: list[fem.Function]) -> list[fem.Function]:
    """Before 0.11 a VTX file holds one kind of element. DG can stand for all. Collective."""
    if VERSION >= (0, 11):
        return fields
    degree = fields[0].function_space.ufl_element().degree
    alike = []
    for field in fields:
        element = "DG", degree, field.ufl_shape or None
        alike.append(fem.Function(fem.functionspace(field.function_space.mesh, element)))
        alike[-1].interpolate(field)
        alike[-1].name = field.name
    return alike


def interpolation_points(space: fem.FunctionSpace) -> Floats:
    points: Any = space.element.interpolation_points
    found: Floats = points() if callable(points) else points
    return found


def ghosting_partitioner() -> Any:
    """SCOTCH's if it is there. The default may be ParMETIS, which fails if no two cells touch."""
    part = getattr(cpp.graph, "partitioner_scotch", cpp.graph.partitioner)()
    try:
        return mesh.create_cell_partitioner(part, mesh.GhostMode.shared_facet, 2)  # At a facet.
    except TypeError:
        return mesh.create_cell_partitioner(part, mesh.GhostMode.shared_facet)


def owned_cells(domain: mesh.Mesh) -> int:
    return int(domain.topology.index_map(domain.topology.dim).size_local)

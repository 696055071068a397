"""What differs between the versions of DOLFINx and of PETSc, and every use of `dolfinx.cpp`.

Three short helpers for meshes go with them: `corner_nodes`, `owned_cells` and `one_cell`.
"""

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

# The major and the minor version of DOLFINx, and of PETSc.
VERSION = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
PETSC_VERSION = PETSc.Sys.getVersion()[:2]

# The type of a cell, by its dimension and the number of its corners.
CELL_TYPES = {
    (2, 3): mesh.CellType.triangle,
    (2, 4): mesh.CellType.quadrilateral,
    (3, 4): mesh.CellType.tetrahedron,
    (3, 8): mesh.CellType.hexahedron,
}

# The version of PETSc that brought each of these options.
_OPTION_SINCE = {
    "pc_gamg_aggressive_square_graph": (3, 20),
    "pc_gamg_parallel_coarse_grid_solver": (3, 20),
    "pc_gamg_graph_symmetrize": (3, 22),
    "pc_gamg_mat_coarsen_type": (3, 22),
}

# What older versions call those of them that they have under another name.
_FORMER_OPTION_NAMES = {
    "pc_gamg_parallel_coarse_grid_solver": "pc_gamg_use_parallel_coarse_grid_solver",
    "pc_gamg_mat_coarsen_type": "mat_coarsen_type",
}

# The MPI tag of the messages by which a new index map finds its neighbouring ranks.
_INDEX_MAP_TAG = 1201


def petsc_spelling(
    options: dict[str, Any], version: tuple[int, int] = PETSC_VERSION
) -> dict[str, Any]:
    """Name the newest PETSc's `options` as this `version` does, and drop those that it lacks."""
    spelt = {}
    for name, value in options.items():
        if name not in _OPTION_SINCE or version >= _OPTION_SINCE[name]:
            spelt[name] = value
        elif name in _FORMER_OPTION_NAMES:
            spelt[_FORMER_OPTION_NAMES[name]] = value
    return spelt


def index_map(comm: MPI.Comm, owned: int, ghosts: Ints, owners: Ints) -> IndexMap:
    """Make an index map with ghosts. Collective.

    Args:
        comm: The communicator.
        owned: The number of indices that this rank owns.
        ghosts: The global index of each ghost.
        owners: The rank that owns each ghost.
    """
    ghosts = ghosts.astype(np.int64)
    owners = owners.astype(np.int32)
    try:
        return IndexMap(comm, owned, ghosts, owners, _INDEX_MAP_TAG)
    except TypeError:  # DOLFINx 0.9 takes no tag.
        return IndexMap(comm, owned, ghosts, owners)


def mesh_from_partition(
    comm: MPI.Comm,
    node_map: IndexMap,
    cells: Ints,
    x: Floats,
    node_ids: Ints,
    cell_ids: Ints,
    cell_map: IndexMap | None = None,
) -> mesh.Mesh:
    """Make a mesh of straight cells whose owners are known, and keep its numbering. Collective.

    `create_mesh` would work the same ownership out from a dual graph, at many times the cost.

    Args:
        comm: The communicator.
        node_map: The owned and the ghost nodes.
        cells: The local numbers of each cell's corners, as int32 and in Basix's order.
        x: The (nodes, dimension) coordinates.
        node_ids: What becomes the geometry's `input_global_indices`.
        cell_ids: What becomes the topology's `original_cell_index`, except in DOLFINx 0.9.
        cell_map: The owned and the ghost cells. Without it, this rank owns all its `cells`.
    """
    dimension = x.shape[1]
    cell_type = CELL_TYPES[dimension, cells.shape[1]]
    if cell_map is None:
        cell_map = IndexMap(comm, len(cells))

    connectivity = cpp.graph.AdjacencyList_int32(cells)
    if VERSION < (0, 10):
        topology = cpp.mesh.Topology(comm, cell_type)
        topology.set_index_map(0, node_map)
        topology.set_index_map(dimension, cell_map)
        topology.set_connectivity(connectivity, dimension, 0)
        identity = np.arange(len(x), dtype=np.int32).reshape(-1, 1)
        topology.set_connectivity(cpp.graph.AdjacencyList_int32(identity), 0, 0)
    else:
        topology = cpp.mesh.Topology(cell_type, node_map, cell_map, connectivity, cell_ids)

    # `create_geometry` does the same, but fails on its own element in 0.9.
    element = fem.coordinate_element(cell_type, 1)._cpp_object
    geometry = cpp.mesh.Geometry_float64(node_map, cells, element, x, node_ids)
    ufl_domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_type.name, 1, shape=(dimension,)))
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl_domain)


def geometry_dofmap(domain: mesh.Mesh) -> Ints:
    """Return the rows of each local cell's nodes in `domain.geometry.x`, corners first."""
    geometry: Any = domain.geometry
    dofmap: Ints = geometry.dofmap if VERSION < (0, 11) else geometry.dofmaps[0]
    return dofmap


def corner_nodes(domain: mesh.Mesh) -> Ints:
    """Return the rows of each local cell's corners in `domain.geometry.x`, in Basix's order."""
    corner_count = len(basix.geometry(domain.basix_cell()))
    return geometry_dofmap(domain)[:, :corner_count]


def owned_cells(domain: mesh.Mesh) -> int:
    """Return the number of cells that this rank owns."""
    return int(domain.topology.index_map(domain.topology.dim).size_local)


def are_tags_of(domain: mesh.Mesh, tags: mesh.MeshTags) -> bool:
    """Tell whether `tags` belong to this very mesh."""
    # Tags hold the C++ topology, which some versions wrap in a Python class on the mesh.
    topology = getattr(domain.topology, "_cpp_object", domain.topology)
    return tags.topology is topology


def one_cell(lengths: Floats) -> mesh.Mesh:
    """Make a mesh of one rectangle or box with these lengths along x, y and z. Not collective."""
    corners = [np.zeros_like(lengths), lengths]
    if len(lengths) == 2:
        return mesh.create_rectangle(MPI.COMM_SELF, corners, [1, 1], mesh.CellType.quadrilateral)
    return mesh.create_box(MPI.COMM_SELF, corners, [1, 1, 1], mesh.CellType.hexahedron)


def spaces_in_mesh_order(domain: mesh.Mesh) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
    """Make the Q1 and the DG0 space whose dofs are numbered as the nodes and the cells are.

    The mesh must come from `mesh_from_partition`, and have quadrilaterals or hexahedra.
    `functionspace` would number the dofs anew, which takes longer than to build the mesh.
    """
    topology = domain.topology
    cell_count = len(geometry_dofmap(domain))
    unit_cell = one_cell(np.ones(topology.dim))
    nodal_space = _space_with_dofs(
        domain,
        model=fem.functionspace(unit_cell, ("Lagrange", 1)),
        ownership=topology.index_map(0),
        dofs=topology.connectivity(topology.dim, 0),
    )
    cell_space = _space_with_dofs(
        domain,
        model=fem.functionspace(unit_cell, ("DG", 0)),
        ownership=topology.index_map(topology.dim),
        dofs=cpp.graph.AdjacencyList_int32(np.arange(cell_count, dtype=np.int32)),
    )
    return nodal_space, cell_space


def _space_with_dofs(
    domain: mesh.Mesh, model: fem.FunctionSpace, ownership: IndexMap, dofs: Any
) -> fem.FunctionSpace:
    """Make a scalar space on `domain` with the element of `model`, and with the given numbering.

    `dofs` is an adjacency list from the cells to their dofs, and `ownership` is their index map.
    """
    dofs = getattr(dofs, "_cpp_object", dofs)  # Some versions wrap the list in a Python class.
    block_size = 1
    dofmap = cpp.fem.DofMap(model.dofmap.dof_layout, ownership, block_size, dofs, block_size)
    element = model._cpp_object.element
    if VERSION < (0, 10):
        value_shape = ()
        space = cpp.fem.FunctionSpace_float64(domain._cpp_object, element, dofmap, value_shape)
    else:
        space = cpp.fem.FunctionSpace_float64(domain._cpp_object, element, dofmap)
    return fem.FunctionSpace(domain, model.ufl_element(), space)


def for_vtx(fields: list[fem.Function]) -> list[fem.Function]:
    """Return `fields` in a form that one VTX file can hold. Collective.

    Before DOLFINx 0.11, a file holds only one kind of element. All fields are then interpolated
    into DG of the first one's degree.
    """
    if VERSION >= (0, 11):
        return fields
    degree = fields[0].function_space.ufl_element().degree
    copies = []
    for field in fields:
        element = ("DG", degree, field.ufl_shape or None)
        space = fem.functionspace(field.function_space.mesh, element)
        copy = fem.Function(space, name=field.name)
        copy.interpolate(field)
        copies.append(copy)
    return copies


def interpolation_points(space: fem.FunctionSpace) -> Floats:
    """Return the points of the reference cell at which the element of `space` interpolates."""
    method_or_array: Any = space.element.interpolation_points
    points: Floats = method_or_array() if callable(method_or_array) else method_or_array
    return points


def ghosting_partitioner() -> Any:
    """Make a partitioner that ghosts the cells across shared facets, with SCOTCH if it is there.

    The default may be ParMETIS, which fails if no two cells touch.
    """
    make_graph_partitioner = getattr(cpp.graph, "partitioner_scotch", cpp.graph.partitioner)
    graph_partitioner = make_graph_partitioner()
    ghost_mode = mesh.GhostMode.shared_facet
    max_cells_at_a_facet = 2
    try:
        return mesh.create_cell_partitioner(graph_partitioner, ghost_mode, max_cells_at_a_facet)
    except TypeError:  # Older versions of DOLFINx do not take the last argument.
        return mesh.create_cell_partitioner(graph_partitioner, ghost_mode)

"""A distributed mesh as plain arrays on the first rank, for the formats that one rank writes."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.meshing.facets import adjacent_cells, local_facet_indices
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import gather

# The value of an element that one kind of tags leaves out. A user's tags may hold 0 and −1.
NO_TAG = -(2**31)
# A crack has one label on both sides, so its facets face toward this direction. It is oblique so
# that no facet of a regular mesh is parallel to it.
CRACK_FACING = np.sqrt([1.0, 2.0, 3.0])


class Elements(NamedTuple):
    """The cells or the facets of a gathered mesh.

    Attributes:
        corners: The (elements, corners) rows of the mesh's `points`, in the order of VTK and gmsh.
        tags: For each kind of tags, such as "cell_tags", each element's value or `NO_TAG`.
    """

    corners: Ints
    tags: dict[str, Ints]


class GatheredMesh(NamedTuple):
    """A whole mesh with its tags.

    Attributes:
        points: The (nodes, 3) positions.
        cells: All cells, each with a positive volume.
        facets: Those that `facet_tags` has. A normal points outward, or into the greater label.
        facet_regions: The (facets, 2) regions behind and ahead of each. The outside is 0.
        dimension: 2 or 3.
    """

    points: Floats
    cells: Elements
    facets: Elements
    facet_regions: Ints
    dimension: int

    @classmethod
    def of(cls, tagged: TaggedMesh) -> "GatheredMesh":
        """Gather a mesh on the first rank. The other ranks get arrays without rows. Collective."""
        domain = tagged.mesh
        cell_dim = domain.topology.dim
        facet_dim = cell_dim - 1
        cell_values = _dense_values(
            domain,
            cell_dim,
            cell_tags=tagged.cell_tags,
            phase_tags=tagged.phase_tags,
            label_tags=tagged.label_tags,
        )
        facet_values = _dense_values(
            domain, facet_dim, facet_tags=tagged.facet_tags, boundary_tags=tagged.boundary_tags
        )

        cells = np.arange(owned_cells(domain))
        cell_corners = _positive_cell_corners(domain, cells)

        owned_facet_count = domain.topology.index_map(facet_dim).size_local
        facets = np.flatnonzero(facet_values["facet_tags"][:owned_facet_count] != NO_TAG)
        regions = cell_values["cell_tags"]
        cells_behind, cells_ahead = _cells_behind_and_ahead(domain, facets, regions).T
        facet_corners = _oriented_facet_corners(domain, facets, cells_behind)
        regions_ahead = np.where(cells_ahead == cells_behind, 0, regions[cells_ahead])
        facet_regions = np.column_stack([regions[cells_behind], regions_ahead])

        owned_points = domain.geometry.x[: domain.geometry.index_map().size_local].copy()
        return cls(
            points=gather(domain.comm, owned_points, root=0),
            cells=_gather_elements(domain, cells, cell_corners, cell_values),
            facets=_gather_elements(domain, facets, facet_corners, facet_values),
            facet_regions=gather(domain.comm, facet_regions, root=0),
            dimension=cell_dim,
        )


def _dense_values(
    domain: mesh.Mesh, dimension: int, **tags_by_name: mesh.MeshTags | None
) -> dict[str, Ints]:
    """Give each local entity of this `dimension` its value or `NO_TAG`, for all tags but None."""
    index_map = domain.topology.index_map(dimension)
    entity_count = index_map.size_local + index_map.num_ghosts
    values_by_name = {}
    for name, tags in tags_by_name.items():
        if tags is not None:
            values = np.full(entity_count, NO_TAG, np.int32)
            values[tags.indices] = tags.values
            values_by_name[name] = values
    return values_by_name


def _gather_elements(
    domain: mesh.Mesh, entities: Ints, corners: Ints, values_by_name: dict[str, Ints]
) -> Elements:
    """Gather cells or facets on the first rank, with global numbers for their nodes. Collective.

    Args:
        domain: The mesh.
        entities: The local numbers of the owned cells or facets to send.
        corners: The local nodes of each of those.
        values_by_name: The `_dense_values` of all local entities.
    """
    comm = domain.comm
    local_nodes = np.arange(len(domain.geometry.x), dtype=np.int32)
    global_nodes = domain.geometry.index_map().local_to_global(local_nodes)
    tags = {name: gather(comm, values[entities], root=0) for name, values in values_by_name.items()}
    return Elements(gather(comm, global_nodes[corners], root=0), tags)


def _positive_cell_corners(domain: mesh.Mesh, cells: Ints) -> Ints:
    """Return the nodes of `cells` in VTK's order, mirrored where the volume would be negative."""
    dimension = domain.topology.dim
    x = domain.geometry.x[:, :dimension]
    corners = geometry_dofmap(domain)[cells]
    corner_count = corners.shape[1]

    if corner_count == dimension + 1:
        neighbours_of_first = 1 + np.arange(dimension)
        mirrored_order = np.array([1, 0, *range(2, corner_count)])
    else:  # Bit k of the number of a square's or a cube's corner is its coordinate along axis k.
        neighbours_of_first = 2 ** np.arange(dimension)
        mirrored_order = np.arange(corner_count) ^ 1

    edges = x[corners[:, neighbours_of_first]] - x[corners[:, :1]]
    is_negative = np.linalg.det(edges) < 0
    positive = np.where(is_negative[:, None], corners[:, mirrored_order], corners)
    return positive[:, BASIX_TO_VTK[dimension, corner_count]]


def _oriented_facet_corners(domain: mesh.Mesh, facets: Ints, cells_behind: Ints) -> Ints:
    """Return the nodes round each of these local facets, so that it faces away from its cell."""
    topology = domain.topology
    cell_dim = topology.dim
    facet_dim = cell_dim - 1
    topology.create_connectivity(cell_dim, facet_dim)
    cell_nodes = geometry_dofmap(domain)[cells_behind]

    reference_facets = np.array(basix.topology(domain.basix_cell())[facet_dim])
    cyclic_order = BASIX_TO_VTK[facet_dim, reference_facets.shape[1]]
    corners_in_cell = reference_facets[local_facet_indices(topology, facets, cells_behind)]
    corners = np.take_along_axis(cell_nodes, corners_in_cell[:, cyclic_order], axis=1)

    x = domain.geometry.x[:, :cell_dim]
    outward = x[corners].mean(axis=1) - x[cell_nodes].mean(axis=1)
    spans = x[corners[:, 1:cell_dim]] - x[corners[:, :1]]
    frames = np.concatenate([outward[:, None], spans], axis=1)
    faces_inward = np.linalg.det(frames) < 0
    return np.where(faces_inward[:, None], corners[:, ::-1], corners)


def _cells_behind_and_ahead(domain: mesh.Mesh, facets: Ints, labels: Ints) -> Ints:
    """Order the two cells at each facet, so that it faces outward or into the greater label.

    Args:
        domain: The mesh.
        facets: The local numbers of some of its facets.
        labels: The region of each local cell. Cells with the label 0 count as outside.

    Returns:
        The (facets, 2) cells, whatever their numbering. A facet with only one cell has it twice.
    """
    topology = domain.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cell_pairs = adjacent_cells(topology, facets)
    first_label, second_label = np.where(labels == 0, np.inf, labels)[cell_pairs].T
    midpoints = domain.geometry.x[geometry_dofmap(domain)[cell_pairs]].mean(axis=2)
    first_height, second_height = (midpoints @ CRACK_FACING).T

    is_tie = first_label == second_label
    is_first_behind = np.where(is_tie, first_height < second_height, first_label < second_label)
    return np.where(is_first_behind[:, None], cell_pairs, cell_pairs[:, ::-1])

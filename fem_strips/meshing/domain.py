"""The part of space that a new mesh is to fill: that of an image, a volume or a field."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import corner_nodes, owned_cells
from fem_strips.geometry.cell_shapes import signed_volumes
from fem_strips.grid.placement import Placement
from fem_strips.grid.world import World
from fem_strips.meshing.boundary_tags import TaggedBoundary
from fem_strips.meshing.outer_facets import whole_boundary
from fem_strips.meshing.sizes import default_mesh_size
from fem_strips.meshing.solid.sharp_edges import require_no_sharp_edges
from fem_strips.meshing.solid.sources import box_of
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.mpi.collectives import bounding_box
from fem_strips.runtime.mpi.statistics import quantiles

# The default size of tetrahedra for a field, in the cells of its own mesh.
SOLID_FIELD_SIZE = 2


@dataclass(frozen=True)
class MeshDomain:
    """Where the regions lie, and where their mesh is to go.

    Attributes:
        comm: The ranks over which the mesh is distributed.
        box: The least and the greatest corner of the data, in the units of the option `size`.
        default_size: The `size` that is taken if the user gives none.
        cell_volume: The volume of a pixel, a voxel or a typical cell, as the regions' table has it.
        placement: Where the pixels of an image are put.
        volume_shape: The slices, rows and columns of a volume.
        spacing: The distances between those.
        world: The coordinates of a scanner or a map, if the finished mesh is to be moved there.
        field_points: The nodes and the midpoints of this rank's cells in a solid field's mesh.
        old_boundary: The user's tags on the boundary of a field's mesh, which the new mesh keeps.
        is_broken_at: For a damage field, marks the (n, 2) points at which its cracks may open.
    """

    comm: MPI.Comm
    box: Floats
    default_size: float
    cell_volume: float
    placement: Placement | None = None
    volume_shape: tuple[int, ...] | None = None
    spacing: tuple[float, ...] | None = None
    world: World | None = None
    field_points: Floats | None = None
    old_boundary: TaggedBoundary | None = None
    is_broken_at: Callable[[Floats], Bools] | None = None

    @classmethod
    def of_image(cls, comm: MPI.Comm, placement: Placement, world: World | None) -> "MeshDomain":
        """Describe an image. Its sizes count in pixels, wherever those are placed."""
        box = np.array([(0, 0), placement.size[::-1]], float)
        default_size = default_mesh_size(spacing=(1, 1))
        return cls(comm, box, default_size, cell_volume=1, placement=placement, world=world)

    @classmethod
    def of_volume(
        cls,
        comm: MPI.Comm,
        shape: tuple[int, ...],
        spacing: tuple[float, ...],
        world: World | None,
    ) -> "MeshDomain":
        """Describe a volume. Its sizes count in the units of the spacing."""
        return cls(
            comm,
            box=box_of(shape, spacing),
            default_size=default_mesh_size(spacing),
            cell_volume=math.prod(spacing),
            volume_shape=shape,
            spacing=spacing,
            world=world,
        )

    @classmethod
    def of_field(
        cls,
        old_mesh: mesh.Mesh,
        coordinates: Floats,
        cell_size: float,
        boundary_tags: mesh.MeshTags | None,
    ) -> "MeshDomain":
        """Describe a field on `old_mesh`, whose typical cell has this size. Collective.

        The (nodes, d) `coordinates` are those that the mesh had when the regions were found.

        Raises:
            ValueError: If a solid mesh has a sharp edge that the tetrahedra would not keep.
        """
        dimension = old_mesh.topology.dim
        box = bounding_box(old_mesh.comm, old_mesh.geometry.x[:, :dimension])
        corners = corner_nodes(old_mesh)[: owned_cells(old_mesh)]
        field_points = None
        if dimension == 2:
            default_size = default_mesh_size((cell_size, cell_size))
        else:
            default_size = SOLID_FIELD_SIZE * cell_size
            require_no_sharp_edges(*whole_boundary(old_mesh))
            field_points = np.concatenate([coordinates, coordinates[corners].mean(axis=1)])
        cell_volumes = np.abs(signed_volumes(coordinates, corners))
        median_volume = quantiles(old_mesh.comm, cell_volumes, 0.5)[0]
        old_boundary = None
        if boundary_tags is not None:
            old_boundary = TaggedBoundary.of(old_mesh, boundary_tags)
        return cls(
            old_mesh.comm,
            box,
            default_size,
            cell_volume=median_volume,
            field_points=field_points,
            old_boundary=old_boundary,
        )

    @property
    def dimension(self) -> int:
        return int(self.box.shape[1])

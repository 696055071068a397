"""The carrying over of a user's `boundary_tags` from a field's mesh to a new mesh.

The two meshes share no nodes. So each outer facet of the new mesh looks for the nearest outer facet
of the old one, and takes its tag if that facet is close and faces in about the same direction.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import geometry, la, mesh

from fem_strips.fem.compat import are_tags_of
from fem_strips.meshing.outer_facets import outer_facets
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together

# For the search, each facet is moved inward by this fraction of the distance to its cell's
# midpoint. That parts the two faces of a slit, which lie in one place.
INWARD_SHIFT = 2e-3
# A curved facet may lie this fraction of the same distance from the line or plane of its corners.
MAX_BULGE = 0.25
# A new facet takes an old one's tag only if the cosine between their normals is greater than this.
MIN_NORMAL_COSINE = 0.5

_FACET_TYPE_BY_CORNER_COUNT = {2: "interval", 3: "triangle", 4: "quadrilateral"}


class TaggedBoundary(NamedTuple):
    """The whole outer boundary of the old mesh with the user's tags, the same on every rank.

    Attributes:
        corners: The (facets, corners, d) positions of the facets' corners.
        inward: Their inward normals, with the lengths that `OuterFacets` gives them.
        values: The tag of each facet, or 0 if it has none.
        is_tagged: Whether it has one, since 0 can also be a tag.
        warnings: The texts that name the tags which no outer facet has.
    """

    corners: Floats
    inward: Floats
    values: Ints
    is_tagged: Bools
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, domain: mesh.Mesh, tags: Any) -> "TaggedBoundary":
        """Gather the outer facets of `domain` with the user's `tags` on them. Collective.

        Raises:
            ValueError: If `tags` are not whole numbers on facets of this mesh.
        """
        comm = domain.comm
        with failing_together(comm):
            _require_facet_tags(domain, tags)

        outer = outer_facets(domain)
        _, outer_rows, tag_rows = np.intersect1d(outer.indices, tags.indices, return_indices=True)
        own_values = np.zeros(len(outer.indices), np.int32)
        own_values[outer_rows] = tags.values[tag_rows]
        values = allgather(comm, own_values)
        given_values = allgather(comm, np.unique(tags.values).astype(int))
        return cls(
            corners=allgather(comm, outer.corners),
            inward=allgather(comm, outer.inward),
            values=values,
            is_tagged=allgather(comm, np.isin(outer.indices, tags.indices)),
            warnings=_inner_tag_warnings(given_values, values),
        )

    def ends(self) -> Floats:
        """Return the (n, 2) nodes of a plane boundary at which a tag ends or changes."""
        _, value_numbers = np.unique(self.values, return_inverse=True)
        group_of_facet = np.where(self.is_tagged, value_numbers, -1)
        nodes_with_groups = np.column_stack([self.corners.reshape(-1, 2), group_of_facet.repeat(2)])
        distinct_rows = np.unique(nodes_with_groups, axis=0)
        nodes, group_counts = np.unique(distinct_rows[:, :2], axis=0, return_counts=True)
        ends: Floats = nodes[group_counts > 1]
        return ends

    def onto(self, tagged: TaggedMesh, reach: float) -> TaggedMesh:
        """Return a new mesh with its `boundary_tags`, and warnings of lost tags. Collective.

        Args:
            tagged: The new mesh.
            reach: How far its outer facets may lie from the old ones whose tags they take.
        """
        domain = tagged.mesh
        new = outer_facets(domain)
        with failing_together(domain.comm):
            shifted_midpoints = new.corners.mean(axis=1) + INWARD_SHIFT * new.inward
            nearest, distances = self._nearest_facets(shifted_midpoints)

        old_inward = self.inward[nearest]
        old_lengths = np.linalg.norm(old_inward, axis=1)
        new_lengths = np.linalg.norm(new.inward, axis=1)
        dot_products = (new.inward * old_inward).sum(axis=1)
        is_aligned = dot_products > MIN_NORMAL_COSINE * new_lengths * old_lengths
        is_near = distances <= reach + MAX_BULGE * old_lengths
        takes_tag = self.is_tagged[nearest] & is_aligned & is_near

        tags = _tags_with_ghosts(domain, new.indices[takes_tag], self.values[nearest[takes_tag]])
        kept_values = allgather(domain.comm, np.unique(tags.values))
        lost_warnings = _lost_tag_warnings(self.values[self.is_tagged], kept_values)
        warnings = tagged.warnings + self.warnings + lost_warnings
        return tagged._replace(boundary_tags=tags, warnings=warnings)

    def _nearest_facets(self, points: Floats) -> tuple[Ints, Floats]:
        """Return the nearest shifted facet to each of the (n, d) `points`, and its distance."""
        facet_count, _, dimension = self.corners.shape
        facet_dim = dimension - 1

        # DOLFINx's search has absolute tolerances, so it gets cells whose size is about 1.
        origin = self.corners[0, 0]
        unit = np.median(np.linalg.norm(self.inward, axis=1))
        shifted_corners = self.corners + INWARD_SHIFT * self.inward[:, None]
        surface = _mesh_of_facets((shifted_corners - origin) / unit)
        queries = np.zeros((len(points), 3))
        queries[:, :dimension] = (points - origin) / unit

        all_cells = np.arange(facet_count, dtype=np.int32)
        midpoint_tree = geometry.create_midpoint_tree(surface, facet_dim, all_cells)
        box_tree = geometry.bb_tree(surface, facet_dim)
        cells = geometry.compute_closest_entity(box_tree, midpoint_tree, surface, queries)
        squared_distances = geometry.squared_distance(surface, facet_dim, cells, queries)
        facet_of_cell = np.array(surface.topology.original_cell_index)
        return facet_of_cell[cells], unit * np.sqrt(squared_distances)


def _require_facet_tags(domain: mesh.Mesh, tags: Any) -> None:
    """Raise a ValueError unless `tags` are `MeshTags` with whole numbers on facets of `domain`."""
    if not isinstance(tags, mesh.MeshTags):
        raise ValueError(f"boundary_tags must be MeshTags, not {type(tags).__name__}")
    if tags.dim != domain.topology.dim - 1:
        raise ValueError(f"boundary_tags must tag facets, but has the dimension {tags.dim}")
    if not are_tags_of(domain, tags):
        raise ValueError("boundary_tags belongs to another mesh than the field")

    is_whole = tags.values.round() == tags.values
    fits_int32 = abs(tags.values) < 2**31
    invalid = tags.values[~(is_whole & fits_int32)]
    if len(invalid) > 0:
        raise ValueError(f"boundary_tags must hold whole numbers of 32 bits, not {invalid[0]}")


def _mesh_of_facets(corners: Floats) -> mesh.Mesh:
    """Make a serial mesh whose cells are facets with these corners, and share no nodes."""
    facet_count, corner_count, dimension = corners.shape
    cell_type = _FACET_TYPE_BY_CORNER_COUNT[corner_count]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dimension,)))
    cells = np.arange(facet_count * corner_count).reshape(facet_count, corner_count)
    return mesh.create_mesh(MPI.COMM_SELF, cells, x=corners.reshape(-1, dimension), e=element)


def _tags_with_ghosts(domain: mesh.Mesh, owned_facets: Ints, values: Ints) -> mesh.MeshTags:
    """Make `boundary_tags` of `values` on owned facets and on their ghost copies. Collective."""
    facet_dim = domain.topology.dim - 1
    vector = la.vector(domain.topology.index_map(facet_dim))
    vector.array[:] = np.nan  # Any whole number can be a tag, so NaN stands for none.
    vector.array[owned_facets] = values
    vector.scatter_forward()

    facets = np.flatnonzero(~np.isnan(vector.array)).astype(np.int32)
    tags = mesh.meshtags(domain, facet_dim, facets, vector.array[facets].astype(values.dtype))
    tags.name = "boundary_tags"
    return tags


def _inner_tag_warnings(given_values: Ints, outer_values: Ints) -> tuple[str, ...]:
    """Warn of the given values that no outer facet has, other than 0, which often means no tag."""
    inner_values = np.setdiff1d(given_values, np.append(outer_values, 0))
    if len(inner_values) == 0:
        return ()
    listed = _values_in_words(inner_values)
    return (f"boundary_tags has {listed} only on inner facets, which do not carry over",)


def _lost_tag_warnings(old_values: Ints, new_values: Ints) -> tuple[str, ...]:
    """Warn of the values on the old boundary that the new one lacks."""
    lost_values = np.setdiff1d(old_values, new_values)
    if len(lost_values) == 0:
        return ()
    return (f"no facet of the new mesh has {_values_in_words(lost_values)} of boundary_tags",)


def _values_in_words(values: Ints) -> str:
    """Write "the value 3" or "the values 3, 4"."""
    noun = "values" if len(values) > 1 else "value"
    listed = ", ".join(map(str, values))
    return f"the {noun} {listed}"

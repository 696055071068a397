"""The facets on the boundary of a mesh, and how a user's tags pass from them to a new mesh."""

from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import geometry, la, mesh

from fem_strips.fem.compat import geometry_dofmap
from fem_strips.meshing.tagged_mesh import TaggedMesh, facet_nodes
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.failures import failing_together

INWARD = 2e-3  # Of the way to its cell's middle: so the two faces of a slit lie apart.
BULGE = 0.25  # Of the same: so far a curved facet may lie from its corners' line or plane.
FACET_SHAPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}


class TaggedBoundary(NamedTuple):
    """The whole of it, on every rank."""

    corners: Floats  # (facets, corners, dimension)
    inward: Floats  # Normals that reach as far as the middle of each facet's cell.
    values: Ints
    is_tagged: Bools
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, domain: mesh.Mesh, tags: Any) -> "TaggedBoundary":
        """Collective."""
        comm, d = domain.comm, domain.topology.dim
        with failing_together(comm):
            if not isinstance(tags, mesh.MeshTags):
                raise ValueError(f"boundary_tags must be MeshTags, not {type(tags).__name__}")
            if tags.dim != d - 1:
                raise ValueError(f"boundary_tags must tag facets, but has the dimension {tags.dim}")
            if tags.topology is not getattr(domain.topology, "_cpp_object", domain.topology):
                raise ValueError("boundary_tags belongs to another mesh than the field")
            if len(
                odd := tags.values[
                    ~((abs(tags.values) < 2**31) & (tags.values.round() == tags.values))
                ]
            ):
                raise ValueError(f"boundary_tags must hold whole numbers of 32 bits, not {odd[0]}")
        facets, corners, inward = _outer_facets(domain)
        _, tagged, rows = np.intersect1d(facets, tags.indices, return_indices=True)
        values, is_tagged = np.zeros(len(facets), np.int32), np.zeros(len(facets), bool)
        values[tagged], is_tagged[tagged] = tags.values[rows], True
        corners, inward, values, is_tagged = (
            allgather(comm, each) for each in (corners, inward, values, is_tagged)
        )
        inner = np.setdiff1d(
            allgather(comm, np.unique(tags.values).astype(int)), [0, *np.unique(values)]
        )
        words = f"boundary_tags has {_listed(inner)} only on inner facets, which do not carry over"
        return cls(corners, inward, values, is_tagged, (words,) * bool(len(inner)))

    def ends(self) -> Floats:
        """In the plane: the nodes at which a tag ends."""
        kinds = np.where(self.is_tagged, np.unique(self.values, return_inverse=True)[1], -1)
        rows = np.column_stack([self.corners.reshape(-1, 2), kinds.repeat(2)])
        places, counts = np.unique(np.unique(rows, axis=0)[:, :2], axis=0, return_counts=True)
        ends: Floats = places[counts > 1]
        return ends

    def onto(self, made: TaggedMesh, reach: float) -> TaggedMesh:
        """Each outer facet takes the tag of the nearest old one within `reach`. Collective."""
        domain = made.mesh
        facets, corners, inward = _outer_facets(domain)
        with failing_together(domain.comm):
            old, distance = self._nearest(corners.mean(axis=1) + INWARD * inward)
        heights = np.linalg.norm([inward, self.inward[old]], axis=2)
        face_alike = (inward * self.inward[old]).sum(axis=1) > heights.prod(axis=0) / 2
        takes = self.is_tagged[old] & face_alike & (distance <= reach + BULGE * heights[1])
        tags = mesh.meshtags(
            domain,
            domain.topology.dim - 1,
            *_with_ghosts(domain, facets[takes], self.values[old[takes]]),
        )
        tags.name = "boundary_tags"
        lost = np.setdiff1d(
            self.values[self.is_tagged], allgather(domain.comm, np.unique(tags.values))
        )
        words = f"no facet of the new mesh has {_listed(lost)} of boundary_tags"
        warnings = made.warnings + self.warnings + (words,) * bool(len(lost))
        return made._replace(boundary_tags=tags, warnings=warnings)

    def _nearest(self, points: Floats) -> tuple[Ints, Floats]:
        """For each point: the old facet, and the distance to it."""
        count, each, d = self.corners.shape
        # DOLFINx's search has absolute tolerances.
        origin, unit = self.corners[0, 0], np.median(np.linalg.norm(self.inward, axis=1))
        nodes = (self.corners + INWARD * self.inward[:, None] - origin).reshape(-1, d) / unit
        element = ufl.Mesh(basix.ufl.element("Lagrange", FACET_SHAPES[each], 1, shape=(d,)))
        cells = np.arange(count * each).reshape(count, each)
        skin = mesh.create_mesh(MPI.COMM_SELF, cells, x=nodes, e=element)
        points = np.pad((points - origin) / unit, ((0, 0), (0, 3 - d)))
        middles = geometry.create_midpoint_tree(skin, d - 1, np.arange(count, dtype=np.int32))
        found = geometry.compute_closest_entity(
            geometry.bb_tree(skin, d - 1), middles, skin, points
        )
        squares = geometry.squared_distance(skin, d - 1, found, points)
        return np.array(skin.topology.original_cell_index)[found], unit * np.sqrt(squares)


def whole_boundary(domain: mesh.Mesh) -> tuple[Floats, Floats]:
    """The corners of all ranks' outer facets, and their inward normals. Collective."""
    _, corners, inward = _outer_facets(domain)
    return allgather(domain.comm, corners), allgather(domain.comm, inward)


def _outer_facets(domain: mesh.Mesh) -> tuple[Ints, Floats, Floats]:
    """The owned ones, their corners, and normals that reach as far in as their cells' middles."""
    d, nodes = domain.topology.dim, facet_nodes(domain)
    facets = mesh.exterior_facet_indices(domain.topology)
    links, x = domain.topology.connectivity(d - 1, d), domain.geometry.x[:, :d].astype(float)
    corners, cells = x[nodes[facets]], geometry_dofmap(domain)[links.array[links.offsets[facets]]]
    spans = corners[:, 1:d] - corners[:, :1]
    normals = spans[:, 0, ::-1] * [1, -1] if d == 2 else np.cross(spans[:, 0], spans[:, 1])
    heights = ((x[cells].mean(axis=1) - corners[:, 0]) * normals).sum(axis=1)
    return facets, corners, normals * (heights / (normals**2).sum(axis=1))[:, None]


def _with_ghosts(domain: mesh.Mesh, facets: Ints, values: Ints) -> tuple[Ints, Ints]:
    spread = la.vector(domain.topology.index_map(domain.topology.dim - 1))
    spread.array[:] = np.nan
    spread.array[facets] = values
    spread.scatter_forward()
    facets = np.flatnonzero(~np.isnan(spread.array)).astype(np.int32)
    return facets, spread.array[facets].astype(values.dtype)


def _listed(values: Ints) -> str:
    return f"the value{'s' * (len(values) > 1)} {', '.join(map(str, values))}"

"""A distributed mesh as plain arrays on the first rank, for the formats that one rank writes."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import mesh

from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.collectives import gather

NO_TAG = -(2**31)


class Elements(NamedTuple):
    corners: Ints
    tags: dict[str, Ints]


class GatheredMesh(NamedTuple):
    """Cells have a positive volume. A facet's normal points out, or into the greater label."""

    points: Floats  # (n, 3)
    cells: Elements
    facets: Elements  # Those that have a tag.
    dimension: int

    @classmethod
    def of(cls, data: TaggedMesh) -> "GatheredMesh":
        """Collective. Only the first rank's has rows."""
        domain, d, owned = data.mesh, data.mesh.topology.dim, owned_cells(data.mesh)
        node_map, x, cells = domain.geometry.index_map(), domain.geometry.x, geometry_dofmap(domain)
        number = node_map.local_to_global(np.arange(len(x), dtype=np.int32))
        of_cells = _values(domain, d, cell_tags=data.cell_tags, phase_tags=data.phase_tags)
        of_facets = _values(
            domain, d - 1, facet_tags=data.facet_tags, boundary_tags=data.boundary_tags
        )
        tagged = np.flatnonzero(of_facets["facet_tags"] != NO_TAG)
        tagged = tagged[tagged < domain.topology.index_map(d - 1).size_local]
        facets = _facing_out(domain, tagged, of_cells["cell_tags"])

        def gathered(corners: Ints, tags: dict[str, Ints], rows: Ints | slice) -> Elements:
            values = {name: gather(domain.comm, each[rows], root=0) for name, each in tags.items()}
            return Elements(gather(domain.comm, number[corners], root=0), values)

        return cls(
            gather(domain.comm, x[: node_map.size_local].copy(), root=0),
            gathered(_positive(x[:, :d], cells[:owned]), of_cells, slice(owned)),
            gathered(facets, of_facets, tagged),
            d,
        )


def _values(domain: mesh.Mesh, dimension: int, **tags: mesh.MeshTags | None) -> dict[str, Ints]:
    """Of all local entities, for those tags that there are."""
    entities, found = domain.topology.index_map(dimension), {}
    for name, each in tags.items():
        if each is not None:
            found[name] = np.full(entities.size_local + entities.num_ghosts, NO_TAG, np.int32)
            found[name][each.indices] = each.values
    return found


def _positive(x: Floats, cells: Ints) -> Ints:
    d, count = x.shape[1], cells.shape[1]
    is_simplex = count == d + 1
    axes = 1 + np.arange(d) if is_simplex else 2 ** np.arange(d)
    mirror = [1, 0, *range(2, count)] if is_simplex else np.arange(count) ^ 1
    is_mirrored = np.linalg.det(x[cells[:, axes]] - x[cells[:, :1]]) < 0
    return np.where(is_mirrored[:, None], cells[:, mirror], cells)[:, BASIX_TO_VTK[d, count]]


def _facing_out(domain: mesh.Mesh, facets: Ints, labels: Ints) -> Ints:
    """The corners of these facets, in the order that faces away from the cell of lesser label."""
    topology, d = domain.topology, domain.topology.dim
    topology.create_connectivity(d - 1, d)
    topology.create_connectivity(d, d - 1)
    links, x = topology.connectivity(d - 1, d), domain.geometry.x
    first, last = links.array[links.offsets[facets]], links.array[links.offsets[facets + 1] - 1]
    cells = np.where(labels[first] <= labels[last], first, last)
    local = np.array(basix.topology(domain.basix_cell())[d - 1])
    around = topology.connectivity(d, d - 1).array.reshape(-1, len(local))[cells]
    nodes = geometry_dofmap(domain)[cells]
    rings = local[(around == facets[:, None]).argmax(axis=1)][
        :, BASIX_TO_VTK[d - 1, local.shape[1]]
    ]
    rings = np.take_along_axis(nodes, rings, axis=1)
    spans = x[rings[:, 1:d]] - x[rings[:, :1]]
    outward = x[rings].mean(axis=1) - x[nodes].mean(axis=1)
    faces_in = np.linalg.det(np.concatenate([outward[:, None], spans], axis=1)[:, :, :d]) < 0
    return np.where(faces_in[:, None], rings[:, ::-1], rings)

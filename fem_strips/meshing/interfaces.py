"""The facets between two sets of cells, each with its sides in a known order."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import la, mesh

from fem_strips.fem.fields import domain_of
from fem_strips.meshing.options import whole_numbers
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.mpi.failures import failing_together, require_agreement

type Values = int | Iterable[int]


def interface_measure(
    tags: mesh.MeshTags, a: Values, b: Values, domain: mesh.Mesh | None
) -> tuple[ufl.Measure, int]:
    """Also gives the number of facets. Collective."""
    if not isinstance(tags, mesh.MeshTags):
        advice = "; without phases there are no phase_tags, so take cell_tags" * (tags is None)
        raise ValueError(f"tags must be MeshTags of cells, not {type(tags).__name__}{advice}")
    comm = tags.topology.comm
    with failing_together(comm):
        sides = whole_numbers("a", a), whole_numbers("b", b)
        if tags.dim != tags.topology.dim:
            raise ValueError("tags must be those of cells, such as cell_tags, and not of facets")
        if common := set(sides[0]) & set(sides[1]):
            raise ValueError(f"a and b must differ, but both have {min(common)}")
    require_agreement(comm, "a and b", sides)
    known = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
    if len(lacking := np.setdiff1d([*sides[0], *sides[1]], known)):
        listed = ", ".join(map(str, known[:12])) + ", …" * (len(known) > 12)
        raise ValueError(f"no cell has the tag {lacking[0]}; the tags are {listed}")
    rows = _ordered_facets(tags, sides)

    # DOLFINx wants one object for all `dS` of a form, so the interfaces of these tags share a list.
    numbers, shared = vars(tags).setdefault("_interfaces", ({}, []))
    number = numbers.setdefault(sides, len(numbers) + 1)
    shared[number - 1 : number] = [(number, rows.ravel())]
    domain = domain or domain_of(tags)
    return ufl.Measure("dS", domain, number, subdomain_data=shared), comm.allreduce(len(rows))


def _ordered_facets(tags: mesh.MeshTags, sides: tuple[tuple[int, ...], ...]) -> Ints:
    """(facets, 2, 2): for either side of each owned one, the cell and its number for the facet."""
    topology, d = tags.topology, tags.dim
    cell_map, side = topology.index_map(d), la.vector(topology.index_map(d))
    side.array[tags.indices] = 1.0 * np.isin(tags.values, sides[0]) - np.isin(tags.values, sides[1])
    side.scatter_forward()  # The user's tags may leave out the ghosts.
    topology.create_entities(d - 1)
    topology.create_connectivity(d - 1, d)
    topology.create_connectivity(d, d - 1)
    lacks_ghosts = cell_map.num_ghosts == 0 and len(topology.interprocess_facets()) > 0
    if topology.comm.allreduce(lacks_ghosts):
        raise ValueError("dS needs ghost cells: create the mesh with GhostMode.shared_facet")

    links, owned = topology.connectivity(d - 1, d), topology.index_map(d - 1).size_local
    facets = np.flatnonzero(np.diff(links.offsets[: owned + 1]) == 2)
    cells = links.array[links.offsets[facets, None] + np.arange(2)]
    is_between = side.array[cells].prod(axis=1) < 0
    facets, cells = facets[is_between], cells[is_between]
    cells = np.where(side.array[cells[:, :1]] > 0, cells, cells[:, ::-1])
    around = topology.connectivity(d, d - 1)
    each = int(around.offsets[:2].max())
    own = around.array[each * cells[:, :, None] + np.arange(max(each, 1))]
    return np.stack([cells, (own == facets[:, None, None]).argmax(axis=2)], axis=2).astype(np.int32)

"""A measure on the facets between two sets of tagged cells, with "+" on a known side.

With facet tags, DOLFINx chooses which cell of a facet is "+". So the measure here carries explicit
integration entities instead, in which the "+" cell comes first.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import la, mesh

from fem_strips.fem.fields import domain_of
from fem_strips.meshing.facets import adjacent_cells, local_facet_indices
from fem_strips.meshing.numbering import whole_numbers
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.mpi.failures import failing_together, require_agreement

# An error message lists at most so many of the tags that there are.
MAX_LISTED_TAGS = 12


class _Sides(NamedTuple):
    """The tags of the cells on the "+" side of an interface, and of those on its "−" side."""

    plus: tuple[int, ...]
    minus: tuple[int, ...]


@dataclass
class _KnownInterfaces:
    """The interfaces that have been made from one `MeshTags`, which keeps this as an attribute.

    DOLFINx wants one `subdomain_data` object for all `dS` of a form, so their measures share it.
    """

    subdomain_ids: dict[_Sides, int] = field(default_factory=dict)  # From 1, in order of first use.
    subdomain_data: list[tuple[int, Ints]] = field(default_factory=list)

    def register(self, sides: _Sides, entities: Ints) -> int:
        """Add an interface's integration entities, or replace them, and return its subdomain id."""
        if sides in self.subdomain_ids:
            subdomain_id = self.subdomain_ids[sides]
            self.subdomain_data[subdomain_id - 1] = (subdomain_id, entities.ravel())
        else:
            subdomain_id = len(self.subdomain_ids) + 1
            self.subdomain_ids[sides] = subdomain_id
            self.subdomain_data.append((subdomain_id, entities.ravel()))
        return subdomain_id


def interface_measure(
    tags: mesh.MeshTags, a: int | Iterable[int], b: int | Iterable[int], domain: mesh.Mesh | None
) -> tuple[ufl.Measure, int]:
    """Make a `dS` on the facets between the cells tagged `a` and those tagged `b`. Collective.

    Args:
        tags: The tags of the cells. They may leave out the ghosts.
        a: The value or the values on the "+" side.
        b: Those on the "−" side.
        domain: The mesh. Tags that this package has made know their own.

    Returns:
        The measure, and the number of its facets on all ranks.
    """
    _require_mesh_tags(tags)
    comm = tags.topology.comm
    with failing_together(comm):
        sides = _checked_sides(tags, a, b)
    require_agreement(comm, "a and b", tuple(sides))
    _require_cells_on(sides, tags)
    entities = _integration_entities(tags, sides)

    known = vars(tags).setdefault("_interfaces", _KnownInterfaces())
    subdomain_id = known.register(sides, entities)
    domain = domain or domain_of(tags)
    measure = ufl.Measure("dS", domain, subdomain_id, subdomain_data=known.subdomain_data)
    return measure, comm.allreduce(len(entities))


def _require_mesh_tags(tags: object) -> None:
    """Raise a ValueError unless `tags` are `MeshTags`."""
    if isinstance(tags, mesh.MeshTags):
        return
    message = f"tags must be MeshTags of cells, not {type(tags).__name__}"
    if tags is None:
        message += "; without phases there are no phase_tags, so take cell_tags"
    raise ValueError(message)


def _checked_sides(tags: mesh.MeshTags, a: int | Iterable[int], b: int | Iterable[int]) -> _Sides:
    """Check that `a` and `b` are whole numbers with none in common, and that `tags` tag cells."""
    sides = _Sides(plus=whole_numbers("a", a), minus=whole_numbers("b", b))
    if tags.dim != tags.topology.dim:
        raise ValueError("tags must be those of cells, such as cell_tags, and not of facets")
    common = set(sides.plus) & set(sides.minus)
    if common:
        raise ValueError(f"a and b must differ, but both have {min(common)}")
    return sides


def _require_cells_on(sides: _Sides, tags: mesh.MeshTags) -> None:
    """Raise a ValueError if no cell of any rank has one of the values of `sides`. Collective."""
    values_by_rank = tags.topology.comm.allgather(np.unique(tags.values))
    present = np.unique(np.concatenate(values_by_rank))
    absent = np.setdiff1d(sides.plus + sides.minus, present)
    if len(absent) == 0:
        return
    listed = ", ".join(map(str, present[:MAX_LISTED_TAGS]))
    if len(present) > MAX_LISTED_TAGS:
        listed += ", …"
    raise ValueError(f"no cell has the tag {absent[0]}; the tags are {listed}")


def _integration_entities(tags: mesh.MeshTags, sides: _Sides) -> Ints:
    """List the owned facets between the two sides in the form that DOLFINx takes. Collective.

    Returns:
        A row for each facet: its "+" cell and its local index there, and then the same for "−".
    """
    topology = tags.topology
    cell_dim = topology.dim
    facet_dim = cell_dim - 1
    cell_signs = _cell_signs(tags, sides)
    topology.create_entities(facet_dim)
    topology.create_connectivity(facet_dim, cell_dim)
    topology.create_connectivity(cell_dim, facet_dim)
    _require_ghost_cells(topology)

    owned_facets = np.arange(topology.index_map(facet_dim).size_local)
    cell_pairs = adjacent_cells(topology, owned_facets)
    is_between_sides = cell_signs[cell_pairs].prod(axis=1) < 0
    facets = owned_facets[is_between_sides]
    first, second = cell_pairs[is_between_sides].T

    is_first_plus = cell_signs[first] > 0
    plus_cells = np.where(is_first_plus, first, second)
    minus_cells = np.where(is_first_plus, second, first)
    plus_indices = local_facet_indices(topology, facets, plus_cells)
    minus_indices = local_facet_indices(topology, facets, minus_cells)
    return np.column_stack([plus_cells, plus_indices, minus_cells, minus_indices]).astype(np.int32)


def _cell_signs(tags: mesh.MeshTags, sides: _Sides) -> Floats:
    """Return 1, −1 or 0 for each local cell, by its side or its lack of one. Collective."""
    vector = la.vector(tags.topology.index_map(tags.dim))
    vector.array[tags.indices[np.isin(tags.values, sides.plus)]] = 1
    vector.array[tags.indices[np.isin(tags.values, sides.minus)]] = -1
    vector.scatter_forward()  # The user's tags may leave out the ghosts.
    return np.array(vector.array)


def _require_ghost_cells(topology: mesh.Topology) -> None:
    """Raise a ValueError if a rank shares facets with others but has no ghost cells. Collective."""
    ghost_count = topology.index_map(topology.dim).num_ghosts
    lacks_ghosts = ghost_count == 0 and len(topology.interprocess_facets()) > 0
    if topology.comm.allreduce(lacks_ghosts):
        raise ValueError("dS needs ghost cells: create the mesh with GhostMode.shared_facet")

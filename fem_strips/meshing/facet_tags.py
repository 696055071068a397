"""The tags of facets, from the labels of the cells on their two sides."""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import la, mesh

from fem_strips.fem.compat import owned_cells
from fem_strips.fem.fields import tags_of
from fem_strips.meshing.tag_values import INTERFACE, OPEN_CURVE, outer_tags
from fem_strips.meshing.tagged_mesh import facet_nodes
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes


def facet_tags_of(
    domain: mesh.Mesh, labels: Ints, crossed: Callable[[Floats, Floats], Array] | None = None
) -> mesh.MeshTags:
    """Collective. `labels` are those of the local cells.

    `crossed` gets the midpoints of cells and of their facets. It tells whether an open curve or
    surface passes between them.
    """
    topology, d, owned = domain.topology, domain.topology.dim, owned_cells(domain)
    corners = domain.geometry.x[facet_nodes(domain), :d]
    each = len(basix.topology(domain.basix_cell())[d - 1])
    facets = topology.connectivity(d, d - 1).array.reshape(-1, each)[:owned]
    own = labels[:owned].repeat(each).astype(float)

    # The cell beyond a facet may be another rank's, so the two cells add up what they know.
    sums = la.vector(topology.index_map(d - 1), 4)
    rows = sums.array.reshape(-1, 4)
    with failing_together(domain.comm):
        known: list[Array] = [own > 0, own, own**2]
        if crossed is not None:
            middles = corners.mean(axis=1)[facets]
            known.append(crossed(middles.mean(axis=1).repeat(each, axis=0), middles.reshape(-1, d)))
        for k, values in enumerate(known):
            rows[:, k] = np.bincount(facets.ravel(), values, len(rows))
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    count, total, squares, crossings = rows.T
    tags = np.where(2 * squares > total**2, INTERFACE, OPEN_CURVE * (crossings == 1)) * (count == 2)
    low, high = np.array([extremes(domain.comm, side) for side in domain.geometry.x.T[:d]]).T
    tags[count == 1] = outer_tags(corners[count == 1], low, high)
    return tags_of(domain, d - 1, tags, "facet_tags")

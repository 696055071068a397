"""The contacts between regions and between phases: how much border each two of them share.

Those between regions are sums over the inner elements of the `Borders`. What then remains of a
region's surface is its contact with the outside, so a saved volume needs no outer boundary.
"""

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.node_graph import in_chunks
from fem_strips.regions.merging import sums_by_pair
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import PhaseMap
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.mpi.collectives import allgather, allreduce
from fem_strips.runtime.mpi.failures import failing_together


def inner_contacts(borders: Borders) -> tuple[Ints, Floats]:
    """Measure the border between each two regions that touch. Collective.

    Returns:
        The sorted (n, 2) labels, the lesser first. Then two columns, with the size of each pair's
        border and the number of its elements.
    """
    comm = borders.comm
    own_pairs = []
    own_sums = []
    with failing_together(comm):
        for chunk in in_chunks(np.flatnonzero(borders.is_inner)):
            _, normals = borders.midpoints_and_normals(chunk)
            element_sizes = np.linalg.norm(normals, axis=1)
            parts = np.column_stack([element_sizes, np.ones(len(chunk))])
            pairs, sums = sums_by_pair(borders.sides[chunk], parts)
            own_pairs.append(pairs)
            own_sums.append(sums.astype(float))  # The sums of no parts are integers.
    pairs = allgather(comm, np.concatenate(own_pairs))
    sums = allgather(comm, np.concatenate(own_sums))
    return sums_by_pair(pairs, sums)


def contacts_of_regions(regions: Regions) -> Array:
    """Make the records that a result shows as `region_contacts`, on every rank.

    Collective over the ranks that hold the borders.
    """
    surfaces = regions.table.surfaces
    labels = 1 + np.arange(len(surfaces))
    inner_pairs, sums = inner_contacts(regions.true_borders)
    inner_sizes, element_counts = sums.T

    def total_of_each_region(of_pairs: Floats) -> Floats:
        return np.bincount(inner_pairs.ravel(), of_pairs.repeat(2), len(labels) + 1)[1:]

    outer_pairs = np.column_stack([np.zeros_like(labels), labels])
    outer_sizes = surfaces - total_of_each_region(inner_sizes)
    outer_sizes[_are_known_to_lie_inside(regions.borders, len(labels))] = 0
    pairs = np.concatenate([outer_pairs, inner_pairs])
    sizes = np.concatenate([outer_sizes, inner_sizes])

    # Each element may have added a rounding error. That grows with the extent of the data and with
    # the sum that it joined, and the total surface bounds the effect of both.
    error_per_element = np.finfo(float).eps * surfaces.sum()
    term_counts = np.concatenate([total_of_each_region(element_counts), element_counts])
    is_contact = sizes > error_per_element * term_counts

    size_name = "length" if regions.borders.dimension == 2 else "area"
    return _records(pairs[is_contact], sizes[is_contact], size_name)


def contacts_of_phases(region_contacts: Array, phases: PhaseMap) -> Array:
    """Add up the regions' contacts by phase. Those within one phase are left out."""
    *_, size_name = region_contacts.dtype.names or ()
    labels = np.column_stack([region_contacts["a"], region_contacts["b"]])
    pairs, sums = sums_by_pair(phases.at(labels), region_contacts[size_name][:, None])
    return _records(pairs, sums[:, 0], size_name)


def _are_known_to_lie_inside(borders: Borders, count: int) -> Bools:
    """Mark those of the regions 1 to `count` that have no part of the outer boundary. Collective.

    Their remainder may be more than a rounding error, since the ranks' copies of a point in a field
    agree only to single precision. A saved volume has no outer boundary, so none is marked there.
    """
    outer_sides = borders.sides[~borders.is_inner].ravel()
    element_counts = allreduce(borders.comm, np.bincount(outer_sides, minlength=count + 1))[1:]
    are_inside: Bools = (element_counts == 0) & element_counts.any()
    return are_inside


def _records(pairs: Ints, sizes: Floats, size_name: str) -> Array:
    records = np.empty(len(pairs), [("a", "i4"), ("b", "i4"), (size_name, "f8")])
    records["a"], records["b"] = pairs.T
    records[size_name] = sizes
    return records

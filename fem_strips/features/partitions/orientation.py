"""A standard orientation for a grid, so that flipping or transposing it changes no region.

The rules draw their sample and break their ties by the order of the nodes. Here that order is made
to follow the data: each axis runs toward the end at which they vary more. Outer layers without
data do not count.
"""

from dataclasses import replace

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.regions.graphs.grid_graph import GridGraph, Orientation
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.mpi.collectives import allreduce

# The centroid is rounded to so many decimals of a cell, which hides the order of the ranks' sums.
CENTROID_DECIMALS = 4


def in_standard_orientation(field: NodalField, f: Floats) -> NodalField:
    """Order the nodes of a grid by its centred (channels, nodes) data f. Collective.

    A mesh has no axes to flip, and is returned as it is.
    """
    graph = field.graph
    if not isinstance(graph, GridGraph):
        return field
    is_counted = field.is_counted.reshape(graph.box_shape)
    squares = np.square(f).sum(axis=0).reshape(graph.box_shape) * is_counted
    box = []
    centroid = []  # Of the squares, from the centre of the box.
    for axis in range(squares.ndim):
        layers_with_data = np.flatnonzero(_profile(graph, is_counted, axis))
        first, last = layers_with_data[[0, -1]].tolist()
        box.append(slice(first, last + 1))
        offsets = np.arange(graph.size[axis]) - (first + last) / 2
        mean_offset = np.average(offsets, weights=_profile(graph, squares, axis))
        centroid.append(round(float(mean_offset), CENTROID_DECIMALS))

    # The axes are sorted by their length, and those of equal length by the centroid's offset.
    axes = np.lexsort(np.abs([centroid, shape_of(tuple(box))]))
    orientation = Orientation(
        box=tuple(box),
        axes=tuple(axes.tolist()),
        is_reversed=tuple(offset < 0 for offset in centroid),
    )
    return replace(field, graph=graph.changed(graph.present, orientation))


def _profile(graph: GridGraph, values: Array, axis: int) -> Floats:
    """Add up this rank's box of values, and those of the others, in each layer. Collective."""
    sums = np.zeros(graph.size[axis])
    other_axes = tuple(other for other in range(values.ndim) if other != axis)
    sums[graph.box[axis]] = values.sum(axis=other_axes, dtype=float)
    return allreduce(graph.comm, sums)

"""A standard orientation for a grid, so that flipping or transposing it changes no region.

The rules draw their sample and break their ties by the order of the nodes. Here that order is made
to follow the data: each axis runs toward the end at which they vary more.
"""

from dataclasses import replace

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.regions.graphs.grid_graph import GridGraph, Orientation
from fem_strips.runtime.arrays import Floats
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
    squares = (np.square(f).sum(axis=0) * field.is_counted).reshape(graph.box_shape)
    axes = range(squares.ndim)
    moments = [squares.sum(dtype=float)]
    for axis, side, count in zip(axes, graph.box, graph.size, strict=True):
        profile = squares.sum(axis=tuple(set(axes) - {axis}), dtype=float)
        moments.append(profile @ (np.arange(side.start, side.stop) - (count - 1) / 2))
    total, *first_moments = allreduce(graph.comm, np.array(moments))
    centroid = np.round(np.array(first_moments) / total, CENTROID_DECIMALS)

    orientation = Orientation(
        axes=tuple(np.lexsort([np.abs(centroid), graph.size]).tolist()),
        is_reversed=tuple((centroid < 0).tolist()),
    )
    return replace(field, graph=graph.changed(graph.present, orientation))

"""Recognises a noisy grid that was enlarged by repeating its pixels, and undoes the effect.

Most neighbours in it are equal, so it would seem to have no noise, and every old pixel would be a
feature. The rules therefore get it with the old pixel as their cell, and with its stairs blurred.
"""

import math
from dataclasses import replace

import numpy as np

from fem_strips.features.partitions.nodal_field import NodalField
from fem_strips.features.partitions.picture import Picture
from fem_strips.grid.repair.padding import MIN_NOISY_FRACTION
from fem_strips.method.options import MAX_PHASES
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.collectives import allreduce

# With fewer old pixels along an axis, the picture may as well be a drawing of blocks.
MIN_OLD_PIXELS = 16
# A few repeated layers change no statistic, and need no blur.
MIN_FACTOR = 1.25
# This blur, in old pixels, turns their stairs into slopes.
STAIR_BLUR = 0.4


def at_original_scale(picture: Picture) -> Picture:
    """Return the picture as it is, unless its pixels have been repeated. Collective."""
    field = picture.field
    if not isinstance(field.graph, GridGraph):
        return picture
    factors = [
        _repetition(field, field.graph, picture.f[0], axis) for axis in range(field.dimension)
    ]
    factor = math.prod(factors) ** (1 / field.dimension)
    if factor == 1:
        return picture
    value_count = len(np.unique(picture.sample.take(picture.f[0])))
    if value_count <= MAX_PHASES:  # A chessboard has regular blocks too, but few values.
        return picture
    coarser = replace(
        field,
        cell_size=factor * field.cell_size,
        stretch=field.stretch / factor,
        volumes=np.full(field.node_count, factor**-field.dimension, np.float32),
    )
    f = coarser.smooth(picture.f, STAIR_BLUR * max(factors) / factor, solves=2)
    return picture._replace(field=coarser, sample=replace(picture.sample, field=coarser), f=f)


def _repetition(field: NodalField, graph: GridGraph, values: Floats, axis: int) -> float:
    """Return how often each layer of noisy data comes along an axis, on average. Collective."""
    layers = np.moveaxis(values.reshape(graph.box_shape), axis, 0)
    # A pair counts where its second node does, since a shared layer belongs to the earlier rank.
    is_counted = np.moveaxis(field.is_counted.reshape(graph.box_shape), axis, 0)[1:]
    within_layer = tuple(range(1, layers.ndim))
    # For each two successive layers, the pairs of nodes with data, and those that differ.
    own_counts = np.zeros((2, graph.size[axis] - 1), np.int64)
    own = slice(graph.box[axis].start, graph.box[axis].start + len(is_counted))
    own_counts[0, own] = is_counted.sum(axis=within_layer)
    own_counts[1, own] = (is_counted & (layers[1:] != layers[:-1])).sum(axis=within_layer)
    pair_counts, step_counts = allreduce(graph.comm, own_counts)

    steps = np.flatnonzero(step_counts)
    if len(steps) < MIN_OLD_PIXELS - 1:
        return 1.0
    repeats = np.diff(steps)
    is_noisy = step_counts.sum() >= MIN_NOISY_FRACTION * pair_counts[steps].sum()
    is_regular = np.ptp(repeats) <= 1 and repeats.mean() >= MIN_FACTOR
    return float(repeats.mean()) if is_noisy and is_regular else 1.0

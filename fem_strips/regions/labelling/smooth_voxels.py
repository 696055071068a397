"""Smooth borders between labelled pixels or voxels, which keep each centre on its own side.

A border crosses an edge where the two regions are equally strong after a Gaussian blur. Thin parts
and the corners of boxes are spared, since the blur would wipe them out. The whole border of each
region is then moved out or in, until it encloses the volume of the region's voxels.

The distances here are not lengths. That of a node from a border is by how much its own region,
blurred, outweighs the region beyond that border.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.labelling.labelling import Labelling
from fem_strips.regions.labelling.stitching import Stitching
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, vector_kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.failures import failing_together

# The standard deviation of the Gaussian blur, in voxels.
BLUR_SIGMA = 1.0
# The radius of the blur's window, in voxels. The labels must be padded by so many.
BLUR_RADIUS = 2
# The mask of the window's layers has so many bits for each axis, of which 2 * BLUR_RADIUS + 1 are
# used.
MASK_BITS_PER_AXIS = 8

# The distance that the nodes in a thin part get. It is about that of the nodes beside a thin layer.
THIN_DISTANCE = 0.55
# The distance of a node beside a flat border. The corner of a box gets it too, and so stays sharp.
FLAT_DISTANCE = 0.4
# Two regions are the only ones in a window if their blurred values add up to more than this.
WHOLE_WINDOW = 0.999
# The least that the signed distance is taken to change along an edge, since it is divided by.
MIN_SLOPE = 0.1
# A border keeps this fraction of an edge away from both of its nodes.
MIN_FRACTION = 0.05

# The search for the regions' offsets takes at most so many steps.
MAX_ITERATIONS = 8
# One step changes a region's estimated offset per voxel by at most this factor.
MAX_RATE_CHANGE = 2.0
# The search ends once each volume is right to within this fraction, or to within so many voxels.
RELATIVE_VOLUME_TOLERANCE = 1e-3
ABSOLUTE_VOLUME_TOLERANCE = 0.02
# Volumes and offsets are rounded, so that the order in which ranks' parts are summed does not show.
VOLUME_DECIMALS = 4
OFFSET_STEPS_PER_UNIT = 2**16


class _BlurWindow(NamedTuple):
    """The voxels round a node that the blur reads. Each array has an entry for each of them."""

    offsets: Ints  # From the node, in the flattened array of padded labels.
    weights: Floats  # Those of the Gaussian, which add up to 1.
    gradient_weights: Floats  # (3, voxels). They give a gradient of length 1 beside a flat border.
    layer_masks: Ints  # For each of three axes, one bit tells which layer the voxel is in.


def smooth_borders(graph: GridGraph, padded: Ints, sizes: Floats) -> Borders:
    """Find smooth borders between labelled voxels, which keep each region's volume. Collective.

    Args:
        graph: This rank's voxels.
        padded: Their labels, with a `BLUR_RADIUS` of the labels round them on all sides.
        sizes: The number of voxels that each region has on all ranks, from label 1 on.
    """
    with failing_together(graph.comm):
        inner_box = tuple(slice(BLUR_RADIUS, BLUR_RADIUS + count) for count in graph.box_shape)
        labels = padded[inner_box].ravel()
        edges = graph.edges_between(labels)
        distances = _node_distances(graph, padded, edges)

        # Along an edge the signed distance falls from `at_start` to `-at_end`. Find its zero.
        at_start, at_end = distances[edges.T]
        slopes = np.maximum(at_start + at_end, MIN_SLOPE)
        fractions = 0.5 + (at_start - at_end) / (2 * slopes)
        labelling = Labelling(graph, labels, edges, fractions, distances)
        stitching = Stitching(graph, labels, edges, distances)
    return _fit_volumes(labelling, stitching, slopes, sizes)


def _fit_volumes(
    labelling: Labelling, stitching: Stitching, slopes: Floats, sizes: Floats
) -> Borders:
    """Move the crossings until the regions have these `sizes`, by the secant method. Collective.

    The unknowns are an offset for each region, which is added to the distances of all its nodes.
    `slopes` has the change of the signed distance along each crossed edge.
    """
    graph = labelling.graph
    count = len(sizes)
    end_labels = labelling.labels[labelling.edges].T.copy()

    # An offset of 1 moves a crossing by 1 / slope, which adds about so many voxels to the region.
    edge_gains = graph.are_owned(labelling.edges) / slopes
    gains = np.bincount(end_labels.ravel(), np.tile(edge_gains, 2), count + 1)
    gains = allreduce(graph.comm, gains[1:].astype(float))
    offset_per_voxel = 1 / np.where(gains, gains, np.inf)

    tolerances = np.maximum(RELATIVE_VOLUME_TOLERANCE * sizes, ABSOLUTE_VOLUME_TOLERANCE)
    offsets = np.zeros(count + 1, np.float32)  # That of the missing data, with label 0, stays 0.
    last_deficits = np.zeros(count)
    for _ in range(MAX_ITERATIONS):
        shifts = (offsets.take(end_labels[0]) - offsets.take(end_labels[1])) / slopes
        fractions = (labelling.fractions + shifts).clip(MIN_FRACTION, 1 - MIN_FRACTION)
        borders = stitching.borders(fractions)
        deficits = (sizes - borders.volumes(count)).round(VOLUME_DECIMALS)
        if (np.abs(deficits) <= tolerances).all():
            break

        # The secant's correction is bounded, since the region's neighbours have moved too.
        remaining = np.zeros(count)  # The fraction of the last deficit that is still there.
        np.divide(deficits, last_deficits, out=remaining, where=last_deficits != 0)
        offset_per_voxel /= (1 - remaining).clip(1 / MAX_RATE_CHANGE, MAX_RATE_CHANGE)
        whole_steps = np.rint(offset_per_voxel * deficits * OFFSET_STEPS_PER_UNIT)
        offsets[1:] += whole_steps / OFFSET_STEPS_PER_UNIT
        last_deficits = deficits
    return borders


def _node_distances(graph: GridGraph, padded: Ints, edges: Ints) -> Floats:
    """Rate how far the nodes of the crossed `edges` lie from the border. Other nodes get 0.

    The result is no length. It is by how much a node's own region outweighs the one beyond the
    border, when the `padded` labels are blurred.
    """
    distances = np.zeros(len(graph.present), np.float32)
    distances[edges] = 1  # This only marks the nodes.
    nodes = np.flatnonzero(distances)

    strides = np.array(padded.strides) // padded.itemsize
    places = (np.column_stack(graph.indices(nodes)) + BLUR_RADIUS) @ strides
    neighbour_offsets = np.append(strides, -strides)
    window = _blur_window(strides)
    distances[nodes] = _blurred_distances(padded.ravel(), places, window, neighbour_offsets)
    return distances


def _blur_window(strides: Ints) -> _BlurWindow:
    """Make the window for an array of labels that has these `strides`, counted in voxels."""
    dimension = len(strides)
    layers = np.indices((2 * BLUR_RADIUS + 1,) * dimension).reshape(dimension, -1).T
    steps = layers - BLUR_RADIUS
    gaussian = np.exp(-(steps**2).sum(axis=1) / (2 * BLUR_SIGMA**2))
    weights = (gaussian / gaussian.sum()).astype(np.float32)

    gradient_at_flat_border = gaussian @ steps[:, 0].clip(0)
    gradient_weights = np.zeros((3, len(steps)), np.float32)
    gradient_weights[:dimension] = (gaussian[:, None] * steps / gradient_at_flat_border).T

    layer_bits = 1 << (layers + MASK_BITS_PER_AXIS * np.arange(dimension))
    layer_masks = layer_bits.sum(axis=1).astype(np.int32)
    if dimension == 2:
        layer_masks |= 1 << (2 * MASK_BITS_PER_AXIS)  # An image has one layer along the third axis.
    return _BlurWindow(steps @ strides, weights, gradient_weights, layer_masks)


@vector_kernel
def _blurred_distances(
    labels: Ints, places: Ints, window: _BlurWindow, neighbour_offsets: Ints
) -> Floats:
    """Return by how much each node's own region, blurred, outweighs the strongest that it touches.

    Args:
        labels: The padded labels, flattened.
        places: The nodes, as indices into `labels`.
        window: The window of the blur.
        neighbour_offsets: The offsets in `labels` from a node to its four or six neighbours.
    """
    offsets, weights, gradient_weights, layer_masks = window
    distances = np.empty(len(places), np.float32)
    nearby = np.empty(len(offsets), np.int32)
    for i, place in enumerate(places):
        for k in range(len(offsets)):
            nearby[k] = labels[np.uint64(place + offsets[k])]  # Unsigned, so it cannot wrap round.
        own = labels[place]

        # The gradient of the blurred region cancels out where that has borders on opposite sides.
        gx = gy = gz = np.float32(0)
        for k in range(len(offsets)):
            is_own = np.float32(nearby[k] == own)
            gx += is_own * gradient_weights[0, k]
            gy += is_own * gradient_weights[1, k]
            gz += is_own * gradient_weights[2, k]

        own_value, is_at_box = _blur_region(nearby, own, weights, layer_masks)
        rival_value = 0.0
        last_rival = own
        for offset in neighbour_offsets:
            rival = labels[place + offset]
            if rival != own and rival != last_rival:
                value, is_rival_a_box = _blur_region(nearby, rival, weights, layer_masks)
                rival_value = max(rival_value, value)
                last_rival = rival
                is_at_box |= is_rival_a_box and own_value + value > WHOLE_WINDOW

        thinness = max(1 - np.sqrt(gx * gx + gy * gy + gz * gz), 0.0) ** 2
        if is_at_box:
            distances[i] = FLAT_DISTANCE
        else:
            excess = max(own_value - rival_value, 0.0)
            distances[i] = (1 - thinness) * excess + thinness * THIN_DISTANCE
    return distances


@inline
def _blur_region(
    nearby: Ints, label: int, weights: Floats, layer_masks: Ints
) -> tuple[float, bool]:
    """Return a region's blurred value at a node, and whether its part of the window is a box.

    `nearby` has the labels in the node's window.
    """
    value = np.float32(0)
    voxel_count = np.float32(0)
    occupied = np.int32(0)  # The mask of the layers in which the region has a voxel.
    for k in range(len(nearby)):
        is_inside = np.float32(nearby[k] == label)
        value += is_inside * weights[k]
        voxel_count += is_inside
        occupied = np.int32(occupied | (layer_masks[k] if nearby[k] == label else np.int32(0)))

    # A box has a voxel wherever its layers along the three axes meet.
    box_volume = 1
    for axis in range(3):
        layer_count = 0
        for layer in range(2 * BLUR_RADIUS + 1):
            layer_count += (int(occupied) >> (MASK_BITS_PER_AXIS * axis + layer)) & 1
        box_volume *= layer_count
    return float(value), bool(voxel_count == box_volume)

"""The tests that tell the flat bands of smooth, quantised data from labels.

Labels touch in any order. In quantised data each level touches only the next one up and down.
"""

import numpy as np

from fem_strips.features.given.value_graph import ValueGraph
from fem_strips.runtime.arrays import Bools, Floats

# Fewer steps in a row than this may be a core with its shells.
MIN_CHAIN_STEPS = 3
# From so many values or steps on, data that only lead on from one to the next are a ramp.
LONG_RAMP = 12

# In a chain, at least this fraction of the borders lies between successive values.
MIN_CHAIN_FRACTION = 0.9
# The bands of a quantised scan are on average narrower than this many pixels.
MAX_BAND_WIDTH = 8.0

# In shading, the least steps make up more than this fraction of the borders.
MIN_SHADING_FRACTION = 0.6
# Those are up to so many times as high as the very least, since a stretched range skips levels.
LEAST_STEP_RATIO = 2.001
# Labels that count up from 0 may leave numbers out, with steps of up to this.
MAX_LABEL_STEP = 4
# Numbered labels have steps in this range, but shading has not. It is in levels of 8 bits.
SKIPPING_STEPS = (2.5, 10)


def is_chain(graph: ValueGraph) -> bool:
    """Tell whether nearly all borders lie between one value and the next."""
    is_successive = graph.pairs[:, 1] - graph.pairs[:, 0] == 1
    if is_successive.sum() < MIN_CHAIN_STEPS:
        return False
    return _fraction_of_borders(graph, is_successive) >= MIN_CHAIN_FRACTION


def has_narrow_bands(graph: ValueGraph, areas: Floats) -> bool:
    """Tell whether the values but the two extremes, which have these `areas`, lie in thin bands."""
    band_area = areas[1:-1].sum()
    band_length = graph.perimeters[1:-1].sum() / 2
    return bool(band_area < MAX_BAND_WIDTH * band_length)


def is_shading(graph: ValueGraph) -> bool:
    """Tell whether most borders are the least steps of the data, and those form a ramp."""
    steps = graph.steps
    is_least = steps <= LEAST_STEP_RATIO * steps.min()
    if _fraction_of_borders(graph, is_least) <= MIN_SHADING_FRACTION:
        return False
    if is_least.sum() >= LONG_RAMP:
        return True
    neighbour_counts = np.bincount(graph.pairs[is_least].ravel())
    is_open_path = neighbour_counts.max() <= 2 and 1 in neighbour_counts
    step_count = (is_least & ~_are_between_counted_labels(graph)).sum()
    return bool(is_open_path and step_count >= MIN_CHAIN_STEPS)


def has_faint_shading(graph: ValueGraph) -> bool:
    """Tell whether an 8-bit picture has steps of one level, however few, beside its true edges.

    Labels whose numbers are so close together would more often differ by several.
    """
    white = graph.values.max()
    if white > 255:
        return False
    levels = graph.steps * 255 if white <= 1 else graph.steps
    is_single = (levels < 1.5) & ~_are_between_counted_labels(graph)
    least_skip, greatest_skip = SKIPPING_STEPS
    is_skip = (levels > least_skip) & (levels < greatest_skip)
    if is_single.sum() < MIN_CHAIN_STEPS:
        return False
    return _fraction_of_borders(graph, is_single) > _fraction_of_borders(graph, is_skip)


def _are_between_counted_labels(graph: ValueGraph) -> Bools:
    """Mark the pairs of whole numbers that count up from 0, which shading seldom does."""
    if graph.values.shape[1] > 1 or not graph.has_whole_values:
        return np.zeros(len(graph.pairs), bool)
    follows_closely = np.diff(graph.values[:, 0], prepend=0) <= MAX_LABEL_STEP
    is_counted = np.logical_and.accumulate(follows_closely)
    are_both_counted: Bools = is_counted[graph.pairs].all(axis=1)
    return are_both_counted


def _fraction_of_borders(graph: ValueGraph, is_marked: Bools) -> float:
    """Return the fraction of all borders that lies between the marked pairs."""
    return float(graph.border_sizes[is_marked].sum() / graph.border_sizes.sum())

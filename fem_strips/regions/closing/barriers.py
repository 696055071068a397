"""How strongly each edge of a triangulation separates its two triangles.

An edge on a curve has that curve's strength. Any other edge is a gap. It draws strength from the
curves or weak points at its ends, and in an image from the step in intensity across it. Lengths are
in the units of the planar graph.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.edge_lists import lengths, pair_keys
from fem_strips.regions.closing.intensities import Intensities
from fem_strips.regions.closing.planar_graph import FULL_STRENGTH, PlanarGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A corner touches another curve that is nearer than this fraction of the widest gap.
# Fitted by benchmarks/tune.py.
TOUCHING_FRACTION = 0.3
# In an image, that also takes a step of this strength across the gap. Fitted by benchmarks/tune.py.
MIN_STEP = 0.3
# A gap shorter than this needs no step, as between the corners of a chessboard's squares.
# Fitted by benchmarks/tune.py.
MAX_CROSSING_GAP = 3.5

# The step across a gap is measured between two points up to so far from its midpoint.
# Fitted by benchmarks/tune.py.
STEP_REACH = 8.0
# The step counts in full for a gap up to the first length, and not at all from the second.
# Fitted by benchmarks/tune.py.
STEP_GAP_LENGTHS = (8.0, 14.0)


class Barriers(NamedTuple):
    """The evidence for a border along each edge of a triangulation.

    Attributes:
        length: The length of each edge, in the coordinates of the points.
        span: Its length in the units at its ends. That is infinite if both ends are bare points of
            the outer boundary, since no border runs between those.
        is_on_curve: Whether it is part of a curve, and so no gap.
        strength: Its strength as a part of a curve, or as the continuation of one.
        contact_strength: Its strength as the contact between a corner and another curve.
    """

    length: Floats
    span: Floats
    is_on_curve: Bools
    strength: Floats
    contact_strength: Floats


def barriers_along(graph: PlanarGraph, edges: Ints, widest_gap: float) -> Barriers:
    """Weigh the `edges` of the graph's triangulation by the curves and points that they join."""
    length = lengths(graph.points, edges)
    end_strength = graph.strength[edges]
    is_bare = np.isnan(end_strength)
    unit = np.where(is_bare, np.inf, graph.unit[edges]).min(axis=1)
    span = np.where(np.isfinite(unit), length / unit, np.inf)
    weaker_end = np.fmin(np.fmin(end_strength[:, 0], end_strength[:, 1]), FULL_STRENGTH)

    # A gap goes on from a loose end or a weak point. A mere neck between two curves is no border.
    degree = np.bincount(graph.edges.ravel(), minlength=len(graph.points))
    is_continuation = ((degree[edges] < 2) & ~is_bare).any(axis=1)
    strength = weaker_end * is_continuation

    _, on_curve, curve_edge = np.intersect1d(
        pair_keys(edges), pair_keys(graph.edges), return_indices=True
    )
    strength[on_curve] = graph.edge_strength[curve_edge]
    is_on_curve = np.zeros(len(edges), bool)
    is_on_curve[on_curve] = True

    # Corners are drawn rounded, so one that truly touches another curve stops just short of it.
    corner_distance, _ = KDTree(graph.corners).query(graph.points)
    is_at_corner = corner_distance < graph.unit / 2
    is_short_gap = ~is_on_curve & (span < TOUCHING_FRACTION * widest_gap)
    is_contact = is_short_gap & is_at_corner[edges].any(axis=1)
    return Barriers(length, span, is_on_curve, strength, np.where(is_contact, weaker_end, 0))


def steps_across(intensities: Intensities, gaps: Floats, targets: Floats, unit: float) -> Floats:
    """Measure the strength of the step in intensity across each of the (n, 2, 2) `gaps`.

    The two samples lie on the way from a gap's midpoint to its (n, 2, 2) `targets`, of which there
    is one on either side.
    """
    midpoints = gaps.mean(axis=1)[:, None]
    offsets = targets - midpoints
    distances = np.linalg.norm(offsets, axis=2, keepdims=True)
    offsets /= np.maximum(distances / (STEP_REACH * unit), 1)
    return intensities.step_strengths(midpoints + offsets)


def reweigh_gaps(barriers: Barriers, gaps: Ints, steps: Floats, ends_on_boundary: Bools) -> None:
    """Strengthen gaps that have a step across them, and drop contacts that have none, in place.

    Args:
        barriers: The barriers of all edges.
        gaps: The indices of some edges that lie on no curve.
        steps: The strength of the step across each of those.
        ends_on_boundary: Whether each has an end at a bare point of the outer boundary.
    """
    span = barriers.span[gaps]
    from_step = np.minimum(steps, FULL_STRENGTH) * np.interp(span, STEP_GAP_LENGTHS, (1, 0))
    barriers.strength[gaps] = np.maximum(barriers.strength[gaps], from_step)
    is_crossing = (span < MAX_CROSSING_GAP) & ~ends_on_boundary
    barriers.contact_strength[gaps] *= (steps > MIN_STEP) | is_crossing

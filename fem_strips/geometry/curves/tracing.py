"""Tracing of curves through the edge elements that a search has found.

The elements are linked into runs, small gaps between runs are bridged, and short runs are dropped.
Each end that is still loose then goes on to the curve or the outer boundary just ahead of it.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.curves.boundary import distances_to_boundary
from fem_strips.geometry.curves.curve import Curve, split_into_curves
from fem_strips.geometry.curves.links import FREE, Runs, link, mutual_choices, walk_links
from fem_strips.geometry.strips import TINY, positions, tangents
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel

LINK_REACH = 3.0  # The longest link, in half-lengths of an edge element.
# The direction at a run's end is taken over this many links, since its last point often bends.
DIRECTION_LINKS = 3
# The cosines between a bridge and the directions of its two ends must each exceed the first bound,
# and together the second. That lets the ends meet at a corner.
MIN_BRIDGE_COSINE = -0.1
MIN_BRIDGE_COSINE_SUM = 0.5
MIN_JUNCTION_COSINE = 0.7  # Between a loose end's direction and the step to the curve ahead.
MAX_BEND_TO_BOUNDARY = np.radians(12)  # The most that a smooth curve turns beyond its last point.


class _LooseEnds(NamedTuple):
    """The ends of the open runs. The first and the last end of each run follow each other."""

    ends: Ints  # Their numbers, as `links` counts ends.
    indices: Ints  # Where their edge elements come in the runs' `entries`.
    run: Ints
    points: Floats
    outward: Floats  # The unit vectors in which the runs would go on.
    half_length: Floats  # Of their edge elements.
    scale: Floats


class _Extensions(NamedTuple):
    """How the runs go on beyond their loose ends."""

    tips: Floats  # (open runs, 2, 2): the points to add before and after each run.
    omits_tip: Bools  # (open runs, 2): where another run closes the gap instead.
    junctions: Ints  # The indices of those of the runs' `entries` on which a tip lies.


def trace_curves(
    edgels: Array,
    max_gap: float,
    min_length: float,
    boundary: Floats,
    *,
    turn_penalty: float = 1.0,
    are_smooth: bool = False,
) -> list[Curve]:
    """Order edge elements into curves, which run on through their junctions.

    Each element is linked to its best continuation at either end. A run is a sequence of linked
    elements, and becomes a curve once its loose ends have been extended.

    Args:
        edgels: EDGEL records. The two lengths below are multiplied by their local `scale`.
        max_gap: The widest gap to bridge: to another end, to a curve, or to the boundary.
        min_length: Shorter curves are dropped, unless they span the domain.
        boundary: The (n, 2, 2) facets of the outer boundary.
        turn_penalty: The weight of a bridge's turns against its length.
        are_smooth: Whether curves keep bending on their way to the boundary.
    """
    if len(edgels) == 0:
        return []
    reach = LINK_REACH * edgels["half_length"].astype(float)
    partner = link(positions(edgels), edgels["angle"], reach)
    _bridge_gaps(partner, edgels, max_gap, turn_penalty, boundary)
    runs = _drop_short_runs(walk_links(partner), edgels, min_length, boundary)

    order = runs.entries // 2  # Element i has the ends 2i and 2i + 1.
    points = positions(edgels)[order]
    loose = _loose_ends(runs, edgels)
    extensions = _extend_runs(runs, points, loose, max_gap, boundary, are_smooth=are_smooth)
    is_walked_backward = runs.entries % 2 == 1
    rises = edgels["rise"][order]
    all_runs = Curve(
        points=points,
        strengths=edgels["strength"][order],
        widths=edgels["width"][order],
        rises=np.where(is_walked_backward, -rises, rises),
        junctions=extensions.junctions,
    )
    return _curves_with_tips(all_runs, runs, extensions)


def _loose_ends(runs: Runs, edgels: Array) -> _LooseEnds:
    """Find the ends of the open runs, and the direction in which each points."""
    run = np.flatnonzero(~runs.is_closed)
    first = runs.starts[run]
    last = runs.starts[run + 1] - 1
    # Element i has the ends 2i and 2i + 1, so `end // 2` is i and `end ^ 1` is its other end.
    ends = np.column_stack([runs.entries[first], runs.entries[last] ^ 1]).ravel()
    at_ends = edgels.take(ends // 2)
    points = positions(at_ends)

    links = np.minimum(last - first, DIRECTION_LINKS)
    inward = np.column_stack([first + links, last - links]).ravel()
    chords = points - positions(edgels.take(runs.entries[inward] // 2))
    own_directions = tangents(at_ends["angle"]) * np.where(ends % 2, 1, -1)[:, None]
    is_single_edgel = (links == 0).repeat(2)
    outward = np.where(is_single_edgel[:, None], own_directions, chords)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    return _LooseEnds(
        ends=ends,
        indices=np.column_stack([first, last]).ravel(),
        run=run.repeat(2),
        points=points,
        outward=outward,
        half_length=at_ends["half_length"].astype(float),
        scale=at_ends["scale"].astype(float),
    )


def _bridge_gaps(
    partner: Ints, edgels: Array, max_gap: float, turn_penalty: float, boundary: Floats
) -> None:
    """Add to `partner` a link between any two loose ends that face each other best.

    Two ends are left loose if both can reach the `boundary` by a shorter way in all.
    """
    runs = walk_links(partner)
    loose = _loose_ends(runs, edgels)
    reach = np.maximum(max_gap * loose.scale, LINK_REACH * loose.half_length)
    may_close = np.diff(runs.starts)[loose.run] > 2 * DIRECTION_LINKS
    bins = sort_into_bins(loose.points)
    choice = _best_bridges(bins, loose.outward, reach, loose.run, may_close, turn_penalty)
    other = mutual_choices(choice)
    gap = np.linalg.norm(loose.points[other] - loose.points, axis=1)
    to_boundary = distances_to_boundary(boundary, loose.points, loose.outward, reach)
    is_bridged = (other != FREE) & (gap < to_boundary + to_boundary[other])
    partner[loose.ends[is_bridged]] = loose.ends[other[is_bridged]]


@kernel
def _best_bridges(
    ends: Bins, outward: Floats, reach: Floats, run: Ints, may_close: Bools, turn_penalty: float
) -> Ints:
    """Choose for each loose end the one that faces it best, or FREE.

    An end may choose the other end of its own `run` only if that run `may_close` into a loop.
    """
    points = ends.points
    choice = np.full(len(points), FREE, np.int64)
    nearby = np.empty(len(points), np.int32)
    for i in range(len(points)):
        least_cost = np.inf
        for k in range(near(ends, points[i, 0], points[i, 1], reach[i], nearby)):
            j = nearby[k]
            dx = points[j, 0] - points[i, 0]
            dy = points[j, 1] - points[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            if not 0 < distance <= reach[i] or (run[i] == run[j] and not may_close[i]):
                continue
            own_cosine = (dx * outward[i, 0] + dy * outward[i, 1]) / distance
            other_cosine = -(dx * outward[j, 0] + dy * outward[j, 1]) / distance
            cost = distance * (1 + turn_penalty * (2 - own_cosine - other_cosine))
            if (
                min(own_cosine, other_cosine) > MIN_BRIDGE_COSINE
                and own_cosine + other_cosine > MIN_BRIDGE_COSINE_SUM
                and cost < least_cost
            ):
                least_cost = cost
                choice[i] = j
    return choice


def _drop_short_runs(runs: Runs, edgels: Array, min_length: float, boundary: Floats) -> Runs:
    """Drop the runs shorter than `min_length`, unless they lead from boundary to boundary."""
    middle_entries = (runs.starts[:-1] + runs.starts[1:]) // 2
    middle_edgels = runs.entries[middle_entries] // 2
    scale = edgels["scale"][middle_edgels].astype(float)
    is_long = _run_lengths(runs, edgels) >= min_length * scale

    loose = _loose_ends(runs, edgels)
    reach = min_length * loose.scale
    to_boundary = distances_to_boundary(boundary, loose.points, loose.outward, reach)
    spans_domain = np.zeros_like(is_long)
    spans_domain[~runs.is_closed] = to_boundary.reshape(-1, 2).sum(axis=1) < reach[::2]
    return runs.only(is_long | spans_domain)


def _run_lengths(runs: Runs, edgels: Array) -> Floats:
    """Measure each run along its points, with the outer halves of its first and last element."""
    order = runs.entries // 2
    steps = np.linalg.norm(np.diff(positions(edgels)[order], axis=0), axis=1)
    arc_length = np.concatenate([[0], steps.cumsum()])
    half_length = edgels["half_length"][order]
    first = runs.starts[:-1]
    last = runs.starts[1:] - 1
    lengths: Floats = arc_length[last] - arc_length[first] + half_length[first] + half_length[last]
    return lengths


def _extend_runs(
    runs: Runs,
    points: Floats,
    loose: _LooseEnds,
    max_gap: float,
    boundary: Floats,
    *,
    are_smooth: bool,
) -> _Extensions:
    """Lead each loose end to the run or the boundary ahead of it, whichever is nearer.

    If neither is within the gap, the run ends where its last edge element does. The `points` are in
    the order of the runs' `entries`.
    """
    reach = max_gap * loose.scale
    target = _points_ahead(sort_into_bins(points), loose.points, loose.outward, reach)
    target = _snap_to_ends(runs, target)

    outward = loose.outward
    if are_smooth:
        straight_on = distances_to_boundary(boundary, loose.points, outward, 2 * reach)
        outward = _bend_outward(points, loose, straight_on)
    to_boundary = distances_to_boundary(boundary, loose.points, outward, reach)
    to_target = np.linalg.norm(points[target] - loose.points, axis=1)
    target[to_boundary < to_target] = FREE

    overhang = np.where(np.isfinite(to_boundary), to_boundary, loose.half_length)
    tips = loose.points + outward * overhang[:, None]
    has_target = target != FREE
    tips[has_target] = points[target[has_target]]
    junctions = np.unique(target[has_target])
    omits_tip = _needless_tips(runs, loose, target)
    return _Extensions(tips.reshape(-1, 2, 2), omits_tip.reshape(-1, 2), junctions)


@kernel
def _points_ahead(bins: Bins, ends: Floats, outward: Floats, reach: Floats) -> Ints:
    """Choose for each end the binned point that is nearest and most directly ahead, or FREE."""
    target = np.full(len(ends), FREE, np.int64)
    nearby = np.empty(len(bins.points), np.int32)
    for i in range(len(ends)):
        least_cost = np.inf
        for k in range(near(bins, ends[i, 0], ends[i, 1], reach[i], nearby)):
            j = nearby[k]
            dx = bins.points[j, 0] - ends[i, 0]
            dy = bins.points[j, 1] - ends[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            cosine = (dx * outward[i, 0] + dy * outward[i, 1]) / distance
            if 0 < distance <= reach[i] and cosine > MIN_JUNCTION_COSINE:
                cost = distance / cosine**2
                if cost < least_cost:
                    least_cost = cost
                    target[i] = j
    return target


def _snap_to_ends(runs: Runs, target: Ints) -> Ints:
    """Move each target just short of a run's end to that end, so that it leaves no spur."""
    run = runs.run_at(target)
    first = runs.starts[run]
    last = runs.starts[run + 1] - 1
    nearer_end = np.where(target - first < last - target, first, last)
    is_on_open_run = (target != FREE) & ~runs.is_closed[run]
    is_near_end = abs(target - nearer_end) < DIRECTION_LINKS
    return np.where(is_on_open_run & is_near_end, nearer_end, target)


def _bend_outward(points: Floats, loose: _LooseEnds, distance: Floats) -> Floats:
    """Return the direction from each loose end to the point `distance` further along its circle.

    That circle passes through three points at the end of the run. Where the distance is infinite,
    the direction stays as it is.
    """
    first, last = loose.indices.reshape(-1, 2).T
    spacing = np.minimum((last - first) // 2, DIRECTION_LINKS)
    inward = spacing[:, None] * np.arange(3)
    triples = np.stack([first[:, None] + inward, last[:, None] - inward], axis=1).reshape(-1, 3)
    as_complex = points[triples] @ [1, 1j]
    outer_chord, inner_chord = -np.diff(as_complex).T

    # On a circle, the turn from one chord to the next is proportional to their total length.
    known_turn = np.angle(outer_chord * inner_chord.conj())
    known_length = abs(outer_chord) + abs(inner_chord) + TINY
    next_length = np.where(np.isfinite(distance), abs(outer_chord) + distance, 0)
    turn = known_turn * (next_length / known_length)
    turn = turn.clip(-MAX_BEND_TO_BOUNDARY, MAX_BEND_TO_BOUNDARY)
    return tangents(np.arctan2(loose.outward[:, 1], loose.outward[:, 0]) + turn)


def _needless_tips(runs: Runs, loose: _LooseEnds, target: Ints) -> Bools:
    """Mark the loose ends that need no extension, since another run's extension ends on them.

    `target` has for each loose end the index of the point that it is led to, or FREE. An end that
    is led to a third run still needs its extension.
    """
    has_target = target != FREE
    arriving_at = np.full(len(runs.entries), FREE)
    arriving_at[target[has_target]] = loose.run[has_target]
    arriving_run = arriving_at[loose.indices]
    meets_third_run = has_target & (runs.run_at(target) != arriving_run)
    is_needless: Bools = (arriving_run != FREE) & ~meets_third_run
    return is_needless


def _curves_with_tips(all_runs: Curve, runs: Runs, extensions: _Extensions) -> list[Curve]:
    """Put the tips before and after the open runs, and make a curve of each run.

    `all_runs` has the points in the order of the runs' `entries`. A tip takes the strength and
    the width of the point next to it, and has no rise.
    """
    sizes = np.diff(runs.starts)
    has_tip = np.zeros((len(sizes), 2), bool)
    has_tip[~runs.is_closed] = ~extensions.omits_tip
    is_single_point = sizes + has_tip.sum(axis=1) < 2
    has_tip[is_single_point] = True  # That would be no curve.

    copy_counts = np.ones(len(runs.entries), int)
    copy_counts[runs.starts[:-1]] += has_tip[:, 0]
    copy_counts[runs.starts[1:] - 1] += has_tip[:, 1]
    starts = np.append(0, (sizes + has_tip.sum(axis=1)).cumsum())
    tips_before = starts[:-1] - runs.starts[:-1] + has_tip[:, 0]
    junctions = all_runs.junctions + tips_before[runs.run_at(all_runs.junctions)]
    extended = all_runs.part(np.arange(len(copy_counts)).repeat(copy_counts), junctions)

    ends = np.column_stack([starts[:-1], starts[1:] - 1])
    extended.points[ends[has_tip]] = extensions.tips[has_tip[~runs.is_closed]]
    extended.rises[ends[has_tip]] = 0
    return split_into_curves(extended, starts, runs.is_closed)

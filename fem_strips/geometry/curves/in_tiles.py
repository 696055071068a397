"""Tracing of a large image's curves in tiles, so that the ranks can share the work.

Each tile is traced with a margin, and keeps the parts of the curves that lie within it. Where a
curve leaves the tile, its part goes on for one more point. Tracing looks only a short way round
each point, so the tile beyond has found the same link, and the two parts are joined there. If it
has not, they stay two curves.

The tiles are the same on any number of ranks, and so are the curves and their order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.curves.curve import Curve, split_into_curves
from fem_strips.geometry.curves.links import FREE, Runs, mutual_choices, walk_links
from fem_strips.geometry.strips import positions
from fem_strips.grid.tiles import Tiles
from fem_strips.runtime.arrays import Array, Bools, Ints
from fem_strips.runtime.arrays.rows import distinct_rows
from fem_strips.runtime.arrays.union_find import components
from fem_strips.runtime.mpi.collectives import global_max
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.shared_items import global_components
from fem_strips.runtime.mpi.spread_rows import send_to_owners

# No tile has a longer side, in pixels.
MAX_TILE_SIDE = 2048
# Two tiles' copies of a point are compared after rounding to this many steps in a pixel.
STEPS_PER_PIXEL = 1024

# A point of a part of a curve. The points of all parts are held end to end.
_PART_POINT = np.dtype(
    [
        ("position", "f8", (2,)),
        ("strength", "f4"),
        ("width", "f4"),
        ("rise", "f4"),
        ("is_junction", "?"),
        ("is_first", "?"),  # Of its part.
        ("is_beyond", "?"),  # Whether it lies in another tile. Only the ends of a part can.
    ],
    align=True,
)


class _Crossings(NamedTuple):
    """The links by which parts leave their tiles."""

    ends: Ints  # The ends of parts at which they lie, counted as in `links`.
    inner: Ints  # The rounded (n, 2) positions of their points within the tile,
    outer: Ints  # and of those beyond it.


def trace_in_tiles(
    tiles: Tiles, edgels: Array, trace: Callable[[Array], list[Curve]]
) -> list[Curve]:
    """Trace the curves through all ranks' edge elements. Collective.

    Args:
        tiles: The tiles, with a margin as wide as `trace` looks round a point.
        edgels: This rank's EDGEL records, which may lie anywhere. Their positions are in pixels.
        trace: Makes curves of edge elements in any order. It must not communicate.

    Returns:
        Some of the curves, each of them whole. They follow those of the rank before.
    """
    comm = tiles.comm
    edgels_of_tiles = tiles.deal(edgels, positions(edgels))
    with failing_together(comm):
        of_tiles = [np.empty(0, _PART_POINT)]
        for number in tiles.own:
            points = _points_of(trace(edgels_of_tiles.pop(number)))
            of_tiles.append(_parts_within(points, tiles.number_at(points["position"]) == number))
        parts = np.concatenate(of_tiles)
    del of_tiles

    curve = _number_curves(comm, parts)
    curve, parts = send_to_owners(comm, global_max(comm, curve + 1), curve, curve, parts)
    with failing_together(comm):
        return _join_parts(parts.take(curve.argsort(kind="stable")))


def _points_of(curves: list[Curve]) -> Array:
    """Put the points of whole curves end to end, as `_PART_POINT` records."""
    starts = np.cumsum([0, *(len(curve.points) for curve in curves)])
    points = np.zeros(starts[-1], _PART_POINT)
    if curves:
        points["position"] = np.concatenate([curve.points for curve in curves])
        points["strength"] = np.concatenate([curve.strengths for curve in curves])
        points["width"] = np.concatenate([curve.widths for curve in curves])
        points["rise"] = np.concatenate([curve.rises for curve in curves])
        junctions = [start + curve.junctions for start, curve in zip(starts, curves, strict=False)]
        points["is_junction"][np.concatenate(junctions)] = True
        points["is_first"][starts[:-1]] = True
    return points


def _parts_within(points: Array, is_inside: Bools) -> Array:
    """Cut curves down to their parts within a tile, each with the next point beyond either end."""
    has_previous = ~points["is_first"]
    has_next = np.roll(has_previous, -1)
    enters = is_inside & has_previous & ~np.roll(is_inside, 1)
    leaves = is_inside & has_next & ~np.roll(is_inside, -1)

    # Each point may bring three: the one before it, itself and the one after it.
    point, which = np.nonzero(np.column_stack([enters, is_inside, leaves]))
    step = which - 1
    parts: Array = points.take(point + step)
    parts["is_beyond"] = step != 0
    parts["is_first"] |= step < 0
    return parts


def _part_starts(parts: Array) -> Ints:
    """Return the index of each part's first point, and then the number of points."""
    return np.append(np.flatnonzero(parts["is_first"]), len(parts))


def _end_points(starts: Ints) -> Ints:
    """Return the index of the point at each end of a part. Part i has the ends 2i and 2i + 1."""
    return np.column_stack([starts[:-1], starts[1:] - 1]).ravel()


def _crossings_of(parts: Array, starts: Ints) -> _Crossings:
    """Find the ends of parts that lie beyond their tiles."""
    end_points = _end_points(starts)
    ends = np.flatnonzero(parts["is_beyond"][end_points])
    outer = end_points[ends]
    inner = np.where(ends % 2 == 0, outer + 1, outer - 1)
    rounded = np.rint(STEPS_PER_PIXEL * parts["position"][[inner, outer]]).astype(np.int64)
    return _Crossings(ends, inner=rounded[0], outer=rounded[1])


def _number_curves(comm: Comm, parts: Array) -> Ints:
    """Give each point the number of its curve, among those of all ranks. Collective."""
    starts = _part_starts(parts)
    crossings = _crossings_of(parts, starts)
    # This sum is the same from both sides of a seam.
    keys, link = distinct_rows(crossings.inner + crossings.outer)

    # The parts that this rank has of a curve are joined first, since it may give each key once.
    part = crossings.ends // 2
    part_at_link = np.empty(len(keys), np.int64)
    part_at_link[link] = part
    group = components(len(starts) - 1, np.column_stack([part, part_at_link[link]]))
    curve = global_components(comm, group.max(initial=-1) + 1, group[part_at_link], keys)
    return curve[group].repeat(np.diff(starts))


def _join_parts(parts: Array) -> list[Curve]:
    """Join the parts that cross a seam by the same link. The curves keep the parts' order."""
    starts = _part_starts(parts)
    partner = _partners_across_seams(_crossings_of(parts, starts), end_count=2 * len(starts) - 2)
    walk = walk_links(partner)

    # A part's point beyond its tile is left out if the next part brings it.
    is_joined = (partner != FREE).reshape(-1, 2)
    first = starts[:-1] + is_joined[:, 0]
    last = starts[1:] - 1 - is_joined[:, 1]
    curves = _curves_along(walk, parts, first, last)
    first_parts = walk.entries[walk.starts[:-1]] // 2
    return [curves[k] for k in first_parts.argsort()]


def _partners_across_seams(crossings: _Crossings, end_count: int) -> Ints:
    """Link each end to the one that crosses between the same two points the other way, if any."""
    outward = np.hstack([crossings.inner, crossings.outer])
    inward = np.hstack([crossings.outer, crossings.inner])
    links, link = distinct_rows(np.concatenate([outward, inward]))
    own_link, opposite_link = link.reshape(2, -1)
    end_at_link = np.full(len(links), FREE)
    end_at_link[own_link] = crossings.ends
    choice = np.full(end_count, FREE)
    choice[crossings.ends] = end_at_link[opposite_link]
    return mutual_choices(choice)


def _curves_along(walk: Runs, parts: Array, first: Ints, last: Ints) -> list[Curve]:
    """Make a curve of each run of parts, from their points `first` to `last`, both included."""
    part = walk.entries // 2
    is_backward = walk.entries % 2 == 1
    sizes = (last - first + 1)[part]
    offsets = np.append(0, sizes.cumsum())
    steps_into_part = np.arange(offsets[-1]) - offsets[:-1].repeat(sizes)
    direction = np.where(is_backward, -1, 1).astype(np.int8).repeat(sizes)
    entry_point = np.where(is_backward, last[part], first[part]).repeat(sizes)
    points = parts.take(entry_point + direction * steps_into_part)
    all_runs = Curve(
        points=points["position"].copy(),
        strengths=points["strength"].copy(),
        widths=points["width"].copy(),
        rises=points["rise"] * direction,
        junctions=np.flatnonzero(points["is_junction"]),
    )
    return split_into_curves(all_runs, offsets[walk.starts], walk.is_closed)

"""Order edgels into curves: bridge small gaps, drop specks, and split at junctions."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fem_strips.geometry.links import FREE, link, mutual, walk
from fem_strips.geometry.strips import positions, tangents
from fem_strips.geometry.walls import distances_to_walls
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel

LINK_REACH = 3.0  # In half-lengths of an edgel.
LOOK_BACK = 3  # A curve's heading is taken over this many links, since its last point often bends.
MOST_BEND = np.radians(12)


class Curve(NamedTuple):
    points: Floats  # A closed curve ends on its first point.
    strengths: Floats
    widths: Floats
    junctions: Ints  # The points on which other curves end.

    @property
    def is_closed(self) -> bool:
        return len(self.points) > 2 and bool((self.points[0] == self.points[-1]).all())


class _Runs(NamedTuple):
    """Linked edgels in order. Run k is `entries[starts[k]:starts[k + 1]]`."""

    entries: Ints  # The end through which the walk enters each edgel.
    starts: Ints
    is_closed: Bools


def trace(
    edgels: Array,
    gap: float,
    least_length: float,
    walls: Floats,
    turning: float = 1.0,
    are_smooth: bool = False,
) -> list[Curve]:
    """The curves through `edgels`, not yet split. Both lengths count in an edgel's own scale.

    Gaps of up to `gap` are bridged: to another end, to a curve, or to one of the (n, 2, 2) `walls`.
    `turning` weighs the turns of a bridge against its length. Curves that `are_smooth` keep
    bending on their way to a wall.
    """
    points, heading = positions(edgels), tangents(edgels["angle"])
    partner = link(points, edgels["angle"], LINK_REACH * edgels["half_length"].astype(float))
    ends, outward, run_of_end, sizes = _loose_ends(_Runs(*walk(partner)), points, heading)
    scale = edgels["scale"].astype(float)
    reach = np.maximum(
        gap * scale[ends // 2], LINK_REACH * edgels["half_length"][ends // 2].astype(float)
    )
    bins = sort_into_bins(points[ends // 2])
    best = mutual(_best_bridges(bins, outward, reach, run_of_end, sizes, turning))
    partner[ends[best != FREE]] = ends[best[best != FREE]]

    runs = _Runs(*walk(partner))
    middles = runs.entries[(runs.starts[:-1] + runs.starts[1:]) // 2] // 2
    # A curve from wall to wall is whole, however narrow the domain is.
    ends, outward, _, _ = _loose_ends(runs, points, heading)
    to_walls = distances_to_walls(
        walls, points[ends // 2], outward, least_length * scale[ends // 2]
    )
    is_whole = ~runs.is_closed
    is_whole[is_whole] = to_walls.reshape(-1, 2).sum(axis=1) < least_length * scale[ends[::2] // 2]
    runs = _only(runs, is_whole | (_lengths(runs, edgels) >= least_length * scale[middles]))
    order = runs.entries // 2
    ends, outward, run_of_end, _ = _loose_ends(runs, points, heading)
    loose, reach = points[ends // 2], gap * scale[ends // 2]
    met = _snapped_to_ends(runs, _met_ahead(sort_into_bins(points[order]), loose, outward, reach))
    if are_smooth:
        outward = _bent_on(
            runs, points, outward, distances_to_walls(walls, loose, outward, 2 * reach)
        )
    to_wall = distances_to_walls(walls, loose, outward, reach)
    met[to_wall < np.linalg.norm(points[order[met]] - loose, axis=1)] = FREE
    is_junction = np.zeros(len(order), bool)
    is_junction[met[met != FREE]] = True
    overhang = np.where(np.isfinite(to_wall), to_wall, edgels["half_length"][ends // 2])
    tips = loose + outward * overhang[:, None]
    tip_pairs = iter(np.where(met[:, None] == FREE, tips, points[order[met]]).reshape(-1, 2, 2))
    stop_pairs = iter(_stop_short(runs, run_of_end, met).reshape(-1, 2).tolist())

    curves, points = [], points[order]
    strengths, widths = edgels["strength"][order], edgels["width"][order]
    for (start, stop), is_closed in zip(pairwise(runs.starts), runs.is_closed, strict=True):
        junctions = np.flatnonzero(is_junction[start:stop])
        if is_closed:  # It starts on a junction if it has one, so that splitting adds no cut.
            first = junctions[0] if len(junctions) else 0
            taken = start + (first + np.arange(stop - start + 1)) % (stop - start)
            curves.append(
                Curve(points[taken], strengths[taken], widths[taken], junctions[1:] - first)
            )
        else:
            taken = np.arange(start - 1, stop + 1).clip(start, stop - 1)
            line = points[taken]
            line[[0, -1]] = next(tip_pairs)
            at_first, at_last = next(stop_pairs)
            first, last = int(at_first), len(taken) - at_last
            if last - first < 2:
                first, last = 0, len(taken)
            inner = junctions[(junctions >= first) & (junctions < last - 2)] + 1 - first
            taken = taken[first:last]
            curves.append(Curve(line[first:last], strengths[taken], widths[taken], inner))
    return curves


def split(curves: list[Curve]) -> tuple[list[Floats], Floats]:
    """The polylines between junctions, and the mean strength of each."""
    polylines, strengths = [], []
    for curve in curves:
        for first, last in pairwise([0, *curve.junctions, len(curve.points) - 1]):
            polylines.append(curve.points[first : last + 1].copy())
            strengths.append(curve.strengths[first : last + 1].sum() / (last + 1 - first))
    return polylines, np.array(strengths, float)


def median_widths(curves: list[Curve]) -> Floats:
    """Of the polylines that `split` gives."""
    widths = [
        np.median(curve.widths[first : last + 1])
        for curve in curves
        for first, last in pairwise([0, *curve.junctions, len(curve.points) - 1])
    ]
    return np.array(widths, float)


def _loose_ends(runs: _Runs, points: Floats, heading: Floats) -> tuple[Ints, Floats, Ints, Ints]:
    """Of the open runs, first and last in turn: the ends, their headings, runs and run sizes."""
    run = np.flatnonzero(~runs.is_closed)
    first, last = runs.starts[run], runs.starts[run + 1] - 1
    back = np.minimum(last - first, LOOK_BACK)
    ends = np.column_stack([runs.entries[first], runs.entries[last] ^ 1]).ravel()
    behind = runs.entries[np.column_stack([first + back, last - back]).ravel()] // 2
    own = heading[ends // 2] * np.where(ends % 2, 1, -1)[:, None]
    outward = np.where((behind == ends // 2)[:, None], own, points[ends // 2] - points[behind])
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    return ends, outward, run.repeat(2), (last - first + 1).repeat(2)


def _bent_on(runs: _Runs, points: Floats, outward: Floats, ahead: Floats) -> Floats:
    """The chords of circles that go on from the loose ends, so far `ahead` if that is finite."""
    run = np.flatnonzero(~runs.is_closed)
    first, last = runs.starts[run], runs.starts[run + 1] - 1
    back = np.minimum((last - first) // 2, LOOK_BACK)[:, None] * np.arange(3)
    rows = np.stack([first[:, None] + back, last[:, None] - back], axis=1).reshape(-1, 3)
    near, far = -np.diff(points[runs.entries[rows] // 2] @ [1, 1j]).T
    way = np.where(np.isfinite(ahead), np.abs(near) + ahead, 0) / (abs(near) + abs(far) + 1e-300)
    turn = (np.angle(near * far.conj()) * way).clip(-MOST_BEND, MOST_BEND)
    return tangents(np.arctan2(outward[:, 1], outward[:, 0]) + turn)


def _lengths(runs: _Runs, edgels: Array) -> Floats:
    order, first, last = runs.entries // 2, runs.starts[:-1], runs.starts[1:] - 1
    steps = np.linalg.norm(np.diff(positions(edgels)[order], axis=0), axis=1)
    along, half = np.concatenate([[0], steps.cumsum()]), edgels["half_length"][order]
    lengths: Floats = along[last] - along[first] + half[first] + half[last]
    return lengths


def _only(runs: _Runs, kept: Bools) -> _Runs:
    sizes = np.diff(runs.starts)
    starts = np.concatenate([[0], sizes[kept].cumsum()])
    return _Runs(runs.entries[kept.repeat(sizes)], starts, runs.is_closed[kept])


def _snapped_to_ends(runs: _Runs, met: Ints) -> Ints:
    """A junction just short of a run's end would leave a spur, so it moves to that end."""
    run = np.searchsorted(runs.starts, met, side="right") - 1
    first, last = runs.starts[run], runs.starts[run + 1] - 1
    end = np.where(met - first < last - met, first, last)
    return np.where((met != FREE) & ~runs.is_closed[run] & (abs(met - end) < LOOK_BACK), end, met)


def _stop_short(runs: _Runs, run_of_end: Ints, met: Ints) -> Bools:
    """The loose ends on which another curve ends, unless they go on to meet a third."""
    own = runs.starts[run_of_end.reshape(-1, 2) + np.arange(2)] - np.arange(2)
    arriving = np.full(runs.starts[-1], FREE)
    arriving[met[met != FREE]] = run_of_end[met != FREE]
    other, ahead = arriving[own.ravel()], np.searchsorted(runs.starts, met, side="right") - 1
    stops: Bools = (other != FREE) & ((met == FREE) | (ahead == other))
    return stops


@kernel
def _best_bridges(
    bins: Bins, outward: Floats, reach: Floats, run: Ints, sizes: Ints, turning: float
) -> Ints:
    """For each loose end, the one that faces it best. The two may meet at a corner."""
    points = bins.points
    best, found = np.full(len(points), FREE, np.int64), np.empty(len(points), np.int32)
    for i in range(len(points)):
        lowest = np.inf
        for k in range(near(bins, points[i, 0], points[i, 1], reach[i], found)):
            j = found[k]
            dx, dy = points[j, 0] - points[i, 0], points[j, 1] - points[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            if not 0 < distance <= reach[i] or (run[i] == run[j] and sizes[i] <= 2 * LOOK_BACK):
                continue
            ahead = (dx * outward[i, 0] + dy * outward[i, 1]) / distance
            facing = -(dx * outward[j, 0] + dy * outward[j, 1]) / distance
            cost = distance * (1 + turning * (2 - ahead - facing))
            if min(ahead, facing) > -0.1 and ahead + facing > 0.5 and cost < lowest:
                lowest, best[i] = cost, j
    return best


@kernel
def _met_ahead(bins: Bins, tips: Floats, outward: Floats, gaps: Floats) -> Ints:
    """For each tip, the nearest of the binned points that lies ahead of it."""
    met, found = np.full(len(tips), FREE, np.int64), np.empty(len(bins.points), np.int32)
    for i in range(len(tips)):
        lowest, gap = np.inf, gaps[i]
        for k in range(near(bins, tips[i, 0], tips[i, 1], gap, found)):
            dx, dy = bins.points[found[k], 0] - tips[i, 0], bins.points[found[k], 1] - tips[i, 1]
            distance = np.sqrt(dx * dx + dy * dy)
            ahead = (dx * outward[i, 0] + dy * outward[i, 1]) / distance
            if 0 < distance <= gap and ahead > 0.7 and distance / ahead**2 < lowest:
                lowest, met[i] = distance / ahead**2, found[k]
    return met

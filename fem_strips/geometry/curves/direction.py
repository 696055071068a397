"""The direction of traced polylines. Tracing starts at either end, so it leaves that to chance."""

import numpy as np

from fem_strips.geometry.strips import positions, tangents
from fem_strips.runtime.arrays import Array, Floats


def with_higher_side_left(polylines: list[Floats], edgels: Array) -> list[Floats]:
    """Reverse those polylines along which u rises more to the right than to the left.

    Args:
        polylines: Each leads through the centres of some of the `edgels`, and may go on beyond.
        edgels: EDGEL records, with their `rise`.
    """
    if not polylines:
        return []
    points = np.concatenate(polylines)
    point_counts = np.array([len(polyline) for polyline in polylines])
    stops = point_counts.cumsum()
    links = np.diff(points, axis=0, append=points[-1:])
    links[stops - 1] = links[stops - 2]  # A last point takes the link that leads to it.

    edgel = _rows_of(points, positions(edgels))
    is_along = (links * tangents(edgels["angle"][edgel])).sum(axis=1) > 0
    rises = np.where(is_along, 1, -1) * edgels["rise"][edgel]
    rises[edgel < 0] = 0
    total_rises = np.add.reduceat(rises, stops - point_counts)
    return [
        polyline[::-1].copy() if rise < 0 else polyline
        for polyline, rise in zip(polylines, total_rises, strict=True)
    ]


def _rows_of(points: Floats, among: Floats) -> Array:
    """Return the row that each of the (n, 2) `points` has `among` others, or −1 if it has none."""
    wanted = points[:, 0] + 1j * points[:, 1]
    known = among[:, 0] + 1j * among[:, 1]
    order = known.argsort()
    rows = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
    return np.where(known[rows] == wanted, rows, -1)

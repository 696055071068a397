"""From a map of regions to an outline with few points, which keeps the shape of a user's mesh."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_strips.geometry.curves.segments import douglas_peucker
from fem_strips.geometry.edge_lists import pair_keys, paths
from fem_strips.geometry.touching import TOUCH_TOLERANCE, feet_on, group_close_points, split_edges
from fem_strips.meshing.plane.outline import BORDER, CRACK, RIM, SLIT, Outline
from fem_strips.regions.borders import FIELD_BOUNDARY_TOLERANCE, Borders
from fem_strips.regions.polygons import polygon_measures
from fem_strips.runtime.arrays import Bools, Floats, Ints

# A curve may move by this share of the mesh size, but by no less and no more than so many units.
TOLERANCE, LEAST_TOLERANCE, MOST_TOLERANCE = 0.05, 0.1, 0.5
OF_A_SMALL_REGION = 0.04  # Its curves move by no more than this share of the root of its area.
CORNER, STRAIGHT = 0.85, 1e-7  # As `Outline.turns` gives them. The first is 50°.
NARROW = 0.5  # In units. Where a user's boundary comes so near itself, it keeps all its nodes.


def traced(
    regions: Borders, size: float, is_wanted: Bools, all_are_cracks: bool, kept: Floats
) -> Outline:
    """The rim, and the curves at the labels that are wanted. The `kept` points of the rim stay."""
    unit = min(regions.unit, size)
    tolerance = np.clip(TOLERANCE * size, LEAST_TOLERANCE * unit, MOST_TOLERANCE * unit)
    areas = np.append(np.inf, np.abs(polygon_measures(regions).volume))[regions.sides].min(axis=1)
    room = (OF_A_SMALL_REGION * np.sqrt(areas)).clip(
        LEAST_TOLERANCE * min(unit, tolerance), tolerance
    )

    right, left = regions.sides.T
    is_crack = (left == right) | all_are_cracks & is_wanted[left] & is_wanted[right]
    is_rim = np.minimum(left, right) == 0
    curves = np.flatnonzero(~is_rim & (is_wanted[left] | is_wanted[right]))
    points, rim = regions.points, regions.elements[is_rim]
    number, rim, is_slit = _welded(Outline(points, rim, np.full(len(rim), RIM), points[:0]))
    edges = np.concatenate([number[regions.elements[curves]], rim])
    kinds = np.append(np.where(is_crack[curves], CRACK, BORDER), np.where(is_slit, SLIT, RIM))
    room = np.append(room[curves], np.full(len(rim), regions.boundary_tolerance * regions.unit))
    outline = Outline(points, edges, kinds, points[:0])

    turns, on_rim = outline.turns(), np.unique(rim)
    is_pinned = turns > CORNER
    is_pinned[on_rim[KDTree(points[on_rim]).query(kept)[1]]] = True
    if regions.boundary_tolerance <= FIELD_BOUNDARY_TOLERANCE:
        bends = np.flatnonzero(turns > STRAIGHT)
        is_pinned[_hemmed_in(outline, bends, NARROW * regions.unit)] = True
    return _simplified(outline._replace(pins=points[is_pinned]), room, tolerance)


def _welded(whole_rim: Outline) -> tuple[Ints, Ints, Bools]:
    """The two faces of a slit become one curve, which is cut open again in the finished mesh.

    Gives the point that stands for each, the new rim, and which of its edges are slits.
    """
    points, rim, _, _ = whole_rim
    longest, number = np.zeros(len(points)), np.arange(len(points))
    np.maximum.at(longest, rim, whole_rim.lengths[:, None])
    on_rim = np.unique(rim)
    on_rim = on_rim[np.argsort(-whole_rim.turns()[on_rim].round(3), kind="stable")]  # Corners stay.
    groups = group_close_points(points[on_rim], TOUCH_TOLERANCE * longest[on_rim])
    first = on_rim[np.unique(groups, return_index=True)[1]]
    number[on_rim] = groups
    rim = number[rim]
    number[on_rim], rim = first[groups], rim[rim[:, 0] != rim[:, 1]]
    feet = feet_on(points[first], rim)
    rim = first[
        split_edges(points[first], rim, feet.edge[feet.touches], feet.point[feet.touches])[0]
    ]
    _, once, copies = np.unique(pair_keys(rim), return_index=True, return_counts=True)
    return number, rim[once], copies % 2 == 0


def _hemmed_in(outline: Outline, among: Ints, distance: float) -> Ints:
    """Those points that lie on a slit, or near an edge of the boundary which is not their own."""
    tree = shapely.STRtree(shapely.linestrings(outline.points[outline.boundary]))
    which, edge = tree.query(shapely.points(outline.points[among]), "dwithin", distance)
    is_foreign = (outline.boundary[edge] != among[which, None]).all(axis=1)
    on_slits = np.intersect1d(among, outline.edges[outline.kinds == SLIT])
    return np.append(among[which[is_foreign]], on_slits)


def _simplified(outline: Outline, room: Floats, tolerance: float) -> Outline:
    """With fewer points, which are moved outward until each region has its area again.

    Each edge may move by its `room`.
    """
    entries, starts = paths(outline.edges, outline.is_pinned[: outline.edges.max() + 1])
    ends = outline.edges.ravel()
    nodes = np.insert(ends[entries], starts[1:], ends[entries[starts[1:] - 1] ^ 1])
    kind = np.insert(outline.kinds[entries // 2], starts[1:], -1)  # Of the edge that follows.
    line = outline.points[nodes] - outline.points[0]
    is_fixed = kind != np.roll(kind, 1)
    kept = np.flatnonzero(
        douglas_peucker(line, is_fixed, np.insert(room[entries // 2], starts[1:], 0))
    )
    a, b = kept[:-1], kept[1:]

    # The area between a stretch and its chord, positive to the right of the chord.
    start = line[a.repeat(b - a)]
    p, q = line[:-1] - start, line[1:] - start
    lost = np.add.reduceat(p[:, 0] * q[:, 1] - p[:, 1] * q[:, 0], a) / 2
    moves = ~is_fixed[kept] & (kind[kept] == BORDER)
    chord = line[b] - line[a]
    shares = lost / np.maximum(moves[:-1].astype(int) + moves[1:], 1)
    # A corner that moves by d across the line through its neighbours gains d × their distance / 2.
    base, points = chord[:-1] + chord[1:], outline.points.copy()
    reach = np.linalg.norm(base, axis=1) + 1e-300
    shift = (2 * (shares[:-1] + shares[1:]) / reach).clip(-tolerance, tolerance) * moves[1:-1]
    np.add.at(points, nodes[kept[1:-1]], (shift / reach)[:, None] * base[:, ::-1] * [1, -1])
    edges = np.column_stack([nodes[a], nodes[b]])
    return outline.redrawn(points, edges[kind[a] >= 0], kind[a][kind[a] >= 0])

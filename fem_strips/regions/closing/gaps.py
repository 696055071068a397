"""Close the gaps between curves.

The points of a sketch are triangulated. Each triangle joins the one across its longest side that is
no link, so borders are left along the curves and across the narrowest gaps. The basins between
them are then merged.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from fem_strips.geometry.edge_lists import lengths, pair_keys, paths, sums_by, triangle_areas
from fem_strips.regions.borders import Borders
from fem_strips.regions.closing.basins import Basins, merged
from fem_strips.regions.closing.intensities import Shades
from fem_strips.regions.closing.planar_graph import FULL, Sketch
from fem_strips.regions.polygons import crossing_sums, polygon_measures
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.union_find import components

# Tuned on BSDS500 `train`. Lengths are in units, and strengths in those of `finding`.
FADING = 15.0  # A gap has the strength of its weaker end, and loses most of it over this length.
# A step of the data, this far to either side, gives a gap strength too: in full up to the first
# length, and none from the second.
STEP_REACH, STEP_SPANS = 8.0, (8.0, 14.0)
WIDEST_GAP = 16.0
TOUCHING = 0.3  # Of the widest gap: a corner so near another curve touches it.
# In an image that takes a step too, unless the two are as near as the corners of a chessboard.
LEAST_STEP, CROSSING = 0.3, 3.5
SHORTEST_OPEN_CURVE = 5.0


class Evidence(NamedTuple):
    """What an image adds to its curves."""

    shades: Shades
    texture: float  # From 0 to 1.


def closed(
    sketch: Sketch,
    widest_gap: float,
    image: Evidence | None,
    unit: float,
    rim: float,
) -> Borders:
    """The regions within the walls. `unit` and `rim` are passed on to the map."""
    if len(sketch.walls) == 0:
        no_rows = np.empty((0, 2), np.int32)
        return Borders(np.empty((0, 2)), no_rows, no_rows, unit=unit, boundary_tolerance=rim)
    corners, is_inside, edges, faces = _triangulated(sketch.points, sketch.points[sketch.walls])
    length = lengths(sketch.points, edges)
    strength, touch, is_link, span = _barriers(sketch, edges, length, TOUCHING * widest_gap)

    is_slit = is_inside[faces].all(axis=1) & np.isin(pair_keys(edges), pair_keys(sketch.walls))
    inner = is_inside[faces].all(axis=1) & ~is_slit
    is_free, longest = inner & ~is_link, np.zeros(len(corners))
    np.maximum.at(longest, faces[is_free], length[is_free, None])
    joins = is_free & (length[:, None] == longest[faces]).any(axis=1)
    pocket = np.where(is_inside, components(len(corners), faces[joins]) + 1, 0)
    joins |= is_free & (span > widest_gap)
    basin = np.where(is_inside, components(len(corners), faces[joins]) + 1, 0)

    triangles = sketch.points[corners[is_inside]]
    area, middles = triangle_areas(triangles), triangles.mean(axis=1)
    shades = image.shades.at(middles) if image and image.texture else np.empty((len(area), 0))
    if image:  # Where four regions nearly meet, the shortest border has no curve.
        gaps = np.flatnonzero(is_free & (basin[faces[:, 0]] != basin[faces[:, 1]]) & (span > 1.5))
        # A basin can wind round other regions, but the centre of a pocket lies within it.
        sums = _weighted_sums(pocket[is_inside], area, middles)[pocket[faces[gaps]]]
        centres, starts = sums[:, :, 1:] / sums[:, :, :1], sketch.points[edges[gaps]].mean(axis=1)
        step = image.shades.steps(_toward(starts, centres, STEP_REACH * unit))
        seen = np.minimum(step, FULL) * np.interp(span[gaps], STEP_SPANS, (1, 0))
        strength[gaps] = np.maximum(strength[gaps], seen)
        off_walls = np.isfinite(sketch.strength[edges[gaps]]).all(axis=1)
        touch[gaps] *= (step > LEAST_STEP) | (span[gaps] < CROSSING) & off_walls
    basins = Basins(
        np.bincount(basin[is_inside], area / sketch.unit[corners[is_inside]].min(axis=1) ** 2),
        _weighted_sums(basin[is_inside], area, shades),
    )
    borders = basin[faces[inner]], length[inner] / unit, np.maximum(strength, touch)[inner]
    region = merged(basins, *borders, image.texture if image else 0)
    left_right = np.where(is_inside, region[basin] + 1, 0)[faces]

    is_open = is_link & inner & (left_right[:, 0] == left_right[:, 1])
    kept = (left_right[:, 0] != left_right[:, 1]) & ~is_slit | is_open
    kept &= ~_are_scraps(edges, is_open, span)
    # Each face of a slit has the outside beyond it.
    sides = left_right[kept], left_right[is_slit] * [1, 0], left_right[is_slit] * [0, 1]
    used, edges = np.unique(
        np.concatenate([edges[kept], *2 * [edges[is_slit]]]), return_inverse=True
    )
    elements = edges.reshape(-1, 2).astype(np.int32)
    right_left = np.concatenate(sides)[:, ::-1]
    return _in_order(
        Borders(sketch.points[used], elements, right_left, unit=unit, boundary_tolerance=rim)
    )


def _triangulated(points: Floats, walls: Floats) -> tuple[Ints, Bools, Ints, Ints]:
    """The triangles and which lie inside; the sides of those, and the two triangles at each."""
    low, high = points.min(axis=0), points.max(axis=0)
    # A frame keeps the walls off the hull, where rows of points in line make flat triangles.
    frame = np.array([[-1.1, -1], [1, -1.2], [1.3, 1], [-1, 1.4]])
    framed = np.concatenate([(points - (low + high) / 2) / (high - low).max(), frame])
    mesh = Delaunay(framed)
    corners, neighbours = mesh.simplices, mesh.neighbors
    is_inside = (corners < len(points)).all(axis=1)
    centres = points[corners[is_inside]].mean(axis=1)
    is_inside[is_inside] = crossing_sums(walls, np.ones(len(walls), int), centres) % 2 == 1
    is_first = np.arange(len(corners))[:, None] < neighbours
    left, k = np.nonzero(is_inside[:, None] & (is_first | ~is_inside[neighbours]))
    edges = np.column_stack([corners[left, (k + 1) % 3], corners[left, (k + 2) % 3]])
    return corners, is_inside, edges, np.column_stack([left, neighbours[left, k]])


def _barriers(
    sketch: Sketch, edges: Ints, length: Floats, touching: float
) -> tuple[Floats, Floats, Bools, Floats]:
    """For each side: its strength as such and as a touch, whether it is a link, and its span."""
    ends = sketch.strength[edges]
    unit = np.where(np.isnan(ends), np.inf, sketch.unit[edges]).min(axis=1)
    span = np.where(np.isfinite(unit), length / unit, np.inf)  # From wall to wall is no border.
    strength = np.fmin(np.fmin(*ends.T), FULL) * np.exp(-np.maximum(span - 1.5, 0) / FADING)
    # A gap goes on from a loose end or a weak edge. A mere neck between two curves is no border.
    links = np.bincount(sketch.links.ravel(), minlength=len(sketch.points))
    strength *= ((links[edges] < 2) & np.isfinite(ends)).any(axis=1)
    # Corners are drawn rounded, so one that truly touches another curve stops just short of it.
    at_corner = KDTree(sketch.corners).query(sketch.points)[0] < sketch.unit / 2
    touches = at_corner[edges].any(axis=1) & (span < touching)
    touch = np.where(touches, np.fmin(np.fmin(*ends.T), FULL), 0)
    _, linked, which = np.intersect1d(
        pair_keys(edges), pair_keys(sketch.links), return_indices=True
    )
    is_link = np.zeros(len(edges), bool)
    is_link[linked], strength[linked] = True, sketch.link_strength[which]
    return strength, touch * ~is_link, is_link, span


def _weighted_sums(groups: Ints, weights: Floats, values: Floats) -> Floats:
    """For each group: the weight of its finite rows of `values`, and their weighted sums."""
    weights = weights * np.isfinite(values).all(axis=1) + 1e-300
    return sums_by(groups, np.column_stack([weights, weights[:, None] * np.nan_to_num(values)]))


def _toward(starts: Floats, goals: Floats, reach: float) -> Floats:
    """From each start to each of its (n, 2, 2) `goals`, but no further than `reach`."""
    ways = goals - starts[:, None]
    ways /= np.maximum(np.linalg.norm(ways, axis=2, keepdims=True) / reach, 1)
    return starts[:, None] + ways


def _are_scraps(edges: Ints, is_open: Bools, span: Floats) -> Bools:
    """The short stretches of open curves, such as the spurs at junctions."""
    scraps = np.zeros(len(edges), bool)
    if is_open.any():
        entries, starts = paths(edges[is_open])
        order = np.flatnonzero(is_open)[entries // 2]
        is_short = np.add.reduceat(span[order], starts[:-1]) < SHORTEST_OPEN_CURVE
        scraps[order] = is_short.repeat(np.diff(starts))
    return scraps


def _in_order(found: Borders) -> Borders:
    """Labels from 1 by the regions' first points, nearly as a picture is read.

    The slant parts regions that start in one row, which rounding errors would otherwise order.
    """
    labels, left_right = np.unique(np.append(0, found.sides), return_inverse=True)
    left_right = left_right[1:].reshape(-1, 2).astype(np.int32)
    x, y = polygon_measures(replace(found, sides=left_right)).centre.T
    first = np.full(len(labels), np.inf)
    np.minimum.at(
        first, left_right, (found.points @ [0.0031, 1])[found.elements].min(axis=1, keepdims=True)
    )
    rank = np.argsort(np.argsort(first[1:] + 1e-3 * (x + 0.37 * y)))
    return replace(found, sides=np.append(0, rank + 1).astype(np.int32)[left_right])

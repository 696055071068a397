"""The regions that the curves of a search enclose, in an image or in a field in the plane.

This module decides how much each curve counts, and how wide a gap may be. It then builds a
`planar_graph`, which `gaps` closes. Nothing here communicates, so it needs the curves of all ranks.
"""

import numpy as np
import shapely
from scipy import ndimage

from fem_strips.geometry.lines import Lines
from fem_strips.geometry.touching import TOUCH_TOLERANCE
from fem_strips.grid.source import Source
from fem_strips.regions.borders import FIELD_BOUNDARY_TOLERANCE, IMAGE_BOUNDARY_TOLERANCE, Borders
from fem_strips.regions.closing.barriers import MIN_STEP
from fem_strips.regions.closing.conforming import with_conforming_boundary
from fem_strips.regions.closing.gaps import ImageEvidence, close_gaps
from fem_strips.regions.closing.intensities import Intensities
from fem_strips.regions.closing.planar_graph import (
    CLOSED_STRENGTH,
    FULL_STRENGTH,
    WeakPoints,
    planar_graph_of,
)
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import timed

# The widest gap that is closed in an image, in cells. Fitted by benchmarks/tune.py.
WIDEST_GAP_IN_IMAGE = 16.0
# In a field it is less, since a crack that nearly severs a plate must leave it whole.
WIDEST_GAP_IN_FIELD = 6.0
# Thin lines truly end where they seem to, so their gaps must be narrower.
WIDEST_THIN_LINE_GAP_IN_IMAGE = 6.0
WIDEST_THIN_LINE_GAP_IN_FIELD = 1.5

# The curves of the published methods have a point every so many cells.
STRIP_SPACING = 3.5
# The outer boundary goes round a patch of missing pixels only if it has at least so many.
MIN_HOLE_PIXELS = 9

# The salience of the weakest curve that the default threshold lets through.
DEFAULT_MIN_SALIENCE = 0.8
# The salience that a border needs, in a plain picture and in a cluttered one.
# Fitted by benchmarks/tune.py.
NEEDED_SALIENCE = (0.8, 1.6)
# The need rises as the picture's `_clutter` rises between these two. Fitted by benchmarks/tune.py.
CLUTTER_FOR_SALIENCE = (0.07, 0.55)
# Between these two values of the clutter, a plain picture becomes a textured one.
# Fitted by benchmarks/tune.py.
CLUTTER_FOR_TEXTURE = (0.02, 0.15)


def collect_weak_pixels(edges: Bools, strength: Floats) -> WeakPoints:
    """Collect the pixels of an image that have some edge `strength`, but are not among `edges`."""
    rows, columns = np.nonzero((strength > 0) & ~edges)
    points = np.column_stack([columns, rows]).astype(float)
    return WeakPoints(points, strength[rows, columns].astype(float))


@timed("regions")
def close_image_curves(lines: Lines, weak: WeakPoints, u: Source, has_saliences: bool) -> Borders:
    """Close the curves of an image, and return the borders of its regions, in pixels.

    Args:
        lines: The curves.
        weak: The pixels of the edges that were too weak to become curves.
        u: The smoothed image.
        has_saliences: Whether the curves' strengths are saliences, as those of `refined` are.
            Otherwise every curve counts in full, and the weak pixels do not count.
    """
    curves = lines.polylines
    intensities = Intensities(u)
    # With the option `scale`, or in a soft picture, the points lie more than a pixel apart.
    unit = max(_median_spacing(curves), 1.0)

    if has_saliences:
        clutter = _clutter(curves, weak.points, intensities, unit)
        needed = _needed_salience(lines.polyline_strengths, clutter)
        strengths = np.minimum(lines.polyline_strengths / needed, FULL_STRENGTH)
        weak_points = WeakPoints(_jittered(weak.points), weak.strength / needed, unit)
        texture = float(np.interp(clutter, CLUTTER_FOR_TEXTURE, (0, 1)))
    else:
        unit = max(unit / STRIP_SPACING, 1.0)
        strengths = np.full(len(curves), FULL_STRENGTH)
        weak_points = None
        texture = 0.0

    are_thin_lines = lines.polyline_widths is not None
    widest_gap = WIDEST_THIN_LINE_GAP_IN_IMAGE if are_thin_lines else WIDEST_GAP_IN_IMAGE
    units = [np.full(len(curve), unit) for curve in curves]
    boundary = _outer_boundary(u.present())
    graph = planar_graph_of(curves, strengths, units, boundary, widest_gap, weak_points)
    evidence = ImageEvidence(intensities, texture)
    return close_gaps(graph, widest_gap, evidence, unit, IMAGE_BOUNDARY_TOLERANCE / unit)


@timed("regions")
def close_field_curves(
    lines: Lines, boundary: Floats, cell_size: float, is_refined: bool
) -> Borders:
    """Close the curves of a field, each of which counts in full, and return the regions' borders.

    Args:
        lines: The curves.
        boundary: The (n, 2, 2) segments round the cells that have data, in any order.
        cell_size: The size of a typical cell.
        is_refined: Whether the curves come from `refined`, and so have a point in about each cell.
    """
    curves = lines.polylines
    cells_per_point = 1 if is_refined else STRIP_SPACING
    units = [_local_spacing(curve) / cells_per_point for curve in curves]

    # A curve from boundary to boundary encloses a region as a closed one does, however small.
    encloses = is_refined & _have_both_ends_on(boundary, curves, TOUCH_TOLERANCE * cell_size)
    strengths = np.where(encloses, CLOSED_STRENGTH, FULL_STRENGTH)

    are_thin_lines = lines.polyline_widths is not None
    widest_gap = WIDEST_THIN_LINE_GAP_IN_FIELD if are_thin_lines else WIDEST_GAP_IN_FIELD
    graph = planar_graph_of(curves, strengths, units, boundary, widest_gap)
    graph = with_conforming_boundary(graph)
    return close_gaps(graph, widest_gap, None, cell_size, FIELD_BOUNDARY_TOLERANCE)


def _spacings(curve: Floats) -> Floats:
    """Return the distance from each point of a curve to the next."""
    distances: Floats = np.linalg.norm(np.diff(curve, axis=0), axis=1)
    return distances


def _median_spacing(curves: list[Floats]) -> float:
    """Return the median distance between successive points of the curves, or 1 without curves."""
    if not curves:
        return 1.0
    return float(np.median(np.concatenate([_spacings(curve) for curve in curves])))


def _local_spacing(curve: Floats) -> Floats:
    """Return a running median of the spacing at each point, but at least a tenth of its mean."""
    spacings = _spacings(curve)
    medians: Floats = ndimage.median_filter(np.append(spacings, spacings[-1]), 7, mode="mirror")
    return np.maximum(medians, 0.1 * spacings.mean())


def _clutter(curves: list[Floats], weak: Floats, intensities: Intensities, unit: float) -> float:
    """Count the weak pixels that are texture, for each pixel of the curves' length.

    Unlike noise, texture leaves a step in the smoothed image. It is sought along x and along y.
    """
    offsets = 2 * unit * np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
    point_pairs = (weak[:, None] + offsets).reshape(-1, 2, 2)
    steps = intensities.step_strengths(point_pairs).reshape(-1, 2).max(axis=1)
    curve_length = sum(len(curve) for curve in curves) * unit
    return float((steps > MIN_STEP).sum() / max(curve_length, 1))


def _needed_salience(saliences: Floats, clutter: float) -> float:
    """Return the mean salience that a border needs, which falls with the user's threshold."""
    lowering = min(float(saliences.min(initial=1)) / DEFAULT_MIN_SALIENCE, 1)
    return lowering * float(np.interp(clutter, CLUTTER_FOR_SALIENCE, NEEDED_SALIENCE))


def _jittered(pixels: Floats) -> Floats:
    """Move each pixel's centre by up to 0.02, by a hash of its position.

    Four centres often lie on one circle, and then rounding errors would choose the triangles.
    """
    jitter: Floats = 0.02 * np.sin(pixels @ [[12.99, 39.35], [78.23, 11.14]])
    return pixels + jitter


def _have_both_ends_on(boundary: Floats, curves: list[Floats], tolerance: float) -> Bools:
    """Mark the curves whose two ends lie within `tolerance` of the (n, 2, 2) `boundary`."""
    ends = shapely.points(np.reshape([curve[[0, -1]] for curve in curves], (-1, 2)))
    _, touching = shapely.STRtree(ends).query(shapely.linestrings(boundary), "dwithin", tolerance)
    is_on_boundary = np.isin(np.arange(len(ends)), touching)
    has_both: Bools = is_on_boundary.reshape(-1, 2).all(axis=1)
    return has_both


def _outer_boundary(present: Bools) -> Floats:
    """Return the (n, 2, 2) segments between the `present` pixels and the rest of the plane."""
    if not present.all():
        hole, _ = ndimage.label(~present, np.ones((3, 3)))
        is_small = np.bincount(hole.ravel()) < MIN_HOLE_PIXELS
        present = present | is_small[hole]

    # The corners of the pixels are numbered row by row.
    corners_per_row = present.shape[1] + 1
    padded = np.pad(present, 1)
    tops = np.flatnonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    vertical = np.column_stack([tops, tops + corners_per_row])
    row, column = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    lefts = row * corners_per_row + column
    horizontal = np.column_stack([lefts, lefts + 1])

    corners, segments = np.unique(np.concatenate([vertical, horizontal]), return_inverse=True)
    segments = segments.reshape(-1, 2)
    row, column = np.divmod(corners, corners_per_row)
    points = np.column_stack([column, row]) - 0.5
    return _without_staircase(points, segments, present.shape)[segments]


def _without_staircase(points: Floats, segments: Ints, shape: tuple[int, ...]) -> Floats:
    """Smooth the outlines of missing pixels by one Laplacian step, or they would be too long.

    The points on the frame of the image, which has this (rows, columns) `shape`, stay in place.
    """
    to_neighbours = np.zeros_like(points)
    np.add.at(to_neighbours, segments, points[segments[:, ::-1]] - points[segments])
    last_pixel = np.array(shape[::-1]) - 1
    is_on_frame = ((points < 0) | (points > last_pixel)).any(axis=1)
    to_neighbours[is_on_frame] = 0
    return points + to_neighbours / 4

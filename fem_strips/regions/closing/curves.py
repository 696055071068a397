"""The regions that the curves of a search enclose, in an image or in a field in the plane.

This module decides how much each curve counts, and how wide a gap may be. The curves then become a
`planar_graph`, in which `gaps` finds basins, and `enclosing` merges those into regions.

An image is cut into tiles, which the ranks share. A field is one tile, with all its curves.
"""

from dataclasses import replace

import numpy as np
import shapely
from scipy import ndimage

from fem_strips.geometry.lines import Lines
from fem_strips.geometry.touching import TOUCH_TOLERANCE
from fem_strips.grid.source import Source
from fem_strips.grid.tiles import Tile, Tiles
from fem_strips.regions.borders import FIELD_BOUNDARY_TOLERANCE, IMAGE_BOUNDARY_TOLERANCE, Borders
from fem_strips.regions.closing.barriers import MIN_STEP
from fem_strips.regions.closing.conforming import with_conforming_boundary
from fem_strips.regions.closing.enclosing import enclose_regions
from fem_strips.regions.closing.gaps import Basins, ImageEvidence, find_basins
from fem_strips.regions.closing.intensities import Intensities, IntensityScale
from fem_strips.regions.closing.pixel_boundary import outer_boundary
from fem_strips.regions.closing.planar_graph import (
    CLOSED_STRENGTH,
    FULL_STRENGTH,
    WeakPoints,
    planar_graph_of,
    points_of_curves,
)
from fem_strips.regions.closing.seams import deal_curves, image_tiles, with_points_on_seams
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allgather, allreduce
from fem_strips.runtime.mpi.communicator import SERIAL, Comm
from fem_strips.runtime.mpi.statistics import interpolated_quantile

# The widest gap that is closed in an image, in cells. Fitted by benchmarks/tune.py.
WIDEST_GAP_IN_IMAGE = 16.0
# In a field it is less, since a crack that nearly severs a plate must leave it whole.
WIDEST_GAP_IN_FIELD = 6.0
# Thin lines truly end where they seem to, so their gaps must be narrower.
WIDEST_THIN_LINE_GAP_IN_IMAGE = 6.0
WIDEST_THIN_LINE_GAP_IN_FIELD = 1.5

# The curves of the published methods have a point every so many cells.
STRIP_SPACING = 3.5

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


@timed("regions")
def close_image_curves(
    comm: Comm, lines: Lines, weak: Array, u: Source, has_saliences: bool
) -> Borders:
    """Close the curves of an image, and return the borders of its regions, in pixels. Collective.

    Args:
        comm: The ranks that share the work.
        lines: Some of the curves, so that each comes from one rank.
        weak: Likewise some of the pixels of the edges that were too weak to become curves. They are
            records with a `position` and a `strength`.
        u: The smoothed image. Reading it may be collective.
        has_saliences: Whether the curves' strengths are saliences, as those of `refined` are.
            Otherwise every curve counts in full, and the weak pixels do not count.
    """
    curves = lines.polylines
    are_thin_lines = lines.polyline_widths is not None
    widest_gap = WIDEST_THIN_LINE_GAP_IN_IMAGE if are_thin_lines else WIDEST_GAP_IN_IMAGE
    # With the option `scale`, or in a soft picture, the points lie more than a pixel apart.
    cells_per_point = 1 if has_saliences else STRIP_SPACING
    unit = max(_median_spacing(comm, curves) / cells_per_point, 1.0)

    tiles = image_tiles(comm, u.layout.size, unit)
    scale = IntensityScale.of(comm, u)
    if has_saliences:
        weak_of_tiles = tiles.deal(weak, weak["position"])
        clutter = _clutter(tiles, u, scale, curves, weak_of_tiles, unit)
        needed = _needed_salience(comm, lines.polyline_strengths, clutter)
        strengths = np.minimum(lines.polyline_strengths / needed, FULL_STRENGTH)
        texture = float(np.interp(clutter, CLUTTER_FOR_TEXTURE, (0, 1)))
    else:
        strengths = np.full(len(curves), FULL_STRENGTH)
        texture = 0.0
    curves_of_tiles = deal_curves(tiles, curves, strengths, unit)

    def basins_in(tile: Tile) -> Basins:
        weak_points = None
        if has_saliences:
            pixels = weak_of_tiles.pop(tile.number)
            points = _jittered(pixels["position"])
            weak_points = WeakPoints(points, pixels["strength"] / needed, unit)
        boundary = outer_boundary(np.isfinite(tile.values[..., 0])) + tile.origin
        graph = planar_graph_of(curves_of_tiles.pop(tile.number), boundary, widest_gap, weak_points)
        graph = with_points_on_seams(graph, tiles, tile.window, unit)
        evidence = ImageEvidence(Intensities(tile, scale), unit, has_texture=texture > 0)
        return find_basins(graph, widest_gap, evidence, tiles, tile.number)

    borders = enclose_regions(tiles, tiles.map(basins_in, u), unit, texture)
    return replace(borders, boundary_tolerance=IMAGE_BOUNDARY_TOLERANCE / unit)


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
    units = np.concatenate([[], *map(_local_spacing, curves)]) / cells_per_point

    # A curve from boundary to boundary encloses a region as a closed one does, however small.
    encloses = is_refined & _have_both_ends_on(boundary, curves, TOUCH_TOLERANCE * cell_size)
    strengths = np.where(encloses, CLOSED_STRENGTH, FULL_STRENGTH)

    are_thin_lines = lines.polyline_widths is not None
    widest_gap = WIDEST_THIN_LINE_GAP_IN_FIELD if are_thin_lines else WIDEST_GAP_IN_FIELD
    graph = planar_graph_of(points_of_curves(curves, strengths, units), boundary, widest_gap)
    graph = with_conforming_boundary(graph)
    one_tile = Tiles.squares(SERIAL, shape=(1, 1), max_side=1, margin=0)
    basins = find_basins(graph, widest_gap, None, one_tile, number=0)
    borders = enclose_regions(one_tile, [basins], cell_size, texture=0.0)
    return replace(borders, boundary_tolerance=FIELD_BOUNDARY_TOLERANCE)


def _spacings(curve: Floats) -> Floats:
    """Return the distance from each point of a curve to the next."""
    distances: Floats = np.linalg.norm(np.diff(curve, axis=0), axis=1)
    return distances


def _median_spacing(comm: Comm, curves: list[Floats]) -> float:
    """Return the median distance between successive points of all curves, or 0. Collective."""
    return interpolated_quantile(comm, np.concatenate([[], *map(_spacings, curves)]), 0.5)


def _local_spacing(curve: Floats) -> Floats:
    """Return a running median of the spacing at each point, but at least a tenth of its mean."""
    spacings = _spacings(curve)
    medians: Floats = ndimage.median_filter(np.append(spacings, spacings[-1]), 7, mode="mirror")
    return np.maximum(medians, 0.1 * spacings.mean())


def _clutter(
    tiles: Tiles,
    u: Source,
    scale: IntensityScale,
    curves: list[Floats],
    weak_of_tiles: dict[int, Array],
    unit: float,
) -> float:
    """Count the weak pixels that are texture, for each pixel of the curves' length. Collective.

    Unlike noise, texture leaves a step in the smoothed image. It is sought along x and along y.
    """
    offsets = 2 * unit * np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])

    def count_texture(tile: Tile) -> int:
        pixels = weak_of_tiles[tile.number]["position"]
        pixels = pixels[tiles.number_at(pixels) == tile.number]
        point_pairs = (pixels[:, None] + offsets).reshape(-1, 2, 2)
        steps = Intensities(tile, scale).step_strengths(point_pairs).reshape(-1, 2).max(axis=1)
        return int((steps > MIN_STEP).sum())

    own_counts = np.array([sum(tiles.map(count_texture, u)), sum(map(len, curves))])
    texture_count, point_count = allreduce(tiles.comm, own_counts)
    return float(texture_count / max(point_count * unit, 1))


def _needed_salience(comm: Comm, saliences: Floats, clutter: float) -> float:
    """Return the mean salience that a border needs. It falls with the threshold. Collective."""
    weakest = allgather(comm, np.array([saliences.min(initial=1)], float)).min()
    lowering = min(float(weakest) / DEFAULT_MIN_SALIENCE, 1)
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

"""Views of regions in the plane: the label at a point, the label image, and the border curves.

The collective functions take a rank's part of the borders. All others need the whole borders, as
`Borders.gathered` gives them.
"""

from dataclasses import replace

import numpy as np

from fem_strips.geometry.edge_lists import paths
from fem_strips.geometry.lines import LineLengths, Lines, with_segments
from fem_strips.grid.placement import Placement
from fem_strips.grid.tiles import Tiles
from fem_strips.regions.borders import Borders
from fem_strips.regions.table import Measures, RegionTable
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, shape_of
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.collectives import allgather, global_max

# What a band of rows needs to know of an element, to draw its labels.
_STEP = np.dtype([("ends", "f8", (2, 2)), ("step", "i4")])


def region_count(polygons: Borders) -> int:
    """Return the greatest label beside any border, since the regions are numbered from 1.

    Collective over the ranks that hold the borders.
    """
    return global_max(polygons.comm, polygons.sides)


def polygon_measures(polygons: Borders) -> Measures:
    """Compute the area, the perimeter and the centroid of each region. Collective."""
    first_points = allgather(polygons.comm, polygons.points[:1])
    origin = first_points[0] if len(first_points) else np.zeros(2)
    return polygons.measures(region_count(polygons), origin)


def placed(polygons: Borders, placement: Placement) -> Borders:
    """Move polygons from an image's pixels to the coordinates in which the image is placed."""
    signed_pixel_area = float(np.prod(placement.step))
    is_mirrored = signed_pixel_area < 0
    return replace(
        polygons,
        points=placement.points(polygons.points),
        sides=polygons.sides[:, ::-1].copy() if is_mirrored else polygons.sides,
        unit=polygons.unit * abs(signed_pixel_area) ** 0.5,
    )


def labels_at(polygons: Borders, points: Floats) -> Ints:
    """Find the region of each of the (n, 2) points. It is 0 outside all regions."""
    lines = polygons.points[polygons.elements]
    return crossing_sums(lines, _label_steps(polygons), points)


def label_image(polygons: Borders, shape: tuple[int, ...]) -> Ints:
    """Find the region at the centre of each pixel of an image with this (rows, columns) shape."""
    whole_image = tuple(slice(0, length) for length in shape)
    return labels_in_band(_steps_of(polygons), whole_image)


def steps_in_bands(polygons: Borders, bands: Tiles) -> dict[int, Array]:
    """Give each of this rank's `bands` of whole rows the elements that cross it. Collective."""
    steps = _steps_of(polygons)
    heights = np.ptp(steps["ends"][:, :, 1], axis=1)
    return bands.deal(steps, steps["ends"][:, 0], heights + 1)


def labels_in_band(steps: Array, band: Box) -> Ints:
    """Find the region at the centre of each pixel in some whole rows, from their `steps`."""
    rows, columns = shape_of(band)
    changes = np.zeros((rows, columns + 1), np.int32)
    _mark_changes_along_rows(steps["ends"].copy(), steps["step"].copy(), band[0].start, changes)
    return np.cumsum(changes[:, :-1], axis=1, dtype=np.int32)


def crossing_sums(lines: Floats, steps: Ints, points: Floats) -> Ints:
    """For each point, add up the `steps` of the (n, 2, 2) `lines` that a ray toward −x crosses.

    A line that runs toward −y counts with the other sign. With steps of 1 along closed outlines,
    the sum is odd for the points inside.
    """
    by_y = np.argsort(points[:, 1], kind="stable")
    sums = np.empty(len(points), np.int32)
    sums[by_y] = _crossing_sums(lines, steps.astype(np.int32), points[by_y, 0], points[by_y, 1])
    return sums


@timed("contours")
def lines_along(
    polygons: Borders, table: RegionTable, lengths: LineLengths, is_wanted: Bools | bool = True
) -> Lines:
    """Trace the borders between regions as polylines, and fit segments to those.

    Each polyline runs from junction to junction, with the higher of its two regions in the `table`
    on its left. `is_wanted` may leave elements out.
    """
    is_junction = np.bincount(polygons.elements.ravel()) != 2
    is_traced = is_wanted & polygons.is_inner
    elements = polygons.elements[is_traced]
    right_height, left_height = _heights(table)[polygons.sides[is_traced] - 1].T
    has_higher_side_right = left_height < right_height
    entries, starts = paths(elements, is_junction[: elements.max(initial=-1) + 1])

    # Element k has the ends 2k and 2k + 1, and a path lists the end by which it enters each.
    point_at_end = elements.ravel()
    polylines = []
    for path in np.split(entries, starts[1:])[:-1]:
        last_exit = path[-1] ^ 1
        points = polygons.points[point_at_end[np.append(path, last_exit)]]
        first_element, first_end = divmod(path[0], 2)
        runs_backward = (first_end == 1) != has_higher_side_right[first_element]
        polylines.append(points[::-1].copy() if runs_backward else points)
    return with_segments(polylines, np.ones(len(polylines)), lengths)


def _heights(table: RegionTable) -> Floats:
    """Return each region's mean over the channels, or if there are phases that of its phase."""
    if table.phases is None:
        return np.asarray(table.means.mean(axis=1))
    of_phases = table.phases["mean"].reshape(len(table.phases), -1).mean(axis=1)
    return np.asarray(of_phases[table.regions["phase"] - 1])


def _steps_of(polygons: Borders) -> Array:
    """Make a record of the two ends and of the step in the label for each element."""
    steps = np.empty(len(polygons.elements), _STEP)
    steps["ends"] = polygons.points[polygons.elements]
    steps["step"] = _label_steps(polygons)
    return steps


def _label_steps(polygons: Borders) -> Ints:
    """Return by how much the label grows from the left of each element to its right."""
    right, left = polygons.sides.T
    steps: Ints = right - left
    return steps


@kernel
def _crossing_sums(lines: Floats, steps: Ints, x: Floats, y: Floats) -> Ints:
    """Do the work of `crossing_sums`, for points that are sorted by `y`."""
    sums = np.zeros(len(x), np.int32)
    for i in np.flatnonzero(steps):
        x0, y0 = lines[i, 0]
        x1, y1 = lines[i, 1]
        step = steps[i] if y1 > y0 else -steps[i]
        slope = (x1 - x0) / (y1 - y0)
        first = np.searchsorted(y, min(y0, y1))
        stop = np.searchsorted(y, max(y0, y1))
        for j in range(first, stop):
            if x[j] >= x0 + (y[j] - y0) * slope:
                sums[j] += step
    return sums


@kernel
def _mark_changes_along_rows(lines: Floats, steps: Ints, top: int, changes: Ints) -> None:
    """Add each line's step to `changes`, at the first pixel beyond it in each row that it crosses.

    The first row of `changes` is row `top` of the image.
    """
    for i in np.flatnonzero(steps):
        x0, y0 = lines[i, 0]
        x1, y1 = lines[i, 1]
        step = steps[i] if y1 > y0 else -steps[i]
        first_row = max(int(np.ceil(min(y0, y1))), top)
        stop_row = min(int(np.ceil(max(y0, y1))), top + len(changes))
        for row in range(first_row, stop_row):
            column = int(np.ceil(x0 + (row - y0) * (x1 - x0) / (y1 - y0)))
            column = min(max(column, 0), changes.shape[1] - 1)
            changes[row - top, column] += step

"""The regions of an image, and of a field."""

import numpy as np
import shapely
from scipy import ndimage

from fem_strips.geometry.lines import Lines
from fem_strips.geometry.touching import TOUCH_TOLERANCE
from fem_strips.grid.source import Source
from fem_strips.regions.borders import FIELD_BOUNDARY_TOLERANCE, IMAGE_BOUNDARY_TOLERANCE, Borders
from fem_strips.regions.closing import gaps
from fem_strips.regions.closing.intensities import Shades
from fem_strips.regions.closing.planar_graph import (
    CLOSED,
    FULL,
    local_units,
    sketch_of,
    with_firm_walls,
)
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.costs import phase

STRIP_SPACING = 3.5  # The curves of the published methods have a point every so many cells.
WIDEST_GAP_IN_A_FIELD = 6.0  # In cells. A crack that nearly severs a plate must leave it whole.
WIDEST_GAPS_IN_THIN_LINES = 6.0, 1.5  # In an image and in a field. Their tips are true ones.
SMALLEST_HOLE = 9  # In pixels. The borders of regions do not go round fewer missing ones.
# The salience that a border needs rises with the share of weak edges that are texture, not noise.
CLUTTER, NEEDED = (0.07, 0.55), (0.8, 1.6)
TEXTURED = (0.02, 0.15)  # Between these shares a plain picture becomes a textured one.
WEAKEST_CURVE = 0.8  # With the default threshold.


@phase("regions")
def of_image(lines: Lines, weak: Floats, u: Source, weighs_curves: bool) -> Borders:
    """`weak` has rows of x, y and strength for the pixels of weak edges; `u` is smoothed.

    Unless it `weighs_curves` by their salience, each of them counts in full.
    """
    curves, strengths = lines.polylines, lines.polyline_strengths
    steps = [np.linalg.norm(np.diff(curve, axis=0), axis=1) for curve in curves]
    # With the option `scale`, or in a soft picture, the points lie further apart.
    unit = max(float(np.median(np.concatenate(steps))) if curves else 1.0, 1.0)
    shades, clutter = Shades(u), 0.0
    if weighs_curves:
        weakest = min(float(strengths.min(initial=1)) / WEAKEST_CURVE, 1)
        crosses = weak[:, None, :2] + 2 * unit * np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
        rise = shades.steps(crosses.reshape(-1, 2, 2)).reshape(-1, 2).max(axis=1)
        clutter = (rise > gaps.LEAST_STEP).sum() / max(sum(map(len, curves)) * unit, 1)
        usual = weakest * float(np.interp(clutter, CLUTTER, NEEDED))
        strengths, weak = strengths / usual, weak / np.array([1, 1, usual])
    else:
        strengths, weak, unit = strengths + FULL, weak[:0], max(unit / STRIP_SPACING, 1.0)
    # Four pixels often lie on one circle, and then rounding errors would choose the triangles.
    scatter = 0.02 * np.sin(weak[:, :2] @ [[12.99, 39.35], [78.23, 11.14]])
    weak = np.column_stack([weak[:, :2] + scatter, weak[:, 2], np.full(len(weak), unit)])
    walls, units = _rim(u.present()), [np.full(len(curve), unit) for curve in curves]
    gap = gaps.WIDEST_GAP if lines.polyline_widths is None else WIDEST_GAPS_IN_THIN_LINES[0]
    sketch = sketch_of(curves, np.minimum(strengths, FULL), units, weak, walls, gap)
    evidence = gaps.Evidence(shades, float(np.interp(clutter, TEXTURED, (0, 1))))
    return gaps.closed(sketch, gap, evidence, unit, rim=IMAGE_BOUNDARY_TOLERANCE / unit)


@phase("regions")
def of_field(lines: Lines, walls: Floats, cell_size: float, is_refined: bool) -> Borders:
    """Within the (n, 2, 2) `walls`, in whatever order those come. Every curve counts in full."""
    curves = lines.polylines
    units = [local_units(curve) / (1 if is_refined else STRIP_SPACING) for curve in curves]
    gap = WIDEST_GAP_IN_A_FIELD if lines.polyline_widths is None else WIDEST_GAPS_IN_THIN_LINES[1]
    is_whole = is_refined & _run_from_wall_to_wall(curves, walls, TOUCH_TOLERANCE * cell_size)
    sketch = sketch_of(
        curves, np.where(is_whole, CLOSED, FULL), units, np.empty((0, 4)), walls, gap
    )
    return gaps.closed(with_firm_walls(sketch), gap, None, cell_size, rim=FIELD_BOUNDARY_TOLERANCE)


def weak_pixels(edges: Bools, strength: Floats) -> Floats:
    """For `of_image`."""
    rows, columns = np.nonzero((strength > 0) & ~edges)
    return np.column_stack([columns, rows, strength[rows, columns]]).astype(float)


def _run_from_wall_to_wall(curves: list[Floats], walls: Floats, slack: float) -> Bools:
    """Such a curve encloses a region as a closed one does, however small that is."""
    ends = shapely.points(np.reshape([curve[[0, -1]] for curve in curves], (-1, 2)))
    touching = shapely.STRtree(ends).query(shapely.linestrings(walls), "dwithin", slack)[1]
    whole: Bools = np.isin(np.arange(len(ends)), touching).reshape(-1, 2).all(axis=1)
    return whole


def _rim(present: Bools) -> Floats:
    """The (n, 2, 2) sides between the pixels that are present and the rest of the plane."""
    if not present.all():
        holes = ndimage.label(~present, np.ones((3, 3)))[0]
        present = present | (np.bincount(holes.ravel()) < SMALLEST_HOLE)[holes]
    padded, width = np.pad(present, 1), present.shape[1] + 1
    upright = np.flatnonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    row, column = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    level = row * width + column
    ends = np.concatenate([upright[:, None] + np.array([0, width]), level[:, None] + np.arange(2)])
    numbers, ends = np.unique(ends, return_inverse=True)
    ends, corners = ends.reshape(-1, 2), np.column_stack(np.divmod(numbers, width)[::-1]) - 0.5
    # Round missing pixels the staircase is evened out, or its length would be too great.
    around = np.zeros_like(corners)
    np.add.at(around, ends, corners[ends[:, ::-1]] - corners[ends])
    on_frame = ((corners < 0) | (corners > np.array(present.shape[::-1]) - 1)).any(axis=1)
    rim: Floats = (corners + around / 4 * ~on_frame[:, None])[ends]
    return rim

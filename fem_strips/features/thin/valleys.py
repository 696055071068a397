"""The points at which a smoothed field u is lowest across a valley, at one scale.

As in Steger's detector of lines, a step leads from each cell to the minimum along the Hessian's
principal direction. A valley curves u in that direction only, while noise and texture curve it in
all. So the least curvature measures the clutter. A point's clarity, its signal-to-noise ratio, is
its depth over the clutter beside it. In space a valley is a sheet.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.sampling import CellTable, Sampler
from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.strips import Footprint, normals, tangents
from fem_strips.geometry.tensors import TENSOR_COMPONENTS, best_angle, eigensystem
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.mpi.statistics import quantiles

# The variance that sampling adds to the smoothing, in squared cell sizes: 1/4 from the spline, and
# 1/12 from the cell.
SAMPLING_VARIANCE = 1 / 3
# A point may lie so many cell sizes from its cell's midpoint. That is half of the diagonal.
MAX_SHIFT = 0.7
# Two points within so many cell sizes are one, which neighbouring cells have both found.
REPEAT_FOOTPRINT = Footprint(along=0.6, across=1.0)

# In space, a second curvature of this fraction of the greatest makes a rod or a ball.
# Fitted by benchmarks/tune.py.
ROD_CURVATURE = 0.4

# The depth is the slope of the gentler flank, so many blurs from the floor. A step thus has none.
# Fitted by benchmarks/tune.py.
FLANK_DISTANCE = 1.2
# This fraction of the slope along the valley is subtracted, against the tip of a line.
# Fitted by benchmarks/tune.py.
SLOPE_PENALTY = 0.5
# So is this fraction of the curvature along it, against a spot. Fitted by benchmarks/tune.py.
CURVATURE_PENALTY = 0.3
# Flanks that are so many times as steep at twice the distance belong to something far wider.
# Fitted by benchmarks/tune.py.
MAX_STEEPENING = 1.6

# The clutter is the median over all cells, or this fraction of the mean on the quieter side of the
# valley if that is more. Fitted by benchmarks/tune.py.
SIDE_CLUTTER_WEIGHT = 0.8
# Beside a strong line, ringing adds this fraction of the greater curvature.
# Fitted by benchmarks/tune.py.
RINGING_WEIGHT = 0.03
# Where a side is sampled, along the valley and across it. The unit is the mean of a cell's size and
# the blur. The samples tile a patch that lies clear of the flanks.
SIDE_OFFSETS = np.array([(along, across) for along in (-6.0, -2, 2, 6) for across in (3, 6, 9)])
# Points of less clarity are dropped at once. Fitted by benchmarks/tune.py.
MIN_CLARITY = 1.8


class Valleys(NamedTuple):
    """The n points on the floors of valleys that were found from this rank's cells.

    Attributes:
        cell: The cell from which each point was found.
        centre: The (n, d) positions.
        heading: The (n,) angles of the valley's tangents, or in space its (n, 3) normals.
        size: The size of the cell.
        blur: The standard deviation of the smoothing.
        depth: The depth of the valley, in units of the least clutter.
        clarity: The depth over the clutter.
    """

    cell: Ints
    centre: Floats
    heading: Floats
    size: Floats
    blur: Floats
    depth: Floats
    clarity: Floats

    def only(self, mask: Bools) -> "Valleys":
        """Return the points that a mask marks."""
        return Valleys._make(values[mask] for values in self)


class _Floors(NamedTuple):
    """The minima of u along its direction of greatest curvature. See `Valleys`."""

    cell: Ints
    centre: Floats
    heading: Floats
    curvature_along: Floats


def blur_of(cells: Cells, variance: float, index: slice | Ints) -> Floats:
    """Return the blur on some cells, if the solves have this `variance` on a typical one."""
    of_solves = variance * cells.scale_at(index) ** 2
    blur: Floats = np.sqrt(of_solves + SAMPLING_VARIANCE * cells.size[index] ** 2)
    return blur.astype(np.float64)


def find_valleys(
    smoother: Smoother,
    cells: Cells,
    sampler: Sampler,
    u: Floats,
    variance: float,
    min_clutter: float,
) -> Valleys:
    """Find about one point for each cell along the valleys of u. Collective.

    Args:
        smoother: The smoother that has made u.
        cells: This rank's cells.
        sampler: The maker of the tables.
        u: The nodal values of the smoothed field.
        variance: The variance of that smoothing on a typical cell.
        min_clutter: The least that the clutter counts as, in the units of u.
    """
    slopes = sampler.tabulate(partial(smoother.midpoints.gradient, u))
    floors, curvatures = _find_floors(smoother, cells, sampler, u, slopes, variance, min_clutter)
    least_curvature = curvatures.values[: len(cells), 0]
    (median,) = quantiles(cells.comm, least_curvature[smoother.has_data], 0.5)
    usual_clutter = max(median, 1)

    size = cells.size[floors.cell].astype(np.float64)
    blur = blur_of(cells, variance, floors.cell)
    depth = _depths(slopes, floors, size, blur) / min_clutter
    clarity = depth / usual_clutter
    valleys = Valleys(floors.cell, floors.centre, floors.heading, size, blur, depth, clarity)
    # The clutter beside a point can only lower its clarity, and is dear to measure.
    valleys = valleys.only(valleys.clarity > MIN_CLARITY)

    blur_in_cells = (variance / cells.typical_size**2 + SAMPLING_VARIANCE) ** 0.5
    offsets = SIDE_OFFSETS * (1 + blur_in_cells) / 2
    clutter = _clutter_beside(valleys, curvatures, offsets, usual_clutter)
    valleys = valleys._replace(clarity=valleys.depth / clutter)
    valleys = valleys.only(valleys.clarity > MIN_CLARITY)

    keys = priority(valleys.depth, cells.midpoints[valleys.cell], cells.typical_size, RIDGE_LEVELS)
    is_best_of_repeats = select(
        cells.comm, valleys.centre, valleys.heading, keys, REPEAT_FOOTPRINT, valleys.size
    )
    return valleys.only(is_best_of_repeats)


def _find_floors(
    smoother: Smoother,
    cells: Cells,
    sampler: Sampler,
    u: Floats,
    slopes: CellTable,
    variance: float,
    min_clutter: float,
) -> tuple[_Floors, CellTable]:
    """Take one step of Newton's method from each cell, across the valley. Collective.

    Returns:
        The minima that lie near their cells. Then a table of each cell's least and greatest
        absolute curvature, times the squared blur, in units of `min_clutter`.
    """
    if cells.dimension == 2:
        derivatives = partial(_sampled_derivatives, cells, slopes)
    else:  # In space, samples would take ten times as long.
        unit = min_clutter / cells.typical_size  # Single precision then suits any units.
        at_nodes = unit * smoother.gradient_at_nodes(u / unit).astype(float, order="C")
        derivatives = partial(_nodal_derivatives, smoother, at_nodes)
    components = TENSOR_COMPONENTS[: 3 if cells.dimension == 2 else 6]
    floors_of_chunks = []

    def survey(chunk: slice) -> list[Floats]:
        """Return the curvatures of some cells, and note their floors, which share the Hessian."""
        gradient, jacobian = derivatives(chunk)
        hessian = np.array([(jacobian[a, b] + jacobian[b, a]) / 2 for a, b in components])
        across, along, least, normal = eigensystem(hessian)
        with np.errstate(divide="ignore", invalid="ignore"):
            shift = -(gradient * normal).sum(axis=0) / across
        squared_blur = blur_of(cells, variance, chunk) ** 2

        is_floor = smoother.has_data[chunk] & (np.abs(shift) < MAX_SHIFT * cells.size[chunk])
        is_floor &= across > 0
        if cells.dimension == 3:
            is_floor &= along < ROD_CURVATURE * across
            is_floor &= across * squared_blur > MIN_CLARITY * min_clutter
        kept = np.flatnonzero(is_floor)
        heading = best_angle(hessian[:, kept]) if cells.dimension == 2 else normal[:, kept].T
        floors = _Floors(
            cell=chunk.start + kept,
            centre=cells.midpoints[chunk][kept] + (shift[kept] * normal[:, kept]).T,
            heading=np.ascontiguousarray(heading),
            curvature_along=along[kept],
        )
        floors_of_chunks.append(floors)

        other = np.maximum(np.abs(along), np.abs(least))
        lesser = np.minimum(np.abs(across), other)
        greater = np.maximum(np.abs(across), other)
        return [lesser * squared_blur / min_clutter, greater * squared_blur / min_clutter]

    curvatures = sampler.tabulate(survey, np.float32)
    all_floors = _Floors._make(map(np.concatenate, zip(*floors_of_chunks, strict=True)))
    return all_floors, curvatures


def _sampled_derivatives(cells: Cells, slopes: CellTable, chunk: slice) -> tuple[Floats, Floats]:
    """Return ∇u and its Jacobian on some cells, by differences. Both are 0 amid missing data."""
    midpoints = cells.midpoints[chunk]
    size = cells.size[chunk].astype(float)
    half_steps = [size[:, None] * axis / 2 for axis in np.eye(cells.dimension)]
    ahead = np.nan_to_num([slopes.at(midpoints + step, size) for step in half_steps])
    behind = np.nan_to_num([slopes.at(midpoints - step, size) for step in half_steps])
    return (ahead + behind).mean(axis=0) / 2, (ahead - behind) / size


def _nodal_derivatives(smoother: Smoother, at_nodes: Floats, chunk: slice) -> tuple[Floats, Floats]:
    """Return ∇u and its Jacobian on some cells, from the (d, nodes) components of ∇u."""
    gradient = np.array([smoother.midpoints.value(component, chunk) for component in at_nodes])
    jacobian = np.array([smoother.midpoints.gradient(component, chunk) for component in at_nodes])
    return gradient, jacobian


def _depths(slopes: CellTable, floors: _Floors, size: Floats, blur: Floats) -> Floats:
    """Measure each valley's depth, in the units of u. It is NaN if a flank is beyond the data."""
    normal = normals(floors.heading)

    def gentler_flank(distance: float) -> Floats:
        step = (distance * blur)[:, None] * normal
        ahead = (slopes.at(floors.centre + step, size) * normal.T).sum(axis=0)
        behind = (slopes.at(floors.centre - step, size) * normal.T).sum(axis=0)
        outward_slope: Floats = np.minimum(ahead, -behind)
        return outward_slope

    flank = gentler_flank(FLANK_DISTANCE)
    flank[gentler_flank(2 * FLANK_DISTANCE) > MAX_STEEPENING * flank] = 0

    gradient = slopes.at(floors.centre, size)
    slope_across = (gradient * normal.T).sum(axis=0)
    slope_along = np.linalg.norm(gradient - slope_across * normal.T, axis=0)
    for_curvature = CURVATURE_PENALTY * floors.curvature_along.clip(0) * blur**2
    depth: Floats = blur * (flank - SLOPE_PENALTY * slope_along) - for_curvature
    return depth


def _clutter_beside(
    valleys: Valleys, curvatures: CellTable, offsets: Floats, usual_clutter: float
) -> Floats:
    """Measure the clutter from the curvatures at these `offsets` on both sides of each point."""
    lesser_left, greater_left = _means_beside(valleys, curvatures, offsets)
    lesser_right, greater_right = _means_beside(valleys, curvatures, -offsets)
    on_quieter_side = SIDE_CLUTTER_WEIGHT * np.fmin(lesser_left, lesser_right)
    ringing = RINGING_WEIGHT * np.nan_to_num(np.fmax(greater_left, greater_right))
    clutter: Floats = np.fmax(on_quieter_side, usual_clutter) + ringing
    return clutter


def _means_beside(valleys: Valleys, table: CellTable, offsets: Floats) -> Floats:
    """Average a table over the `offsets` from each point. In space only those across count."""
    if valleys.heading.ndim == 1:
        return table.around(valleys.centre, valleys.size, tangents(valleys.heading), offsets)
    step = valleys.size[:, None] * valleys.heading
    distances = np.unique(offsets[:, 1])
    samples = [table.at(valleys.centre + distance * step, valleys.size) for distance in distances]
    means: Floats = np.ma.masked_invalid(samples).mean(axis=0).filled(np.nan)
    return means

"""Non-maximum suppression, as in Canny's detector, to a fraction of a cell and on any mesh.

A ridge point is one at which |∇u| has a maximum in the direction of ∇u. From each cell, |∇u| is
sampled at three points along that direction. The parabola through their logarithms gives the place,
the height and the standard deviation of a Gaussian peak.

This survey serves edges and surfaces. Its u comes from `smoothed_twice`, and has
not been cut by any strip.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.ridges.patches import greatest_near
from fem_strips.features.sampling import CellTable, Sampler
from fem_strips.fem.cells import Cells
from fem_strips.geometry.strips import Footprint, tangents
from fem_strips.geometry.tensors import best_heading, steepest_direction, steepness
from fem_strips.method.loop import Loop
from fem_strips.method.parameters import Parameters
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.statistics import extremes

# The survey's usual v. With v = 1, the α that removes noise best would round corners off.
# Fitted by benchmarks/tune.py.
SURVEY_DIFFUSIVITY = 0.25

# A peak falls off by more than this fraction to either side. Rounding gives less on a ramp.
MIN_PEAK_FALL = 1e-3
# In cell sizes: how far one fit of the parabola may move a point. It is just over half a diagonal.
MAX_PEAK_SHIFT = 0.75
# In cell sizes, along the ridge. The points of a diagonal ridge are 0.71 apart, and must all stay.
MIN_POINT_SPACING = 0.6

# The data's blur makes an edge so many times narrower than the rise of their steepest edge.
# Fitted by benchmarks/tune.py.
RISE_IN_EDGE_WIDTHS = 6.0
# These two bound the reach of all samples, and so the halo that each rank must fetch.
MAX_BLURRED_WIDTH = 10.0  # In cell sizes: the greatest edge width that the data's blur can cause.
MAX_BLUR = 4.0  # In edge widths: the greatest standard deviation of a peak.

# Beyond the tip of a crack the ridge goes on, ever wider and fainter. Such a point is dropped if
# its softness passes this, by dimension. Fitted by benchmarks/tune.py.
FADING_SOFTNESS = {2: 2.5, 3: 1.8}
# A ridge nearby must also be so many times as high. Fitted by benchmarks/tune.py.
FADING_HEIGHT_RATIO = {2: 2.0, 3: 1.7}
# In blurs: where that height is taken in the plane. Fitted by benchmarks/tune.py.
NEARBY_ALONG_RIDGE = 1.5
# In blurs: within which it is sought in space. Fitted by benchmarks/tune.py.
NEARBY_RADIUS = 3.0


class EdgeWidths(NamedTuple):
    """The lower bounds on the width of an edge in u, which is the unit of distances from a ridge.

    An edge's width is the greatest of the two bounds and the size of its cell.
    """

    by_smoothing: float  # Among typical cells.
    by_data: float  # It is large if even the steepest edge of the data is blurred.
    cell_size: float  # Of a typical cell.

    @classmethod
    def of(cls, parameters: Parameters, smoothing_length: float, steepest: float) -> "EdgeWidths":
        """Derive the bounds from the survey's smoothing length and the greatest |∇u| it leaves."""
        rise_length = (parameters.contrast or 0) / steepest if steepest else 0.0
        return cls(
            by_smoothing=smoothing_length / 2,
            by_data=rise_length / RISE_IN_EDGE_WIDTHS,
            cell_size=parameters.cell_size,
        )

    def least(self, scale: Floats | float) -> Floats | float:
        """Return the least width that an edge can have where cells are `scale` times typical."""
        by_data = np.minimum(self.by_data, MAX_BLURRED_WIDTH * self.cell_size * scale)
        return np.maximum(self.by_smoothing * scale, by_data)

    def widest(self, cells: Cells) -> float:
        """Return the greatest width that an edge can have on any rank. Collective."""
        _, largest = extremes(cells.comm, cells.size if cells.voxel is None else cells.voxel)
        largest_scale = 1.0 if cells.scale is None else largest / self.cell_size
        return max(largest, float(self.least(largest_scale)))


class RidgePoints(NamedTuple):
    """The n ridge points that were found from this rank's cells.

    Attributes:
        cell: The cell from which each point was found. The point may lie just outside it.
        centre: The (n, d) positions.
        heading: The (n,) angles of the ridge's tangents, or in space its (n, 3) normals.
        size: The size of the cell.
        width: The width of an edge there, as `EdgeWidths` defines it.
        height: |∇u| at the peak, in the units of the structure tensor that was surveyed.
        blur: The standard deviation of the peak.
        softness: The blur, over the width that the cell and the smoothing alone would give.
        log_height_ratios: In the plane, (n, 2) logarithms of the ridge's height a little behind
            and ahead, over its height here. They are NaN beyond the data. In space it is (n, 0).
    """

    cell: Ints
    centre: Floats
    heading: Floats
    size: Floats
    width: Floats
    height: Floats
    blur: Floats
    softness: Floats
    log_height_ratios: Floats

    def only(self, index: Ints | Bools) -> "RidgePoints":
        """Return the points with these indices, or those that a mask marks."""
        if index.dtype == bool:
            index = np.flatnonzero(index)
        return RidgePoints._make(values.take(index, axis=0) for values in self)


class _Peaks(NamedTuple):
    """Maxima of |∇u|, of which several cells may have found the same. See `RidgePoints`."""

    cell: Ints
    centre: Floats
    height: Floats
    blur: Floats


def survey_diffusivity(parameters: Parameters) -> float:
    """Return the uniform v with which f is smoothed before its ridges are sought.

    It is `SURVEY_DIFFUSIVITY`, or up to 1 if that would smooth over less than a cell.
    """
    for_one_cell = parameters.cell_size**2 / parameters.alpha
    return min(max(SURVEY_DIFFUSIVITY, for_one_cell), 1.0)


def smoothed_twice(loop: Loop, v: float) -> tuple[list[Floats], list[Floats]]:
    """Smooth f with the diffusivity `v` everywhere, and then smooth the result again. Collective.

    The second solve rounds the cusp of the gradient at an edge into a peak. The loop's own u stays
    as it is, and v is 1 afterwards.

    Returns:
        The nodal values of each channel after one solve, and after two.
    """
    smoother = loop.smoother
    smoother.operator.set_diffusivity(v)
    smoothed = [smoother.smooth_twice(channel) for channel in loop.channels]
    smoother.operator.set_diffusivity(1.0)
    smoother.release_vectors()  # The tables that follow are the peak of a run's memory.
    loop.cg_iterations += sum(channel.cg_iterations for channel in smoothed)
    return [channel.once for channel in smoothed], [channel.twice for channel in smoothed]


def find_ridges(
    cells: Cells,
    sampler: Sampler,
    tensor: CellTable,
    wanted: Bools,
    widths: EdgeWidths,
) -> RidgePoints:
    """Find the ridge points of |∇u|, about one for each cell along a ridge. Collective.

    Args:
        cells: This rank's cells.
        sampler: The maker of the tables.
        tensor: The structure tensor of u.
        wanted: Whether to search from each cell.
        widths: The bounds on the width of an edge, which is the step between the three samples.
    """
    gradient_norm = sampler.tabulate(
        lambda chunk: [steepness(tensor.values[chunk].T)], tensor.values.dtype
    )
    peaks = _find_peaks(cells, wanted, tensor, widths, gradient_norm)
    points = _distinct_points(cells, peaks, tensor, widths)
    del peaks

    if cells.dimension == 2:
        points = points._replace(log_height_ratios=_log_height_ratios(points, gradient_norm))
    return points.only(~_are_fading(cells, points))


def _find_peaks(
    cells: Cells, wanted: Bools, tensor: CellTable, widths: EdgeWidths, gradient_norm: CellTable
) -> _Peaks:
    """Find the peaks near all `wanted` cells, chunk by chunk."""
    peaks_of_chunks = []
    for chunk in chunks(len(cells)):
        cell = chunk.start + np.flatnonzero(wanted[chunk])
        peaks_of_chunks.append(_fit_peaks(cells, cell, tensor, widths, gradient_norm))
    return _Peaks._make(np.concatenate(parts) for parts in zip(*peaks_of_chunks, strict=True))


def _fit_peaks(
    cells: Cells, cell: Ints, tensor: CellTable, widths: EdgeWidths, gradient_norm: CellTable
) -> _Peaks:
    """Fit a Gaussian to three samples of |∇u| along ∇u, from the midpoint of some cells.

    `cell` has their indices among `cells`. Only the peaks that lie near their cell are returned.
    """
    centre = cells.midpoints.take(cell, axis=0)
    direction = steepest_direction(tensor.values.take(cell, axis=0).T)
    size = cells.size_along(cell, direction.T)
    width = np.maximum(size, widths.least(cells.scale_at(cell)))
    step = np.ascontiguousarray((width * direction).T)

    for _ in range(2):  # The second fit is centred on the peak, which removes the first one's bias.
        with np.errstate(divide="ignore", invalid="ignore"):
            (height,) = gradient_norm.at(centre, size)
            (before,) = gradient_norm.at(centre - step, size)
            (after,) = gradient_norm.at(centre + step, size)
            # The table has single precision, in which a logarithm is far quicker.
            fall_before = np.log(height / before, dtype=np.float32)
            fall_after = np.log(height / after, dtype=np.float32)
            concavity = fall_before + fall_after
            shift = (fall_before - fall_after) / (2 * concavity)  # To the vertex, in steps.
        is_peak = concavity > 2 * MIN_PEAK_FALL
        is_near = np.abs(shift) * width <= MAX_PEAK_SHIFT * size

        kept = np.flatnonzero(is_peak & is_near)
        cell = cell[kept]
        size = size[kept]
        width = width[kept]
        step = step.take(kept, axis=0)
        centre = centre.take(kept, axis=0)
        centre += shift[kept, None] * step
    return _Peaks(cell, centre, height=height[kept], blur=width / np.sqrt(concavity[kept]))


def _distinct_points(
    cells: Cells, peaks: _Peaks, tensor: CellTable, widths: EdgeWidths
) -> RidgePoints:
    """Make ridge points of those peaks that are not repeats of a higher one. Collective.

    Their `log_height_ratios` are left empty.
    """
    size = cells.size[peaks.cell].astype(np.float64)
    heading = best_heading(tensor.at(peaks.centre, size))
    is_kept = _highest_among_neighbours(cells, peaks, heading, size, widths)
    is_kept &= np.isfinite(heading if cells.dimension == 2 else heading[:, 0])
    cell = peaks.cell[is_kept]
    heading = heading[is_kept]

    size_across = cells.size_along(cell, heading)
    scale = cells.scale_at(cell)
    width = np.maximum(size_across, widths.least(scale))
    blur = peaks.blur[is_kept].clip(size_across, MAX_BLUR * width)
    sharp_blur = np.maximum(size_across, (cells.dimension - 1) * widths.by_smoothing * scale)
    return RidgePoints(
        cell=cell,
        centre=peaks.centre[is_kept],
        heading=heading,
        size=size[is_kept],
        width=width,
        height=peaks.height[is_kept],
        blur=blur,
        softness=blur / sharp_blur,
        log_height_ratios=np.empty((len(cell), 0)),
    )


def _highest_among_neighbours(
    cells: Cells, peaks: _Peaks, heading: Floats, size: Floats, widths: EdgeWidths
) -> Bools:
    """Mark the peaks to keep: the highest first, and then none close to a kept one. Collective.

    The cells on both sides of an edge find the same peak, and only one of them must count.
    """
    _, highest = extremes(cells.comm, peaks.height)
    score = peaks.height / (highest or 1)
    keys = priority(score, cells.midpoints[peaks.cell], cells.typical_size, RIDGE_LEVELS)

    # The footprint is counted in cell sizes. Across the ridge it reaches an edge width.
    reference_size = cells.typical_size
    if cells.scale is None and cells.dimension == 2:
        _, reference_size = extremes(cells.comm, cells.size)
    width_in_cells = float(widths.least(1.0)) / reference_size
    footprint = Footprint(along=MIN_POINT_SPACING, across=max(width_in_cells, 1.0))
    if cells.voxel is not None:
        size = np.full(len(size), cells.voxel.min())
    return select(cells.comm, peaks.centre, heading, keys, footprint, scale=size)


def _log_height_ratios(points: RidgePoints, gradient_norm: CellTable) -> Floats:
    """Return (n, 2) logarithms of |∇u| behind and ahead on the ridge, over that at each point."""
    step = NEARBY_ALONG_RIDGE * points.blur[:, None] * tangents(points.heading)
    (behind,) = gradient_norm.at(points.centre - step, points.size)
    (ahead,) = gradient_norm.at(points.centre + step, points.size)
    ratios = np.column_stack([behind, ahead]) / points.height[:, None]
    log_ratios: Floats = np.log(ratios + 1e-9)
    return log_ratios


def _are_fading(cells: Cells, points: RidgePoints) -> Bools:
    """Mark the very blurred points near a much higher ridge, as past a crack's tip. Collective."""
    is_soft = points.softness > FADING_SOFTNESS[cells.dimension]
    height_ratio = FADING_HEIGHT_RATIO[cells.dimension]
    if cells.dimension == 2:
        is_fading: Bools = is_soft & (points.log_height_ratios > np.log(height_ratio)).any(axis=1)
        return is_fading
    if cells.voxel is not None:  # A scan has no such ridges, and would only lose its junctions.
        return np.zeros(len(points.cell), bool)
    radii = NEARBY_RADIUS * points.blur * is_soft  # The other points see only themselves.
    highest_nearby = greatest_near(cells.comm, points.centre, radii, points.height)
    return highest_nearby >= height_ratio * points.height

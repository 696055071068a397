"""The first step of `refined`: estimate the noise and the contrast of f, and choose α from them.

The estimates are quantiles, so edges and outliers hardly move them. They are made from the channels
that `Smoother.load` has just returned. Each channel's u is then still a local mean of f, which the
comments here call g.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_strips.features.task import SearchData
from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.method.options import THIN_LINES, Options
from fem_strips.method.parameters import Parameters, complete_parameters
from fem_strips.method.steepness import gradient_norm_on
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.statistics import extremes, mean, quantiles

# What white noise with a standard deviation of 1 gives on a grid of unit cells, by dimension.
NOISE_DETAIL_QUARTILE = {2: 0.0643, 3: 0.0581}  # The lower quartile of |g − local mean of g|.
NOISE_GRADIENT_QUARTILE = {2: 0.7585, 3: 0.781}  # The lower quartile of |∇f|.
# It widens the trimmed range of g by about this much, and the whole range by twice that.
NOISE_RANGE = {2: 2.7, 3: 1.9}

# Beside blank areas, the noise is measured if this fraction of the rest lies clear of them.
MIN_INNER_FRACTION = 0.25

# The trimmed range leaves out this fraction of the nodes at either end.
TRIMMED_FRACTION = 0.001
# If it spans at most so many standard deviations of the noise, the whole range counts too.
# The trimmed range of mere noise stays well below that.
MIN_TRIMMED_RANGE = 10
# A noise or a contrast up to this fraction of the span of f counts as none.
NEGLIGIBLE_FRACTION = 1e-9
# Areas serve as whole weights. They are counted in cells so many times smaller than the largest.
AREA_RESOLUTION = 1000

# The bounds of α, in squared cell sizes. The least smooths over two cells, as the survey needs, and
# the greatest limits the cost of a solve. The noise multiplies the least by a factor.
MIN_ALPHA = 4.0
MAX_ALPHA = 128.0
# In the plane the factor is 1 + this × (noise / contrast)². Fitted by benchmarks/tune.py.
NOISE_GAIN_2D = 65.0
# In space the factor is (this × noise / contrast)^(4/3), and at least 1.
# Fitted by benchmarks/tune.py.
NOISE_GAIN_3D = 4.0
# A scan is noisy if noise / contrast is above this. If it is also blurred, it is smoothed more.
# Fitted by benchmarks/tune.py.
NOISY_SCAN_RATIO = 0.01
# A scan is blurred if its steepest slope needs more than so many cells to span the contrast.
# Fitted by benchmarks/tune.py.
SHARP_RISE_CELLS = 3.6
# The greatest factor on α that blur can cause. Fitted by benchmarks/tune.py.
MAX_BLUR_FACTOR = 8.0


class _MeasuredPart(NamedTuple):
    """A part of the mesh, as indices of this rank's cells and of the nodes that it owns."""

    cells: slice | Ints
    nodes: slice | Ints


@timed("ridges")
def calibrate(
    smoother: Smoother,
    values: Floats,
    channels: list[Channel],
    given: Options,
    cells: Cells,
    data: SearchData,
) -> Parameters:
    """Return the parameters of a run, with the noise, the contrast and α from the data. Collective.

    The threshold is left to `Task.of`, since it needs a first solve with this α.

    Args:
        smoother: The smoother into which f has just been loaded.
        values: f, shaped (channels, dofs).
        channels: What `Smoother.load` has made of the `values`.
        given: The user's options, which override all that is chosen here.
        cells: This rank's cells.
        data: What else is known about f, such as its span and its blank areas.
    """
    negligible = NEGLIGIBLE_FRACTION * data.span
    measured = _part_to_measure(smoother, channels[0], data.is_blank)
    noise = 0.0
    contrast = 0.0
    for f, channel in zip(values, channels, strict=True):
        channel_noise = _estimate_noise(smoother, cells, f, channel, measured)
        channel_contrast = _estimate_contrast(smoother, cells, channel, channel_noise, negligible)
        noise = max(noise, channel_noise)
        contrast = max(contrast, min(channel_contrast, data.max_contrast))
    if contrast <= negligible:
        contrast = 0.0

    noise_ratio = noise / max(contrast, noise) if noise > negligible else 0.0
    if cells.dimension == 2:
        factor = 1 + NOISE_GAIN_2D * noise_ratio**2
    else:
        factor = max(NOISE_GAIN_3D * noise_ratio, 1) ** (4 / 3)
        if noise_ratio > NOISY_SCAN_RATIO:
            factor = max(factor, _factor_for_blur(smoother, cells, channels, contrast))

    chosen: Options = {}
    # For thin lines, α sets the range of their widths, whatever the noise.
    if given.get("feature") not in THIN_LINES:
        # Round to a power of two, so that similar images share one multigrid hierarchy.
        exponent = round(math.log2(min(MIN_ALPHA * factor, MAX_ALPHA)))
        chosen["alpha"] = 2.0**exponent * cells.typical_size**2
    parameters = complete_parameters(chosen | given, cells.typical_size, data.span, cells.dimension)
    return replace(parameters, noise=noise, contrast=contrast)


def _part_to_measure(smoother: Smoother, channel: Channel, is_blank: Bools | None) -> _MeasuredPart:
    """Choose where to measure the noise: wherever there are data, but in no blank area. Collective.

    The jump at the outline of such an area is no noise either, so the nodes that feel it are left
    out too. If few others remain, the picture is a drawing of fine lines, and all of it counts.
    """
    everything = _MeasuredPart(_as_index(smoother.has_data), _nodes_with_data(smoother, channel))
    if is_blank is None:
        return everything
    is_near_blank = smoother.local_mean(smoother.local_mean(is_blank.astype(float))) > 0
    owned_count = len(channel.load)
    is_in_rest = (smoother.touches_data & ~is_blank)[:owned_count]
    is_inner = is_in_rest & ~is_near_blank[:owned_count]
    if mean(smoother.comm, is_inner[is_in_rest]) < MIN_INNER_FRACTION:
        return everything
    is_inner_cell = smoother.has_data & ~is_near_blank[smoother.midpoints.corners].any(axis=1)
    return _MeasuredPart(np.flatnonzero(is_inner_cell), np.flatnonzero(is_inner))


def _estimate_noise(
    smoother: Smoother, cells: Cells, f: Floats, channel: Channel, measured: _MeasuredPart
) -> float:
    """Estimate the standard deviation of the noise in one channel. Collective.

    One estimate comes from |∇f|. The other comes from the detail, which is what a second local mean
    removes from `channel.u`. That must still be the local mean of f, as before any solve.

    Edges and texture rarely fill three quarters of a picture, so a lower quartile measures the
    noise alone. Fine patterns inflate that of the detail, and ramps inflate that of the gradient.
    The smaller of the two estimates therefore counts.
    """
    known = measured.cells
    detail = smoother.local_mean(channel.u)
    detail -= channel.u
    np.abs(detail, out=detail)

    if cells.scale is None:
        areas = None
        corner_areas = None
        detail = detail[measured.nodes]
    else:  # Weigh by area, since most cells of an adapted mesh lie on the fronts.
        _, largest = extremes(cells.comm, cells.size)
        areas = (AREA_RESOLUTION * cells.size[known] / largest) ** cells.dimension
        areas = np.ceil(areas).astype(np.int64)
        corner_areas = areas.repeat(cells.corners.shape[1])
        detail = detail[smoother.midpoints.corners[known]].ravel()
    (detail_quartile,) = quantiles(cells.comm, detail, 0.25, counts=corner_areas)
    from_detail = detail_quartile / NOISE_DETAIL_QUARTILE[cells.dimension]
    if not smoother.has_nodal_data:  # ∇f is at hand only in the space of u.
        return from_detail

    gradient = gradient_norm_on(smoother.midpoints, [f])[known]
    gradient *= cells.scale_at(known)
    (gradient_quartile,) = quantiles(cells.comm, gradient, 0.25, counts=areas)
    change_per_cell = gradient_quartile * cells.typical_size
    from_gradient = change_per_cell / NOISE_GRADIENT_QUARTILE[cells.dimension]
    return min(from_detail, from_gradient)


def _estimate_contrast(
    smoother: Smoother, cells: Cells, channel: Channel, noise: float, negligible: float
) -> float:
    """Estimate the range that one channel would have without its noise. Collective.

    The result can be negative if there is nothing but noise.
    """
    local_means = channel.u[_nodes_with_data(smoother, channel)]  # Nothing has been solved yet.
    least, low, high, greatest = quantiles(
        cells.comm, local_means, 0, TRIMMED_FRACTION, 1 - TRIMMED_FRACTION, 1
    )
    widening = NOISE_RANGE[cells.dimension] * noise
    trimmed_range = high - low - widening
    if trimmed_range > max(MIN_TRIMMED_RANGE * noise, negligible):
        return trimmed_range
    # The trimming may have removed small objects that are all there is to see.
    whole_range = greatest - least - 2 * widening
    return max(trimmed_range, whole_range)


def _factor_for_blur(
    smoother: Smoother, cells: Cells, channels: list[Channel], contrast: float
) -> float:
    """Return the factor on α that the width of a scan's sharpest edge calls for. Collective."""
    known = _as_index(smoother.has_data)
    gradient = gradient_norm_on(smoother.midpoints, [channel.u for channel in channels])[known]
    _, steepest = extremes(cells.comm, gradient * cells.scale_at(known))
    rise_cells = contrast / steepest / cells.typical_size
    return min((rise_cells / SHARP_RISE_CELLS) ** 2, MAX_BLUR_FACTOR)


def _nodes_with_data(smoother: Smoother, channel: Channel) -> slice | Ints:
    """Return an index of the owned nodes that are a corner of a cell with data."""
    owned_count = len(channel.load)
    return _as_index(smoother.touches_data[:owned_count])


def _as_index(mask: Bools) -> slice | Ints:
    """Turn a mask into an index. If it marks everything, that is a slice, which copies nothing."""
    return slice(len(mask)) if mask.all() else np.flatnonzero(mask)

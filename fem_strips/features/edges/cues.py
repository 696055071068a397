"""The cues that tell an outline from texture: measures of a ridge against its two sides.

The ridge points come from the survey. Several measures of the smoothed data are tabulated on the
cells, and averaged over a fan of samples on either side of each point. The cues are formed from
those means, and `salience.py` combines them.

Values are counted in contrasts here, and gradients in contrasts per typical cell. So no cue has a
unit, and single precision holds the data whatever their own unit is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_strips.features.colour import gamma_corrected
from fem_strips.features.ridges.survey import RidgePoints
from fem_strips.features.sampling import CellTable, Sampler
from fem_strips.features.task import Task
from fem_strips.geometry.strips import tangents
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

# The unit of the values is the contrast plus so many standard deviations of the noise.
# Fitted by benchmarks/tune.py.
NOISE_IN_UNIT = 2.0

# Where one side of a ridge point is sampled: offsets along the ridge and across it, in edge widths.
NEAR_FAN = np.array([(0, 2), (-1.5, 3.5), (1.5, 3.5), (-2, 6), (2, 6), (0, 8.0)])
FAR_FAN = np.array(
    [
        (0, 5.5),
        (-3, 7),
        (3, 7),
        (-3.5, 11),
        (3.5, 11),
        (-5, 15),
        (5, 15),
        (-8, 20),
        (8, 20),
        (0, 24),
    ]
)
SIDE_REACH = 30.0  # In edge widths. The fans and their splines stay within this distance.

POINTS_PER_CHUNK = 1 << 12  # Fewer than usual, since each point has four rows of means.

# Floors are added to what is compared, so that a ratio of two tiny numbers does not count.
# That of the gradients is this fraction of the mean |∇u|. Fitted by benchmarks/tune.py.
GRADIENT_FLOOR_FRACTION = 0.3
# Data that change by less than so many contrasts count as flat. Fitted by benchmarks/tune.py.
FLAT_CHANGE = 0.005
# The floor of the change in texture. Fitted by benchmarks/tune.py.
TEXTURE_CHANGE_FLOOR = 0.15

# A cell is uniform if its |∇u| is so many times less than the noise, or if f is constant on it.
# Fitted by benchmarks/tune.py.
UNIFORM_NOISE_RATIO = 2.2
# The distinctness has a weight that rises with the fraction of uniform cells. Hardly any photograph
# reaches the first of these fractions, and a picture of flat grains reaches the second.
# Fitted by benchmarks/tune.py.
UNIFORM_FRACTIONS = (0.52, 0.62)
DISTINCTNESS_WEIGHTS = (1e-3, 1)


class CueFields(NamedTuple):
    """The nodal values on which the cues are measured, as `in_contrasts` gives them."""

    unsmoothed: Floats  # (nodes,): the local mean of f's first channel, before any solve.
    once: Floats  # (channels, nodes): u, which is f after one solve.
    twice: Floats  # (channels, nodes): u after a second solve.
    squared_smoothing_length: float  # The vα of those solves.


class Cues(NamedTuple):
    """The cues of each ridge point. All but `stripes` are logarithms.

    Attributes:
        prominence: The slope across the ridge, over the gradients on its quieter side.
        step: The difference between the means of u on the two sides.
        texture_change: How much the sides differ in the amount and the direction of their detail.
        grain: The fine detail on the smoother side. It inflates what the prominence divides by.
        stripes: How well the gradients on both sides line up with the ridge's, from −1 to 1.
        halo: How many times steeper u is right beside the ridge, if it is. Ringing does that.
        clarity: The slope across the ridge, over that of the flattest cells on its rougher side.
        boldness: The height of the sharp step that would give the slope across the ridge.
        distinctness: The slope across the ridge, over the gradients on its rougher side. It is
            scaled down unless the picture consists mostly of uniform areas.
    """

    prominence: Floats
    step: Floats
    texture_change: Floats
    grain: Floats
    stripes: Floats
    halo: Floats
    clarity: Floats
    boldness: Floats
    distinctness: Floats


class CueMeasurements(NamedTuple):
    """The cues, and two by-products that later steps need."""

    cues: Cues
    normal_slopes: Floats  # (channels, n): of the twice smoothed data, along the points' normals.
    cell_data: Floats  # (cells, 1 + channels): each cell's fine detail, and then its u.


class _SideMeans(NamedTuple):
    """The means of the table's columns over a fan on either side of n points.

    The fields are in the order of the columns. The first axis of each is that of the two sides.
    """

    detail: Floats  # (2, n): |f − u| in the first channel.
    u: Floats  # (2, channels, n).
    gradient: Floats  # (2, channels, n): |∇u|.
    orientation: Floats  # (2, 2, n): the first channel's ∇u at twice its angle, so that ± agree.
    flatness: Floats  # (2, n): about 1 / |∇f|, so that the flattest cells dominate the mean.


class _CellMeasures(NamedTuple):
    """The table from which `_SideMeans` are taken, and two statistics of all ranks' cells."""

    table: CellTable
    mean_gradient: float
    uniform_fraction: float


def in_contrasts(task: Task, fields: Sequence[Floats]) -> Floats:
    """Divide the channels' nodal values by the contrast of f, so that they have no unit.

    The contrast is about the range of f. Colours are gamma-corrected first.

    Args:
        task: The task, whose contrast and noise give the unit.
        fields: An array for each channel, without the channel's mean, as the smoother gives it.

    Returns:
        The values in contrasts and in single precision, shaped (channels, nodes).
    """
    unit = _unit_of_values(task)
    converted = np.empty((len(fields), len(fields[0])), np.float32)
    for field, row in zip(fields, converted, strict=True):
        np.multiply(field, 1 / unit, out=row)
    if task.is_colour:
        means = np.array([[channel.mean / unit] for channel in task.loop.channels], np.float32)
        for chunk in chunks(converted.shape[1]):
            converted[:, chunk] = gamma_corrected(converted[:, chunk] + means, task.span / unit)
    return converted


def measure_cues(
    task: Task, sampler: Sampler, points: RidgePoints, fields: CueFields
) -> CueMeasurements:
    """Measure how each of this rank's ridge points stands out from its two sides. Collective.

    The `sampler` must reach `SIDE_REACH` edge widths beyond this rank's cells.
    """
    cell_size = task.parameters.cell_size
    tangent = tangents(points.heading)
    slopes_once = _normal_slopes(task, sampler, points, tangent, fields.once)
    slopes_twice = _normal_slopes(task, sampler, points, tangent, fields.twice)
    table, mean_gradient, uniform_fraction = _tabulate_cell_measures(task, sampler, fields)
    gradient_floor = GRADIENT_FLOOR_FRACTION * max(mean_gradient, 1e-6 * FLAT_CHANGE)
    # A sharp step leaves in u the slope of a ramp that rises by as much over this length.
    ramp_length = 2 * (fields.squared_smoothing_length + cell_size**2) ** 0.5

    cue_rows = np.empty((len(Cues._fields), len(points.cell)))
    order = _order_in_bands(points.centre, cell_size)
    for chunk in chunks(len(order), POINTS_PER_CHUNK):
        index = order[chunk]
        chosen = points.only(index)
        cue_rows[:, index] = _compare_with_sides(
            table,
            chosen,
            tangent.take(index, axis=0),
            slopes_once=slopes_once[:, index],
            slopes_twice=slopes_twice[:, index],
            typical_floor=gradient_floor,
            ramp_cells=ramp_length / cell_size,
            scale=task.loop.cells.scale_at(chosen.cell),
        )

    cues = Cues._make(cue_rows)
    distinctness_weight = np.interp(uniform_fraction, UNIFORM_FRACTIONS, DISTINCTNESS_WEIGHTS)
    cues.distinctness[:] += np.log(distinctness_weight)
    detail_and_u = table.values[:, : 1 + len(fields.once)]
    return CueMeasurements(cues, normal_slopes=slopes_twice, cell_data=detail_and_u)


def _unit_of_values(task: Task) -> float:
    """Return the difference in f that counts as one contrast. It is positive even for a flat f."""
    noise = NOISE_IN_UNIT * (task.parameters.noise or 0)
    return max(task.parameters.contrast or 0, noise, 1e-9 * task.span) + noise


def _normal_slopes(
    task: Task, sampler: Sampler, points: RidgePoints, tangent: Floats, field: Floats
) -> Floats:
    """Return the (channels, n) slopes of a nodal `field` along the points' normals. Collective."""
    midpoints = task.loop.smoother.midpoints

    def gradient_components(cells: slice) -> list[Floats]:
        return [component for u in field for component in midpoints.gradient(u, cells, u.dtype)]

    components = sampler.tabulate(gradient_components, np.float32).at(points.centre, points.size)
    cos, sin = tangent.T * task.parameters.cell_size
    slopes: Floats = components[1::2] * cos - components[0::2] * sin  # Per typical cell.
    return slopes


def _tabulate_cell_measures(task: Task, sampler: Sampler, fields: CueFields) -> _CellMeasures:
    """Tabulate the columns that `_SideMeans` describes, and take statistics of them. Collective."""
    smoother = task.loop.smoother
    midpoints = smoother.midpoints
    cell_size = task.parameters.cell_size
    noise = (task.parameters.noise or 0) / _unit_of_values(task)
    detail = np.abs(fields.unsmoothed - fields.once[0])
    sums_of_chunks = []

    def gradient_per_cell(u: Floats, cells: slice) -> Floats:
        gradient = midpoints.gradient(u, cells, u.dtype)
        gradient *= cell_size
        return gradient

    def columns(cells: slice) -> list[Floats]:
        scale = task.loop.cells.scale_at(cells)
        gradients = [gradient_per_cell(u, cells) for u in fields.once]
        gradient_norms = [_norm(gradient) for gradient in gradients]
        unsmoothed_norm = _norm(gradient_per_cell(fields.unsmoothed, cells))

        # The statistics are summed on the way, which saves a second pass over the gradients.
        change_per_cell = scale * _norm(np.array(gradient_norms))
        is_uniform = (change_per_cell < noise / UNIFORM_NOISE_RATIO) | (unsmoothed_norm == 0)
        known = smoother.has_data[cells]
        gradient_sum = change_per_cell[known].sum(dtype=float)
        uniform_count = np.count_nonzero(is_uniform & known)
        sums_of_chunks.append([gradient_sum, uniform_count, np.count_nonzero(known)])

        x, y = gradients[0]
        inverse_norm = 1 / (gradient_norms[0] + 1e-30)
        orientation = [(x * x - y * y) * inverse_norm, 2 * x * y * inverse_norm]
        flatness = 1 / (scale * unsmoothed_norm + FLAT_CHANGE)
        values = [midpoints.value(u, cells) for u in fields.once]
        return [midpoints.value(detail, cells), *values, *gradient_norms, *orientation, flatness]

    table = sampler.tabulate(columns, np.float32)
    own_sums = np.sum(sums_of_chunks, axis=0)
    gradient_sum, uniform_count, known_count = smoother.comm.allreduce(own_sums)
    known_count = max(known_count, 1)
    return _CellMeasures(table, gradient_sum / known_count, uniform_count / known_count)


def _order_in_bands(centres: Floats, cell_size: float) -> Ints:
    """Order points band by band and from left to right, so that their fans stay in the cache."""
    x, y = centres.T / cell_size
    band = y // SIDE_REACH
    band_start = band * 2 * np.abs(x).max(initial=1)
    return np.argsort(band_start + x)


def _compare_with_sides(
    table: CellTable,
    points: RidgePoints,
    tangent: Floats,
    slopes_once: Floats,
    slopes_twice: Floats,
    typical_floor: float,
    ramp_cells: float,
    scale: Floats | float,
) -> Cues:
    """Form the `Cues` of some points, from the means over a near and a far fan on either side.

    The caller has yet to weight the cue `distinctness`.

    Args:
        table: The table of `_tabulate_cell_measures`.
        points: The n points.
        tangent: Their (n, 2) unit tangents.
        slopes_once: The (channels, n) slopes of u along their normals.
        slopes_twice: Those slopes after the second solve.
        typical_floor: The floor of the gradients on a typical cell.
        ramp_cells: The height of a sharp step, over the slope that it leaves in u.
        scale: The size of each point's cell, over the typical size.
    """
    near = _side_means(table, points, tangent, NEAR_FAN)
    far = _side_means(table, points, tangent, FAR_FAN)
    gradient_floor = typical_floor / scale

    # The prominence is the geometric mean of one comparison at each distance.
    near_prominence = _norm(slopes_once / (near.gradient.min(axis=0) + gradient_floor))
    far_prominence = _norm(slopes_twice / (far.gradient.min(axis=0) + gradient_floor))
    gradient_beside = np.maximum(_norm(near.gradient[0]), _norm(near.gradient[1]))

    # A side's direction is near a unit vector if its gradients are parallel, and else shorter.
    direction = far.orientation / (far.gradient[:, :1] + gradient_floor)
    cos, sin = tangent.T
    doubled_normal = np.array([sin**2 - cos**2, -2 * sin * cos])
    alignment = (direction * doubled_normal).sum(axis=1)

    detail = far.detail + typical_floor / 3
    direction_change = direction[0] - direction[1]
    detail_change = np.log(detail[0] / detail[1])
    texture_change = _norm(np.vstack([direction_change, detail_change]))

    step = _norm(far.u[0] - far.u[1])
    halo = gradient_beside / (_norm(slopes_once) + gradient_floor)
    clarity = scale * np.abs(slopes_once[0]) * near.flatness.min(axis=0)
    boldness = scale * np.abs(slopes_once).max(axis=0) * ramp_cells
    distinctness = _norm(slopes_twice) / (gradient_beside + FLAT_CHANGE / 3 / scale)

    # The small numbers keep the logarithms finite.
    return Cues(
        prominence=np.log(near_prominence * far_prominence + 1e-6) / 2,
        step=np.log(step + 2 * FLAT_CHANGE),
        texture_change=np.log(texture_change + TEXTURE_CHANGE_FLOOR),
        grain=np.log(detail.min(axis=0)),
        stripes=alignment.min(axis=0),
        halo=np.log(np.maximum(halo, 1)),
        clarity=np.log(clarity + 1e-3),
        boldness=np.log(boldness + 1e-3),
        distinctness=np.log(distinctness + 1e-3),
    )


def _side_means(table: CellTable, points: RidgePoints, tangent: Floats, fan: Floats) -> _SideMeans:
    """Average the table over a fan of samples on either side of each point.

    `fan` has the (m, 2) offsets of one side's samples, along the ridge and across, in edge widths.
    A side without data takes the other side's means. If both lack data, they take the point's own.
    """
    means = np.array(
        [table.around(points.centre, points.width, tangent, offsets) for offsets in (-fan, fan)]
    )
    for side, other_side in zip(means, means[::-1], strict=True):
        missing = np.flatnonzero(np.isnan(side[0]))
        side[:, missing] = other_side[:, missing]
    missing = np.flatnonzero(np.isnan(means[0, 0]))
    means[:, :, missing] = table.at(points.centre[missing], points.size[missing])

    # The columns are the detail, each channel's u, each one's |∇u|, and then three more.
    u, gradient = np.split(means[:, 1:-3], 2, axis=1)
    return _SideMeans(
        detail=means[:, 0],
        u=u,
        gradient=gradient,
        orientation=means[:, -3:-1],
        flatness=means[:, -1],
    )


def _norm(vectors: Floats) -> Floats:
    """Return the Euclidean length of each column of a (k, n) array."""
    norm: Floats = np.sqrt(np.einsum("kn,kn->n", vectors, vectors))
    return norm

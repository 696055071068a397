"""The ridges of the uncut field in space, where they are surfaces.

A solve averages over far more cells than in the plane, so little noise is left in u. The salience
of a ridge is therefore simply its height, over the least that neither noise nor shading reaches.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fem_strips.geometry.strips import SURFACE_PIECE, Footprint, records, strips_at
from fem_strips.geometry.tensors import best_heading, steepness
from fem_strips.method.loop import Loop
from fem_strips.method.options import Parameters
from fem_strips.method.plates.least_height import least_height
from fem_strips.method.plates.patches import greatest_near, patch_means
from fem_strips.method.refined.fit import SPAN, STEPS, crossings
from fem_strips.method.refined.ridges import MOST_BLUR, SPACING, Widths, peaks
from fem_strips.method.refined.survey import DIFFUSIVITY
from fem_strips.method.selection.greedy import RIDGE_LEVELS, priority, select
from fem_strips.method.selection.sampling import Sampler
from fem_strips.method.steepness import steepness_on, tensor_on
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.costs import phase
from fem_strips.runtime.parallel import extremes

WEAK = 0.6  # Ridges down to this salience have a say in their patch's.
LEAST_BEND = 0.05  # A step bends both ways by 0.17 of its rise, and a smooth field hardly at all.
# Round the rim of a crack lie ridges that are wide and faint. A point that is so many times as
# blurred as it could be is dropped if a ridge beside it is so many times as high.
SOFT, FADING = 1.8, 1.7
PATCH = 3.0  # Its radius, in edge widths.
SHARPENING = 1.5  # It undoes the blur of sampling f, which would shrink a ball.
NOISE_AS_RISE = 0.7  # A step of so many deviations of the noise moves only half as far.


class RidgeSurfaces:
    """A `Survey`. Construction is collective, needs the loop's first solve, and leaves that."""

    def __init__(
        self, loop: Loop, p: Parameters, least_salience: float, at_nodes: Callable[[], Floats]
    ) -> None:
        smoother, cells, midpoints = loop.smoother, loop.cells, loop.smoother.midpoints
        v = min(max(DIFFUSIVITY, p.cell_size**2 / p.alpha), 1.0)
        twice = _smoothed_twice(loop, v)
        with phase("ridges"):
            gradient = steepness_on(midpoints, twice) * smoother.known
            length = (v * p.alpha + 0.2 * p.cell_size**2) ** 0.5  # With the blur of the cells.
            steepest = extremes(cells.comm, gradient)[1]
            gradient *= cells.scale_at(slice(None))
            least = least_height(cells, p, gradient[smoother.known], length)
            wanted = loop.L & (gradient > WEAK * least_salience * least)
            del gradient
            widths = Widths(length / 2, (p.contrast or 0) / (steepest or 1) / 6, p.cell_size)
            largest = extremes(cells.comm, cells.size if cells.voxel is None else cells.voxel)[1]
            widest = max(largest, float(widths.least(largest / p.cell_size)))
            sampler = Sampler(cells, smoother.known, (2 * SPAN * MOST_BLUR + 3) * widest)
            cell, centre, normal, height, blur = _ridges(loop, sampler, twice, wanted, widths)

            # The normals point up the steepest channel, so those of one surface agree.
            rising = np.array([(midpoints.gradient(u, cell).T * normal).sum(axis=1) for u in twice])
            side = np.where(rising.max(axis=0) >= -rising.min(axis=0), 1, -1)
            normal, rising = normal * side[:, None], rising * side
            del twice

        with phase("fit"):
            scale, size = cells.scale_at(cell), cells.size[cell].astype(np.float64)
            radii = PATCH * np.maximum(size, widths.least(scale))
            mean = partial(patch_means, cells.comm, centre, normal, radii)
            step = SPAN / STEPS * blur[:, None] * normal
            profiles = _profiles(loop, sampler, at_nodes(), centre, step, size, rising)
            shift, bend, _, rise = crossings(mean(profiles)).T
            shift *= rise**2 / (rise**2 + (NOISE_AS_RISE * (p.noise or 0)) ** 2 + 1e-300)
            judged = height * scale / least, np.nan_to_num(bend, nan=LEAST_BEND)
            salience, bend = mean(np.column_stack(judged)).T
            centre, kept = centre + np.nan_to_num(shift)[:, None] * step, bend > LEAST_BEND

        self.cell, self.salience, self._size = cell[kept], salience[kept], size[kept]
        gradient = steepness_on(midpoints, [channel.u for channel in loop.channels], self.cell)
        self.strips = strips_at(
            centre[kept], normal[kept], gradient=gradient, scale=cells.scale_at(self.cell)
        )
        self._centre = centre[kept]

    def pieces(self, covered: Bools) -> Array:
        facts = {"size": self._size, "strength": self.salience, "covered": covered}
        return records(SURFACE_PIECE, self._centre, normal=self.strips["normal"], **facts)


def _smoothed_twice(loop: Loop, v: float) -> list[Floats]:
    smoother, twice = loop.smoother, []
    smoother.operator.set_diffusivity(v)
    for channel in map(smoother.unsolved, loop.channels):
        loop.cg_iterations += smoother.solve([channel])
        again, iterations = smoother.smooth_again(channel.u)
        loop.cg_iterations += iterations
        twice.append(again)
    smoother.operator.set_diffusivity(1.0)
    return twice


def _ridges(
    loop: Loop, sampler: Sampler, fields: list[Floats], wanted: Bools, widths: Widths
) -> list[Array]:
    """The cell, centre, normal, height and blur of each ridge point. Collective."""
    cells = loop.cells
    # A scan counts in grey levels, but a field's units may be beyond single precision.
    precision = np.float64 if cells.voxel is None else np.float32
    tensor = sampler.of(partial(tensor_on, loop.smoother.midpoints, fields), precision)
    steep = sampler.of(lambda part: [steepness(tensor.values[part].T)], precision)

    def heights(cell: Array, points: Floats, size: Floats) -> Floats:
        return np.asarray(steep.at(points, size)[0])

    found = [
        peaks(cells, heights, tensor, part.start + np.flatnonzero(wanted[part]), widths)
        for part in chunks(len(cells))
    ]
    cell, centre, height, blur = map(np.concatenate, zip(*found, strict=True))
    size = cells.size[cell].astype(np.float64)
    normal = best_heading(tensor.at(centre, size))

    # Cells on both sides of a surface find the same point.
    score = height / (extremes(cells.comm, height)[1] or 1)
    keys = priority(score, cells.midpoints[cell], cells.typical_size, RIDGE_LEVELS)
    least = size if cells.voxel is None else np.full(len(size), cells.voxel.min())
    across = max(float(widths.least(1.0)) / cells.typical_size, 1.0)
    single = select(cells.comm, centre, normal, keys, Footprint(SPACING, across), least)
    single &= np.isfinite(normal[:, 0])
    reach = cells.size_along(cell, normal)
    blur = blur.clip(reach, MOST_BLUR * np.maximum(reach, widths.least(cells.scale_at(cell))))

    if cells.voxel is None:  # A scan has no such ridges, and would only lose those at junctions.
        is_soft = blur > SOFT * np.maximum(reach, 2 * widths.smoothing * cells.scale_at(cell))
        beside = greatest_near(
            cells.comm, centre[single], (3 * blur * is_soft)[single], height[single]
        )
        single[single] = beside < FADING * height[single]
    return [array[single] for array in (cell, centre, normal, height, blur)]


def _profiles(
    loop: Loop,
    sampler: Sampler,
    f: Floats,
    centre: Floats,
    step: Floats,
    size: Floats,
    rising: Floats,
) -> Floats:
    """f at whole steps along the normals, with the channels weighted so that it rises."""
    smoother = loop.smoother
    for channel in f:
        channel[~np.isfinite(channel)] = 0  # Only cells that count for nothing have such nodes.
        channel += SHARPENING * (channel - smoother.local_mean(channel))
    table = sampler.of(lambda part: [smoother.midpoints.value(channel, part) for channel in f])
    weights = rising / (np.linalg.norm(rising, axis=0) + 1e-300)
    places = range(-2 * STEPS, 2 * STEPS + 1)
    return np.column_stack(
        [(table.in_space(centre + k * step, size, True) * weights).sum(axis=0) for k in places]
    )

"""Thin sheets in space, such as cracks and membranes.

They are valleys, as lines are. A line earns its salience along a path, and a sheet over a patch.
"""

from functools import partial

import numpy as np

from fem_strips.features.ridges.patches import greatest_near, patch_means
from fem_strips.features.sampling import CellTable
from fem_strips.features.task import WEAK_SALIENCE_FRACTION, Task
from fem_strips.features.thin.scales import surveyed
from fem_strips.features.thin.strips import strips_over
from fem_strips.features.thin.valleys import Valleys
from fem_strips.features.thin.widths import DEEP, REACH, STEPS, USUAL_WIDTH, half_depths
from fem_strips.geometry.strips import SHEET_SURFEL, positions, records
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import timed

PATCH = 4.0  # Its radius, in cells, and one blur more.
CLEAR = 4.5  # The mean clarity of a patch that is a sheet.
SPREAD = 0.18  # Of that radius: the least deviation of its points, in any direction along it.
# Smoothing draws a sheet out past its rim. It is cut back to this share of its depth nearby.
AT_THE_RIM, WITHIN = 0.88, 0.6  # Less will do within it, where a junction may be deeper still.
LOPSIDED = 0.07  # At the rim, the middle of a patch lies this share of its radius aside.
# In cells. Cracks often lie on a plane of nodes, whose sides would then be left to chance.
OFF_THE_NODES = np.array([0.08, 0.09, 0.1])


class ThinSheets:
    """`FeaturePoints`. Construction and `edgels` are collective."""

    def __init__(self, task: Task) -> None:
        smoother, comm = task.loop.smoother, task.loop.cells.comm
        f, sampler, valleys = surveyed(task)
        with timed("fit"):
            centre, radii = valleys.centre, PATCH * valleys.size + valleys.blur
            mean = partial(patch_means, comm, centre, valleys.heading, has_sides=False)
            table = sampler.tabulate(lambda part: [smoother.midpoints.value(f, part)])
            width, depth, height = _measured(table, valleys)
            columns = np.column_stack([width, depth, np.log(valleys.clarity)])
            width, depth, clarity = mean(radii, columns).T
            salience = np.exp(clarity) / CLEAR
            if task.has_range:
                salience = np.minimum(salience, depth / (DEEP * task.span))
            kept = _are_within_rims(task, table, valleys, radii, depth, height)
            kept &= salience >= WEAK_SALIENCE_FRACTION * task.least_salience
            valleys = valleys.only(kept)
            radii, width, salience = radii[kept], width[kept], salience[kept]
            kept = _spreads(task, valleys, radii) > SPREAD * radii
            valleys, self._width, self.salience = valleys.only(kept), width[kept], salience[kept]
            self.cell, self._size = valleys.cell, valleys.size
            self.strips = strips_over(task, sampler, valleys, self._width)

    def edgels(self, covered: Bools) -> Array:
        facts = {"size": self._size, "width": self._width, "strength": self.salience}
        normal = self.strips["normal"]
        centres = positions(self.strips) + OFF_THE_NODES * self._size[:, None]
        return records(SHEET_SURFEL, centres, normal=normal, covered=covered, **facts)


def _measured(f: CellTable, valleys: Valleys) -> tuple[Floats, Floats, Floats]:
    """The width and the depth of each, and −f at its floor."""
    _, centre, normal, size, blur, *_ = valleys
    step = blur[:, None] / STEPS * normal
    across = [f.at(centre + k * step, size, only_inside=True)[0] for k in range(-REACH, REACH + 1)]
    distances, depths = half_depths(np.column_stack(across))
    width = np.nan_to_num(distances.sum(axis=1) / STEPS, nan=USUAL_WIDTH) * blur
    # Sampling adds about a cell to it.
    return (
        np.sqrt(np.maximum(width**2 - 1.4 * size**2, size**2)),
        depths.min(axis=1),
        -np.nan_to_num(across[REACH]),
    )


def _are_within_rims(
    task: Task, f: CellTable, valleys: Valleys, radii: Floats, depth: Floats, height: Floats
) -> Bools:
    """A patch also ends where it meets another sheet, but there the data stay deep beyond it."""
    comm, centre, normal = task.loop.cells.comm, valleys.centre, valleys.heading
    mean = partial(patch_means, comm, centre, normal, has_sides=False)
    height = mean(1.5 * valleys.size, height[:, None])[:, 0]
    highest = greatest_near(comm, centre, radii, mean(radii / 2, height[:, None])[:, 0])
    outward = np.cross(normal, np.cross(mean(radii, centre) - centre, normal)) / -radii[:, None]
    aside = np.linalg.norm(outward, axis=1)
    ahead = centre + outward * (0.5 * radii / aside.clip(LOPSIDED))[:, None]
    is_shallow = highest + f.at(ahead, valleys.size, only_inside=True)[0] > (1 - WITHIN) * depth
    share = np.where((aside > LOPSIDED) & is_shallow, AT_THE_RIM, WITHIN)
    kept: Bools = highest - height <= (1 - share) * depth + (task.parameters.noise or 0) / 2
    return kept


def _spreads(task: Task, valleys: Valleys, radii: Floats) -> Floats:
    """How far each patch reaches in its narrower direction. That of a rod or a speck is small."""
    x = valleys.centre
    moments = np.column_stack([x, (x[:, :, None] * x[:, None]).reshape(-1, 9)])
    means = patch_means(task.loop.cells.comm, x, valleys.heading, radii, moments, has_sides=False)
    covariance = means[:, 3:].reshape(-1, 3, 3) - means[:, :3, None] * means[:, None, :3]
    spreads: Floats = np.sqrt(np.linalg.eigvalsh(covariance)[:, 1].clip(0))
    return spreads

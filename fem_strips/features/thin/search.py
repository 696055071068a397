"""Thin lines, as the valleys of a field that is smoothed more and more.

`scales` finds the points of the valleys, `paths` links them and gives them their salience, and
`widths` measures them in f itself. The edge elements are the links.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.features.task import WEAK_SALIENCE_FRACTION, Profiles, Task
from fem_strips.features.thin.paths import Paths
from fem_strips.features.thin.scales import survey_valleys
from fem_strips.features.thin.strips import strips_over
from fem_strips.features.thin.valleys import Valleys
from fem_strips.features.thin.widths import (
    USUAL_WIDTH,
    CrossSections,
    are_in_ligaments,
    limit_by_depth,
    measure_cross_sections,
    measure_run_on,
)
from fem_strips.geometry.lines import THIN_LINE_GAP
from fem_strips.geometry.strips import EDGEL, records
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import timed

# Rounds of averaging along a path, which level the scatter between neighbouring points. Widths
# scatter more, and get twice as many.
SMOOTHING_ROUNDS = 3
# A valley whose width grows faster than its length is the corner of a region, and no line.
MAX_WIDENING = 1.0
# Noise may take so many of its standard deviations from the depth at one point.
DEPTH_NOISE = 3
# A link that is longer than so many cell sizes, about a diagonal, becomes several edge elements.
MAX_EDGEL_LENGTH = 1.5
# An edge element reaches so many cell sizes beyond its link, so that no pixel is left out.
EDGEL_OVERLAP = 1 / 7


class _DrawnLinks(NamedTuple):
    """The n links of the paths that this rank draws, with what their edge elements are to have."""

    ends: Floats  # (2, n, 2): where the links start, and where they end.
    size: Floats  # The size of the cells there.
    width: Floats
    depth: Floats
    salience: Floats
    scale: Floats


class ThinLines:
    """The `FeaturePoints` of dark or bright lines. Making them is collective."""

    def __init__(self, task: Task) -> None:
        cells = task.loop.cells
        f, sampler, valleys = survey_valleys(task)
        profiles = task.profiles_of(f[None])

        with timed("paths"):
            paths = Paths(cells.comm, valleys)
            is_measured = paths.salience >= WEAK_SALIENCE_FRACTION * task.least_salience
            width, depth, middle = _cross_sections(profiles, valleys, is_measured)

            is_wedge = paths.slopes(paths.smoothed(width, rounds=1), middle) > MAX_WIDENING
            depth_noise = DEPTH_NOISE * (task.parameters.noise or 0)
            is_past_tip = paths.are_past_tips(depth, depth_noise, is_wedge)
            salience = limit_by_depth(task, np.where(is_past_tip, 0, paths.salience), depth)
            is_offered = is_measured & (salience > 0)

            valleys = valleys._replace(centre=paths.smoothed(middle, SMOOTHING_ROUNDS))
            width = paths.smoothed(width, 2 * SMOOTHING_ROUNDS)
            run_on = _run_on(profiles, valleys, depth, paths.stops_among(is_offered))
            self.strips = strips_over(task, sampler, valleys.only(is_offered), width[is_offered])

        self.cell = valleys.cell[is_offered]
        self.salience = salience[is_offered]
        self._paths = paths
        self._is_offered = is_offered
        # Only in a field without noise does a shallow stretch prove that the line is broken.
        self._clean_profiles = profiles if task.is_clean else None

        # A greater scale lets the tracing bridge a wider gap.
        scale = cells.scale_at(valleys.cell) + run_on / (THIN_LINE_GAP * task.parameters.cell_size)
        self._links = _DrawnLinks(
            ends=paths.at_links(valleys.centre),
            size=paths.at_links(valleys.size).mean(axis=0),
            width=paths.at_links(width).mean(axis=0),
            depth=paths.at_links(depth).min(axis=0),
            salience=paths.at_links(salience).min(axis=0),
            scale=paths.at_links(scale).max(axis=0),
        )

    def edgels(self, covered: Bools) -> Array:
        """Return the links of the paths, in parts of about a cell. Collective."""
        links = self._links
        start, end = links.ends
        chord = end - start
        length = np.hypot(*chord.T)
        part_counts = np.ceil(length / (MAX_EDGEL_LENGTH * links.size)).astype(int)
        link = np.arange(len(part_counts)).repeat(part_counts)  # The link of each part.
        first_part = part_counts.cumsum() - part_counts
        fraction = (np.arange(len(link)) - first_part[link] + 0.5) / part_counts[link]
        centre = start[link] + fraction[:, None] * chord[link]
        size = links.size[link]

        is_point_covered = np.zeros_like(self._is_offered)
        is_point_covered[self._is_offered] = covered
        is_covered = self._paths.at_links(is_point_covered).all(axis=0)[link]
        if self._clean_profiles is not None:
            step = (size / length[link])[:, None] * chord[link]
            is_covered &= ~are_in_ligaments(self._clean_profiles, centre, step, links.depth[link])

        part_length = np.maximum(length[link] / part_counts[link], size)
        return records(
            EDGEL,
            centre,
            angle=np.arctan2(chord[link, 1], chord[link, 0]) % np.pi,
            half_length=part_length / 2 + EDGEL_OVERLAP * size,
            strength=links.salience[link],
            scale=links.scale[link],
            width=links.width[link],
            covered=is_covered,
        )


def _cross_sections(profiles: Profiles, valleys: Valleys, is_measured: Bools) -> CrossSections:
    """Measure the marked points. The others get the usual width, and no depth. Collective."""
    sections = CrossSections(
        width=USUAL_WIDTH * valleys.blur,
        depth=np.zeros(len(is_measured)),
        middle=valleys.centre.copy(),
    )
    measured = measure_cross_sections(profiles, valleys.only(is_measured))
    for values, measured_values in zip(sections, measured, strict=True):
        values[is_measured] = measured_values
    return sections


def _run_on(profiles: Profiles, valleys: Valleys, depth: Floats, stops: Bools) -> Floats:
    """Return for each point how far f stays deep beyond the (n, 2) ends that stop. Collective."""
    is_last = stops.any(axis=1)
    distances = np.zeros(stops.shape)
    distances[is_last] = measure_run_on(profiles, valleys.only(is_last), depth[is_last])
    furthest: Floats = (distances * stops).max(axis=1)
    return furthest

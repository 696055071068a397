"""The steps that find the ridge points in the plane and give each a salience.

They start from a `Task`, and follow the section on `refined` in docs/method.md:

1. `ridges/survey.py` finds the points at which |∇u| peaks.
2. `cues.py` compares each point with what lies on its two sides.
3. `chains.py` links the points into curves, along which `salience.py` averages the cues.
4. `far_solve.py` tells closed outlines from fragments, and the salience is revised.
5. `fit.py` moves the salient points onto the front in f itself.
6. `fronts.py` drops the ridges that are no fronts, such as boundary layers.

In a simulated field without noise, `simulated.py` also counts every high step, and drops the ramps.

The first two steps hold several arrays over all cells, so each of these is deleted after its use.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.edges.chains import Chains
from fem_strips.features.edges.cues import SIDE_REACH, CueFields, in_contrasts, measure_cues
from fem_strips.features.edges.far_solve import measure_jumps
from fem_strips.features.edges.fit import fit_to_data
from fem_strips.features.edges.fronts import are_fronts
from fem_strips.features.edges.salience import Salience
from fem_strips.features.edges.simulated import SimulatedSteps
from fem_strips.features.ridges.survey import (
    EdgeWidths,
    RidgePoints,
    find_ridges,
    smoothed_twice,
    survey_diffusivity,
)
from fem_strips.features.sampling import Sampler
from fem_strips.features.task import WEAK_SALIENCE_FRACTION, Task
from fem_strips.fem.cells import Cells
from fem_strips.method.selection.cuts import beyond_margin
from fem_strips.method.steepness import gradient_norm_on, structure_tensor_on
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.statistics import extremes

# A smooth field is surveyed again if so many points lie between two steps that were blurred into
# one ridge. Less smoothing is not the rule, since a solver's ripples would get ridges of their own.
MIN_DOUBLE_STEP_POINTS = 8
SECOND_SURVEY_FACTOR = 0.25  # On the diffusivity.

# An edge that ends within so many pixels of the border of an image is drawn up to the border.
BORDER_REACH = 2.0
# An edge element reaches beyond the middle of its link by the cell's size over this.
CELL_SIZE_PER_OVERLAP = 7


class RankedRidges(NamedTuple):
    """This rank's ridge points that lie on fronts, without the very weak ones."""

    points: RidgePoints
    salience: Floats  # By default, a point needs 1 to be an edge.
    half_length: Floats  # Of the edge element that each point stands for.


class _Survey(NamedTuple):
    """The ridge points, with what is needed to measure their cues."""

    points: RidgePoints
    sampler: Sampler
    fields: CueFields


def ranked_ridges(task: Task, min_fitted_salience: float) -> RankedRidges:
    """Find the ridge points of the field that no strip has cut, and score them. Collective.

    A ridge point is one at which |∇u| peaks across a front. Its score is its salience, which says
    how much it stands out from its two sides. Only the points with `min_fitted_salience` or more
    are moved from that peak onto the front in f itself.
    """
    comm = task.loop.cells.comm
    v = survey_diffusivity(task.parameters)
    ridges, double_step_count = _find_and_rank(task, v, min_fitted_salience)
    if task.is_smooth and comm.allreduce(double_step_count) >= MIN_DOUBLE_STEP_POINTS:
        ridges, _ = _find_and_rank(task, SECOND_SURVEY_FACTOR * v, min_fitted_salience)
    return ridges


def _find_and_rank(task: Task, v: float, min_fitted_salience: float) -> tuple[RankedRidges, int]:
    """Find the ridge points, score them, fit them to f, and drop those on no front. Collective.

    They are sought in f as it is smoothed with the diffusivity `v` everywhere.

    Returns:
        The ridges, and the number of this rank's points that lie between two steps of f.
    """
    cells = task.loop.cells
    points, sampler, fields = _smooth_and_find_ridges(task, v)

    with timed("cues"):
        cues, normal_slopes, cell_data = measure_cues(task, sampler, points, fields)
        del sampler, fields
        cell_data = cell_data.copy()  # It is a view, which keeps a much larger table alive.
        chains = Chains(cells.comm, points)
        scorer = Salience(cells.comm, cues, chains, is_colour=task.is_colour)

    salience = scorer.from_cues()
    if scorer.needs_far_solve:  # Very strong smoothing tells closed outlines from fragments.
        jumps = measure_jumps(task, points, salience, cell_data)
        salience = scorer.from_cues_and_jumps(jumps)
    del cell_data

    with timed("fit"):
        steps = SimulatedSteps(task, points, chains, normal_slopes) if task.is_clean else None
        if steps is not None:
            salience = steps.raised(salience)
        fit = fit_to_data(
            task, points, chains, normal_slopes, wanted=salience >= min_fitted_salience
        )
        is_shown = salience >= WEAK_SALIENCE_FRACTION * task.least_salience
        is_kept = are_fronts(points, chains, fit, fit.is_valid & is_shown, is_clean=task.is_clean)
        if steps is not None:
            is_kept &= ~steps.are_ramps(is_front=is_kept & (salience >= 1))
        half_length = _edgel_half_lengths(cells, points, chains)
        points = points._replace(centre=fit.centre).only(is_kept)
    return RankedRidges(points, salience[is_kept], half_length[is_kept]), fit.double_step_count


def _smooth_and_find_ridges(task: Task, v: float) -> _Survey:
    """Smooth f with the diffusivity `v`, and find the ridge points of the result. Collective."""
    loop = task.loop
    cells = loop.cells
    smoother = loop.smoother

    local_means = [smoother.unsolved(channel) for channel in loop.channels]
    unsmoothed = in_contrasts(task, local_means)[0].copy()  # The cues use only the first channel.
    del local_means
    once, twice = smoothed_twice(loop, v)

    with timed("ridges"):
        gradient = gradient_norm_on(smoother.midpoints, once)
        gradient[~smoother.has_data] = 0
        _, steepest = extremes(cells.comm, gradient)
        # A higher threshold than the default does not narrow the survey, but a lower one widens it.
        least_gradient = task.least_salience * task.default_threshold
        wanted = loop.L & (gradient > least_gradient / cells.scale_at(slice(None)))
        once_in_contrasts = in_contrasts(task, once)
        del gradient, once

        squared_length = v * task.parameters.alpha
        widths = EdgeWidths.of(task.parameters, squared_length**0.5, steepest)
        sampler = Sampler(cells, smoother.has_data, reach=SIDE_REACH * widths.widest(cells))

        fields = CueFields(unsmoothed, once_in_contrasts, in_contrasts(task, twice), squared_length)
        for u in twice:  # Remove the unit of f, which may be beyond single precision.
            u /= steepest or 1
        tensor = sampler.tabulate(
            partial(structure_tensor_on, smoother.midpoints, twice), np.float32
        )
        del twice, u
        points = find_ridges(cells, sampler, tensor, wanted, widths)
    return _Survey(points, sampler, fields)


def _edgel_half_lengths(cells: Cells, points: RidgePoints, chains: Chains) -> Floats:
    """Return half-lengths at which the points' edge elements meet their neighbours on a chain.

    In an image, an element at the end of a chain reaches the border if that is near.
    """
    overlap = points.size / CELL_SIZE_PER_OVERLAP
    half_length: Floats = np.maximum(chains.longest_link, points.size) / 2 + overlap
    if cells.is_grid:
        is_near_border = ~beyond_margin(cells, BORDER_REACH)[points.cell]
        half_length[chains.is_end & is_near_border] = BORDER_REACH
    return half_length

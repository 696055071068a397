"""The ridges of the uncut field, with their salience. They are ranked once."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.features.colour import as_perceived
from fem_strips.features.edges.chains import Chains
from fem_strips.features.edges.cues import SIDE_REACH, Scales, measure_cues
from fem_strips.features.edges.enclosure import measure_jumps
from fem_strips.features.edges.fit import fit_to_data
from fem_strips.features.edges.fronts import are_fronts
from fem_strips.features.edges.salience import CHAIN_REACH, Salience
from fem_strips.features.ridges.survey import (
    RidgePoints,
    Widths,
    diffusivity_for,
    find_ridges,
    smoothed_twice,
)
from fem_strips.features.sampling import Sampler
from fem_strips.features.task import Task
from fem_strips.fem.profiles import profiles
from fem_strips.method.selection.cuts import beyond_margin
from fem_strips.method.steepness import gradient_norm_on, structure_tensor_on
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.statistics import extremes

NOISE_AS_CONTRAST = 2.0  # Cues are measured against the contrast plus this many deviations.

SHARPENING = 0.5  # It undoes the interpolation of a smooth field, which would shrink a droplet.
# Such a field is surveyed again, with this share of the smoothing, if so many points lie between
# two steps. That is not the rule, since a solver's ripples would then get ridges of their own.
FOR_DOUBLE_STEPS, MANY = 0.25, 8
TO_WALL = 2.0  # In pixels: an edge that ends so near the border of an image is drawn up to it.


class RankedRidges(NamedTuple):
    points: RidgePoints
    salience: Floats
    half_length: Floats  # Of the edgel that each point stands for.


def ranked_ridges(task: Task, least_salience: float, share: float = 1.0) -> RankedRidges:
    """Points of the `least_salience` or more are fitted to f. Collective.

    The survey runs with this `share` of its usual smoothing.
    """
    loop, span, is_opponent, at_nodes, p, default, *_ = task
    least_gradient = task.least_salience * default
    smoother, cells, midpoints = loop.smoother, loop.cells, loop.smoother.midpoints
    v, is_smooth = share * diffusivity_for(p), task.is_smooth
    means = np.array([[channel.mean] for channel in loop.channels])
    noise = NOISE_AS_CONTRAST * (p.noise or 0)
    contrast = max(p.contrast or 0, noise, 1e-9 * span) + noise

    def for_cues(fields: Sequence[Floats]) -> Floats:
        """Counted in contrasts, so that single precision holds any units."""
        result = np.empty((len(fields), len(fields[0])), np.float32)
        for part in chunks(result.shape[1]):
            values = np.array([field[part] for field in fields])
            if is_opponent:
                values = as_perceived(values + means, span)
            result[:, part] = values / contrast
        return result

    f = for_cues([smoother.unsolved(channel).u for channel in loop.channels])[0].copy()
    once, twice = smoothed_twice(loop, v)

    with phase("ridges"):
        gradient = gradient_norm_on(midpoints, once)
        gradient[~smoother.known] = 0
        steepest = extremes(cells.comm, gradient)[1]
        wanted = loop.L & (gradient > least_gradient / cells.scale_at(slice(None)))
        u = for_cues(once)
        del gradient, once
        # The unit of distances from a ridge grows with α, and where even the best edge is soft.
        widths = Widths.of(p, (v * p.alpha) ** 0.5, steepest)
        sampler = Sampler(cells, smoother.known, SIDE_REACH * widths.widest(cells))
        w = for_cues(twice)
        for channel in twice:  # So that single precision holds any units.
            channel /= steepest or 1
        tensor = sampler.of(partial(structure_tensor_on, midpoints, twice), np.float32)
        del twice, channel
        points = find_ridges(cells, sampler, tensor, wanted, widths)
        del tensor, wanted

    with phase("cues"):
        spread = 2 * (v * p.alpha + p.cell_size**2) ** 0.5
        scales = Scales(p.cell_size, spread, (p.noise or 0) / contrast, cells.scale_at)
        cues, rising, data = measure_cues(smoother, sampler, points, f, u, w, scales)
        del sampler, f, u, w
        data = data.copy()  # The rest of its table can go.
        chains = Chains(cells.comm, points, CHAIN_REACH)
        salience = Salience(cells.comm, cues, chains, is_opponent)

    ranked = salience.before_re_solve()
    if not salience.is_settled:
        jumps, spent = measure_jumps(cells, smoother.known, points, ranked, data, is_opponent)
        loop.cg_iterations += spent
        ranked = salience.after_re_solve(jumps)
    del data

    with phase("fit"):
        f = at_nodes()
        for row in f if is_smooth else ():
            known = np.nan_to_num(row)
            row += SHARPENING * (known - smoother.local_mean(known))
        along = partial(profiles, cells, midpoints.corners, smoother.known, f)
        wanted = ranked >= least_salience
        fit = fit_to_data(along, points, chains, rising, wanted, task)
        kept = fit.holds & are_fronts(points, chains, fit, task.is_clean)
        # Up to the neighbours, with a little overlap, or else up to the wall.
        half_length = np.maximum(chains.longest_link, points.size) / 2 + points.size / 7
        if cells.is_grid:
            at_wall = chains.is_end & ~beyond_margin(cells, TO_WALL)[points.cell]
            half_length[at_wall] = TO_WALL
        points = points._replace(centre=fit.centre).only(kept)
    if is_smooth and share == 1 and cells.comm.allreduce(fit.double_steps) >= MANY:
        return ranked_ridges(task, least_salience, FOR_DOUBLE_STEPS)
    return RankedRidges(points, ranked[kept], half_length[kept])

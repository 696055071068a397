"""The ridges of the uncut field, with their salience. `refined` surveys them once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.geometry.strips import outer_sum, steepness
from fem_strips.method.options import Parameters
from fem_strips.method.refined.chains import Chains
from fem_strips.method.refined.colour import as_perceived
from fem_strips.method.refined.cues import SIDE_REACH, Scales, measure_cues
from fem_strips.method.refined.ridges import RidgePoints, find_ridges
from fem_strips.method.refined.salience import CHAIN_REACH, salience
from fem_strips.method.selection.cuts import beyond_margin
from fem_strips.method.selection.sampling import Sampler
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.parallel import extremes

# The survey runs with v at this value. The α that removes noise best would round corners off.
DIFFUSIVITY = 0.25
WIDEST = 10.0  # The greatest edge width, in cells, that softness alone can cause.
NOISE_AS_CONTRAST = 2.0  # Cues are measured against the contrast plus this many deviations.


class Survey(NamedTuple):
    points: RidgePoints
    salience: Floats
    half_length: Floats  # Of the piece of curve that each point stands for.
    cg_iterations: int


def survey(
    smoother: Smoother,
    cells: Cells,
    data: list[Channel],
    p: Parameters,
    least_gradient: float,
    span: float,
    is_opponent: bool,
) -> Survey:
    """`data` are the channels as they were loaded. Collective; leaves v = 1."""
    v = min(max(DIFFUSIVITY, p.cell_size**2 / p.alpha), 1.0)  # A cell is the least scale.
    smoother.set_diffusivity(np.full(len(cells.size), v))
    once = [replace(channel, u=channel.u.copy()) for channel in data]
    first = smoother.solve(once)
    # Smoothing u once more rounds the cusp of its gradient at an edge into a peak.
    twice, second = zip(*(smoother.smooth_again(channel.u) for channel in once), strict=True)
    smoother.set_diffusivity(np.ones(len(cells.size)))

    with phase("ridges"):
        gradient = steepness(outer_sum(smoother.gradient(channel.u) for channel in once))
        steepest = extremes(cells.comm, gradient[smoother.known])[1]
        # The unit of distances from a ridge grows with α, and where even the best edge is soft.
        rise = (p.contrast or 0) / steepest if steepest else 0
        least_width = max((v * p.alpha) ** 0.5 / 2, min(rise / 6, WIDEST * p.cell_size))
        width = np.maximum(cells.size, least_width, dtype=np.float64)
        sampler = Sampler(cells, smoother.known, SIDE_REACH * extremes(cells.comm, width)[1])
        wanted = smoother.known & beyond_margin(cells, p.delta) & (gradient > least_gradient)
        tensor = outer_sum(smoother.gradient(w) for w in twice)
        points = find_ridges(cells, sampler, tensor, wanted, width)
        del tensor, gradient, width

        means = np.array([[channel.mean] for channel in data])
        f, u, w = (
            as_perceived(np.array(field) + means, span) if is_opponent else np.array(field)
            for field in ([c.u for c in data], [c.u for c in once], twice)
        )
        del once, twice
        noise = NOISE_AS_CONTRAST * (p.noise or 0)
        contrast = max(p.contrast or 0, noise, 1e-9 * span) + noise
        scales = Scales(contrast, p.cell_size, 2 * (v * p.alpha + p.cell_size**2) ** 0.5)
        cues = measure_cues(smoother, sampler, points, f[0], u, w, scales)
        chains = Chains(cells.comm, points, CHAIN_REACH)
        # Up to the neighbours, with a little overlap.
        half_length = np.maximum(chains.longest_link, points.size) / 2 + points.size / 7
        return Survey(points, salience(cues, chains, is_opponent), half_length, first + sum(second))

"""The ridges of the uncut field, with their salience. `refined` surveys them once."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.method.loop import Loop
from fem_strips.method.options import Parameters
from fem_strips.method.refined.chains import Chains
from fem_strips.method.refined.colour import as_perceived
from fem_strips.method.refined.cues import SIDE_REACH, Scales, measure_cues
from fem_strips.method.refined.ridges import RidgePoints, find_ridges
from fem_strips.method.refined.salience import CHAIN_REACH, salience
from fem_strips.method.selection.sampling import Sampler
from fem_strips.method.steepness import steepness_on, tensor_on
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.chunks import chunks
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
    loop: Loop, p: Parameters, least_gradient: float, span: float, is_opponent: bool
) -> Survey:
    """Collective. It needs the loop's first solve, and leaves that as it is."""
    smoother, cells, midpoints = loop.smoother, loop.cells, loop.smoother.midpoints
    v = min(max(DIFFUSIVITY, p.cell_size**2 / p.alpha), 1.0)  # A cell is the least scale.
    smoother.operator.set_diffusivity(v)
    channels = [smoother.unsolved(channel) for channel in loop.channels]
    means = np.array([[channel.mean] for channel in channels])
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

    f = for_cues([channel.u for channel in channels])[0].copy()
    first, once = smoother.solve(channels), [channel.u for channel in channels]
    # Smoothing u once more rounds the cusp of its gradient at an edge into a peak.
    twice, second = zip(*map(smoother.smooth_again, once), strict=True)
    smoother.operator.set_diffusivity(1.0)

    with phase("ridges"):
        gradient = steepness_on(midpoints, once)
        gradient[~smoother.known] = 0
        steepest, wanted = extremes(cells.comm, gradient)[1], loop.L & (gradient > least_gradient)
        u = for_cues(once)
        del gradient, once, channels
        # The unit of distances from a ridge grows with α, and where even the best edge is soft.
        rise = (p.contrast or 0) / steepest if steepest else 0
        least_width = max((v * p.alpha) ** 0.5 / 2, min(rise / 6, WIDEST * p.cell_size))
        widest = max(extremes(cells.comm, cells.size)[1], least_width)
        sampler = Sampler(cells, smoother.known, SIDE_REACH * widest)
        tensor, w = sampler.of(partial(tensor_on, midpoints, twice)), for_cues(twice)
        del twice
        points = find_ridges(cells, sampler, tensor, wanted, least_width)
        del tensor

    with phase("cues"):
        scales = Scales(p.cell_size, 2 * (v * p.alpha + p.cell_size**2) ** 0.5)
        cues = measure_cues(smoother, sampler, points, f, u, w, scales)
        chains = Chains(cells.comm, points, CHAIN_REACH)
        # Up to the neighbours, with a little overlap.
        half_length = np.maximum(chains.longest_link, points.size) / 2 + points.size / 7
        return Survey(points, salience(cues, chains, is_opponent), half_length, first + sum(second))

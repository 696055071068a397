"""The ridges of the uncut field, with their salience. `refined` surveys them once."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.fem.profiles import profiles
from fem_strips.method.loop import Loop
from fem_strips.method.options import Parameters
from fem_strips.method.refined.chains import Chains
from fem_strips.method.refined.colour import as_perceived
from fem_strips.method.refined.cues import SIDE_REACH, Scales, measure_cues
from fem_strips.method.refined.enclosure import measure_jumps
from fem_strips.method.refined.fit import fit_to_data
from fem_strips.method.refined.fronts import are_fronts, do_not_fade
from fem_strips.method.refined.ridges import RidgePoints, Widths, find_ridges
from fem_strips.method.refined.salience import CHAIN_REACH, Salience
from fem_strips.method.selection.cuts import beyond_margin
from fem_strips.method.selection.sampling import Sampler
from fem_strips.method.steepness import steepness_on, tensor_on
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.chunks import chunks
from fem_strips.runtime.costs import phase
from fem_strips.runtime.parallel import extremes

# The survey runs with v at this value. The α that removes noise best would round corners off.
DIFFUSIVITY = 0.25
NOISE_AS_CONTRAST = 2.0  # Cues are measured against the contrast plus this many deviations.

TO_WALL = 2.0  # In pixels: an edge that ends so near the border of an image is drawn up to it.


class Survey(NamedTuple):
    points: RidgePoints
    salience: Floats
    half_length: Floats  # Of the piece of curve that each point stands for.
    cg_iterations: int


def survey(
    loop: Loop,
    p: Parameters,
    least_gradient: float,
    least_salience: float,
    span: float,
    is_opponent: bool,
    at_nodes: Callable[[], Floats],
) -> Survey:
    """Collective. It needs the loop's first solve, and leaves that as it is.

    Points of the `least_salience` or more are fitted to f, which `at_nodes` makes.
    """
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
        steepest = extremes(cells.comm, gradient)[1]
        wanted = loop.L & (gradient > least_gradient / cells.scale_at(slice(None)))
        u = for_cues(once)
        del gradient, once, channels
        # The unit of distances from a ridge grows with α, and where even the best edge is soft.
        rise = (p.contrast or 0) / steepest if steepest else 0
        widths = Widths((v * p.alpha) ** 0.5 / 2, rise / 6, p.cell_size)
        largest = extremes(cells.comm, cells.size)[1]
        most_scale = 1.0 if cells.scale is None else largest / p.cell_size
        widest = max(largest, float(widths.least(most_scale)))
        sampler = Sampler(cells, smoother.known, SIDE_REACH * widest)
        tensor, w = sampler.of(partial(tensor_on, midpoints, twice)), for_cues(twice)
        del twice
        points = find_ridges(cells, sampler, tensor, wanted, widths)
        points = points.only(do_not_fade(points))
        del tensor, wanted

    with phase("cues"):
        spread = 2 * (v * p.alpha + p.cell_size**2) ** 0.5
        scales = Scales(p.cell_size, spread, (p.noise or 0) / contrast, cells.scale_at)
        cues, rising, data = measure_cues(smoother, sampler, points, f, u, w, scales)
        del sampler, f, u, w
        data = data.copy()  # The rest of its table can go.
        chains = Chains(cells.comm, points, CHAIN_REACH)
        salience = Salience(cells.comm, cues, chains, is_opponent)

    ranked, third = salience.before_re_solve(), 0
    if not salience.is_settled:
        jumps, third = measure_jumps(cells, smoother.known, points, ranked, data, is_opponent)
        ranked = salience.after_re_solve(jumps)
    del data

    with phase("fit"):
        along = partial(profiles, cells, midpoints.corners, smoother.known, at_nodes())
        fit = fit_to_data(along, points, chains, rising, ranked >= least_salience, p.noise or 0)
        kept = fit.is_inside & are_fronts(points, chains, fit)
        # Up to the neighbours, with a little overlap, or else up to the wall.
        half_length = np.maximum(chains.longest_link, points.size) / 2 + points.size / 7
        if cells.is_grid:
            at_wall = chains.is_end & ~beyond_margin(cells, TO_WALL)[points.cell]
            half_length[at_wall] = TO_WALL
        points = points._replace(centre=fit.centre).only(kept)
        return Survey(points, ranked[kept], half_length[kept], first + sum(second) + third)

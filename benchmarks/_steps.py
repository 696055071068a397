"""The strength maps of `refined` as its steps are added one by one, from a single run."""

from functools import partial
from unittest.mock import patch

import numpy as np

from fem_strips.features.edges import ranking, salience
from fem_strips.geometry.raster import draw
from fem_strips.geometry.strips import EDGEL, normals, records

# This fraction of the ridge points is drawn.
SHOWN_FRACTION = 0.45


def with_steps(detector, image):
    """Detect the edges of an image, and draw its ridge points by more and more of their salience.

    Returns:
        The result, and the maps by the name of their last step. The first ranks the points by
        their gradient, the second averages that along the curves, and each further one adds a cue.
    """
    with (
        patch.object(ranking, "measure_cues", wraps=ranking.measure_cues) as measure_cues,
        patch.object(ranking, "Salience", wraps=ranking.Salience) as make_salience,
    ):
        result = detector(image)
    task, sampler, points, fields = measure_cues.call_args.args
    _, cues, chains = make_salience.call_args.args

    log_slopes = _log_slopes(task, sampler, points, fields)
    terms = [power * getattr(cues, name) for name, (power, _) in salience.CUE_POWERS.items()]
    means, support = chains.average(np.column_stack([log_slopes, *terms]), salience.BENDING_COST)
    bonus = salience.LENGTH_BONUS * support
    scores = {"ridges": log_slopes, "curves": means[:, 0] + bonus}
    for name, sum_of_terms in zip(salience.CUE_POWERS, means[:, 1:].cumsum(axis=1).T, strict=True):
        scores[name] = sum_of_terms + bonus

    shape = result.edges.shape
    return result, {name: _drawn(points, chains, score, shape) for name, score in scores.items()}


def without_re_solves(detector, image):
    """Return the strength, with the cues weighed as they are before the far solve."""
    with patch.object(salience.Salience, "from_cues_and_jumps", lambda self, _: self.from_cues()):
        return detector(image).strength


def _log_slopes(task, sampler, points, fields):
    """Return the logarithm of the slope across each ridge point, for all channels together."""
    normal = normals(points.heading).T
    slopes = []
    for channel in fields.twice:
        gradients = sampler.tabulate(partial(task.loop.smoother.midpoints.gradient, channel))
        slopes.append((gradients.at(points.centre, points.size) * normal).sum(axis=0))
    return np.log(np.linalg.norm(slopes, axis=0) + 1e-8)


def _drawn(points, chains, log_strength, shape):
    """Draw the strongest of the ridge points into a map."""
    overlap = 1 / ranking.CELL_SIZE_PER_OVERLAP
    edgels = records(
        EDGEL,
        points.centre,
        angle=points.heading,
        half_length=np.maximum(chains.longest_link, 1) / 2 + overlap,
        strength=np.exp(log_strength),
        covered=True,
    )
    is_shown = log_strength >= np.quantile(log_strength, 1 - SHOWN_FRACTION)
    _, strength = draw(edgels[is_shown], shape, slice(0, shape[0]))
    return strength

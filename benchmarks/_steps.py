"""The strength maps of `refined` as its steps are added one by one, from a single run."""

from functools import partial
from unittest.mock import patch

import numpy as np

from fem_strips.features.edges import ranking, salience
from fem_strips.geometry.raster import draw
from fem_strips.geometry.strips import EDGEL, normals, records

SHOWN = 0.45  # The share of the ridge points that is drawn.


def with_steps(detector, image):
    """The result, and the maps by name: ridges ranked by their gradient, and then by more."""
    seen = {}

    def measure_cues(task, sampler, points, fields):
        normal = normals(points.heading).T
        gradient = task.loop.smoother.midpoints.gradient
        tables = (sampler.tabulate(partial(gradient, channel)) for channel in fields.twice)
        across = [(table.at(points.centre, points.size) * normal).sum(axis=0) for table in tables]
        seen.update(points=points, gradient=np.log(np.linalg.norm(across, axis=0) + 1e-8))
        return real_measure_cues(task, sampler, points, fields)

    def rank(comm, cues, chains, is_colour):
        seen.update(cues=cues, chains=chains)
        return salience.Salience(comm, cues, chains, is_colour)

    real_measure_cues = ranking.measure_cues
    with patch.multiple(ranking, measure_cues=measure_cues, Salience=rank):
        result = detector(image)

    points, chains = seen["points"], seen["chains"]
    cues = [power * getattr(seen["cues"], name) for name, (power, _) in salience.CUE_POWERS.items()]
    columns = np.column_stack([seen["gradient"], *cues])
    means, support = chains.average(columns, salience.BENDING_COST)
    bonus = salience.LENGTH_BONUS * support
    scores = {"ridges": seen["gradient"], "curves": means[:, 0] + bonus}
    scores |= dict(zip(salience.CUE_POWERS, means[:, 1:].cumsum(axis=1).T + bonus, strict=True))

    def drawn(score):
        half_length = np.maximum(chains.longest_link, 1) / 2 + 1 / 7
        fields = {"angle": points.heading, "half_length": half_length, "strength": np.exp(score)}
        edgels = records(EDGEL, points.centre, covered=True, **fields)
        edgels = edgels[score >= np.quantile(score, 1 - SHOWN)]
        return draw(edgels, result.edges.shape, slice(0, len(result.edges)))[1]

    return result, {name: drawn(score) for name, score in scores.items()}


def without_re_solves(detector, image):
    """The strength, if the cues are weighed as they are before the far solve."""
    with patch.object(salience.Salience, "from_cues_and_jumps", lambda self, _: self.from_cues()):
        return detector(image).strength

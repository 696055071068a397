"""Cells that dark or bright lines part."""

from functools import partial

import numpy as np

from fem_strips.features.partitions.draft import Draft, Picture, leads_on_ridges
from fem_strips.features.partitions.scale import smoothed
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Floats

WIDTH = 0.52  # Of the smoothing, in the picture's typical length.
# A line stays if it stands so many deviations above the mean of the picture and its higher cell,
HEIGHT = 0.87
CLEAR = 6.0  # or so many times the noise above that cell.
LEAST_CELL = 8.0  # In typical lengths, squared or cubed.


def network(picture: Picture) -> Draft:
    """The basins between the lines merge across those that are too low."""
    canvas, sample, _, coarseness = picture
    found = smoothed(picture, WIDTH)
    height = sample.detrended(picture.shade(found.u))
    # Lines are narrower than cells, so they are the long tail of the fine detail.
    detail = sample.take(height - canvas.smooth(height, 3 * found.width))
    deviation = sample.mean(sample.take(height) ** 2) ** 0.5 or 1.0
    height *= np.float32(np.copysign(1 / deviation, sample.mean(detail**3)))
    noise = found.usual_slope * found.width / deviation

    def prominences(graph: RegionGraph) -> Floats:
        line, cell = graph.border_means[:, 0], graph.means[graph.pairs, 0].max(axis=1)
        return np.asarray(np.maximum((line - cell / 2) / HEIGHT, (line - cell) / (CLEAR * noise)))

    labels = canvas.basins(height)
    graph = canvas.graph(labels, [height], lambda links: [height[links].max(axis=1)])
    group, graph = graph.merged(prominences, coarseness**0.5)
    least = LEAST_CELL * coarseness * found.length**canvas.dimension
    group = graph.without(lambda each: each.sizes < least, prominences)[group]
    return Draft(group[labels], found.u, partial(leads_on_ridges, canvas, height))

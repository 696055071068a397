"""Grains, which tile the picture and differ in shade."""

import numpy as np

from fem_strips.features.partitions.draft import Draft, Picture
from fem_strips.features.partitions.revision import revised
from fem_strips.features.partitions.sample import quantile
from fem_strips.features.partitions.scale import smoothed
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Floats, Ints

WIDTH = 0.33  # Of the smoothing, in the picture's typical length.
# A border's price, in variances within the grains. It is bounded by shares of the picture's own.
PRICE, LEAST_PRICE, MOST_PRICE = 11.0, 0.01, 0.6
FOR_SIZE = 1.15  # This power favours large grains, whose means are the surer.
PRICINGS = 4  # The variance grows as basins merge, so the price is set anew so many times.
SLIVER = 0.8  # In widths of the smoothing: no grain has less volume for its surface.
REVISIONS = 2


def grains(picture: Picture) -> Draft:
    """The basins of the gradient merge while their fit loses less than their border costs."""
    canvas, sample, f, coarseness = picture
    found = smoothed(picture, WIDTH)
    flatness = found.flatness()
    at_nodes = [flatness, *(flatness * f)]

    def losses(graph: RegionGraph) -> Floats:
        (a, b), means = graph.sizes[graph.pairs.T], _means(graph)[graph.pairs]
        thickness = a * b / (a + b) / graph.border_sizes / found.length
        losses: Floats = thickness**FOR_SIZE * np.square(means[:, 0] - means[:, 1]).sum(axis=1)
        return losses

    labels = canvas.basins(found.steepness)
    graph = canvas.graph(labels, at_nodes)
    grain: Ints = np.arange(len(graph.sums))
    basin, values = sample.take(labels).astype(int), sample.take(found.u)
    weights, whole = sample.weights * sample.take(flatness), found.deviation**2
    for _ in range(PRICINGS):
        variance = quantile(np.square(values - _means(graph)[grain[basin]].T).sum(axis=0), weights)
        price = coarseness * np.clip(PRICE * variance, LEAST_PRICE * whole, MOST_PRICE * whole)
        group, graph = graph.merged(losses, price)
        grain = group[grain]

    last = revised(picture, grain[labels], found.u, found.width, REVISIONS)
    labels = canvas.pieces(last.labels)[0]
    group, graph = canvas.graph(labels, at_nodes).merged(losses, price)
    slivers = graph.without(lambda each: each.sizes < SLIVER * found.width * each.rims, losses)
    return Draft(slivers[group][labels], last.u, last.leads)


def _means(graph: RegionGraph) -> Floats:
    """Of the flat places, which the blur has left alone."""
    means: Floats = graph.sums[:, 2:] / graph.sums[:, 1:2].clip(1e-30)
    return means

"""Parts objects that touch, by their shape and by the darker seams between them."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.draft import Picture
from fem_strips.features.partitions.sample import quantile
from fem_strips.regions.merging import RegionGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints

BLUR = 1.5  # Of the depth, in widths of the smoothing.
DIMMEST = 0.1  # This is added to each brightness, whose mean is 1.
# Two parts stay apart if a sum reaches this: of how narrow their neck is, how dark their seam,
# and how much less like an ellipse they would be together.
APART, FOR_NECK, FOR_SEAM = 0.29, 0.9, 0.6
# A part under this share of a typical one joins a neighbour. Alone, it goes if it is also faint,
# or under so many widths, squared or cubed.
SCRAP, FAINT, SPECK = 0.075, 0.7, 10.0


def parted(
    picture: Picture, inside: Bools, brightness: Floats, width: float
) -> tuple[Ints, Floats]:
    """The objects' labels, with 0 for the ground, and a height whose valleys part them."""
    canvas = picture.canvas
    depth, brightness = canvas.depths(inside), brightness.clip(0) + np.float32(DIMMEST)
    height = canvas.smooth(depth * np.sqrt(brightness), BLUR * width).clip(1e-3)
    labels = canvas.basins(
        -np.log(height), lambda links: inside[links[:, 0]] != inside[links[:, 1]]
    )
    labels *= inside

    def on_links(links: Ints) -> list[Floats]:
        return [np.add(*depth[links.T]) / 2, np.minimum(*brightness[links.T])]

    def at_nodes() -> Iterator[Floats]:
        yield from (depth, brightness)
        yield from moments(canvas)

    costs = partial(_distinctness, dimension=canvas.dimension)
    group, graph = canvas.graph(labels, at_nodes(), on_links).merged(
        costs, APART * picture.coarseness
    )
    if not graph.sizes.any():
        return labels, height
    least = SCRAP * picture.coarseness * quantile(graph.sizes, np.sqrt(graph.sizes))
    graph = graph.joined(larger := graph.without(lambda each: each.sizes < least, costs))
    is_slight = (graph.means[:, 1] < FAINT + DIMMEST) | (
        graph.sizes < SPECK * width**canvas.dimension
    )
    return np.where((is_slight & (graph.sizes < least))[larger], 0, larger)[group][labels], height


def moments(canvas: Canvas) -> Iterator[Floats]:
    """What `ellipse_sizes` needs the integrals of."""
    x = canvas.coordinates()
    yield from x
    yield from (a * b for a, b in combinations_with_replacement(x, 2))


def ellipse_sizes(sizes: Floats, integrals: Floats, dimension: int) -> Floats:
    """Of the ellipses or ellipsoids with the regions' inertia. No other shape fills its own."""
    d, means = dimension, integrals / sizes.clip(1e-30)[:, None]
    spread, (a, b) = np.empty((len(sizes), d, d)), np.triu_indices(d)
    spread[:, a, b] = spread[:, b, a] = means[:, d:] - means[:, a] * means[:, b]
    of_ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
    found: Floats = of_ball * np.sqrt(np.linalg.det((d + 2) * (spread + np.eye(d) / 12)).clip(0))
    return found


def _distinctness(graph: RegionGraph, dimension: int) -> Floats:
    first, second = graph.sums[graph.pairs.T]
    depth, brightness = graph.means[graph.pairs, :2].min(axis=1).T
    # A ball's mean depth is 1 / (d + 1) of its radius, and that of its widest section is 1 / d.
    neck = 1 - dimension * graph.border_means[:, 0] / ((dimension + 1) * depth)
    seam = 1 - graph.border_means[:, 1] / brightness
    a, b, both = (
        ellipse_sizes(s[:, 0], s[:, 3:], dimension) for s in (first, second, first + second)
    )
    sums: Floats = (
        FOR_NECK * neck + FOR_SEAM * seam + (both - a - b) / np.sqrt(first[:, 0] * second[:, 0])
    )
    return sums

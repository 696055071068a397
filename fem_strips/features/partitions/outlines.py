"""Two phases that are told by the steps between them, since their shades overlap."""

import numpy as np

from fem_strips.features.partitions.draft import Picture
from fem_strips.features.partitions.scale import Smoothed
from fem_strips.geometry.regions.minimum_cut import minimum_cut
from fem_strips.runtime.arrays import Bools, Floats, Ints

PRICE, LEAST_PRICE = 2.0, 0.02  # For a border's area: where there is no edge, and on one.
FOR_EDGES, FOR_SHADE = 1.1, 0.08  # What speaks for the bright side: a rise into it, and its shade.
LIGHT_REACH = 30.0  # The shade is judged against the mean over so many widths of the smoothing.


def bright_basins(picture: Picture, found: Smoothed, basins: Ints, u: Floats, edge: float) -> Bools:
    """The set whose outline runs along edges of u, and has their upper side within. Collective.

    An edge has at least the slope `edge`. A gap in one costs only its length, so nothing leaks.
    """
    canvas = picture.canvas
    shade = (u - canvas.smooth(u, LIGHT_REACH * found.width)) / found.deviation

    def terms(links: Ints) -> list[Floats]:
        steepness = (np.maximum(*found.steepness[links.T]) / edge).clip(1e-3)
        is_edge = 1 / (1 + steepness**-4)
        rise = (u[links[:, 1]] - u[links[:, 0]]) / canvas.lengths(links) / edge
        price = picture.coarseness * PRICE * (1 - is_edge) + LEAST_PRICE
        return [price, is_edge * rise / np.sqrt(steepness)]

    graph = canvas.graph(basins, [shade], terms)
    (lesser, greater), (_, prices, rises), count = (
        graph.pairs.T,
        graph.border_sums.T,
        len(graph.sums),
    )
    # What rises into a set is the sum of what rises into its basins.
    gains = FOR_EDGES * (np.bincount(greater, rises, count) - np.bincount(lesser, rises, count))
    return minimum_cut(graph.pairs, prices, gains + FOR_SHADE / found.width * graph.sums[:, 1])

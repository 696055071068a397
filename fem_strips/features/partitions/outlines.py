"""Two phases that are told by the steps between them, since their shades overlap."""

import numpy as np

from fem_strips.features.partitions.draft import Picture
from fem_strips.features.partitions.scale import Smoothed
from fem_strips.regions.merging import RegionGraph
from fem_strips.regions.minimum_cut import minimum_cut
from fem_strips.runtime.arrays import Bools, Floats, Ints

PRICE, LEAST_PRICE = 2.0, 0.02  # For a border's area: where there is no edge, and on one.
LIGHT_REACH = 20.0  # A shade is judged against the mean over so many widths of the smoothing.
FOR_EDGES, FOR_SHADE = 1.1, 0.1  # What speaks for the bright side: a rise into it, and its shade.


def bright_basins(picture: Picture, found: Smoothed, basins: Ints, u: Floats, edge: float) -> Bools:
    """The set whose outline runs along edges of u, and has their upper side within. Collective.

    An edge has at least the slope `edge`. A gap in one costs only its length, so nothing leaks.
    """
    canvas = picture.canvas

    def terms(links: Ints) -> list[Floats]:
        steepness = (np.maximum(*found.steepness[links.T]) / edge).clip(1e-3)
        is_edge = 1 / (1 + steepness**-4)
        rise = (u[links[:, 1]] - u[links[:, 0]]) / canvas.lengths(links) / edge
        price = picture.coarseness * PRICE * (1 - is_edge) + LEAST_PRICE
        return [price, is_edge * rise / np.sqrt(steepness)]

    graph = canvas.graph(basins, [u, *canvas.coordinates()], terms)
    (lesser, greater), (_, prices, rises), count = (
        graph.pairs.T,
        graph.border_sums.T,
        len(graph.sums),
    )
    # What rises into a set is the sum of what rises into its basins.
    gains = FOR_EDGES * (np.bincount(greater, rises, count) - np.bincount(lesser, rises, count))
    shades = graph.means[:, 0] - _local_means(graph, LIGHT_REACH * found.width)
    gains += FOR_SHADE / (found.width * found.deviation) * shades * graph.sizes
    return minimum_cut(graph.pairs, prices, gains)


def _local_means(graph: RegionGraph, reach: float) -> Floats:
    """Round each basin. A solve that reached so far would cost more than all the others."""
    from scipy import ndimage  # Only here, since it is slow to import.

    places = graph.means[:, 1:] * (2 / reach)
    bins = np.rint(places).astype(int).T
    totals = np.zeros((2, *(bins.max(axis=1) + 1)))
    for total, column in zip(totals, graph.sums.T, strict=False):
        np.add.at(total, tuple(bins), column)
    size, total = (
        ndimage.map_coordinates(ndimage.gaussian_filter(each, 2), places.T, order=1, mode="nearest")
        for each in totals
    )
    means: Floats = total / size.clip(1e-30)
    return means

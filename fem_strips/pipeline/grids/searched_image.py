"""The `Regions` of an image in which a search has found curves.

The command makes them on all its ranks, and a result makes them alone when they are asked for.
"""

from typing import Any, NamedTuple

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.grid.layout import Layout
from fem_strips.grid.repair.dropouts import MARGIN, with_narrow_gaps_filled
from fem_strips.grid.source import Source
from fem_strips.grid.tiles import Tile, Tiles
from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import labels_in_band, polygon_measures, steps_in_bands
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import RegionTable, label_sums
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import widened_box, within
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm

# A pixel of an edge that was too weak to become a curve.
WEAK_PIXEL = np.dtype([("position", "f8", (2,)), ("strength", "f8")])


class SearchedImage(NamedTuple):
    """An image after its search.

    Attributes:
        f: The data.
        u: The smoothed data. Reading them may be collective.
        reading: How the data were read and repaired.
        has_saliences: Whether the curves' strengths are saliences, as those of `refined` are.
    """

    f: Source
    u: Source
    reading: dict[str, Any]
    has_saliences: bool

    def regions(self, comm: Comm, lines: Lines, weak: Array) -> Regions:
        """Close up the curves. Collective.

        Each curve and each of the `weak_pixels` must come from one rank. Each rank gets the labels
        of some whole rows, in rank order.
        """
        # Only here, since Shapely and SciPy are slow to import.
        from fem_strips.regions.closing.curves import close_image_curves

        searched = _with_dropouts_bridged(self.u) if "bridged" in self.reading else self.u
        return self._within(close_image_curves(comm, lines, weak, searched, self.has_saliences))

    def _within(self, borders: Borders) -> Regions:
        """Complete the borders with their labels and their table. Collective."""
        measures = polygon_measures(borders)
        count = len(measures.volume)
        bands = Tiles.bands(borders.comm, self.u)
        steps_of_bands = steps_in_bands(borders, bands)
        # Where gaps were filled, only u has a value in each.
        takes_means_of_u = bool(self.reading.keys() & {"filled", "inpainted"})
        sums = np.zeros((count, 1 + self.u.layout.channels))

        def label_and_add_up(band: Tile) -> Ints:
            labels = labels_in_band(steps_of_bands.pop(band.number), band.box)
            labels[~np.isfinite(band.values[..., 0])] = 0
            values = band.values if takes_means_of_u else self.f.colour(*band.box)
            sums[:] += label_sums(count, labels.ravel(), values.reshape(labels.size, -1))
            return labels

        no_rows = np.empty((0, bands.shape[1]), np.int32)
        labels = np.concatenate([no_rows, *bands.map(label_and_add_up, self.u)])
        return Regions(labels, borders, RegionTable.of(measures, allreduce(borders.comm, sums)))


def weak_pixels(edges: Bools, strength: Floats, top: int) -> Array:
    """List the pixels that have some `strength` but are no `edges`, in the rows from `top` on."""
    rows, columns = np.nonzero((strength > 0) & ~edges)
    pixels = np.empty(len(rows), WEAK_PIXEL)
    pixels["position"] = np.column_stack([columns, top + rows])
    pixels["strength"] = strength[rows, columns]
    return pixels


def _with_dropouts_bridged(u: Source) -> Source:
    """Return a view of `u` that has local means in its narrow gaps, as the search had."""
    size = u.layout.size

    def read(*box: slice) -> Floats:
        window = widened_box(box, MARGIN, size)
        return with_narrow_gaps_filled(u.colour(*window))[tuple(map(within, box, window))]

    return Source(Layout.of((*size, u.layout.channels), channel_axis=-1), read)

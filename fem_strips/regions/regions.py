"""What a labelling ends in: a label for each node or cell, the records, and the borders."""

from typing import NamedTuple

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.keys import position_keys
from fem_strips.regions.polygons import RegionMap
from fem_strips.regions.surfaces import Surfaces
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.mpi.collectives import bounding_box, gather
from fem_strips.runtime.mpi.communicator import Comm


class Regions(NamedTuple):
    """Every rank has all records, and its own part of the rest."""

    labels: Ints
    records: RegionTable
    borders: Borders


class WholeRegions(NamedTuple):
    """Those of an image or a volume, as a result holds them."""

    labels: Ints
    records: RegionTable
    borders: RegionMap | Surfaces


def map_of(
    borders: Borders, comm: Comm, unit: float, rim_error: float, root: int | None = None
) -> RegionMap:
    """Of all ranks' borders in the plane. With a `root` the others get none. Collective."""
    borders = borders.selected(np.ones(len(borders.sides), bool))
    points, number = borders.numbered(comm)
    box = bounding_box(comm, points)
    points, edges, sides = (
        gather(comm, each, root) for each in (points, number[borders.elements], borders.sides)
    )
    # In an order that does not depend on the ranks.
    order = position_keys(points, box).argsort(kind="stable")
    edges = order.argsort()[edges]
    in_turn = (edges[:, 0] << 32 | edges[:, 1]).argsort()
    return RegionMap(points[order], edges[in_turn], sides[in_turn, ::-1].copy(), unit, rim_error)

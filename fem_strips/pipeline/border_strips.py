"""Strips along the borders of regions, for the routes that run no search.

Each border is sampled as edge elements, and the paper's greedy selection chooses among those. The
strips thus have the spacing that a search would give them, whatever the number of ranks.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.strips import (
    EDGEL,
    HISTORY,
    SURFEL,
    headings,
    positions,
    records,
    strips_at,
)
from fem_strips.method.loop import exclusion
from fem_strips.method.parameters import Parameters
from fem_strips.method.selection.greedy import STEPS_PER_CELL, priority, select
from fem_strips.method.strip_list import StripList
from fem_strips.pipeline.findings import PlacedStrips
from fem_strips.regions.borders import Borders
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.communicator import SERIAL
from fem_strips.runtime.mpi.failures import failing_together

# The side, in cells, of the squares that take turns in the selection.
CHESSBOARD_SQUARE = 8
# An edge element reaches this fraction of its border element to either side. It is a little over a
# half, so that neighbours overlap and no pixel is skipped when they are drawn.
HALF_LENGTH = 0.501


class DataScales(NamedTuple):
    """The scales of the data, from which the default parameters and the gradients follow.

    Attributes:
        dimension: That of the mesh or the grid.
        cell_size: The size of a typical cell.
        span: The difference between black and white, in the units of the data.
        nominal_span: The same in the units of the parameters. For an image it is 255 grey levels.
    """

    dimension: int
    cell_size: float
    span: float
    nominal_span: float


@dataclass(frozen=True)
class BorderStrips:
    """All that is needed, beside the regions, to derive their strips and the history."""

    parameters: Parameters
    scales: DataScales
    cg_iterations: int  # Spent on finding the regions, as were the seconds.
    seconds: float

    @timed("selection")
    def along(self, regions: Regions) -> PlacedStrips:
        """Place strips along the inner borders. Collective over the ranks that hold those."""
        borders = regions.borders
        comm = MPI.COMM_SELF if borders.comm is SERIAL else borders.comm
        with failing_together(comm):
            assert borders.is_strip_site is not None
            elements = np.flatnonzero(borders.is_strip_site & borders.is_inner)
            edgels = _edge_elements(borders, elements, self.parameters.cell_size)
            centres = positions(edgels)
            keys = _chessboard_priority(centres, self.parameters.cell_size)
        is_taken = select(comm, centres, headings(edgels), keys, exclusion(self.parameters))

        gradient = self._gradients(regions, elements[is_taken])
        taken = strips_at(centres[is_taken], headings(edgels[is_taken]), gradient=gradient)
        strips = StripList.of_batch(taken, keys[is_taken], iteration=0).sorted_part(comm)

        count = comm.allreduce(len(strips))
        energy = self.parameters.price * count
        history = np.array([(energy, count, self.cg_iterations, self.seconds)], HISTORY)
        return PlacedStrips(strips, edgels, history)

    def _gradients(self, regions: Regions, elements: Ints) -> Floats:
        """Return the step between the mean values on the two sides of each element, over a cell."""
        means = regions.table.regions["mean"]
        labels_on_sides = regions.borders.sides[elements]
        behind, ahead = means[labels_on_sides.T - 1]  # The labels count from 1.
        channel_axes = tuple(range(1, means.ndim))
        step = np.sqrt(np.square(ahead - behind).sum(axis=channel_axes))
        gradients: Floats = step * self.scales.nominal_span / self.scales.span
        return gradients / self.scales.cell_size


def _edge_elements(borders: Borders, elements: Ints, cell_size: float) -> Array:
    """Make an edge element, or in space a surface element, at each of these border elements."""
    centres, normals = borders.midpoints_and_normals(elements)
    # A normal is as long as its element is large.
    sizes = np.sqrt(np.einsum("nk,nk->n", normals, normals))
    if borders.dimension == 2:
        angle = np.arctan2(-normals[:, 0], normals[:, 1]) % np.pi
        angle %= np.pi  # The first remainder can round up to π.
        half_length = HALF_LENGTH * sizes
        return records(
            EDGEL, centres, angle=angle, half_length=half_length, strength=1, covered=True
        )
    is_degenerate = sizes == 0
    normals[is_degenerate] = 0, 0, 1
    sizes[is_degenerate] = 1
    normals /= sizes[:, None]
    return records(SURFEL, centres, normal=normals, size=cell_size, strength=1, covered=True)


def _chessboard_priority(centres: Floats, cell_size: float) -> Ints:
    """Order equally good candidates by their colour on a chessboard, and then by their position.

    By position alone, a rank would have to wait for the choices of all that come before it.
    """
    count, dimension = centres.shape
    keys = priority(np.ones(count), centres, cell_size, levels=1)
    rounded_centres = keys[:, 1:]
    squares = rounded_centres // (CHESSBOARD_SQUARE * STEPS_PER_CELL)
    # The parity along each axis is one bit of the colour, so no two squares of one colour touch.
    bit_values = 2 ** np.arange(dimension)
    keys[:, 0] = (squares % 2) @ bit_values  # In place of the score.
    return keys

"""The solution for regions that are given or found whole: the case in which K is closed."""

import time

from mpi4py import MPI

import numpy as np

from fem_strips.features.partitions.canvas import Canvas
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
from fem_strips.method.options import Options
from fem_strips.method.parameters import Parameters, complete
from fem_strips.method.request import Request
from fem_strips.method.selection.greedy import STEPS_PER_CELL, priority, select
from fem_strips.method.strip_list import StripList
from fem_strips.pipeline.solution import Solution
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Bools
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.failures import failing_together

SQUARE = 8  # In cells.


@phase("selection")
def given_solution(
    comm: MPI.Comm,
    regions: Regions,
    K: Bools,
    request: Request,
    cell_size: float,
    scales: tuple[float, float],
    started: float,
    canvas: Canvas | None = None,
) -> Solution:
    """With strips along all borders. Collective.

    `scales` are the span of the data, and what that counts as in the parameters and the gradients.
    The `canvas` is that on which they were found.
    """
    borders, (span, counted) = regions.borders, scales
    options: Options = {"feature": "edges" if request.levels else "labels"}
    options = request.options | ({"alpha": canvas.alpha} if canvas else options)
    with failing_together(comm):
        p = complete(options, cell_size, counted, borders.points.shape[1])
        edgels, elements = _edgels(regions, p)
        centres = positions(edgels)
        keys = priority(np.ones(len(edgels)), centres, cell_size, 1)
        # The squares of a chessboard take turns, or a rank would wait for all that come before it.
        keys[:, 0] = (keys[:, 1:] // (SQUARE * STEPS_PER_CELL) & 1) @ 2 ** np.arange(p.dimension)
    taken = select(comm, centres, headings(edgels), keys, exclusion(p))
    behind, ahead = regions.records.regions["mean"][borders.sides[elements[taken]].T - 1]
    step = np.sqrt(np.square(ahead - behind).sum(axis=tuple(range(1, ahead.ndim))))
    gradient = step * counted / span / cell_size
    strips = strips_at(centres[taken], headings(edgels[taken]), gradient=gradient)
    strips = StripList.of_batch(strips, keys[taken], 0).share(comm)
    count, seconds = comm.allreduce(len(strips)), comm.bcast(time.perf_counter() - started)
    history = np.array(
        [(p.price * count, count, canvas.iterations if canvas else 0, seconds)], HISTORY
    )
    with failing_together(comm):
        if request.report is not None:
            request.report(history)
    solver = canvas.smoother.solver_description if canvas else {"ksp": "none", "pc": "none"}
    return Solution(comm, p, solver, history, strips, edgels, K, np.empty((0, 0)), regions)


def _edgels(regions: Regions, p: Parameters) -> tuple[Array, Array]:
    """Or surfels, and the elements of the borders that they stand for."""
    borders = regions.borders
    which = np.flatnonzero(borders.is_sample & (borders.sides[:, 0] > 0))
    centres, normals = borders.midpoints_and_normals(which)
    sizes = np.sqrt(np.einsum("nk,nk->n", normals, normals))
    common = {"strength": 1, "covered": True}
    if p.dimension == 3:
        normals[sizes == 0], sizes[sizes == 0] = (0, 0, 1), 1
        normals /= sizes[:, None]
        edgels = records(SURFEL, centres, normal=normals, size=p.cell_size, **common)
    else:
        angle = np.arctan2(-normals[:, 0], normals[:, 1]) % np.pi % np.pi
        edgels = records(EDGEL, centres, angle=angle, half_length=0.501 * sizes, **common)
    return edgels, which

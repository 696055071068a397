"""From the ranks' blocks of a solution to a whole result on each of them."""

import numpy as np

from fem_strips.arrays import Array
from fem_strips.contours.raster import draw
from fem_strips.image_solver import Solution
from fem_strips.images.source import Source
from fem_strips.parallel import join
from fem_strips.result import Result


def gather(solution: Solution, source: Source, image: Array, channel_axis: int | None) -> Result:
    """The result for `image`, which `source` reads. Collective."""
    grid, scaling, outcome = solution.grid, solution.scaling, solution.outcome
    rows = slice(0, scaling.full[0])
    pieces = join(grid.comm, outcome.pieces)
    edges, strength = draw(scaling.to_full(pieces), scaling.full, rows)

    cut = np.empty(np.array(scaling.reduced) - 1, bool)
    for rank, block in enumerate(grid.comm.allgather(solution.cut)[: grid.blocks.count]):
        cut[grid.blocks.cells(rank)] = block
    return Result(
        strips=solution.strips,
        history=outcome.history,
        **solution.lines(pieces)._asdict(),
        parameters=outcome.parameters.as_dict(),
        solver=outcome.solver,
        edges=edges,
        strength=strength,
        smooth=np.ascontiguousarray(source.layout.restore(solution.smooth(source, rows))),
        cut=cut[np.ix_(scaling.reduced_cells(0), scaling.reduced_cells(1))],
        image=np.array(image, image.dtype.newbyteorder("="), order="C"),
        channel_axis=None if channel_axis is None else int(channel_axis),
        value_range=solution.value_range,
    )

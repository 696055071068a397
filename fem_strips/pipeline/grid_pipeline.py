"""The one way from a source to an outcome: block, mesh, and the method's loop."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_strips.features.colour import channels_for
from fem_strips.features.task import Data
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.grid.block import Block, load_block
from fem_strips.grid.repair.segmentation import as_segmentation
from fem_strips.grid.repair.transparency import with_ground
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Source
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.method.options import DEFAULT_METHOD, GREY_LEVELS, THIN_LINES
from fem_strips.method.request import Request
from fem_strips.pipeline.cautions import warning_for
from fem_strips.pipeline.outcome import Outcome
from fem_strips.pipeline.solution import Solution, run
from fem_strips.runtime.arrays import Floats


class GridPipeline:
    """Keeps its mesh and its solver while the grid stays the same.

    Everything is collective, and the owner calls `close`.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._built_for: object = None

    def prepare(self, size: tuple[int, ...], spacing: tuple[float, ...] | None) -> None:
        if self._built_for != (size, spacing):
            self.close()
            self._grid = PixelGrid(self._comm, size, spacing)
            self._smoother, self._cells = Smoother(self._grid), self._grid.cells()
            self._built_for = size, spacing

    def run(
        self,
        source: Source,
        scaling: Scaling,
        request: Request,
        checkpoint: Checkpoint | None = None,
    ) -> Outcome:
        source = with_ground(self._comm, source)
        block, searched = _blocks(self._comm, source, scaling, request)
        self.prepare(scaling.reduced, source.spacing)
        state, save = (checkpoint.load(block), checkpoint.save) if checkpoint else (None, None)
        data = replace(self._in_grey_levels(searched), is_segmentation=searched is not block)
        solution = run(self._smoother, self._cells, data, request, state, save)
        # Labels are flat already, and mean nothing once mixed.
        u = block.values if data.is_segmentation else self._smoothed(block, solution)
        warning = warning_for(source, block, solution)
        return Outcome(source, scaling, block, solution, u, warning)

    def close(self) -> None:
        """Free the mesh and the solver. The next run makes them again."""
        if self._built_for is not None:
            self._smoother.destroy()
            del self._grid, self._smoother, self._cells
        self._built_for = None

    def _in_grey_levels(self, block: Block) -> Data:
        black, white = block.value_range
        per_level = (white - black) / GREY_LEVELS

        def values() -> Floats:
            f = self._grid.to_dofs(block.values)
            f -= black
            f /= per_level
            return f

        return Data(
            values,
            GREY_LEVELS,
            is_rgb=block.values.shape[-1] == 3,
            most_contrast=block.most_contrast / per_level,
            false_step=block.reading.get("jpeg_step", 0) / per_level,
        )

    def _smoothed(self, block: Block, solution: Solution) -> Floats:
        """u, like the block's values. It may take the place of the solution's."""
        (black, white), u = block.value_range, self._grid.to_block(solution.u)
        u *= (white - black) / GREY_LEVELS
        u += black
        # A pixel whose neighbours are all missing keeps its own value.
        if not (touches_data := self._smoother.touches_data).all():
            np.copyto(u, block.values, where=~self._grid.to_block(touches_data[None]))
        return u


def _blocks(
    comm: MPI.Comm, source: Source, scaling: Scaling, request: Request
) -> tuple[Block, Block]:
    """The data, and what is searched for them: themselves, or their labels in distinct shades."""
    given = request.options
    filters = request.repair and given.get("method", DEFAULT_METHOD) == "refined"
    to_channels = channels_for(given.get("feature")) if filters else None
    has_own_scale = source.value_range or given.keys() & {"threshold", "beta"}
    finds_borders = filters and not has_own_scale and given.get("feature") not in THIN_LINES
    if not (finds_borders and (shaded := as_segmentation(comm, source))):
        return (load_block(comm, source, scaling, to_channels),) * 2
    block = load_block(comm, source, scaling, None)
    reading = {name: fact for name, fact in block.reading.items() if name != "extreme"}
    block = replace(block, warning=None, reading=reading | {"labels": shaded.number})
    return block, load_block(comm, shaded.source, scaling, None)

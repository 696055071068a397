"""Runs a method on an image of which each rank has only its block."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_strips.arrays import Array, Bools, Floats
from fem_strips.contours.lines import Lines, lines_of
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.fem.solver import PetscOptions
from fem_strips.images.loading import Block
from fem_strips.images.scaling import Scaling, resampled
from fem_strips.images.source import Source
from fem_strips.methods.loop import State
from fem_strips.methods.run import Callback, Job, Outcome, run
from fem_strips.model.options import GREY_LEVELS, Options
from fem_strips.parallel import extremes, failing_together, mean


@dataclass(frozen=True)
class Solution:
    """The outcome on one rank's block of the reduced image."""

    grid: PixelGrid
    scaling: Scaling
    outcome: Outcome
    u: Floats  # (rows, columns, channels), in the input's units.
    value_range: tuple[float, float]
    warning: str | None

    @property
    def strips(self) -> Array:
        """In the original's coordinates."""
        return self.scaling.to_full(self.outcome.strips)

    @property
    def cut(self) -> Bools:
        """This rank's block of cells, True on K."""
        return self.outcome.K.reshape(np.maximum(np.array(self.u.shape[:2]) - 1, 0))

    def lines(self, pieces: Array) -> Lines:
        """The lines through all ranks' `pieces`, in the original's coordinates."""
        return lines_of(pieces, self.outcome.parameters).moved(self.scaling.placement.points)

    def smooth(self, source: Source, rows: slice) -> Floats:
        """These rows of u at the original's size, with all of its channels. Collective."""
        blocks, comm, columns = self.grid.blocks, self.grid.comm, slice(0, self.scaling.full[1])
        if self.scaling.is_identity:
            u = blocks.fetch_rows(comm, self.u, rows)
            if u.shape[2] == source.layout.channels and not source.layout.has_alpha:
                return u
        else:
            down, reduced_rows = self.scaling.enlarging(0, rows)
            across, _ = self.scaling.enlarging(1, columns)
            u = resampled(blocks.fetch_rows(comm, self.u, reduced_rows), down, across)
        with failing_together(comm):
            smooth = source.read(rows, columns)
        colour = smooth[:, :, : source.layout.channels]
        np.copyto(colour, u, where=np.isfinite(colour) & np.isfinite(u))
        return smooth


class ImageSolver:
    """The mesh and the solver for images of one size. Collective; the owner calls `destroy`."""

    def __init__(self, comm: MPI.Comm, scaling: Scaling) -> None:
        self.scaling = scaling
        self._grid = PixelGrid(comm, scaling.reduced)
        self._smoother = Smoother(self._grid.mesh)
        self._cells = self._grid.cells()

    def solve(
        self,
        block: Block,
        options: Options,
        petsc_options: PetscOptions,
        callback: Callback | None,
        state: State | None = None,
        save: Callable[[State], None] | None = None,
    ) -> Solution:
        grid, space = self._grid, self._smoother.space
        black, white = block.value_range
        per_level = (white - black) / GREY_LEVELS
        job = Job(options, GREY_LEVELS, block.values.shape[2] == 3, petsc_options, callback)

        def grey_levels() -> Floats:
            return (grid.to_dofs(space, block.values) - black) / per_level

        outcome = run(self._smoother, self._cells, grey_levels, job, state, save)
        u = grid.to_block(space, outcome.u) * per_level + black
        # A pixel whose neighbours are all missing keeps its own value.
        is_solved = grid.to_block(space, self._smoother.touches_data()[None])
        np.copyto(u, block.values, where=~is_solved)
        warning = block.warning
        if not (warning or len(outcome.strips)):
            warning = _why_empty(grid, block, outcome.parameters.delta)
        return Solution(grid, self.scaling, outcome, u, block.value_range, warning)

    def destroy(self) -> None:
        self._smoother.destroy()


def _why_empty(grid: PixelGrid, block: Block, delta: float) -> str | None:
    comm = grid.comm
    (low, high), (black, white) = extremes(comm, block.values), block.value_range
    if missing := mean(comm, np.isnan(block.values)):
        return (
            f"found no edges; about {missing:.0%} of the pixels are missing (NaN, transparent or "
            "masked), and their rim is no edge"
        )
    if low < high and min(grid.shape) <= 2 * delta + 2:
        return f"found no edges; the image is too small to hold a strip {delta:g} from its border"
    if 0 < high - low < (white - black) / 4:
        return (
            f"found no edges; the values span only {low:g} to {high:g} of the range "
            f"{black:g} to {white:g}, which value_range can narrow"
        )
    return None

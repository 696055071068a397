"""The one way from a source to an outcome: block, mesh, and the method's loop."""

import math
import time
from dataclasses import replace
from functools import cache
from itertools import product

from mpi4py import MPI

import numpy as np

from fem_strips.features.colour import channels_for
from fem_strips.features.given.in_grids import (
    GivenInGrid,
    given_in_grid,
    lattice_of,
    regions_in_grid,
)
from fem_strips.features.given.recognition import is_busy
from fem_strips.features.partitions.canvas import Canvas
from fem_strips.features.partitions.canvases import canvas_of_grid
from fem_strips.features.partitions.finding import found_partition
from fem_strips.features.task import Data
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.grid.block import Block, RawBlock, prepared, read_block
from fem_strips.grid.repair.padding import with_padding
from fem_strips.grid.repair.transparency import with_ground
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Source
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.method.options import require_search
from fem_strips.method.parameters import GREY_LEVELS
from fem_strips.method.request import Request
from fem_strips.pipeline.cautions import warning_for
from fem_strips.pipeline.given import given_solution
from fem_strips.pipeline.outcome import Outcome
from fem_strips.pipeline.solution import Solution, run
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.failures import failing_together

STRAY = 1e-4  # More extreme values than this share are a phase or particles.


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
            self._smoother = Smoother(self._grid)
            self._cells = cache(self._grid.cells)  # A partition does without them.
            self._built_for = size, spacing

    def run(
        self,
        source: Source,
        scaling: Scaling,
        request: Request,
        checkpoint: Checkpoint | None = None,
    ) -> Outcome:
        comm, started, raw = self._comm, time.perf_counter(), None
        source = with_ground(comm, source)
        if request.filters and request.options.get("feature") != "labels":
            source = with_padding(comm, source)
        with failing_together(comm):
            require_search(request.options, "scale", not scaling.is_identity)
            may_hold_regions = request.gives_regions or (
                request.may_take_labels and (source.kind == "b" or not is_busy(source))
            )
        if may_hold_regions:
            raw = read_block(comm, source, Scaling.of(scaling.full, None))
            asked = request if scaling.is_identity else replace(request, is_reduced=True)
            if given := given_in_grid(comm, source, raw.partition, raw.held(comm.rank), asked):
                return _given_outcome(comm, source, raw, given, request, started)
        if raw is None or not scaling.is_identity:
            raw = read_block(comm, source, scaling)
        to_channels = channels_for(request.options.get("feature")) if request.filters else None
        block = prepared(comm, source, raw, to_channels)
        del raw

        self.prepare(scaling.reduced, source.spacing)
        if request.finds_partition:
            return self._partition(source, block, request, started)
        state, save = (checkpoint.load(block), checkpoint.save) if checkpoint else (None, None)
        data = self._in_grey_levels(block)
        solution = run(self._smoother, self._cells(), data, request, state, save)
        warning = warning_for(source, block, solution)
        return Outcome(source, scaling, block, solution, self._smoothed(block, solution), warning)

    def close(self) -> None:
        """Free the mesh and the solver. The next run makes them again."""
        if self._built_for is not None:
            self._smoother.destroy()
            del self._grid, self._smoother, self._cells
        self._built_for = None

    def _partition(self, source: Source, block: Block, request: Request, started: float) -> Outcome:
        comm, grid = self._comm, self._grid
        lattice = lattice_of(comm, block.partition, block.values)
        self._smoother.prepare(
            grid.to_dofs(np.isfinite(block.values[..., 0])), request.petsc_options
        )
        canvas = canvas_of_grid(lattice, grid, self._smoother, request.kappa)
        values = block.values.reshape(-1, block.values.shape[-1])
        windowed = values.T.clip(*_window(block, request), dtype=float)
        found = found_partition(canvas, windowed, len(windowed) == 3, request.options)
        del windowed
        labels, borders = (
            found.labelling.labels,
            None if found.has_stairs else found.labelling.borders(),
        )
        regions = regions_in_grid(
            comm, block.partition, grid.cell_lengths, lattice, labels, values, found.phases, borders
        )
        solution = _solution_with(comm, source, block, regions, request, started, canvas)
        warning = "; ".join(
            filter(None, [*source.declared.warnings, block.warning or found.warning])
        )
        u, whole = found.u.T.reshape(block.values.shape), Scaling.of(source.layout.size, None)
        return Outcome(source, whole, block, solution, u, warning or None)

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


def _window(block: Block, request: Request) -> tuple[float, float]:
    """What a partition sees of the values. A few extreme ones must not drown the rest."""
    black, white = block.value_range
    if request.has_range:
        return black, white
    if request.filters and 0 < block.reading.get("extreme", 0) < STRAY * math.prod(
        block.partition.size
    ):
        return 2 * black - white, 2 * white - black
    return -math.inf, math.inf


def _given_outcome(
    comm: MPI.Comm,
    source: Source,
    raw: RawBlock,
    given: GivenInGrid,
    request: Request,
    started: float,
) -> Outcome:
    block, phases = prepared(comm, source, raw, None), given.regions.records.phases
    reading = {name: fact for name, fact in block.reading.items() if name != "extreme"}
    if phases is not None and not request.levels:
        reading["labels"] = len(phases)
    solution = _solution_with(comm, source, block, given.regions, request, started)
    warning = "; ".join(filter(None, [*source.declared.warnings, given.warning])) or None
    block, whole = replace(block, reading=reading), Scaling.of(source.layout.size, None)
    return Outcome(source, whole, block, solution, block.values, warning)


def _solution_with(
    comm: MPI.Comm,
    source: Source,
    block: Block,
    regions: Regions,
    request: Request,
    started: float,
    canvas: Canvas | None = None,
) -> Solution:
    labels = regions.labels
    first, *others = (labels[box] for box in product((np.s_[:-1], np.s_[1:]), repeat=labels.ndim))
    K, known = np.zeros(first.shape, bool), first > 0
    for corner in others:
        K |= corner != first
        known &= corner > 0
    size = math.prod(source.spacing or (1.0,)) ** (1 / labels.ndim)
    scales = float(np.ptp(block.value_range)), GREY_LEVELS
    return given_solution(
        comm, regions, (K & known).ravel(), request, size, scales, started, canvas
    )

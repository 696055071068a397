"""The one way from a source to an outcome: block, mesh, and the method's loop."""

from dataclasses import replace

from mpi4py import MPI

from fem_strips.api.grid_values import grey_levels, smoothed, why_empty
from fem_strips.api.outcome import ImageOutcome
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.image.block import Block, load_block
from fem_strips.image.labels import as_labels
from fem_strips.image.scaling import Scaling
from fem_strips.image.source import Source
from fem_strips.image.transparency import with_ground
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.method.options import DEFAULT_METHOD, THIN_LINES
from fem_strips.method.refined.colour import channels_for
from fem_strips.method.request import Request
from fem_strips.method.run import run


class ImagePipeline:
    """The mesh and the solver for images of one `size`. Collective; the owner calls `close`."""

    def __init__(self, comm: MPI.Comm, size: tuple[int, int]) -> None:
        self.comm, self.size = comm, size
        self._grid = PixelGrid(comm, size)
        self._smoother = Smoother(self._grid)
        self._cells = self._grid.cells()

    def run(
        self,
        source: Source,
        scaling: Scaling,
        request: Request,
        checkpoint: Checkpoint | None = None,
    ) -> ImageOutcome:
        """`scaling` reduces the source to this pipeline's size."""
        grid, smoother = self._grid, self._smoother
        source = with_ground(self.comm, source)
        block, searched = _blocks(self.comm, source, scaling, request)
        state, save = (checkpoint.load(block), checkpoint.save) if checkpoint else (None, None)
        data = replace(grey_levels(grid, searched), are_labels=searched is not block)
        outcome = run(smoother, self._cells, data, request, state, save)
        # Labels are flat already, and mean nothing once mixed.
        u = smoothed(grid, smoother, block, outcome) if searched is block else block.values
        warning = block.warning
        if not (warning or outcome.history["strips"][-1]):
            warning = why_empty(self.comm, block, outcome.parameters)
        warning = "; ".join(filter(None, [source.declared.warning, warning])) or None
        return ImageOutcome(source, scaling, block, outcome, u, warning)

    def close(self) -> None:
        self._smoother.destroy()


def _blocks(
    comm: MPI.Comm, source: Source, scaling: Scaling, request: Request
) -> tuple[Block, Block]:
    """The image, and what is searched for it: itself, or its labels in distinct shades."""
    given = request.options
    filters = request.repair and given.get("method", DEFAULT_METHOD) == "refined"
    to_channels = channels_for(given.get("feature")) if filters else None
    has_own_scale = source.value_range or given.keys() & {"threshold", "beta"}
    finds_borders = filters and not has_own_scale and given.get("feature") not in THIN_LINES
    if not (finds_borders and (labels := as_labels(comm, source))):
        return (load_block(comm, source, scaling, to_channels),) * 2
    block = load_block(comm, source, scaling, None)
    reading = {name: fact for name, fact in block.reading.items() if name != "extreme"}
    block = replace(block, warning=None, reading=reading | {"labels": labels.number})
    return block, load_block(comm, labels.source, scaling, None)

"""The one way from a source to an outcome: block, mesh, and the method's loop."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_strips.api.outcome import ImageOutcome
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.image.block import Block, load_block
from fem_strips.image.labels import as_labels
from fem_strips.image.scaling import Scaling
from fem_strips.image.source import Source
from fem_strips.image.transparency import with_ground
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.method.data import Data
from fem_strips.method.options import DEFAULT_METHOD, GREY_LEVELS, THIN_LINES, Parameters
from fem_strips.method.refined.colour import channels_for
from fem_strips.method.request import Request
from fem_strips.method.run import run
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.parallel import extremes, mean

SOUGHT = {"edges": "edges", "straight": "segments", "dark": "dark lines", "bright": "bright lines"}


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
        black, white = searched.value_range
        per_level = (white - black) / GREY_LEVELS

        def grey_levels() -> Floats:
            values = grid.to_dofs(searched.values)
            values -= black
            values /= per_level
            return values

        data = Data(
            grey_levels,
            GREY_LEVELS,
            is_rgb=searched.values.shape[2] == 3,
            most_contrast=searched.most_contrast / per_level,
            false_step=block.reading.get("jpeg_step", 0) / per_level,
            are_labels=searched is not block,
        )
        state, save = (checkpoint.load(block), checkpoint.save) if checkpoint else (None, None)
        outcome = run(smoother, self._cells, data, request, state, save)

        if searched is block:
            u = grid.to_block(outcome.u)
            u *= per_level
            u += black
        else:  # Labels are flat already, and mean nothing once mixed.
            u = block.values.copy()
        # A pixel whose neighbours are all missing keeps its own value.
        if not smoother.touches_data.all():
            np.copyto(u, block.values, where=~grid.to_block(smoother.touches_data[None]))
        warning = block.warning
        if not (warning or outcome.history["strips"][-1]):
            warning = _why_empty(self.comm, block, outcome.parameters)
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


def _why_empty(comm: MPI.Comm, block: Block, parameters: Parameters) -> str | None:
    (low, high), (black, white) = extremes(comm, block.values), block.value_range
    empty = f"found no {SOUGHT[parameters.feature]}"
    if missing := mean(comm, np.isnan(block.values)):
        return (
            f"{empty}; about {missing:.0%} of the pixels are missing (NaN, transparent or "
            "masked), and their rim is no edge"
        )
    delta, keeps_off = parameters.delta, parameters.method != "refined"
    if low < high and keeps_off and min(block.partition.size) <= 2 * delta + 2:
        return f"{empty}; the image is too small to hold a strip {delta:g} from its border"
    if 0 < high - low < (white - black) / 4:
        return (
            f"{empty}; the values span only {low:g} to {high:g} of the range "
            f"{black:g} to {white:g}, which value_range can narrow"
        )
    return None

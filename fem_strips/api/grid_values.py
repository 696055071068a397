"""Between a block of an image or a volume, and the method, which counts in grey levels."""

from mpi4py import MPI

import numpy as np

from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.image.block import Block
from fem_strips.method.data import Data
from fem_strips.method.options import GREY_LEVELS, Parameters
from fem_strips.method.run import Outcome
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.parallel import extremes, mean

SOUGHT = {"edges": "edges", "straight": "segments", "dark": "dark lines", "bright": "bright lines"}


def grey_levels(grid: PixelGrid, block: Block) -> Data:
    black, white = block.value_range
    per_level = (white - black) / GREY_LEVELS

    def values() -> Floats:
        f = grid.to_dofs(block.values)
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


def smoothed(grid: PixelGrid, smoother: Smoother, block: Block, outcome: Outcome) -> Floats:
    """u, like the block's values. It may take the place of the outcome's."""
    (black, white), u = block.value_range, grid.to_block(outcome.u)
    u *= (white - black) / GREY_LEVELS
    u += black
    # A pixel whose neighbours are all missing keeps its own value.
    if not smoother.touches_data.all():
        np.copyto(u, block.values, where=~grid.to_block(smoother.touches_data[None]))
    return u


def why_empty(comm: MPI.Comm, block: Block, parameters: Parameters) -> str | None:
    (low, high), (black, white) = extremes(comm, block.values), block.value_range
    empty = f"found no {SOUGHT[parameters.feature]}"
    if missing := mean(comm, np.isnan(block.values)):
        return (
            f"{empty}; about {missing:.0%} of the pixels are missing (NaN, transparent or "
            "masked), and their rim is no edge"
        )
    delta, keeps_off = parameters.delta, parameters.method != "refined"
    if (
        low < high
        and keeps_off
        and min(block.partition.size) <= 2 * delta / parameters.cell_size + 2
    ):
        return f"{empty}; the image is too small to hold a strip {delta:g} from its border"
    if 0 < high - low < (white - black) / 4:
        return (
            f"{empty}; the values span only {low:g} to {high:g} of the range "
            f"{black:g} to {white:g}, which value_range can narrow"
        )
    return None

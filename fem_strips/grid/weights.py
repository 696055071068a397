"""The weight of an image's or a volume's data, from its file or array to a rank's block.

A `Source` keeps the weight among its masks. So whatever reads it takes the values without weight
for missing, until the pipeline fills them in.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.grid.layout import Layout
from fem_strips.grid.masks import with_mask
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import WEIGHT, Source
from fem_strips.grid.window import read_window
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.partition import GridPartition

# A weight that was computed may lie so far beyond 0 or 1.
ROUNDING_ERROR = 1e-9


def with_weight(source: Source, weight: Source, *, is_file: bool) -> Source:
    """Return the source with the user's weight, which is aligned with it as a mask is.

    A picture has the weight 1 where it is white. Any other values are weights as they stand.
    """
    white = _white_of(weight) if is_file else 1

    def read_box(*box: slice) -> Floats:
        return weight.colour(*box).mean(axis=-1) / white

    grey = Source(
        _grey_layout(weight), read_box, decode_bytes=weight.decode_bytes, declared=weight.declared
    )
    return with_mask(source, grey, WEIGHT)


def read_weights(comm: MPI.Comm, source: Source, scaling: Scaling) -> Floats:
    """Read the weights of the pixels that this rank holds, after the `scaling`. Collective.

    A reduced pixel has the mean weight of those original ones that count. If most of them do not,
    it has no value, and so the weight 0.

    Raises:
        ValueError: On every rank, if a weight does not lie between 0 and 1.
    """

    def read_box(*box: slice) -> Floats:
        weights = source.weights(*box)
        require_weights(weights)
        return np.where(weights > 0, weights, np.nan)

    partition = GridPartition.of(scaling.reduced, comm.size)
    window, _ = read_window(comm, Source(_grey_layout(source), read_box), scaling, partition)
    held_weights = window.part(partition.held(comm.rank))[..., 0]
    return np.nan_to_num(held_weights)


def require_weights(weights: Floats) -> None:
    """Raise a ValueError unless all `weights` lie between 0 and 1, but for rounding errors."""
    is_valid = np.abs(weights - 0.5) <= 0.5 + ROUNDING_ERROR  # False for NaN too.
    if not is_valid.all():
        raise ValueError(f"the weight must lie between 0 and 1, but has {weights[~is_valid][0]:g}")


def _white_of(file: Source) -> int:
    """Return the greatest value of a file's unsigned type, or 1 if it holds no greater value."""
    if file.kind != "u":
        return 1
    exceeds_one = any(np.any(band > 1) for _, band in file.bands())
    return int(np.iinfo(file.dtype).max) if exceeds_one else 1


def _grey_layout(source: Source) -> Layout:
    """Return the layout of one channel of the source."""
    return Layout(source.layout.size, channel_axis=None, has_alpha=False)

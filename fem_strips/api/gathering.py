"""From an outcome, of which each rank has a part, to a whole result."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from fem_strips.api.bands import Bands
from fem_strips.api.base_result import BaseResult
from fem_strips.api.outcome import ImageOutcome
from fem_strips.api.result import Result
from fem_strips.geometry.lines import Lines
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import failing_together, together


def gather(outcome: ImageOutcome, bands: Bands, lines: Lines, root: int | None) -> Result | None:
    """The result on every rank, or on `root` and None on the others. Collective."""
    comm, source, (rows, columns) = outcome.comm, outcome.source, outcome.scaling.full
    layout, is_receiver = source.layout, root in (None, comm.rank)
    with failing_together(comm):
        rows *= is_receiver
        edges, strength = np.empty((rows, columns), bool), np.empty((rows, columns), np.float32)
        cut = np.empty((rows - is_receiver, columns - 1), bool)
        shape = list(layout.shape)
        shape[layout.channel_axis == 0] = rows
        smooth = np.empty(shape)
        image = source.array() if is_receiver else None

    _fill(comm, root, [edges, strength], bands.drawn())
    _fill(comm, root, [cut], ([outcome.cut(part)] for part in bands.rows))
    channels_last = layout.channels_last(smooth)
    _fill(comm, root, [channels_last], ([outcome.smooth(part)] for part in bands.rows))
    if image is None:
        return None
    return Result(
        **vars(BaseResult._of(outcome.on_mesh, outcome.strips(), lines)),
        edges=edges,
        strength=strength,
        smooth=smooth,
        cut=cut,
        image=image,
        channel_axis=None if source.named_axis is None else int(source.named_axis),
        value_range=outcome.block.value_range,
    )


def _fill(
    comm: MPI.Comm, root: int | None, wholes: list[Array], bands: Iterable[Iterable[Array]]
) -> None:
    """One round of bands at a time, so that no second copy of a whole array is made."""
    top = 0
    for parts in together(comm, bands):
        for whole, part in zip(wholes, parts, strict=True):
            rows = join(comm, part, root)
            whole[top : top + len(rows)] = rows.reshape(len(rows), *whole.shape[1:])
        top += len(rows)

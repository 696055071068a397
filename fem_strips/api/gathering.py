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

    _fill(comm, root, bands, [edges, strength], bands.drawn())
    _fill(comm, root, bands, [cut], ([outcome.cut(part)] for part in bands.rows))
    channels_last = layout.channels_last(smooth)
    _fill(comm, root, bands, [channels_last], ([outcome.smooth(part)] for part in bands.rows))
    strips = join(comm, outcome.strips(), root)
    if image is None:
        return None
    return Result(
        **vars(BaseResult._of(outcome.on_mesh, strips, lines)),
        edges=edges,
        strength=strength,
        smooth=smooth,
        cut=cut,
        image=image,
        channel_axis=None if source.named_axis is None else int(source.named_axis),
        value_range=outcome.block.value_range,
        reading=outcome.reading,
    )


def _fill(
    comm: MPI.Comm,
    root: int | None,
    bands: Bands,
    wholes: list[Array],
    parts: Iterable[Iterable[Array]],
) -> None:
    """One band of each rank at a time, so that no second copy of a whole array is made."""
    rounds = zip(*map(bands.rows_of, range(comm.size)), strict=True)
    for own, places in zip(together(comm, parts), rounds, strict=True):
        for whole, part in zip(wholes, own, strict=True):
            joined = join(comm, part, root)
            for rows in places:
                target = whole[rows]
                target[:], joined = (
                    joined[: len(target)].reshape(target.shape),
                    joined[len(target) :],
                )

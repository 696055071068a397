"""This rank's block of an image or a volume, made fit for the method."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.levels import judged_levels
from fem_strips.grid.repair.gaps import fill_gaps
from fem_strips.grid.repair.impulses import NO_REPAIRS, Repairs, repair_impulses
from fem_strips.grid.repair.jpeg_blocks import block_step
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Source
from fem_strips.grid.window import Window, noise_of, read_window
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.partition import Partition


class RawBlock(NamedTuple):
    """A rank's pixels as they were read."""

    partition: Partition
    window: Window
    whites: set[float]
    filled: int  # The gaps in single bands.
    is_full_size: bool

    def held(self, rank: int) -> Floats:
        return np.ascontiguousarray(self.window.part(self.partition.held(rank)))


@dataclass(frozen=True)
class Block:
    """The pixels of the reduced image that one rank holds."""

    partition: Partition
    values: Floats  # With its channels last and without alpha. Grey stored as RGB is one channel.
    value_range: tuple[float, float]
    warning: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # As in a result.
    most_contrast: float = np.inf  # That of all but the extreme values.
    repairs: Repairs = NO_REPAIRS

    def as_read(self) -> Floats:
        """The values before their repair."""
        return self.repairs.undone(self.values.copy()) if self.repairs.number else self.values


@phase("reading")
def read_block(comm: MPI.Comm, source: Source, scaling: Scaling) -> RawBlock:
    """Collective."""
    partition = Partition.of(scaling.reduced, comm.size)
    window, whites = read_window(comm, source, scaling, partition)
    has_gaps = not source.layout.is_volume and source.declared.gap_code is not None
    filled = fill_gaps(comm, window) if has_gaps else 0
    return RawBlock(partition, window.grey_if_equal(comm), whites, filled, scaling.is_identity)


@phase("reading")
def prepared(comm: MPI.Comm, source: Source, raw: RawBlock, to_channels: Floats | None) -> Block:
    """Collective. Without the matrix from RGB to the channels of a search, nothing is filtered."""
    partition, window, whites, filled, is_full_size = raw
    is_image, filters = not source.layout.is_volume, to_channels is not None
    # Hot pixels must not set the range, even where they are to stay.
    repairs = repair_impulses(comm, window) if is_image and (filters or not whites) else NO_REPAIRS
    owned, ranges = window.part(window.owned), (source.value_range, source.declared.value_range)
    levels = judged_levels(comm, owned, lambda: noise_of(comm, window.triples()), whites, *ranges)
    (black, white), step = levels.value_range, 0.0
    if to_channels is None and repairs.number:
        repairs.undone(window.values)
        repairs = NO_REPAIRS
    elif to_channels is not None and is_image and is_full_size and whites:
        count = window.values.shape[2]
        step = block_step(comm, window, to_channels if count == 3 else np.eye(count), white - black)

    most_contrast = levels.most_contrast if filters else np.inf
    if source.value_range and not is_image:  # What lies beyond a scan's window must not drown it.
        most_contrast = white - black

    missing = comm.allreduce(int(np.isnan(owned[..., 0]).sum()))
    facts = {
        "missing": missing,
        "missing_by": missing and source.causes_of_missing,
        "filled": filled,
        "repaired": repairs.number,
        "extreme": levels.extreme,
        "jpeg_step": step,
    }
    held = partition.held(comm.rank)
    corner = [part.start - span.start for part, span in zip(held, window.span, strict=True)]
    values = raw.held(comm.rank)
    return Block(
        partition,
        values,
        levels.value_range,
        levels.warning,
        {name: fact for name, fact in facts.items() if fact},
        most_contrast,
        repairs.within(corner, values.shape) if repairs.number else NO_REPAIRS,
    )

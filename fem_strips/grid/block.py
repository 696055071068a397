"""A rank's block of an image or a volume, from its reading to its repair.

`read_block` takes the pixels from a `Source`. `prepare_block` then repairs their faults, and finds
the values that stand for black and white. These are two steps so that the pipeline can look for
labels in between, in values that nothing has filtered.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.grid.repair.dropouts import bridge_dropouts, count_dropouts
from fem_strips.grid.repair.gaps import fill_gaps
from fem_strips.grid.repair.impulses import NO_REPAIRS, Repairs, repair_impulses
from fem_strips.grid.repair.jpeg_blocks import jpeg_step_height
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import WEIGHT, Source
from fem_strips.grid.value_range import estimate_range
from fem_strips.grid.window import Window, noise_deviation, read_window
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.costs import timed
from fem_strips.runtime.mpi.partition import GridPartition


class RawBlock(NamedTuple):
    """A rank's pixels as they were read, with a margin of its neighbours' pixels."""

    partition: GridPartition
    window: Window
    eight_bit_whites: set[float]  # Empty unless the whole image holds only 8-bit levels.
    filled_count: int  # The number of gaps in single channels that were filled, on all ranks.
    is_full_size: bool  # False if the option `scale` has reduced the image.

    def held(self, rank: int) -> Floats:
        """Return the pixels without the margin, in a contiguous array. `rank` is this rank."""
        return np.ascontiguousarray(self.window.part(self.partition.held(rank)))


@dataclass(frozen=True)
class Block:
    """The pixels that one rank holds, ready for the method.

    Attributes:
        partition: The division among the ranks of the grid, after any reduction by `scale`.
        values: The pixels, with their channels last, no alpha, and NaN for missing data. A grey
            image that is stored as RGB has one channel.
        value_range: The values that stand for black and white.
        warning: What the user should know about outliers among the values.
        reading: What was found and repaired on all ranks, under the keys of a result's `reading`.
        max_contrast: A bound on the contrast of the scene, which keeps extreme values such as a
            lamp's from setting the thresholds. It is in the units of the values.
        repairs: The impulses that were replaced in `values`.
        is_dropout: Marks the missing pixels that `values` has been given a local mean for, if any.
    """

    partition: GridPartition
    values: Floats
    value_range: tuple[float, float]
    warning: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    max_contrast: float = np.inf
    repairs: Repairs = NO_REPAIRS
    is_dropout: Bools | None = None

    def with_dropouts_bridged(self, comm: MPI.Comm) -> "Block":
        """Fill in the missing pixels that lie scattered among the others. Collective."""
        count = count_dropouts(comm, self.partition, self.values)
        if count == 0:
            return self
        values = bridge_dropouts(comm, self.partition, self.values)
        is_dropout = np.isnan(self.values[..., 0]) & ~np.isnan(values[..., 0])
        reading = self.reading | {"bridged": count}
        return replace(self, values=values, reading=reading, is_dropout=is_dropout)

    def with_filled_values(self, comm: MPI.Comm, values: Floats) -> "Block":
        """Take `values` in which the pixels without weight are missing no more. Collective."""
        owned = self.partition.owned_part(comm.rank, values)
        missing_count = comm.allreduce(int(np.isnan(owned[..., 0]).sum()))
        reading = dict(self.reading)
        inpainted_count = reading.pop("missing", 0) - missing_count
        causes = [cause for cause in reading.pop("missing_by", ()) if cause != WEIGHT]
        if missing_count:
            reading |= {"missing": missing_count, "missing_by": causes}
        if inpainted_count:
            reading["inpainted"] = inpainted_count
        return replace(self, values=values, reading=reading)

    def without_dropouts(self, array: Array, fill: float) -> Array:
        """Return an array over this rank's pixels with `fill` at the dropouts that were bridged."""
        if self.is_dropout is None:
            return array
        array = array.copy()
        array[self.is_dropout] = fill
        return array

    def as_read(self) -> Floats:
        """Return the values with the impulses put back that were repaired."""
        if self.repairs.global_count == 0:
            return self.values
        values = self.values.copy()
        self.repairs.undo(values)
        return values


@timed("reading")
def read_block(comm: MPI.Comm, source: Source, scaling: Scaling) -> RawBlock:
    """Divide the grid among the ranks, and read this rank's part of it. Collective.

    The grid is first reduced by the `scaling`. If the file has a no-data value, a pixel that has it
    in only some channels gets those gaps filled.
    """
    partition = GridPartition.of(scaling.reduced, comm.size)
    window, whites = read_window(comm, source, scaling, partition)
    may_have_gaps = not source.layout.is_volume and source.declared.no_data_value is not None
    filled_count = fill_gaps(comm, window) if may_have_gaps else 0
    window = window.grey_if_equal(comm)
    return RawBlock(partition, window, whites, filled_count, is_full_size=scaling.is_identity)


@timed("reading")
def prepare_block(
    comm: MPI.Comm, source: Source, raw: RawBlock, colour_matrix: Floats, *, repairs_faults: bool
) -> Block:
    """Find the values that stand for black and white, and repair a block's faults. Collective.

    Args:
        comm: The communicator.
        source: The source from which the block was read.
        raw: This rank's pixels. They are repaired in place.
        colour_matrix: The (3, 3) matrix from RGB to the channels that the search uses, in which
            the steps between JPEG's blocks are measured.
        repairs_faults: Whether to replace hot pixels and impulse noise, to measure those steps,
            and to bound the contrast that extreme values give.
    """
    window = raw.window
    owned_values = window.part(window.owned)
    is_image = not source.layout.is_volume
    is_eight_bit = bool(raw.eight_bit_whites)

    # Hot pixels must not set the range. So even if they are to stay, they are taken out while it
    # is estimated. An 8-bit image needs no estimate.
    repairs = NO_REPAIRS
    if repairs_faults or not is_eight_bit:
        repairs = repair_impulses(comm, window)
    estimate = estimate_range(
        comm,
        owned_values,
        measure_noise=lambda: noise_deviation(comm, window.sample_triples()),
        eight_bit_whites=raw.eight_bit_whites,
        given=source.value_range,
        declared=source.declared.value_range,
    )
    black, white = estimate.value_range
    if not repairs_faults:
        repairs.undo(window.values)
        repairs = NO_REPAIRS

    jpeg_step = 0.0
    if repairs_faults and is_image and is_eight_bit and raw.is_full_size:
        jpeg_step = jpeg_step_height(comm, window, colour_matrix, span=white - black)

    max_contrast = estimate.max_contrast if repairs_faults else np.inf
    if source.value_range and not is_image:
        max_contrast = white - black  # What lies beyond a scan's given range must not drown it.

    missing_count = comm.allreduce(int(np.isnan(owned_values[..., 0]).sum()))
    facts = {
        "missing": missing_count,
        "missing_by": source.causes_of_missing if missing_count else None,
        "filled": raw.filled_count,
        "repaired": repairs.global_count,
        "extreme": estimate.extreme_count,
        "jpeg_step": jpeg_step,
    }
    held_box = window.local_box(raw.partition.held(comm.rank))
    return Block(
        partition=raw.partition,
        values=raw.held(comm.rank),
        value_range=estimate.value_range,
        warning=estimate.warning,
        reading={name: fact for name, fact in facts.items() if fact},
        max_contrast=max_contrast,
        repairs=repairs.cropped_to(held_box),
    )

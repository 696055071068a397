"""A volume that can be read by box, and this rank's block of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.image.block import Block
from fem_strips.image.levels import judged_levels
from fem_strips.image.whites import EIGHT_BIT_WHITES, eight_bit_whites
from fem_strips.image.window import noise_of
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.costs import phase
from fem_strips.runtime.parallel import failing_together
from fem_strips.runtime.partition import Box, Partition, shape_of

type Spacing = tuple[float, float, float]


@dataclass(frozen=True)
class Volume:
    """Its axes, and those of its spacing, are slices, rows and columns."""

    shape: tuple[int, ...]
    window: Callable[[Box], Array]
    spacing: Spacing = (1.0, 1.0, 1.0)
    unit: str | None = None
    declared_range: tuple[float, float] | None = None
    warning: str | None = None
    decode_bytes: int = 0  # The memory that a read takes beyond its window.

    def __post_init__(self) -> None:
        if len(self.shape) != 3:
            raise ValueError(
                f"a volume has 3 axes and one value a voxel, but this has the shape {self.shape}"
            )
        if min(self.shape) < 2:
            raise ValueError(f"a volume needs at least 2 voxels along each axis, not {self.shape}")

    @classmethod
    def of(cls, values: Any) -> "Volume":
        """A view of an array, or of a memory map, that copies nothing."""
        array = np.asanyarray(values)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"a volume holds real numbers, not {array.dtype.name}")
        return cls(array.shape, array.__getitem__)

    def read(self, box: Box) -> Floats:
        """A new array, with NaN for missing data."""
        if 0 in shape_of(box):
            return np.empty(shape_of(box))
        values = np.array(np.ma.filled(self.window(box).astype(np.float64), np.nan), order="C")
        values[np.isinf(values)] = np.nan
        return values

    def masked(self, mask: "Volume") -> "Volume":
        if mask.shape != self.shape:
            raise ValueError(f"the mask has the shape {mask.shape}, and the volume {self.shape}")
        return replace(
            self, window=lambda box: np.where(np.abs(mask.read(box)) > 0, self.read(box), np.nan)
        )


def checked_spacing(spacing: Any) -> Spacing:
    steps = list(spacing) if np.iterable(spacing) else []
    if len(steps) != 3 or not all(isinstance(x, Real) and 0 < float(x) < math.inf for x in steps):
        raise ValueError(
            f"spacing must be three positive numbers, for slices, rows and columns, not {spacing!r}"
        )
    return float(steps[0]), float(steps[1]), float(steps[2])


@phase("reading")
def load_volume(comm: MPI.Comm, volume: Volume, value_range: tuple[float, float] | None) -> Block:
    """Collective."""
    partition = Partition.of(volume.shape, comm.size)
    with failing_together(comm):
        values = volume.read(partition.held(comm.rank))
    whites = set.intersection(*comm.allgather(eight_bit_whites(values, set(EIGHT_BIT_WHITES))))
    owned = partition.owned_part(comm.rank, values)

    def noise() -> float:
        rows = values[: len(owned), : owned.shape[1]]
        pairs = np.array([rows[..., 1:].ravel(), rows[..., :-1].ravel()])
        return noise_of(comm, pairs[:, np.isfinite(pairs).all(axis=0)])

    levels = judged_levels(comm, owned, noise, whites, value_range, volume.declared_range)
    missing = comm.allreduce(int(np.isnan(owned).sum()))
    facts = {"missing": missing, "extreme": levels.extreme, "unit": volume.unit}
    reading = {name: fact for name, fact in facts.items() if fact}
    # A range that is given is a window, and what lies beyond it must not drown what lies within.
    most_contrast = value_range[1] - value_range[0] if value_range else levels.most_contrast
    return Block(partition, values[..., None], *levels[:2], reading, most_contrast)

"""What a file states about each axis of an array: whether it lies in space, and its scale."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fem_strips.grid.units import Lengths, convert_length
from fem_strips.runtime.arrays import Floats


class AxisKind(Enum):
    """What a file says that an axis is."""

    SPACE = auto()
    OTHER = auto()  # Such as time, or channels.
    UNKNOWN = auto()

    @classmethod
    def of_name(cls, name: str | None) -> "AxisKind":
        """Tell the kind of an axis from its name, in any case."""
        match (name or "").lower():
            case "x" | "y" | "z":
                return cls.SPACE
            case "t" | "time" | "c" | "channel" | "channels":
                return cls.OTHER
            case _:
                return cls.UNKNOWN


def last_in_space(count: int) -> tuple[AxisKind, ...]:
    """Return the kinds of so many axes, in a format that has space in its three fastest."""
    return tuple(AxisKind.SPACE if axis >= count - 3 else AxisKind.OTHER for axis in range(count))


def possible_space_axes(shape: Sequence[int], kinds: Sequence[AxisKind]) -> list[int]:
    """List the axes that lie in space, or may. If these are more than three, the user must choose.

    Unless the file states exactly three, any axis of unknown kind may be one too, and an axis of
    the length 1 is passed over.
    """
    stated = [axis for axis, kind in enumerate(kinds) if kind is AxisKind.SPACE]
    if len(stated) == 3:
        return stated
    long_axes = [axis for axis, length in enumerate(shape) if length > 1]
    return [axis for axis in long_axes if kinds[axis] is not AxisKind.OTHER]


class AxisScale(NamedTuple):
    """The coordinates along an axis in space. The voxel k lies at `origin` + k `step`."""

    step: float  # 0 if it is not stated.
    unit: str | None = None
    origin: float = 0.0
    name: str | None = None


def are_placeholders(scales: Sequence[AxisScale]) -> bool:
    """Tell whether all steps are 1 and have no unit, which programs write if they know none."""
    return all(scale.step == 1 and not scale.unit for scale in scales)


def lengths_of(scales: Sequence[AxisScale]) -> Lengths:
    """Convert the scales of any slices, of the rows and of the columns to the sides of a voxel."""
    fastest_first = scales[::-1]
    steps = [scale.step for scale in fastest_first]
    return Lengths.of(steps, [scale.unit for scale in fastest_first])


def transform_of(scales: Sequence[AxisScale]) -> Floats:
    """Return the (3, 4) matrix from (column, row, slice, 1) to x, y and z, for unturned axes.

    If the `scales` of the slices, rows and columns are named x, y and z in any order, each runs
    along the coordinate of its name.
    """
    lengths = lengths_of(scales)
    transform = np.zeros((3, 4))
    for axis, scale in enumerate(reversed(scales)):
        transform[axis, axis] = np.copysign(lengths.sizes[axis] or 0, scale.step)
        transform[axis, 3] = convert_length(scale.origin, scale.unit, lengths.unit) or 0
    names = [(scale.name or "").lower() for scale in reversed(scales)]
    if sorted(names) == ["x", "y", "z"]:
        return transform[np.argsort(names)]
    return transform

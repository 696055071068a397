"""The meaning of the axes of an array that holds an image or a volume."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from fem_strips.runtime.arrays import Array


@dataclass(frozen=True)
class Layout:
    """The shape of an array, and the place of its channels in it.

    The other axes are the slices, if it is a volume, and then the rows and the columns.
    """

    shape: tuple[int, ...]
    channel_axis: int | None  # None if the array has no such axis.
    has_alpha: bool  # Whether the last channel is the opacity.

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None = None) -> "Layout":
        """Work out the layout of an image, or raise a ValueError if the shape fits none.

        Without a `channel_axis`, a third axis of length 1 to 4 is grey, grey and alpha, RGB or
        RGBA. With one, there may be any number of channels, and none of them is alpha.
        """
        if not all(isinstance(length, Integral) and length >= 0 for length in shape):
            raise ValueError(f"a shape consists of whole numbers, but this one is {shape}")
        shape = tuple(map(int, shape))
        if len(shape) not in (2, 3):
            raise ValueError(
                f"an image has 2 axes, or 3 with a channel_axis, but this one has the shape {shape}"
            )

        if channel_axis is not None:
            if len(shape) == 2 or channel_axis not in range(-3, 3):
                raise ValueError(f"channel_axis={channel_axis!r} does not fit the shape {shape}")
            layout = cls(shape, channel_axis=int(channel_axis) % 3, has_alpha=False)
        elif len(shape) == 2:
            layout = cls(shape, channel_axis=None, has_alpha=False)
        elif shape[2] <= 4:
            layout = cls(shape, channel_axis=2, has_alpha=shape[2] in (2, 4))
        else:
            raise ValueError(
                f"an array of shape {shape} could be a stack of images or have its channels first: "
                "name the channels' axis with channel_axis, pass one image at a time, or take it "
                "for a scan with detect_volume or --volume"
            )

        if min(layout.size) < 2 or layout.channels == 0:
            raise ValueError(
                f"an image of shape {shape} is too small to hold a strip: "
                "it needs at least 2 rows, 2 columns and a channel"
            )
        return layout

    @classmethod
    def of_volume(cls, shape: tuple[int, ...]) -> "Layout":
        """Return the layout of a volume, or raise a ValueError if the shape fits none."""
        if len(shape) != 3:
            raise ValueError(
                f"a volume has 3 axes and one value a voxel, but this has the shape {shape}"
            )
        if min(shape) < 2:
            raise ValueError(f"a volume needs at least 2 voxels along each axis, not {shape}")
        return cls(shape, channel_axis=None, has_alpha=False)

    @property
    def size(self) -> tuple[int, ...]:
        """The shape without the axis of the channels."""
        return tuple(length for axis, length in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def is_volume(self) -> bool:
        """Whether the array has slices."""
        return len(self.size) == 3

    @property
    def channels(self) -> int:
        """The number of channels, not counting alpha."""
        if self.channel_axis is None:
            return 1
        stored_channels = self.shape[self.channel_axis]
        return stored_channels - 1 if self.has_alpha else stored_channels

    def channels_last(self, array: Array) -> Array:
        """View an array of this layout with its channels on a last axis, which grey gets too."""
        if self.channel_axis is None:
            return array[..., None]
        return np.moveaxis(array, self.channel_axis, -1)

    def restore(self, array: Array) -> Array:
        """View an array whose channels come last in this layout. This undoes `channels_last`."""
        if self.channel_axis is None:
            return array[..., 0]
        return np.moveaxis(array, -1, self.channel_axis)

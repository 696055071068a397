"""An image that can be read by window, with its channels last and its missing pixels known."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.image.declared import Declared
from fem_strips.runtime.arrays import Array, Bools, Floats

BAND_PIXELS = 1 << 18


@dataclass(frozen=True)
class Layout:
    """Where an array has its rows, columns and channels."""

    shape: tuple[int, ...]
    channel_axis: int | None  # None for a 2-D array.
    has_alpha: bool

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: int | None = None) -> "Layout":
        """Without a `channel_axis`, a last axis of 1 to 4 is grey, grey and alpha, RGB or RGBA."""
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
            layout = cls(shape, int(channel_axis) % 3, has_alpha=False)
        elif len(shape) == 2:
            layout = cls(shape, None, has_alpha=False)
        elif shape[2] <= 4:
            layout = cls(shape, 2, has_alpha=shape[2] in (2, 4))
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

    @property
    def size(self) -> tuple[int, int]:
        """Rows and columns."""
        rows, columns = (n for axis, n in enumerate(self.shape) if axis != self.channel_axis)
        return rows, columns

    @property
    def channels(self) -> int:
        """How many there are, not counting alpha."""
        return 1 if self.channel_axis is None else self.shape[self.channel_axis] - self.has_alpha

    def channels_last(self, array: Array) -> Array:
        return array if self.channel_axis is None else np.moveaxis(array, self.channel_axis, 2)

    def restore(self, array: Array) -> Array:
        """A (rows, columns, channels) array with its axes where the input had them."""
        if self.channel_axis is None:
            return array[:, :, 0]
        return np.moveaxis(array, 2, self.channel_axis)


class Ground(NamedTuple):
    """What shows through a drawing, whose transparency is no missing data."""

    shade: float
    opaque: float  # The alpha that hides it.


@dataclass(frozen=True)
class Source:
    """An array or an open file, with all that it and its user have said about it."""

    layout: Layout
    window: Callable[[slice, slice], Array]  # Gives rows and columns, with any channels last.
    named_axis: int | None = None  # The `channel_axis`, as the user or the file gave it.
    value_range: tuple[float, float] | None = None  # As the user gave it.
    decode_bytes: int = 0  # The memory that a read takes beyond its window.
    declared: Declared = field(default_factory=Declared)
    masks: tuple[tuple[str, "Source"], ...] = ()  # Each after its cause.
    ground: Ground | None = None

    @classmethod
    def of(cls, image: ArrayLike, channel_axis: int | None = None) -> "Source":
        """A view of an array, or of a memory map, that copies nothing."""
        array = np.asanyarray(image)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"an image holds real numbers, not {array.dtype.name}")
        layout = Layout.of(array.shape, channel_axis)
        view = layout.channels_last(array)
        declared = Declared(gap_code=np.nan if np.ma.isMaskedArray(array) else None)
        return cls(layout, lambda *parts: view[parts], channel_axis, declared=declared)

    def masked(self, mask: "Source", cause: str = "mask") -> "Source":
        """The same, with the pixels missing at which `mask` is 0."""
        if mask.layout.size != self.layout.size:
            raise ValueError(
                f"the mask has {mask.layout.size} rows and columns, the image {self.layout.size}"
            )
        masks = *self.masks, (cause, mask)
        return replace(self, masks=masks, decode_bytes=self.decode_bytes + mask.decode_bytes)

    @property
    def causes_of_missing(self) -> list[str]:
        """Those that this image could have."""
        causes = [cause for cause, _ in self.masks]
        causes += ["transparency"] * (self.layout.has_alpha and self.ground is None)
        return causes or ["NaN" if self.declared.gap_code is None else "masked array"]

    def array(self) -> Array:
        """A copy of the whole image, with its own dtype and axes."""
        whole = self.layout.restore(np.atleast_3d(self.window(slice(None), slice(None))))
        return np.array(whole, whole.dtype.newbyteorder("="), order="C")

    def stored(self, rows: slice, columns: slice) -> Floats:
        """A new (rows, columns, channels) array, alpha included."""
        values: Floats = np.ma.filled(self.window(rows, columns).astype(np.float64), np.nan)
        return np.atleast_3d(np.asarray(values))

    def read(self, rows: slice, columns: slice) -> Floats:
        """The same with NaN for missing data. With a gap code, single bands may have it too."""
        values, gap_code = self.stored(rows, columns), self.declared.gap_code
        colour, alpha = values[:, :, : self.layout.channels], values[:, :, -1:]
        if gap_code is not None:
            colour[(colour == gap_code) | np.isinf(colour)] = np.nan
        if not (self.masks or self.layout.has_alpha) and np.isfinite(values).all():
            return values
        if self.ground is not None:
            cover = np.nan_to_num(alpha / self.ground.opaque).clip(0, 1)
            colour[:] = np.where(cover > 0, colour * cover, 0) + self.ground.shade * (1 - cover)
            alpha[:] = self.ground.opaque
        missing = ~(np.all if gap_code is None else np.any)(np.isfinite(colour), axis=2)
        if self.layout.has_alpha:
            missing |= ~(alpha[:, :, 0] > 0)
        for _, mask in self.masks:
            missing |= ~(np.abs(mask.colour(rows, columns)) > 0).any(axis=2)
        colour[missing] = np.nan
        return values

    def colour(self, rows: slice, columns: slice) -> Floats:
        """The same without alpha."""
        return self.read(rows, columns)[:, :, : self.layout.channels]

    def band_rows(self) -> list[slice]:
        """The rows, in parts that take little memory."""
        rows, columns = self.layout.size
        step = max(BAND_PIXELS // columns, 1)
        return [slice(top, min(top + step, rows)) for top in range(0, rows, step)]

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        """All of the `colour`, some rows at a time."""
        for band in self.band_rows():
            yield band, self.colour(band, slice(0, self.layout.size[1]))

    def present(self) -> Bools:
        """The pixels that are not missing."""
        return np.concatenate([np.isfinite(values[:, :, 0]) for _, values in self.bands()])

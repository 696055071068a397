"""An image or a volume that can be read by window, with its missing data known."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.grid.declared import ASSUMED, Declared
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.chunks import chunks

BAND_PIXELS = 1 << 18


@dataclass(frozen=True)
class Layout:
    """Where an array has its channels. Its other axes are any slices, the rows and the columns."""

    shape: tuple[int, ...]
    channel_axis: int | None  # None if the array has no such axis.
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

    @classmethod
    def of_volume(cls, shape: tuple[int, ...]) -> "Layout":
        if len(shape) != 3:
            raise ValueError(
                f"a volume has 3 axes and one value a voxel, but this has the shape {shape}"
            )
        if min(shape) < 2:
            raise ValueError(f"a volume needs at least 2 voxels along each axis, not {shape}")
        return cls(shape, None, has_alpha=False)

    @property
    def size(self) -> tuple[int, ...]:
        """The shape without the channels."""
        return tuple(n for axis, n in enumerate(self.shape) if axis != self.channel_axis)

    @property
    def is_volume(self) -> bool:
        return len(self.size) == 3

    @property
    def channels(self) -> int:
        """How many there are, not counting alpha."""
        return 1 if self.channel_axis is None else self.shape[self.channel_axis] - self.has_alpha

    def channels_last(self, array: Array) -> Array:
        """A view with such an axis, also if there is only one channel."""
        axis = self.channel_axis
        return array[..., None] if axis is None else np.moveaxis(array, axis, -1)

    def restore(self, array: Array) -> Array:
        """The inverse of `channels_last`."""
        axis = self.channel_axis
        return array[..., 0] if axis is None else np.moveaxis(array, -1, axis)


class Ground(NamedTuple):
    """What shows through a drawing, whose transparency is no missing data."""

    shade: float
    opaque: float  # The alpha that hides it.


class Padding(NamedTuple):
    """A value that stands where nothing was scanned, though the file does not say so."""

    value: float
    outside: Bools | None = None  # (rows, columns): if it means that only there.


@dataclass(frozen=True)
class Source:
    """An array or an open file, with all that it and its user have said about it."""

    layout: Layout
    window: Callable[..., Array]  # Takes a slice for each axis of the size. Channels come last.
    named_axis: int | None = None  # The `channel_axis`, as the user or the file gave it.
    value_range: tuple[float, float] | None = None  # As the user gave it.
    decode_bytes: int = 0  # The memory that a read takes beyond its window.
    declared: Declared = field(default_factory=Declared)
    masks: tuple[tuple[str, "Source"], ...] = ()  # Each after its cause.
    ground: Ground | None = None
    padding: Padding | None = None
    spacing: tuple[float, ...] | None = None  # Of a volume. An image is counted in pixels.

    @classmethod
    def of(cls, values: ArrayLike, channel_axis: int | None = None, dimension: int = 2) -> "Source":
        """A view of an array, or of a memory map, that copies nothing."""
        array = np.asanyarray(values)
        if array.dtype.kind not in "biuf":
            kind = "an image" if dimension == 2 else "a volume"
            raise ValueError(f"{kind} holds real numbers, not {array.dtype.name}")
        layout = (
            Layout.of(array.shape, channel_axis)
            if dimension == 2
            else Layout.of_volume(array.shape)
        )
        view = layout.channels_last(array)
        declared = Declared(gap_code=np.nan if np.ma.isMaskedArray(array) else None)
        return cls(layout, lambda *box: view[box], channel_axis, declared=declared)

    def masked(self, mask: "Source", cause: str = "mask") -> "Source":
        """The same, with the data missing where `mask` is 0."""
        if mask.layout.size != self.layout.size:
            raise ValueError(
                f"the mask has the shape {mask.layout.size}, and the data have {self.layout.size}"
            )
        masks = *self.masks, (cause, mask)
        return replace(self, masks=masks, decode_bytes=self.decode_bytes + mask.decode_bytes)

    def cautioned(self, *words: str) -> "Source":
        cautions = *self.declared.cautions, *words
        return replace(self, declared=replace(self.declared, cautions=cautions))

    @property
    def spacing_source(self) -> str:
        """Of a volume."""
        by, step = self.declared.sized_by, self.declared.slice_step
        return ASSUMED if by is None else by if step else f"{by}, but {ASSUMED} between slices"

    @property
    def causes_of_missing(self) -> list[str]:
        """Those that these data could have."""
        causes = [*self.declared.missing_by, *(cause for cause, _ in self.masks)]
        causes += [f"padding of {self.padding.value:g}"] if self.padding else []
        causes += ["transparency"] * (self.layout.has_alpha and self.ground is None)
        return causes or ["NaN" if self.declared.gap_code is None else "masked array"]

    @property
    def kind(self) -> str:
        """NumPy's letter for that of the stored values."""
        return self._window((slice(0, 1),) * len(self.layout.size)).dtype.kind

    def array(self) -> Array:
        """A copy of the whole, with its own dtype and axes."""
        whole = self.layout.restore(self._window(()))
        return np.array(whole, whole.dtype.newbyteorder("="), order="C")

    def _window(self, box: tuple[slice, ...]) -> Array:
        size = self.layout.size
        values = self.window(*box, *(slice(0, length) for length in size[len(box) :]))
        return values if values.ndim > len(size) else values[..., None]

    def stored(self, *box: slice) -> Floats:
        """A new array with the channels last, alpha included. Axes without a slice come whole."""
        return np.asarray(np.ma.filled(self._window(box).astype(np.float64), np.nan))

    def read(self, *box: slice) -> Floats:
        """The same with NaN for missing data. With a gap code, single bands may have it too."""
        values, gap_code = self.stored(*box), self.declared.gap_code
        colour, alpha = values[..., : self.layout.channels], values[..., -1:]
        if gap_code is not None:
            colour[(colour == gap_code) | np.isinf(colour)] = np.nan
        if self.padding is not None:
            code, outside = self.padding
            is_outside = True if outside is None else outside[box[1:]][..., None]
            colour[(colour == code) & is_outside] = np.nan
        if not (self.masks or self.layout.has_alpha) and np.isfinite(values).all():
            return values
        if self.ground is not None:
            cover = np.nan_to_num(alpha / self.ground.opaque).clip(0, 1)
            colour[:] = np.where(cover > 0, colour * cover, 0) + self.ground.shade * (1 - cover)
            alpha[:] = self.ground.opaque
        missing = ~(np.all if gap_code is None else np.any)(np.isfinite(colour), axis=-1)
        if self.layout.has_alpha:
            missing |= ~(alpha[..., 0] > 0)
        for _, mask in self.masks:
            missing |= ~(np.abs(mask.colour(*box)) > 0).any(axis=-1)
        colour[missing] = np.nan
        return values

    def colour(self, *box: slice) -> Floats:
        """The same without alpha."""
        return self.read(*box)[..., : self.layout.channels]

    def band_rows(self) -> list[slice]:
        """The first axis, in parts that take little memory."""
        rows, *others = self.layout.size
        return list(chunks(rows, max(BAND_PIXELS // math.prod(others), 1)))

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        """All of the `colour`, some rows at a time."""
        return ((band, self.colour(band)) for band in self.band_rows())

    def present(self) -> Bools:
        """The pixels that are not missing."""
        return np.concatenate([np.isfinite(values[..., 0]) for _, values in self.bands()])


def checked_spacing(spacing: Any) -> tuple[float, ...]:
    steps = list(spacing) if np.iterable(spacing) else []
    if len(steps) != 3 or not all(isinstance(x, Real) and 0 < float(x) < math.inf for x in steps):
        raise ValueError(
            f"spacing must be three positive numbers, for slices, rows and columns, not {spacing!r}"
        )
    return tuple(map(float, steps))

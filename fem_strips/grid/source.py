"""An image or a volume of which any box can be read, with NaN for its missing data.

`io/read/source.py` opens a user's array or file as a `Source`. Its values are read only when they
are asked for, so no rank needs to hold them all. Voxels count as pixels here.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.grid.declared import ASSUMED, Declared
from fem_strips.grid.layout import Layout
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.arrays.chunks import chunks

# A band is some whole rows or slices, with about this many pixels. Working through a grid band by
# band keeps the temporary arrays small.
BAND_PIXELS = 1 << 18
# The name of the mask that holds the user's weight of the data.
WEIGHT = "weight"


class Background(NamedTuple):
    """The background that shows through a drawing, whose transparent pixels are not missing."""

    intensity: float  # Its intensity, in the units of the image.
    opaque: float  # The alpha that hides it completely.


class Padding(NamedTuple):
    """A value that stands where nothing was scanned, though the file does not say so."""

    value: float
    # (rows, columns): the pixels of each slice at which the value is padding. None stands for all.
    outside: Bools | None = None


@dataclass(frozen=True)
class Source:
    """An array or an open file, with all that the file and the user have said about it.

    The methods that take a `box` want a slice, with a start and a stop, for each of the first axes
    of `layout.size`. The remaining axes are read whole.

    Attributes:
        layout: The shape of the stored array, and the place of its channels.
        window: Returns stored values, given a slice for each axis of `layout.size`. The axis of
            the channels, if there is one, comes last.
        given_channel_axis: The `channel_axis`, as the user or the file gave it.
        value_range: Black and white, if the user gave them.
        decode_bytes: The memory that a read takes, beside the values that it returns.
        declared: The file's metadata.
        masks: Pairs of a name for messages and a mask. Data are missing where any mask is 0.
        background: The background of a drawing. Without one, transparent pixels are missing.
        padding: A further value that marks missing data.
        spacing: The distances between the slices, rows and columns of a volume. An image has
            none, and is measured in pixels.
    """

    layout: Layout
    window: Callable[..., Array]
    given_channel_axis: int | None = None
    value_range: tuple[float, float] | None = None
    decode_bytes: int = 0
    declared: Declared = field(default_factory=Declared)
    masks: tuple[tuple[str, "Source"], ...] = ()
    background: Background | None = None
    padding: Padding | None = None
    spacing: tuple[float, ...] | None = None

    @classmethod
    def of(cls, values: ArrayLike, channel_axis: int | None = None, dimension: int = 2) -> "Source":
        """Wrap an array, a masked array or a memory map, without copying it."""
        array = np.asanyarray(values)
        if array.dtype.kind not in "biuf":
            kind = "an image" if dimension == 2 else "a volume"
            raise ValueError(f"{kind} holds real numbers, not {array.dtype.name}")
        if dimension == 2:
            layout = Layout.of(array.shape, channel_axis)
        else:
            layout = Layout.of_volume(array.shape)
        view = layout.channels_last(array)
        # A masked array can lack a value in one channel alone, as a file with a no-data value can.
        declared = Declared(no_data_value=np.nan if np.ma.isMaskedArray(array) else None)
        return cls(
            layout, lambda *box: view[box], given_channel_axis=channel_axis, declared=declared
        )

    def masked(self, mask: "Source", cause: str = "mask") -> "Source":
        """Return a copy whose data are missing where `mask` is 0. `cause` names it in messages."""
        self.require_same_size(mask, cause)
        masks = (*self.masks, (cause, mask))
        return replace(self, masks=masks, decode_bytes=self.decode_bytes + mask.decode_bytes)

    def require_same_size(self, layer: "Source", name: str) -> None:
        """Raise a ValueError, which uses its `name`, unless a layer has this source's pixels."""
        if layer.layout.size != self.layout.size:
            raise ValueError(
                f"the {name} has the shape {layer.layout.size}, "
                f"and the data have {self.layout.size}"
            )

    def with_warnings(self, *words: str) -> "Source":
        """Return a copy that carries these further warnings for the user."""
        reader_warnings = (*self.declared.reader_warnings, *words)
        return replace(self, declared=replace(self.declared, reader_warnings=reader_warnings))

    @property
    def spacing_source(self) -> str:
        """The words that tell the user where the spacing of a volume comes from."""
        stated_by = self.declared.lengths_stated_by
        if stated_by is None:
            return ASSUMED
        if not self.declared.slice_step:
            return f"{stated_by}, but {ASSUMED} between slices"
        return stated_by

    @property
    def causes_of_missing(self) -> list[str]:
        """The words for each reason why a pixel of this source could be missing."""
        causes = list(self.declared.missing_by)
        causes += [cause for cause, _ in self.masks]
        if self.padding is not None:
            causes.append(f"padding of {self.padding.value:g}")
        if self.layout.has_alpha and self.background is None:
            causes.append("transparency")
        if not causes:
            causes.append("NaN" if self.declared.no_data_value is None else "masked array")
        return causes

    @property
    def has_weight(self) -> bool:
        """Whether the user has given the data a weight."""
        return any(cause == WEIGHT for cause, _ in self.masks)

    @property
    def kind(self) -> str:
        """NumPy's `dtype.kind` of the stored values, such as "b" for booleans."""
        return self.dtype.kind

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the stored values."""
        first_pixel = (slice(0, 1),) * len(self.layout.size)
        return self._read_in_own_dtype(first_pixel).dtype

    def array(self) -> Array:
        """Copy all stored values into an array with their own dtype and order of axes."""
        whole = self.layout.restore(self._read_in_own_dtype(()))
        native_dtype = whole.dtype.newbyteorder("=")
        return np.array(whole, native_dtype, order="C")

    def stored(self, *box: slice) -> Floats:
        """Read a box into a new array of doubles, whose last axis has the channels and any alpha.

        The masked entries of a masked array become NaN. All other values stay as they are stored.
        """
        values = self._read_in_own_dtype(box).astype(np.float64)
        return np.asarray(np.ma.filled(values, np.nan))

    def read(self, *box: slice) -> Floats:
        """Read a box into a new array of doubles, with NaN for missing data.

        The last axis has the channels and any alpha. A missing pixel is NaN in all channels but
        alpha. If the source declares a `no_data_value`, other pixels may be NaN in some channels.
        """
        values = self.stored(*box)
        self._replace_codes_by_nan(values[..., : self.layout.channels], box)
        may_hide_values = self.masks or self.layout.has_alpha
        if not may_hide_values and np.isfinite(values).all():
            return values
        if self.background is not None:
            _composite(values, self.background)
        values[self._missing_pixels(values, box), : self.layout.channels] = np.nan
        return values

    def colour(self, *box: slice) -> Floats:
        """Read a box as doubles, with the channels last, no alpha, and NaN for missing data."""
        return self.read(*box)[..., : self.layout.channels]

    def weights(self, *box: slice) -> Floats:
        """Read the user's weight in a box. It is 1 under any other mask, which leaves a hole."""
        weights = dict(self.masks)[WEIGHT].stored(*box)[..., 0]
        for cause, mask in self.masks:
            if cause != WEIGHT:
                weights[~mask._is_nonzero(box)] = 1
        return weights

    def band_rows(self) -> list[slice]:
        """Cut the first axis into bands of about `BAND_PIXELS`, or of one row if that has more."""
        row_count, *row_shape = self.layout.size
        rows_per_band = max(BAND_PIXELS // math.prod(row_shape), 1)
        return list(chunks(row_count, rows_per_band))

    def bands(self) -> Iterator[tuple[slice, Floats]]:
        """Read the whole source band by band, and give the rows and the `colour` of each."""
        return ((rows, self.colour(rows)) for rows in self.band_rows())

    def present(self) -> Bools:
        """Return for each pixel of the whole source whether its first channel has a value."""
        return np.concatenate([np.isfinite(values[..., 0]) for _, values in self.bands()])

    def _read_in_own_dtype(self, box: Box) -> Array:
        """Read a box as it is stored, and see that it has a last axis for the channels."""
        size = self.layout.size
        whole_axes = [slice(0, length) for length in size[len(box) :]]
        values = self.window(*box, *whole_axes)
        return values if values.ndim > len(size) else values[..., None]

    def _replace_codes_by_nan(self, colour: Floats, box: Box) -> None:
        """Put NaN for the no-data value and the padding in the `colour` of a box, in place."""
        no_data_value = self.declared.no_data_value
        if no_data_value is not None:
            colour[(colour == no_data_value) | np.isinf(colour)] = np.nan
        if self.padding is not None:
            is_padding = colour == self.padding.value
            if self.padding.outside is not None:
                is_padding &= self.padding.outside[box[1:]][..., None]
            colour[is_padding] = np.nan

    def _missing_pixels(self, values: Floats, box: Box) -> Bools:
        """Mark the pixels of a box that are not finite, are transparent, or are masked."""
        is_finite = np.isfinite(values[..., : self.layout.channels])
        has_data: Bools
        if self.declared.no_data_value is None:
            has_data = np.all(is_finite, axis=-1)
        else:  # A gap in only some channels can be filled from the others.
            has_data = np.any(is_finite, axis=-1)
        if self.layout.has_alpha:
            has_data &= values[..., -1] > 0
        for _, mask in self.masks:
            has_data &= mask._is_nonzero(box)
        return ~has_data

    def _is_nonzero(self, box: Box) -> Bools:
        """Mark the pixels of a box at which this source, as a mask, keeps the data."""
        is_nonzero: Bools = np.any(np.abs(self.colour(*box)) > 0, axis=-1)
        return is_nonzero


def _composite(values: Floats, background: Background) -> None:
    """Lay pixels whose last channel is alpha over a background, in place. They become opaque."""
    colour = values[..., :-1]
    alpha = values[..., -1:]
    opacity = np.nan_to_num(alpha / background.opaque).clip(0, 1)
    foreground = np.where(opacity > 0, colour * opacity, 0)  # A transparent pixel may be NaN.
    colour[:] = foreground + background.intensity * (1 - opacity)
    alpha[:] = background.opaque


def checked_spacing(spacing: Any) -> tuple[float, ...]:
    """Return a user's spacing of a volume as three floats, or raise a ValueError."""
    steps = list(spacing) if np.iterable(spacing) else []
    are_lengths = (isinstance(step, Real) and 0 < float(step) < math.inf for step in steps)
    if len(steps) != 3 or not all(are_lengths):
        raise ValueError(
            f"spacing must be three positive numbers, for slices, rows and columns, not {spacing!r}"
        )
    return tuple(map(float, steps))

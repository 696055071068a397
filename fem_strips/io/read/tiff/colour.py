"""The conversion of the samples that a TIFF stores into the grey or RGB that a viewer shows.

A pixel has first the samples of its colour model, and then any extra ones, such as alpha.
"""

from typing import Any

import numpy as np

from fem_strips.io.read.image_file import colour_palette, to_eight_bits
from fem_strips.runtime.arrays import Array

# The tag PhotometricInterpretation, and the colour models that are its supported values.
_PHOTOMETRIC_TAG = 262
WHITE_IS_ZERO = 0
GREY = 1
RGB = 2
PALETTE = 3
MASK = 4
CMYK = 5
YCBCR = 6
LAB = 8

# How many samples of a pixel belong to each colour model.
_COLOUR_SAMPLES = {
    WHITE_IS_ZERO: 1,
    GREY: 1,
    RGB: 3,
    PALETTE: 1,
    MASK: 1,
    CMYK: 4,
    YCBCR: 3,
    LAB: 3,
}

# The values of the tag ExtraSamples that stand for alpha.
_PREMULTIPLIED_ALPHA = 1
_STRAIGHT_ALPHA = 2
ALPHA_KINDS = (_PREMULTIPLIED_ALPHA, _STRAIGHT_ALPHA)


class ColourConverter:
    """The conversion of one tifffile page's samples into grey or RGB.

    If a `table` is given, it has the value of each sample, and the colour model is not used.

    Attributes:
        is_plain: Whether the samples are grey or RGB as they are, with no alpha multiplied in.
        channel_axis: -1 if there are extra samples other than a single alpha, and otherwise None.
        palette: The `Declared.palette`.
    """

    def __init__(self, page: Any, table: Array | None = None) -> None:
        # Without the tag, tifffile would take zero for white, and viewers do not.
        self._model = page.photometric if _PHOTOMETRIC_TAG in page.tags else GREY
        _require_supported(page, self._model)
        if table is not None:
            self._model = PALETTE
        self._colour_count = _COLOUR_SAMPLES[self._model]

        extra_count = page.samplesperpixel - self._colour_count
        extra_kinds = tuple(page.extrasamples)
        has_alpha = extra_count == len(extra_kinds) == 1 and extra_kinds[0] in ALPHA_KINDS
        self._is_premultiplied = has_alpha and extra_kinds[0] == _PREMULTIPLIED_ALPHA
        self.is_plain = self._model in (GREY, RGB) and not self._is_premultiplied
        self.channel_axis = -1 if extra_count > 0 and not has_alpha else None

        dtype_bits = 8 * page.dtype.itemsize
        # tifffile itself stretches samples of unequal widths, as in RGB 565, to fill the dtype.
        has_unequal_widths = type(page.bitspersample) is tuple
        self._bits = dtype_bits if has_unequal_widths else page.bitspersample
        self._white = _white_level(page.dtype, self._bits)

        self.palette: Array | None = None
        if table is not None:
            self._colours = table[:, None]
        elif self._model == PALETTE:
            self._colours = _read_palette(page, self._bits)
            self.palette = colour_palette(self._colours)

        alters_greys = self._model == WHITE_IS_ZERO or (self._model == GREY and self._bits < 8)
        if alters_greys and page.dtype.kind in "bu" and self._bits <= 16:
            self.palette = self.convert(np.arange(2**self._bits)[:, None])

    def convert(self, samples: Array) -> Array:
        """Convert (rows, columns, samples) to grey or RGB, followed by the extra samples."""
        if self._bits < 8 and self._model != PALETTE:
            samples = to_eight_bits(samples, white=2**self._bits - 1)
        colour = samples[..., : self._colour_count]
        extras = samples[..., self._colour_count :]
        if self._is_premultiplied and self._model != PALETTE:
            colour = self._divide_by_alpha(colour, alpha=extras)
        colour = self._to_grey_or_rgb(colour)
        return np.concatenate([colour, extras], axis=-1) if extras.size else colour

    def _divide_by_alpha(self, colour: Array, alpha: Array) -> Array:
        """Undo the premultiplication of a colour. Wholly transparent pixels stay as they are."""
        straight = colour / np.where(alpha > 0, alpha / self._white, 1)
        return self._cast(straight, colour.dtype)

    def _to_grey_or_rgb(self, colour: Array) -> Array:
        """Convert the samples of the page's colour model, without any extra ones."""
        if self._model == PALETTE:
            return self._colours.take(colour[..., 0], axis=0)
        if self._model == WHITE_IS_ZERO:
            return self._invert(colour)
        if self._model == CMYK:
            return self._cmyk_to_rgb(colour)
        if self._model == LAB:
            return self._lab_to_rgb(colour)
        return colour  # If the model is YCbCr, the JPEG decoder has already made RGB of it.

    def _invert(self, grey: Array) -> Array:
        """Exchange black and white."""
        if grey.dtype.kind == "f":
            return 1 - grey.astype(np.float64)  # Single precision would lose small values.
        if grey.dtype.kind == "i":
            return ~grey  # This mirrors the whole signed range, and cannot overflow.
        return self._white - grey

    def _cmyk_to_rgb(self, inks: Array) -> Array:
        """Return the light that passes both a coloured ink and the black one, for each colour."""
        transmitted = 1 - inks / self._white
        through_colour = transmitted[..., :3]
        through_black = transmitted[..., 3:]
        return self._cast(through_colour * through_black * self._white, inks.dtype)

    def _lab_to_rgb(self, samples: Array) -> Array:
        """Convert CIE L*a*b* to sRGB of the same dtype."""
        from skimage.color import lab2rgb

        lab = samples.astype(np.float64)
        if samples.dtype.kind != "f":
            # In integers, L* from 0 to 100 fills the range. a* and b* are signed, and their bits
            # beyond the first eight are a fraction.
            signed = f"i{samples.itemsize}"
            lab[..., 0] *= 100 / self._white
            lab[..., 1:] = samples[..., 1:].astype(signed) / 2 ** (self._bits - 8)
        return self._cast(lab2rgb(lab) * self._white, samples.dtype)

    def _cast(self, values: Array, dtype: np.dtype[Any]) -> Array:
        """Cast floats to `dtype`. For integers, round them and clip them at white."""
        if dtype.kind != "f":
            values = np.minimum(np.rint(values), self._white)
        return values.astype(dtype)


def _require_supported(page: Any, model: int) -> None:
    """Raise a ValueError if a page's colour model, or the type of its samples, is not read."""
    if model not in _COLOUR_SAMPLES:
        name = getattr(model, "name", model)  # tifffile has names for the models that it knows.
        raise ValueError(f"its colour model, {name}, is not supported")
    if page.dtype is None or page.dtype.kind == "c":
        raise ValueError(f"its samples ({page.dtype or page.bitspersample}) are not supported")


def _white_level(dtype: np.dtype[Any], bits: int) -> int:
    """Return the value of full intensity, once samples of under 8 bits are stretched to 8."""
    if dtype.kind == "f":
        return 1
    unsigned_white: int = 2 ** max(bits, 8) - 1
    return unsigned_white // 2 if dtype.kind == "i" else unsigned_white


def _read_palette(page: Any, index_bits: int) -> Array:
    """Return a page's palette as (entries, 3). It has 8 bits, unless the indices have more."""
    palette: Array = page.colormap.T
    # The entries should have 16 bits, but old writers give 8.
    surplus_bits = 8 if palette.max() > 255 else 0
    in_eight_bits: Array = (palette >> surplus_bits).astype(np.uint8)
    return in_eight_bits if index_bits <= 8 else palette

"""From the samples that a TIFF stores to the grey or RGB that a viewer shows."""

from typing import Any

import numpy as np

from fem_strips.io.read.image_file import to_eight_bits
from fem_strips.runtime.arrays import Array

WHITE_IS_ZERO, GREY, RGB, PALETTE, MASK, CMYK, YCBCR, LAB = 0, 1, 2, 3, 4, 5, 6, 8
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
ALPHAS = _PREMULTIPLIED_ALPHA, _STRAIGHT_ALPHA = 1, 2
_PHOTOMETRIC_TAG = 262


class Colours:
    """The meaning of the samples of one tifffile page."""

    def __init__(self, page: Any) -> None:
        # Without the tag, tifffile would take white for zero, and viewers do not.
        self._model = page.photometric if _PHOTOMETRIC_TAG in page.tags else GREY
        if self._model not in _COLOUR_SAMPLES:
            name = getattr(self._model, "name", self._model)
            raise ValueError(f"its colour model, {name}, is not supported")
        if page.dtype is None or page.dtype.kind == "c":
            raise ValueError(f"its samples ({page.dtype or page.bitspersample}) are not supported")
        self._count = _COLOUR_SAMPLES[self._model]
        extra_count = page.samplesperpixel - self._count
        extras = tuple(page.extrasamples)
        has_alpha = extra_count == 1 and extras in ((_PREMULTIPLIED_ALPHA,), (_STRAIGHT_ALPHA,))
        self._is_premultiplied = has_alpha and extras == (_PREMULTIPLIED_ALPHA,)
        self.are_as_stored = self._model in (GREY, RGB) and not self._is_premultiplied
        self.channel_axis = -1 if extra_count > 0 and not has_alpha else None

        full = 8 * page.dtype.itemsize
        # tifffile itself stretches samples of unequal widths, as in RGB 565.
        self._bits = full if type(page.bitspersample) is tuple else page.bitspersample
        self._white = 1 if page.dtype.kind == "f" else 2 ** (max(self._bits, 8)) - 1
        if page.dtype.kind == "i":
            self._white //= 2
        is_narrow = page.dtype.kind == "u" and 8 < self._bits < full and self._model != PALETTE
        self.value_range = (0, self._white) if is_narrow else None
        if self._model == PALETTE:
            # The entries should have 16 bits, but old writers give 8.
            shallow = (page.colormap.T >> 8 * int(page.colormap.max() > 255)).astype("u1")
            self._palette = shallow if self._bits <= 8 else page.colormap.T

    def shown(self, samples: Array) -> Array:
        """(rows, cols, samples) as (rows, cols, channels). Extra samples follow the colour."""
        if self._bits < 8 and self._model != PALETTE:
            samples = to_eight_bits(samples, 2**self._bits - 1)
        colour, extras = samples[..., : self._count], samples[..., self._count :]
        if self._is_premultiplied and self._model != PALETTE:
            straight = colour / np.where(extras > 0, extras / self._white, 1)
            colour = self._rounded(straight, samples)
        colour = self._grey_or_rgb(colour)
        return np.concatenate([colour, extras], axis=-1) if extras.size else colour

    def _grey_or_rgb(self, colour: Array) -> Array:
        if self._model == PALETTE:
            colour = self._palette.take(colour[..., 0], axis=0)
        elif self._model == WHITE_IS_ZERO and colour.dtype.kind == "f":
            colour = 1 - colour.astype(np.float64)  # Single precision would lose small values.
        elif self._model == WHITE_IS_ZERO:
            colour = ~colour if colour.dtype.kind == "i" else self._white - colour
        elif self._model == CMYK:
            light = 1 - colour / self._white
            colour = self._rounded(light[..., :3] * light[..., 3:] * self._white, colour)
        elif self._model == LAB:
            from skimage.color import lab2rgb

            lab = colour.astype(np.float64)
            if colour.dtype.kind != "f":
                lab[..., 0] *= 100 / self._white
                lab[..., 1:] = colour[..., 1:].astype(f"i{colour.itemsize}") / 2 ** (self._bits - 8)
            colour = self._rounded(lab2rgb(lab) * self._white, colour)
        return colour  # The JPEG decoder has made RGB of YCbCr.

    def _rounded(self, values: Array, like: Array) -> Array:
        if like.dtype.kind != "f":
            values = np.minimum(np.rint(values), self._white)
        return values.astype(like.dtype)

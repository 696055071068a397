"""The pixels that a TIFF's own samples mark as missing, by GDAL's no-data value or by alpha.

As in GDAL, a band is one sample of every pixel.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_strips.io.read.tiff.colour import ALPHA_KINDS
from fem_strips.runtime.arrays import Array, Bools

_SAMPLES_PER_PIXEL_TAG = 277
_EXTRA_SAMPLES_TAG = 338
_GDAL_METADATA_TAG = 42112
_GDAL_NODATA_TAG = 42113

# The greatest float is a common no-data value, and is often written with few digits, as in
# -3.40282e+38. A value within this relative distance is taken for it.
_GREATEST_FLOAT_TOLERANCE = 1e-5


class SampleMask:
    """The rule by which the samples of a page tell which of its pixels are present.

    Args:
        tag: Returns the value of one of the page's tags, given its number and a default.
        dtype: The type of the samples.
        band_count: The number of bands that are read. Pillow drops the last, if they are no alpha.

    Attributes:
        no_data: The no-data value of all bands, as the dtype holds it, or None.
        cause: What makes pixels missing, in words for the user. It is empty if nothing does.
    """

    def __init__(
        self, tag: Callable[[int, Any], Any], dtype: np.dtype[Any], band_count: int
    ) -> None:
        extra_kinds = np.ravel(tag(_EXTRA_SAMPLES_TAG, ()))
        first_extra = tag(_SAMPLES_PER_PIXEL_TAG, 1) - len(extra_kinds)
        self._alpha_bands = [
            band
            for band, kind in enumerate(extra_kinds, first_extra)
            if kind in ALPHA_KINDS and band < band_count
        ]
        # An alpha that is the only extra sample stays in the picture, and needs no mask.
        self._masking_bands = self._alpha_bands if len(extra_kinds) > 1 else []

        self._dtype = dtype
        self.no_data = _parse_no_data(str(tag(_GDAL_NODATA_TAG, "")), dtype)
        # This holds one value for each band, or one for all, or none.
        self._no_data = _no_data_by_band(str(tag(_GDAL_METADATA_TAG, "")), band_count)
        if self.no_data is not None:
            self._no_data = [self.no_data]

        causes = []
        if self._no_data:
            values = " ".join(f"{value:g}" for value in self._no_data)
            causes.append(f"no-data value {values}")
        if self._masking_bands:
            causes.append("alpha band")
        self.cause = " or ".join(causes)

    @property
    def channel_gap_value(self) -> float | None:
        """The no-data value, if it marks a gap even where only some channels of a pixel have it.

        In a single channel, 0 or an 8-bit value is more likely part of a true colour.
        """
        may_be_colour = self.no_data == 0 or self._dtype.itemsize == 1
        return None if may_be_colour else self.no_data

    def is_present(self, samples: Array) -> Bools:
        """Tell for (rows, columns, samples) which pixels are not transparent and have any data."""
        present: Array = (samples[..., self._masking_bands] > 0).all(axis=-1)
        if self._no_data:
            bands = np.delete(samples, self._alpha_bands, axis=-1)
            has_data = bands != self._no_data[: bands.shape[-1]]
            has_data &= ~np.isnan(bands)
            present &= has_data.any(axis=-1)
        return present


def _parse_no_data(text: str, dtype: np.dtype[Any]) -> float | None:
    """Return GDAL's no-data value as `dtype` holds it, or None if no sample can have it.

    tifffile's `page.nodata` is of no use, since it gives 0 for "-9999.0" in a page of integers.
    """
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return None
    if dtype.kind == "f":
        return _nearest_float(value, dtype)
    return value if _fits_integer_type(value, dtype) else None


def _nearest_float(value: float, dtype: np.dtype[Any]) -> float:
    """Round a value that was read from text to the float of this `dtype` that it stands for."""
    greatest = float(np.finfo(dtype).max)
    if np.isclose(abs(value), greatest, rtol=_GREATEST_FLOAT_TOLERANCE):
        value = np.copysign(greatest, value)
    return float(np.array(value).astype(dtype))


def _fits_integer_type(value: float, dtype: np.dtype[Any]) -> bool:
    """Tell whether an integer or boolean `dtype` can hold a value exactly."""
    if dtype.kind == "b":
        return value in (0, 1)
    limits = np.iinfo(dtype)
    return value.is_integer() and limits.min <= value <= limits.max


def _no_data_by_band(xml: str, band_count: int) -> list[float]:
    """Return the NODATA_VALUES of GDAL's metadata if there is one for each band, or else none."""
    item = re.search(r'"NODATA_VALUES"[^>]*>([^<]*)', xml)
    words = item[1].split() if item else []
    if len(words) != band_count:
        return []
    return [float(word) for word in words]

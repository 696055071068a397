"""The pixels that a TIFF's own samples mark as missing, by GDAL's no-data value or by alpha.

As in GDAL, a band is one sample of every pixel.
"""

import re
from typing import Any

import numpy as np

from fem_strips.io.read.tiff.colour import ALPHA_KINDS
from fem_strips.runtime.arrays import Array, Bools

_GDAL_METADATA_TAG = 42112
_GDAL_NODATA_TAG = 42113

# The greatest float is a common no-data value, and is often written with few digits, as in
# -3.40282e+38. A value within this relative distance is taken for it.
_GREATEST_FLOAT_TOLERANCE = 1e-5


class SampleMask:
    """The rule by which the samples of a tifffile page tell which of its pixels are present.

    `no_data` is the page's `no_data_value`.

    Attributes:
        cause: What makes pixels missing, in words for the user. It is empty if nothing does.
    """

    def __init__(self, page: Any, no_data: float | None) -> None:
        extra_kinds = tuple(page.extrasamples)
        first_extra = page.samplesperpixel - len(extra_kinds)
        self._alpha_bands = [
            band for band, kind in enumerate(extra_kinds, first_extra) if kind in ALPHA_KINDS
        ]
        # An alpha that is the only extra sample stays in the picture, and needs no mask.
        self._masking_bands = self._alpha_bands if len(extra_kinds) > 1 else []
        # This holds one value for all bands, or one for each, or none.
        self._no_data = _no_data_by_band(page) if no_data is None else [no_data]

        causes = []
        if self._no_data:
            values = " ".join(f"{value:g}" for value in self._no_data)
            causes.append(f"no-data value {values}")
        if self._masking_bands:
            causes.append("alpha band")
        self.cause = " or ".join(causes)

    def is_present(self, samples: Array) -> Bools:
        """Tell for (rows, columns, samples) which pixels are not transparent and have any data."""
        present: Array = (samples[..., self._masking_bands] > 0).all(axis=-1)
        if self._no_data:
            bands = np.delete(samples, self._alpha_bands, axis=-1)
            has_data = bands != self._no_data[: bands.shape[-1]]
            has_data &= ~np.isnan(bands)
            present &= has_data.any(axis=-1)
        return present


def no_data_value(page: Any) -> float | None:
    """Return GDAL's no-data value as the page's dtype holds it.

    The answer is None if there is no such value, or if no sample can have it. tifffile's own
    `page.nodata` is of no use, since it gives 0 for "-9999.0" in a page of integers.
    """
    try:
        text = page.tags.valueof(_GDAL_NODATA_TAG)
        value = float(text.replace(",", "."))
    except (AttributeError, ValueError):  # The tag is absent, or is not the text of a number.
        return None
    if page.dtype.kind == "f":
        return _nearest_float(value, page.dtype)
    return value if _fits_integer_type(value, page.dtype) else None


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


def _no_data_by_band(page: Any) -> list[float]:
    """Return the NODATA_VALUES of GDAL's metadata if there is one for each band, or else none.

    A band is GDAL's word for a channel.
    """
    xml = str(page.tags.valueof(_GDAL_METADATA_TAG, ""))
    item = re.search(r'"NODATA_VALUES"[^>]*>([^<]*)', xml)
    words = item[1].split() if item else []
    if len(words) != page.samplesperpixel:
        return []
    return [float(word) for word in words]

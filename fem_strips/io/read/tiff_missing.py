"""The pixels that a TIFF's own samples declare to be missing."""

import re
from typing import Any

import numpy as np

from fem_strips.io.read.tiff_colour import ALPHAS
from fem_strips.runtime.arrays import Array

_GDAL_METADATA, _GDAL_NODATA = 42112, 42113


def no_data_value(page: Any) -> float | None:
    """As the page's dtype holds it. tifffile's own gives 0 for "-9999.0" in integers."""
    try:
        value = float(page.tags.valueof(_GDAL_NODATA).replace(",", "."))
    except (AttributeError, ValueError):
        return None
    if page.dtype.kind == "f":
        greatest = float(np.finfo(page.dtype).max)
        if np.isclose(abs(value), greatest, rtol=1e-5):  # It is often written with few digits.
            value = np.copysign(greatest, value)
        return float(np.array(value).astype(page.dtype))
    least, greatest = (
        (0, 1) if page.dtype.kind == "b" else (np.iinfo(page.dtype).min, np.iinfo(page.dtype).max)
    )
    return value if value.is_integer() and least <= value <= greatest else None


def _no_data_colour(page: Any) -> list[float]:
    """GDAL's other form, with a value for each band."""
    stated = re.search(r'"NODATA_VALUES"[^>]*>([^<]*)', str(page.tags.valueof(_GDAL_METADATA, "")))
    values = stated[1].split() if stated else []
    return [float(value) for value in values] if len(values) == page.samplesperpixel else []


class Presence:
    """Reads samples as a mask."""

    def __init__(self, page: Any, no_data: float | None) -> None:
        kinds, count = tuple(page.extrasamples), page.samplesperpixel
        self._alphas = [count - len(kinds) + k for k, kind in enumerate(kinds) if kind in ALPHAS]
        self._no_data: Any = _no_data_colour(page) if no_data is None else [no_data]
        causes = [f"no-data value {' '.join(f'{x:g}' for x in self._no_data)}"] * bool(
            self._no_data
        )
        # An alpha that comes alone is the picture's last channel, and needs no mask.
        self._masks = self._alphas if len(kinds) > 1 else []
        self.cause = " or ".join(causes + ["alpha band"] * bool(self._masks))

    def of(self, samples: Array) -> Array:
        present: Array = (samples[..., self._masks] > 0).all(axis=-1)
        if self._no_data:
            bands = np.delete(samples, self._alphas, axis=-1)
            present &= ((bands != self._no_data[: bands.shape[-1]]) & (bands == bands)).any(axis=-1)
        return present

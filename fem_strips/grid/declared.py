"""What a file says about its picture, beside the pixels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_strips.runtime.arrays import Floats

GIVEN, ASSUMED = "given", "assumed"  # Where a spacing comes from, if not from a file.


@dataclass(frozen=True)
class Georeference:
    transform: Floats  # (2, 3): from the (column, row, 1) of a pixel's centre to the map's x and y.
    epsg: int | None  # None for a system that the file defines itself.
    is_point: bool  # Whether GeoTIFF counts from the centre of the first pixel, or from its corner.
    keys: dict[int, Any]  # The GeoTIFF tags that describe the reference system.

    def points(self, pixels: Floats) -> Floats:
        return pixels @ self.transform[:, :2].T + self.transform[:, 2]

    @property
    def pixel_size(self) -> tuple[float, float]:
        width, height = np.linalg.norm(self.transform[:, :2], axis=0).tolist()
        return width, height


@dataclass(frozen=True)
class Declared:
    value_range: tuple[float, float] | None = None  # If it is narrower than that of the dtype.
    # The value that marks a gap in one band. A pixel is missing only if all of its bands have one.
    gap_code: float | None = None
    frames: int = 1  # Of an animation, of which only the first is read.
    pixel_size: tuple[float, float] | None = None
    unit: str | None = None
    slice_step: float | None = None
    sized_by: str | None = None  # The format or the maker whose tags state those lengths.
    georeference: Georeference | None = None
    transform: Floats | None = (
        None  # (3, 4): from (column, row, slice, 1) to the scanner's x, y, z.
    )
    axes: str | None = None  # Where those point in a body, as "RAS" for right, anterior, superior.
    data_bar: int = 0  # The rows of lettering below a micrograph, which are left out.
    missing_by: tuple[str, ...] = ()  # The causes of NaN that the reader has already put in.
    cautions: tuple[str, ...] = ()  # What the reader has passed over.

    def facts(self) -> dict[str, Any]:
        """Those that a result reports."""
        facts: dict[str, Any] = {"frames": self.frames} if self.frames > 1 else {}
        if self.gap_code is not None and np.isfinite(self.gap_code):
            facts["no_data"] = self.gap_code
        if self.unit:
            facts["unit"] = self.unit
        if self.pixel_size:
            facts |= {"pixel_size": list(self.pixel_size), "unit": self.unit}
        if place := self.georeference:
            facts |= {"transform": place.transform.tolist(), "epsg": place.epsg}
        if self.transform is not None:
            facts |= {"transform": self.transform.tolist(), "axes": self.axes}
        return facts | ({"data_bar": self.data_bar} if self.data_bar else {})

    @property
    def warnings(self) -> list[str]:
        first = f"only the first of {self.frames} frames is read; save each as a page of a TIFF"
        return [*self.cautions, *[first] * (self.frames > 1)]

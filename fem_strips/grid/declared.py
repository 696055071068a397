"""The metadata of an image or a volume: what its file says beside the pixels.

The readers in `io/read/` fill these in.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_strips.runtime.arrays import Array, Floats

# The words for where a spacing comes from, if not from a file.
GIVEN = "given"  # By the user.
ASSUMED = "assumed"  # For want of any statement.
# In degrees. A scan whose axes lean by less counts as upright.
MIN_SHEAR_ANGLE = 0.5


@dataclass(frozen=True)
class Georeference:
    """The place of a GeoTIFF's pixels on a map."""

    transform: Floats  # (2, 3): from the (column, row, 1) of a pixel's centre to the map's x and y.
    epsg: int | None  # The code of the reference system, or None if the file defines its own.
    is_point: bool  # Whether the file counts from the centre of the first pixel, not its corner.
    keys: dict[int, Any]  # The GeoTIFF tags that describe the reference system.

    def points(self, pixels: Floats) -> Floats:
        """Convert (column, row) on the last axis to the map's (x, y)."""
        return pixels @ self.transform[:, :2].T + self.transform[:, 2]

    @property
    def pixel_size(self) -> tuple[float, float]:
        """The width and the height of a pixel, in the map's unit."""
        width, height = np.linalg.norm(self.transform[:, :2], axis=0).tolist()
        return width, height


@dataclass(frozen=True)
class Declared:
    """What a file states about its values, its lengths and its place in the world.

    Attributes:
        value_range: Black and white, if their range is narrower than that of the dtype.
        no_data_value: The no-data value. It marks a gap in one channel, and a pixel is missing only
            if all of its channels have one.
        palette: If the values that are read are not the numbers that the file stores, row k is the
            grey or the RGB colour into which the number k is turned.
        frames: The number of frames of an animation, of which only the first is read.
        pixel_size: The width and the height of a pixel.
        unit: The unit of the lengths.
        slice_step: The distance between the slices of a volume.
        lengths_stated_by: The format or the maker whose tags state the lengths, or `GIVEN`.
        georeference: The place of an image on a map.
        transform: The (3, 4) matrix from (column, row, slice, 1) to the scanner's x, y and z.
        axes: The directions of x, y and z in a body, such as "RAS" for right, anterior, superior.
        data_bar: The number of rows of lettering below a micrograph, which are left out.
        missing_by: The words for the causes of any NaN that the reader itself puts in.
        reader_warnings: Warnings for the user, such as about what the reader has passed over.
        assumptions: Those of the warnings that say what is assumed for want of a statement.
    """

    value_range: tuple[float, float] | None = None
    no_data_value: float | None = None
    palette: Array | None = None
    frames: int = 1
    pixel_size: tuple[float, float] | None = None
    unit: str | None = None
    slice_step: float | None = None
    lengths_stated_by: str | None = None
    georeference: Georeference | None = None
    transform: Floats | None = None
    axes: str | None = None
    data_bar: int = 0
    missing_by: tuple[str, ...] = ()
    reader_warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    @property
    def shear_angle(self) -> float:
        """By how many degrees the axes of a scan lean from right angles, taken together."""
        if self.transform is None:
            return 0.0
        edges = self.transform[:, :3]
        cosine = abs(np.linalg.det(edges)) / np.linalg.norm(edges, axis=0).prod()
        return float(np.degrees(np.arccos(min(cosine, 1))))

    @property
    def shear(self) -> Floats | None:
        """The (3, 3) matrix that gives a result's x, y and z their true shape, if a scan leans.

        It keeps volumes, since the spacing holds the perpendicular distances between the voxels.
        """
        if self.transform is None or self.shear_angle < MIN_SHEAR_ANGLE:
            return None
        edges = self.transform[:, :3]
        unturned_edges = np.linalg.cholesky(edges.T @ edges).T
        shear: Floats = unturned_edges / unturned_edges.diagonal()
        return shear

    def facts(self) -> dict[str, Any]:
        """Return the entries that the metadata add to a result's `reading`."""
        facts: dict[str, Any] = {}
        if self.frames > 1:
            facts["frames"] = self.frames
        if self.no_data_value is not None and np.isfinite(self.no_data_value):
            facts["no_data"] = self.no_data_value
        if self.unit:
            facts["unit"] = self.unit
        if self.pixel_size:
            facts["pixel_size"] = list(self.pixel_size)
            facts["unit"] = self.unit  # Beside a size, even None is reported.
        if self.georeference is not None:
            facts["transform"] = self.georeference.transform.tolist()
            facts["epsg"] = self.georeference.epsg
        if self.transform is not None:
            facts["transform"] = self.transform.tolist()
            facts["axes"] = self.axes
        if self.shear is not None:
            facts["shear"] = self.shear.tolist()
        if self.assumptions:
            facts["assumed"] = list(self.assumptions)
        if self.data_bar:
            facts["data_bar"] = self.data_bar
        return facts

    @property
    def warnings(self) -> list[str]:
        """All warnings about the file: those of its reader, and one about frames left unread."""
        warnings = list(self.reader_warnings)
        if self.frames > 1:
            warnings.append(
                f"only the first of {self.frames} frames is read; save each as a page of a TIFF"
            )
        return warnings

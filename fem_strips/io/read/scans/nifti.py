"""NIfTI and Analyze files, through nibabel. Their first axis becomes x, and their third z."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.scans.axes import last_in_space
from fem_strips.io.read.scans.parts import require_part
from fem_strips.io.read.scans.scan import with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.scans.stored_array import Index, StoredArray, Values, open_among
from fem_strips.runtime.arrays import Array

# The header's voxel sizes are those of its transform if they agree to this relative error.
SIZE_TOLERANCE = 1e-4
# The slope and the intercept have single precision, so a value may have this relative error.
SCALING_ERROR = 2 * float(np.finfo(np.float32).eps)


def open_nifti(path: Path, series: SeriesChoice) -> Source:
    """Open a volume of a NIfTI file. Any axes after its third count the series."""
    import nibabel  # Only here, since it is slow to import.

    image: Any = nibabel.load(path, keep_file_open=True)  # Or each band would unzip from the start.
    require_part(Path(image.file_map["image"].filename))

    def read(index: Index) -> Array:
        return np.asarray(image.dataobj[index[::-1]]).T

    values = Values(image.shape[::-1], image.get_data_dtype(), read)
    array = StoredArray(path, values, last_in_space(image.ndim), partial(_described, image))
    return open_among([array], series)


def _described(image: Any, scan: Source, axes: list[int]) -> Source:
    """Add the lengths and the place that the header states, and restore any labels."""
    if image.get_data_dtype().kind in "iu" and abs(image.dataobj.slope) < 1:
        scan = _with_labels_restored(scan, image.dataobj.slope, image.dataobj.inter)

    header = image.header
    sizes = _stated_sizes(image)
    if header.get("sform_code", 0):
        # Programs that resample a scan often leave its voxel sizes as they were.
        steps = np.linalg.norm(image.affine[:3, :3], axis=0)
        if steps.all() and not np.allclose(steps, sizes, rtol=SIZE_TOLERANCE, atol=0):
            sizes = steps.tolist()
    scan = with_lengths(scan, "NIfTI", Lengths.of(sizes, [_unit(header)] * 3))
    if header.get("sform_code", 0) or header.get("qform_code", 0):
        return with_transform(scan, image.affine[:3], "RAS")
    return scan


def _stated_sizes(image: Any) -> list[float]:
    """Read the sides of a voxel along x, y and z. One that is not stated is 0.

    The header is read once more, since nibabel has put 1 in place of such a side.
    """
    holder = image.file_map.get("header", image.file_map["image"])
    with holder.get_prepare_fileobj("rb") as file:
        as_stored = image.header_class.from_fileobj(file, check=False)
    return [*as_stored.get_zooms(), 0][:3]


def _unit(header: Any) -> str | None:
    """Return the unit of length, or None if the header has none, or one that NIfTI does not."""
    try:
        unit, _ = header.get_xyzt_units()
    except (AttributeError, KeyError):  # Analyze has no such field.
        return None
    return None if unit == "unknown" else str(unit)


def _with_labels_restored(scan: Source, slope: float, intercept: float) -> Source:
    """Round the values, if each is as near to a whole number as steps of `slope` can come.

    A writer that is given labels as floats spreads them over the range of the stored integers, so
    that 1 and 2 come back as 0.988 and 1.976. The whole volume decides, so all ranks agree. That
    is put off until the first read, and ends at the first band that has a true fraction.

    The writer gives each label one value. So two values that would be rounded to the same number,
    such as 1.6 and 2.4 at a slope of 0.8, are true fractions too.
    """

    def could_be_whole(values: Array) -> bool:
        """Test distinct values, which are in rising order."""
        error = SCALING_ERROR * (np.abs(values) + abs(intercept))
        rounded = np.rint(values)
        are_near = np.abs(values - rounded) <= abs(slope) / 2 + error
        return bool(are_near.all() and np.diff(rounded).all())

    @cache
    def were_whole_numbers() -> bool:
        distinct = np.empty(0)
        for slices in scan.band_rows():
            distinct = np.union1d(distinct, scan.stored(slices))
            if not could_be_whole(distinct):
                return False
        return True

    def window(*box: slice) -> Array:
        return np.rint(scan.window(*box)) if were_whole_numbers() else scan.window(*box)

    return replace(scan, window=window)

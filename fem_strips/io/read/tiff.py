"""One picture of a TIFF, with its masks and all that the file declares about it."""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import ORIENTATION_TAG, ImageFile, to_stored
from fem_strips.io.read.pillow import PillowFile
from fem_strips.io.read.tiff_colour import YCBCR, Colours
from fem_strips.io.read.tiff_microscopes import data_bar
from fem_strips.io.read.tiff_missing import Presence, no_data_value
from fem_strips.io.read.tiff_pages import open_headers, picture_pages
from fem_strips.io.read.tiff_scales import (
    georeference,
    on_calibration,
    stated_depth,
    stated_lengths,
)
from fem_strips.io.read.tiff_segments import TiffPageFile

_JPEG = 7
_FAX_AND_OLD_JPEG = 2, 3, 4, 6


def open_tiff(path: Path, number: int) -> ImageFile:
    place = picture_pages(path)[number]
    with ExitStack() as stack:
        tiff = stack.enter_context(open_headers(path))
        page = tiff.pages.get(place.header)
        orientation = page.tags.valueof(ORIENTATION_TAG, 1)
        comes_as_rgb = page.compression == _JPEG and page.shaped[-1] == 3
        file: ImageFile
        if page.compression in _FAX_AND_OLD_JPEG or (
            page.photometric == YCBCR and not comes_as_rgb
        ):
            file = PillowFile(path, "TIFF", place.header)
            file.declared = _declared(page, number, None, None)
        else:
            colours, no_data = Colours(page), no_data_value(page)
            page.dataoffsets = tuple(at + place.frame * page.nbytes for at in page.dataoffsets)
            file = TiffPageFile(path, page, colours, orientation, Presence(page, no_data))
            gap_code = _gap_code(page, no_data) if colours.are_as_stored else None
            file.declared = _declared(page, number, colours.value_range, gap_code)
        cautions = file.declared.cautions + _on_sidecar(path)
        file.declared = replace(file.declared, frames=place.stated, cautions=cautions)
        if place.mask is not None:
            file.masks["mask page"] = _mask(path, tiff.pages.get(place.mask), orientation)
        elif (beside := path.with_name(path.name + ".msk")).is_file():  # GDAL's other place for it.
            pages = stack.enter_context(open_headers(beside)).pages
            file.masks[beside.name] = _mask(beside, pages.first, orientation)
        file.resources = stack.pop_all()
        return file


def _on_sidecar(path: Path) -> tuple[str, ...]:
    """A warning if GDAL's file of further facts has any that would change the result."""
    beside = path.with_name(path.name + ".aux.xml")
    matters = beside.is_file() and re.search(
        rb"<(GeoTransform|SRS|NoDataValue)", beside.read_bytes()
    )
    ignored = f"what {beside.name} declares is ignored; gdal_translate puts it into the TIFF"
    return (ignored,) if matters else ()


def _mask(path: Path, page: Any, orientation: int) -> ImageFile:
    return TiffPageFile(path, page, Colours(page), page.tags.valueof(ORIENTATION_TAG, orientation))


def _gap_code(page: Any, no_data: float | None) -> float | None:
    """In a single band, 0 or an 8-bit value is more likely a true colour than a gap."""
    if no_data is None or (no_data and page.dtype.itemsize > 1) or math.isnan(no_data):
        return no_data
    return None


def _declared(
    page: Any, number: int, value_range: tuple[float, float] | None, gap_code: float | None
) -> Declared:
    back = to_stored((page.imagelength, page.imagewidth), page.tags.valueof(ORIENTATION_TAG, 1))
    place, unit = georeference(page, back)
    lengths, by = stated_lengths(page, number)
    if place:
        lengths, by = Lengths((*place.pixel_size, None), unit), "GeoTIFF"
    declared = Declared(
        value_range or stated_depth(page, number),
        gap_code,
        georeference=place,
        data_bar=data_bar(page) if (back == np.eye(3)).all() else 0,
        cautions=lengths.cautions + on_calibration(page),
    )
    if (size := lengths.pixel_size) is None:
        return declared
    size = size[::-1] if not place and back[0, 0] == 0 else size
    step = lengths.sizes[2]
    return replace(declared, pixel_size=size, unit=lengths.unit, slice_step=step, sized_by=by)

"""The opening of one picture in a TIFF, with its masks and all that the file declares about it.

tifffile parses the headers. Here and in the other `tiff_*` modules, `page` is its `TiffPage`, and
`tiff` is its `TiffFile`. The steps have a module each:

- `tiff_pages` finds the page that holds the picture.
- `tiff_segments` reads windows of its samples, and `tiff_colour` turns them into grey or RGB.
- `tiff_missing` finds the pixels that the samples mark as missing.
- `tiff_scales`, `tiff_microscopes` and `tiff_georeference` read what the tags declare.
"""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.units import Lengths
from fem_strips.io.read.image_file import (
    ORIENTATION_TAG,
    STORED_UPRIGHT,
    ImageFile,
    upright_to_stored_matrix,
)
from fem_strips.io.read.pillow import PillowFile
from fem_strips.io.read.tiff.colour import YCBCR, ColourConverter
from fem_strips.io.read.tiff.georeference import read_georeference
from fem_strips.io.read.tiff.microscopes import data_bar_height
from fem_strips.io.read.tiff.missing import SampleMask, no_data_value
from fem_strips.io.read.tiff.pages import locate_pictures, open_headers
from fem_strips.io.read.tiff.scales import calibration_warnings, stated_lengths, stated_value_range
from fem_strips.io.read.tiff.segments import TiffPageFile

# Values of the tag Compression.
_FAX_COMPRESSIONS = (2, 3, 4)
_OLD_JPEG_COMPRESSION = 6
_JPEG_COMPRESSION = 7


def open_tiff(path: Path, picture_number: int) -> ImageFile:
    """Open a picture of a TIFF, with its masks and its metadata, but read no pixels yet.

    `picture_number` is the user's option `page`, which counts from 0 and skips thumbnails and
    masks. The `page` below is tifffile's: one of the file's headers, which may be of any of those.
    """
    location = locate_pictures(path)[picture_number]
    with ExitStack() as open_files:
        tiff = open_files.enter_context(open_headers(path))
        page = tiff.pages.get(location.page_index)
        orientation = page.tags.valueof(ORIENTATION_TAG, STORED_UPRIGHT)

        file: ImageFile
        if _needs_pillow(page):
            file = PillowFile(path, "TIFF", location.page_index)
            declared = _read_declarations(page, picture_number, orientation)
            declared = replace(declared, palette=file.declared.palette)
        else:
            colours = ColourConverter(page)
            no_data = no_data_value(page)
            _move_to_frame(page, location.frame)
            file = TiffPageFile(path, page, colours, orientation, SampleMask(page, no_data))
            declared = _read_declarations(page, picture_number, orientation, colours.value_range)
            declared = replace(declared, palette=colours.palette)
            if colours.is_plain:  # Any other conversion would alter the no-data value.
                declared = replace(declared, no_data_value=_channel_gap_value(page, no_data))
        warnings = declared.reader_warnings + _aux_xml_warnings(path)
        file.declared = replace(declared, frames=location.stated_frames, reader_warnings=warnings)

        # GDAL puts a mask into a page of its own, or into a second TIFF beside this one.
        mask_path = path.with_name(path.name + ".msk")
        if location.mask_index is not None:
            mask_page = tiff.pages.get(location.mask_index)
            file.masks["mask page"] = _open_mask(path, mask_page, orientation)
        elif mask_path.is_file():
            mask_tiff = open_files.enter_context(open_headers(mask_path))
            file.masks[mask_path.name] = _open_mask(mask_path, mask_tiff.pages.first, orientation)

        # Nothing has failed, so the files stay open until the picture is closed.
        file.resources = open_files.pop_all()
        return file


def _needs_pillow(page: Any) -> bool:
    """Tell whether a page has an encoding that is left to Pillow, which decodes it whole."""
    if page.compression in (*_FAX_COMPRESSIONS, _OLD_JPEG_COMPRESSION):
        return True
    # tifffile turns YCbCr into RGB only in a JPEG whose three samples are interleaved.
    interleaved_samples = page.shaped[-1]
    is_decoded_to_rgb = page.compression == _JPEG_COMPRESSION and interleaved_samples == 3
    return page.photometric == YCBCR and not is_decoded_to_rgb


def _move_to_frame(page: Any, frame: int) -> None:
    """Point a page at one of the frames that follow each other behind its header."""
    shift = frame * page.nbytes
    page.dataoffsets = tuple(offset + shift for offset in page.dataoffsets)


def _open_mask(path: Path, page: Any, picture_orientation: int) -> ImageFile:
    """Open the page of a mask. Unless it has an orientation of its own, it takes its picture's."""
    colours = ColourConverter(page)
    orientation = page.tags.valueof(ORIENTATION_TAG, picture_orientation)
    return TiffPageFile(path, page, colours, orientation)


def _channel_gap_value(page: Any, no_data: float | None) -> float | None:
    """Return the no-data value if it marks a gap even where only some channels of a pixel have it.

    In a single channel, 0 or an 8-bit value is more likely part of a true colour, and gives None.
    """
    if no_data is None or math.isnan(no_data):
        return no_data
    may_be_colour = no_data == 0 or page.dtype.itemsize == 1
    return None if may_be_colour else no_data


def _read_declarations(
    page: Any,
    picture_number: int,
    orientation: int,
    sample_range: tuple[float, float] | None = None,
) -> Declared:
    """Collect what the tags say about the upright picture's values, size and place on a map.

    Args:
        page: The page that holds the picture.
        picture_number: The picture's number in the file, by which OME's description is looked up.
        orientation: The page's EXIF orientation.
        sample_range: The range of values, if the samples have fewer bits than their dtype.
    """
    to_stored = upright_to_stored_matrix((page.imagelength, page.imagewidth), orientation)
    is_stored_upright = np.array_equal(to_stored, np.eye(3))
    is_transposed = to_stored[0, 0] == 0

    georeference, map_unit = read_georeference(page, to_stored)
    lengths, stated_by = stated_lengths(page, picture_number)
    if georeference:
        lengths = Lengths((*georeference.pixel_size, None), map_unit)
        stated_by = "GeoTIFF"

    declared = Declared(
        value_range=sample_range or stated_value_range(page, picture_number),
        georeference=georeference,
        data_bar=data_bar_height(page) if is_stored_upright else 0,
        reader_warnings=lengths.reader_warnings + calibration_warnings(page),
    )
    pixel_size = lengths.pixel_size
    if pixel_size is None:
        return declared
    if is_transposed and not georeference:  # A georeference is already of the upright picture.
        pixel_size = pixel_size[::-1]
    return replace(
        declared,
        pixel_size=pixel_size,
        unit=lengths.unit,
        slice_step=lengths.sizes[2],
        lengths_stated_by=stated_by,
    )


def _aux_xml_warnings(path: Path) -> tuple[str, ...]:
    """Return a warning if GDAL's .aux.xml file, which is not used, would change the result."""
    aux_path = path.with_name(path.name + ".aux.xml")
    if not aux_path.is_file():
        return ()
    if not re.search(rb"<(GeoTransform|SRS|NoDataValue)", aux_path.read_bytes()):
        return ()
    return (f"what {aux_path.name} declares is ignored; gdal_translate puts it into the TIFF",)

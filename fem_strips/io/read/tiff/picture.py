"""The opening of one picture in a TIFF, with its masks and all that the file declares about it."""

import re
from contextlib import ExitStack, suppress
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
from fem_strips.io.read.tiff.colour import PALETTE, YCBCR, ColourConverter
from fem_strips.io.read.tiff.georeference import read_georeference
from fem_strips.io.read.tiff.imagej import calibration_table, imagej_lengths
from fem_strips.io.read.tiff.microscopes import data_bar_height, microscope_lengths
from fem_strips.io.read.tiff.missing import SampleMask
from fem_strips.io.read.tiff.ome import ome_lengths, read_ome
from fem_strips.io.read.tiff.pages import locate_pictures, open_headers
from fem_strips.io.read.tiff.segments import TiffPageFile

_MAX_SAMPLE_VALUE_TAG = 281

# Values of the tag Compression.
_FAX_COMPRESSIONS = (2, 3, 4)
_OLD_JPEG_COMPRESSION = 6
_JPEG_COMPRESSION = 7


def open_tiff(path: Path, picture_number: int, as_indices: bool = False) -> ImageFile:
    """Open a picture of a TIFF, with its masks and its metadata, but read no pixels yet.

    Args:
        path: The file.
        picture_number: The user's option `page`, which counts from 0 and skips thumbnails and
            masks. The `page` below is one of the file's headers, which may be of any of those.
        as_indices: Whether to read the indices of a picture that has a palette, not its colours.
    """
    location = locate_pictures(path)[picture_number]
    with ExitStack() as open_files:
        tiff = open_files.enter_context(open_headers(path))
        page = tiff.pages.get(location.page_index)
        orientation = page.tags.valueof(ORIENTATION_TAG, STORED_UPRIGHT)

        file: ImageFile
        if _needs_pillow(page):
            file = PillowFile(path, "TIFF", location.page_index, as_indices)
        else:
            file = _open_samples(path, page, location.frame, orientation, as_indices)
        declared = _with_geometry(file.declared, page, orientation)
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


def _open_samples(
    path: Path, page: Any, frame: int, orientation: int, as_indices: bool
) -> ImageFile:
    """Open a frame of a page that tifffile decodes, with what it declares about its values."""
    warnings: tuple[str, ...] = ()
    try:
        table = np.arange(page.colormap.shape[1]) if as_indices else calibration_table(page)
    except LookupError as unsupported:
        table = None
        warnings = (str(unsupported),)

    colours = ColourConverter(page, table)
    sample_mask = SampleMask(page.tags.valueof, page.dtype, page.samplesperpixel)
    file = TiffPageFile(path, page, colours, orientation, frame, sample_mask)
    file.declared = Declared(
        value_range=_stated_value_range(page) if table is None else None,
        # Any conversion of the samples would alter the no-data value.
        no_data_value=sample_mask.channel_gap_value if colours.is_plain else None,
        palette=colours.palette,
        reader_warnings=warnings,
    )
    return file


def _open_mask(path: Path, page: Any, picture_orientation: int) -> ImageFile:
    """Open the page of a mask. Unless it has an orientation of its own, it takes its picture's."""
    colours = ColourConverter(page)
    orientation = page.tags.valueof(ORIENTATION_TAG, picture_orientation)
    return TiffPageFile(path, page, colours, orientation)


def _stated_value_range(page: Any) -> tuple[float, float] | None:
    """Return black and white if unsigned samples of more than 8 bits do not fill their dtype."""
    if page.dtype.kind != "u" or page.photometric == PALETTE:
        return None
    bits = page.bitspersample
    if type(bits) is int and 8 < bits < 8 * page.dtype.itemsize:
        return 0, 2**bits - 1
    if page.dtype != np.uint16:
        return None
    # The samples are stored in 16 bits, but a tag or OME may say that fewer of those are used.
    max_sample_value = np.max(page.tags.valueof(_MAX_SAMPLE_VALUE_TAG, 0), initial=0)
    significant_bits = read_ome(page.parent).attributes_of(page.index).get("SignificantBits")
    for bits in range(9, 16):
        white = 2**bits - 1
        if white == max_sample_value or str(bits) == significant_bits:
            return 0, white
    return None


def _with_geometry(declared: Declared, page: Any, orientation: int) -> Declared:
    """Add what the tags say about the upright picture's pixel size, data bar and place on a map."""
    to_stored = upright_to_stored_matrix((page.imagelength, page.imagewidth), orientation)
    is_stored_upright = np.array_equal(to_stored, np.eye(3))
    is_transposed = to_stored[0, 0] == 0

    georeference, map_unit = read_georeference(page, to_stored)
    lengths, stated_by = _stated_lengths(page)
    if georeference:
        lengths = Lengths((*georeference.pixel_size, None), map_unit)
        stated_by = "GeoTIFF"

    declared = replace(
        declared,
        georeference=georeference,
        slice_step=lengths.sizes[2],
        data_bar=data_bar_height(page) if is_stored_upright else 0,
        reader_warnings=lengths.reader_warnings + declared.reader_warnings,
    )
    pixel_size = lengths.pixel_size
    if pixel_size is None:
        return declared
    if is_transposed and not georeference:  # A georeference is already of the upright picture.
        pixel_size = pixel_size[::-1]
    return replace(declared, pixel_size=pixel_size, unit=lengths.unit, lengths_stated_by=stated_by)


def _stated_lengths(page: Any) -> tuple[Lengths, str | None]:
    """Return the sides of a pixel or voxel, and the format or the maker that states them.

    OME's description counts first, then ImageJ's, and then a microscope's tags. Plain dots per inch
    are ignored, since they say nothing about the specimen. The `coord_scales` of tifffile's series
    are not used, as they lose the file's unit, and only releases that need NumPy 2 have them.
    """
    # A description that is absent or malformed raises one of these.
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        if attributes := read_ome(page.parent).attributes_of(page.index):
            return ome_lengths(attributes), "OME"
        return imagej_lengths(page), "ImageJ"
    return microscope_lengths(page)


def _aux_xml_warnings(path: Path) -> tuple[str, ...]:
    """Return a warning if GDAL's .aux.xml file, which is not used, would change the result."""
    aux_path = path.with_name(path.name + ".aux.xml")
    if not aux_path.is_file():
        return ()
    if not re.search(rb"<(GeoTransform|SRS|NoDataValue)", aux_path.read_bytes()):
        return ()
    return (f"what {aux_path.name} declares is ignored; gdal_translate puts it into the TIFF",)

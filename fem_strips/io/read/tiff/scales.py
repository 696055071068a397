"""The size of a TIFF's pixels and the range of its values, as OME and ImageJ describe them.

Both put their description into the first page: OME as XML, and ImageJ as lines of `key=value`.
A `picture_number` counts the file's pictures from 0. It is needed because one OME file may hold
several images, each with its own pixel size.
"""

import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fem_strips.grid.units import Lengths
from fem_strips.io.read.tiff.microscopes import microscope_lengths

_MAX_SAMPLE_VALUE_TAG = 281
_X_RESOLUTION_TAG = 282
_Y_RESOLUTION_TAG = 283

# The unit of OME's physical sizes, unless a file names another.
_OME_DEFAULT_UNIT = "µm"

# The value of ImageJ's calibration function `cf` that stands for c0 + c1 × the stored value.
_IMAGEJ_STRAIGHT_LINE = 0


class _OmeImage(NamedTuple):
    """One image in OME's XML."""

    plane_count: int  # Over all its slices, times and channels.
    attributes: dict[str, str]  # Those of its element `Pixels`.


def stated_lengths(page: Any, picture_number: int) -> tuple[Lengths, str | None]:
    """Return the sides of a pixel or voxel, and the format or the maker that states them.

    The description in the XML of OME, the Open Microscopy Environment, counts first, then ImageJ's,
    and then a microscope's tags. Plain dots per inch are ignored, since they say nothing about the
    specimen.
    """
    # A description that is absent or malformed raises one of these.
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        if ome := _ome_attributes(page, picture_number):
            return _ome_lengths(ome), "OME"
        return _imagej_lengths(page), "ImageJ"
    return microscope_lengths(page)


def stated_value_range(page: Any, picture_number: int) -> tuple[float, float] | None:
    """Return black and white if the file says that only 9 to 15 of a sample's 16 bits are used."""
    if page.dtype != np.uint16:
        return None
    max_sample_value = np.max(page.tags.valueof(_MAX_SAMPLE_VALUE_TAG, 0), initial=0)
    significant_bits = _ome_attributes(page, picture_number).get("SignificantBits")
    for bits in range(9, 16):
        white = 2**bits - 1
        if white == max_sample_value or str(bits) == significant_bits:
            return 0, white
    return None


def calibration_warnings(page: Any) -> tuple[str, ...]:
    """Return a warning if ImageJ shows other values than are stored, as it does for signed ones."""
    metadata = page.parent.imagej_metadata or {}
    if "cf" not in metadata:
        return ()
    warning = "its values are read as they are stored, but ImageJ shows them calibrated"
    if metadata["cf"] == _IMAGEJ_STRAIGHT_LINE:
        warning += f", as {metadata.get('c0')} + {metadata.get('c1')} × the value"
    return (warning,)


def _imagej_lengths(page: Any) -> Lengths:
    """Return the steps that ImageJ states. Raise a KeyError if the file has no unit of ImageJ's."""
    metadata = page.parent.imagej_metadata or {}
    x_unit = metadata["unit"]
    y_unit = metadata.get("yunit", x_unit)
    z_unit = metadata.get("zunit", x_unit)
    units = [_unescape(str(unit)) for unit in (x_unit, y_unit, z_unit)]

    width = _pixel_length(page, _X_RESOLUTION_TAG)
    height = _pixel_length(page, _Y_RESOLUTION_TAG)

    pictures_per_slice = metadata.get("frames", 1) * metadata.get("channels", 1)
    slice_count = metadata.get("slices", metadata.get("images", 1) // pictures_per_slice)
    # ImageJ leaves out a spacing of 1. A single slice has none, for which 0 stands.
    default_spacing = 1 if slice_count > 1 else 0
    spacing = float(metadata.get("spacing", default_spacing))
    return Lengths.of([width, height, spacing], units)


def _unescape(text: str) -> str:
    r"""Decode the escapes by which ImageJ writes characters beyond ASCII, such as \u00B5 for µ."""
    return re.sub(r"\\u(\w{4})", lambda escape: chr(int(escape[1], 16)), text)


def _pixel_length(page: Any, resolution_tag: int) -> float:
    """Return the length of a pixel from a resolution, which is a fraction of pixels per length."""
    pixels, length = page.tags.valueof(resolution_tag)
    return float(length / pixels)


def _ome_lengths(attributes: dict[str, str]) -> Lengths:
    """Return the steps that the attributes of an OME image state."""
    sizes = [float(attributes.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
    units = [attributes.get(f"PhysicalSize{axis}Unit", _OME_DEFAULT_UNIT) for axis in "XYZ"]
    return Lengths.of(sizes, units)


def _ome_attributes(page: Any, picture_number: int) -> dict[str, str]:
    """Return the attributes of the OME image that holds a picture, or none if there is no such."""
    pictures_so_far = 0
    for image in _parse_ome_images(page.parent.ome_metadata or ""):
        # OME counts each sample of an RGB picture as a channel.
        pictures_so_far += max(image.plane_count // page.samplesperpixel, 1)
        if picture_number < pictures_so_far:
            return image.attributes
    return {}


# The XML is long, and is the same for all pages of a stack.
@lru_cache(maxsize=1)
def _parse_ome_images(xml: str) -> list[_OmeImage]:
    """List the images in OME's XML. There are none if it is empty or malformed."""
    images = []
    try:
        for pixels in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels"):
            plane_count = math.prod(int(pixels.attrib[f"Size{axis}"]) for axis in "ZTC")
            images.append(_OmeImage(plane_count, pixels.attrib))
    except (ElementTree.ParseError, KeyError, ValueError):
        return []
    return images

"""The size of a TIFF's pixels, their place on a map, and the depth of their values."""

import math
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fem_strips.grid.declared import Georeference
from fem_strips.grid.units import Lengths
from fem_strips.io.read.tiff_microscopes import stated_by_microscope
from fem_strips.runtime.arrays import Floats

PIXEL_SCALE, TIE_POINTS, TRANSFORMATION = 33550, 33922, 34264
KEY_DIRECTORY, KEY_NUMBERS, KEY_TEXTS = 34735, 34736, 34737
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT = 1024, 1025, 2048, 3072, 3076
_ANGULAR_UNIT = 2054
_IS_GEOGRAPHIC, _IS_POINT, _USER_DEFINED = 2, 2, 32767
_UNITS = {9001: "m", 9002: "ft", 9003: "US survey ft", 9102: "degree", 9105: "grad"}
_MAX_SAMPLE_VALUE, _X_RESOLUTION, _Y_RESOLUTION = 281, 282, 283


def georeference(page: Any, to_stored: Floats) -> tuple[Georeference | None, str | None]:
    """With the map's unit. The (3, 3) `to_stored` turns upright pixels back."""
    tags, keys = page.tags, _short_keys(page)
    affine = _affine(*(tags.valueof(code) for code in (PIXEL_SCALE, TIE_POINTS, TRANSFORMATION)))
    if affine is None or not np.isfinite(affine).all() or np.linalg.det(affine[:, :2]) == 0:
        return None, None
    is_point, is_geographic = keys.get(_RASTER) == _IS_POINT, keys.get(_MODEL) == _IS_GEOGRAPHIC
    affine[:, 2] += 0 if is_point else affine[:, :2].sum(axis=1) / 2
    code = keys.get(_GEOGRAPHIC if is_geographic else _PROJECTED, 0)
    system = {
        tag: tags.valueof(tag) for tag in (KEY_DIRECTORY, KEY_NUMBERS, KEY_TEXTS) if tag in tags
    }
    place = Georeference(
        affine @ to_stored, code if 0 < code < _USER_DEFINED else None, is_point, system
    )
    return place, _UNITS.get(keys.get(_ANGULAR_UNIT if is_geographic else _LINEAR_UNIT, 0))


def _short_keys(page: Any) -> dict[int, int]:
    """The GeoTIFF keys whose values stand in the directory itself."""
    numbers = np.ravel(page.tags.valueof(KEY_DIRECTORY, ())).tolist()
    entries = zip(*(numbers[4 + k :: 4] for k in range(4)), strict=False)
    return {key: value for key, elsewhere, _, value in entries if not elsewhere}


def _affine(scale: Any, ties: Any, matrix: Any) -> Floats | None:
    """From GeoTIFF's raster coordinates, with the precedence that GDAL gives to the tags."""
    points = np.reshape(ties, (-1, 6)) if np.size(ties) % 6 == 0 else np.empty((0, 6))
    if np.size(scale) >= 2 and len(points) and scale[0] and scale[1]:
        steps = np.array([scale[0], -abs(scale[1])])  # GDAL takes either sign for north-up.
        return np.column_stack([np.diag(steps), points[0, 3:5] - steps * points[0, :2]])
    if np.size(matrix) == 16:
        return np.reshape(matrix, (4, 4))[:2, [0, 1, 3]].astype(float)
    if len(points) < 3 or not np.isfinite(points).all():
        return None
    raster = np.column_stack([points[:, :2], np.ones(len(points))])
    fit: Floats = np.linalg.lstsq(raster, points[:, 3:5], rcond=None)[0].T
    is_affine = np.abs(raster @ fit.T - points[:, 3:5]).max() < np.abs(fit[:, :2]).max() / 4
    return fit if is_affine else None


def stated_lengths(page: Any, number: int) -> tuple[Lengths, str | None]:
    """Of the picture with this `number`, with who states them. Dots per inch say nothing."""
    with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
        if pixels := _ome_pixels(page, number):
            sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
            return Lengths.of(sizes, units), "OME"
        return _of_imagej(page), "ImageJ"
    return stated_by_microscope(page)


def _of_imagej(page: Any) -> Lengths:
    stated = page.parent.imagej_metadata or {}
    units = [str(stated.get(f"{axis}unit", stated["unit"])) for axis in ("", "y", "z")]
    units = [re.sub(r"\\u(\w{4})", lambda code: chr(int(code[1], 16)), each) for each in units]
    sizes = [b / a for a, b in map(page.tags.valueof, (_X_RESOLUTION, _Y_RESOLUTION))]
    others = stated.get("frames", 1) * stated.get("channels", 1)
    has_slices = stated.get("slices", stated.get("images", 1) // others) > 1
    return Lengths.of([*sizes, float(stated.get("spacing", has_slices))], units)  # It omits a 1.


def on_calibration(page: Any) -> tuple[str, ...]:
    """A warning if ImageJ shows other values than those that are stored, as for signed ones."""
    stated = page.parent.imagej_metadata or {}
    if "cf" not in stated:
        return ()
    line = f", as {stated.get('c0')} + {stated.get('c1')} × the value" * (stated["cf"] == 0)
    return (f"its values are read as they are stored, but ImageJ shows them calibrated{line}",)


def stated_depth(page: Any, number: int) -> tuple[float, float] | None:
    """The range of 9 to 15 bits that are stored in 16."""
    depths = {2**bits - 1: str(bits) for bits in range(9, 16)}
    greatest = (
        np.max(page.tags.valueof(_MAX_SAMPLE_VALUE, 0), initial=0) if page.dtype == "u2" else -1
    )
    significant = _ome_pixels(page, number).get("SignificantBits") if page.dtype == "u2" else None
    return next(
        ((0, white) for white, bits in depths.items() if white == greatest or bits == significant),
        None,
    )


def _ome_pixels(page: Any, number: int) -> dict[str, str]:
    """The attributes of the OME image that holds this picture."""
    for count, attributes in _ome_images(page.parent.ome_metadata or ""):
        number -= max(count // page.samplesperpixel, 1)
        if number < 0:
            return attributes
    return {}


@lru_cache(maxsize=1)  # It is long, and the same for all pages of a stack.
def _ome_images(xml: str) -> list[tuple[int, dict[str, str]]]:
    """Each with the number of its planes."""
    try:
        images = [
            pixels.attrib for pixels in ElementTree.fromstring(xml).iterfind("{*}Image/{*}Pixels")
        ]
        return [(math.prod(int(image[f"Size{axis}"]) for axis in "ZTC"), image) for image in images]
    except (ElementTree.ParseError, KeyError, ValueError):
        return []

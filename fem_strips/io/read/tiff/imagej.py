"""The size of a voxel and the calibration of values, from ImageJ's description of a TIFF.

The description consists of lines of `key=value`, which tifffile gives as the dict `metadata`.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_strips.grid.units import Lengths, convert_length
from fem_strips.io.read.tiff.colour import GREY, WHITE_IS_ZERO
from fem_strips.runtime.arrays import Array, Floats

_X_RESOLUTION_TAG = 282
_Y_RESOLUTION_TAG = 283
# The value of the tag ResolutionUnit for pixels per centimetre.
_PER_CENTIMETRE = 3

# The functions of the stored value x, by their number `cf`. Their further arguments are the
# coefficients c0, c1 and so on. They are those of ImageJ's classes Calibration and CurveFitter,
# also in the values that they give outside a formula's domain.
_FUNCTIONS: dict[int, Callable[..., Floats]] = {
    0: lambda x, a, b, *_: a + b * x,
    1: lambda x, a, b, c, *_: np.polyval([c, b, a], x),
    2: lambda x, a, b, c, d, *_: np.polyval([d, c, b, a], x),
    3: lambda x, a, b, c, d, e, *_: np.polyval([e, d, c, b, a], x),
    4: lambda x, a, b, *_: a * np.exp(b * x),
    5: lambda x, a, b, *_: a * x**b,
    6: lambda x, a, b, *_: a * np.where(x == 0, -1000, np.log(b * x)),
    7: lambda x, a, b, c, d, *_: d + (a - d) / (1 + (x / c) ** b),  # Rodbard's function.
    8: lambda x, a, b, c, d, *_: np.where(x > a, b * (x - a) ** c * np.exp((a - x) / d), 0),
    9: lambda x, a, b, c, *_: a + b * np.log(x - c),
    10: lambda x, a, b, c, d, *_: np.where(
        (a <= x) & (x < d), c * ((x - a) / (d - x)) ** (1 / b), 0
    ),
    11: lambda x, a, b, c, *_: a * np.exp(-b * x) + c,
    12: lambda x, a, b, c, d, *_: a + (b - a) * np.exp(-((x - c) ** 2) / (2 * d**2)),
    13: lambda x, a, b, c, *_: a * (1 - np.exp(-b * x)) + c,
}
_MAX_COEFFICIENTS = 5
# Further values of `cf`.
_NO_CALIBRATION = 20
_OPTICAL_DENSITY = 21


def imagej_lengths(page: Any) -> Lengths:
    """Return the sides of a voxel. Raise a KeyError if ImageJ has stated no length."""
    metadata = page.parent.imagej_metadata or {}
    if "unit" not in metadata:  # The resolution may then be mere dots per inch.
        return Lengths.of([None, None, float(metadata["spacing"])], [None, None, None])
    x_unit = metadata["unit"]
    y_unit = metadata.get("yunit", x_unit)
    z_unit = metadata.get("zunit", x_unit)
    units = [_unescape(str(unit)) for unit in (x_unit, y_unit, z_unit)]

    width = _pixel_length(page, _X_RESOLUTION_TAG, units[0])
    height = _pixel_length(page, _Y_RESOLUTION_TAG, units[1])

    pictures_per_slice = metadata.get("frames", 1) * metadata.get("channels", 1)
    slice_count = metadata.get("slices", metadata.get("images", 1) // pictures_per_slice)
    # ImageJ leaves out a spacing of 1. A single slice has none, for which 0 stands.
    default_spacing = 1 if slice_count > 1 else 0
    spacing = float(metadata.get("spacing", default_spacing))
    return Lengths.of([width, height, spacing], units)


def _unescape(text: str) -> str:
    r"""Decode the escapes by which ImageJ writes characters beyond ASCII, such as \u00B5 for µ."""
    return re.sub(r"\\u(\w{4})", lambda escape: chr(int(escape[1], 16)), text)


def _pixel_length(page: Any, resolution_tag: int, unit: str) -> float:
    """Return a pixel's length in `unit`, from a resolution in pixels per unit or per centimetre."""
    pixels, length = page.tags.valueof(resolution_tag)
    if page.resolutionunit == _PER_CENTIMETRE:
        length = convert_length(length, "cm", unit) or length
    return float(length / pixels)


def calibration_table(page: Any) -> Array | None:
    """Return the value that ImageJ shows for each sample, or None if it shows the stored one.

    The sample is the index into the table, and a negative one counts from its end.

    Raises:
        LookupError: If the file has a calibration that cannot be applied. The message is a warning.
    """
    metadata = page.parent.imagej_metadata or {}
    function = metadata.get("cf", _NO_CALIBRATION)
    # ImageJ calibrates neither colours nor floats.
    is_grey_integer = page.samplesperpixel == 1 and page.dtype in ("u1", "u2", "i2")
    if function == _NO_CALIBRATION or not is_grey_integer:
        return None

    # ImageJ holds signed samples as unsigned ones, by adding 32768 to them.
    samples = np.arange(256**page.dtype.itemsize).astype(page.dtype)
    held = samples.astype(float) - np.iinfo(page.dtype).min
    try:
        if function == _OPTICAL_DENSITY:
            return _optical_density(page, held)
        with np.errstate(all="ignore"):
            table = _FUNCTIONS[function](held, *_coefficients(metadata))
    except (KeyError, TypeError, ValueError) as error:
        raise LookupError(
            f"its values are read as they are stored, since ImageJ's calibration cf={function} "
            "is not supported for it, or lacks a coefficient"
        ) from error

    if metadata.get("zeroclip"):
        table = np.maximum(table, 0)
    # This is how ImageJ saves signed integers, which should stay integers.
    is_signed = page.dtype.itemsize == 2 and np.array_equal(table, held - 32768)
    return table.astype(np.int16) if is_signed else table


def _coefficients(metadata: dict[str, Any]) -> Floats:
    """Return c0, c1 and so on, up to the first that is absent."""
    coefficients = []
    for number in range(_MAX_COEFFICIENTS):
        if f"c{number}" not in metadata:
            break
        coefficients.append(metadata[f"c{number}"])
    return np.array(coefficients, float)


def _optical_density(page: Any, samples: Floats) -> Floats:
    """Return ImageJ's "uncalibrated OD" of 8-bit greys. Raise a ValueError for other samples."""
    if page.dtype != np.uint8 or page.photometric not in (GREY, WHITE_IS_ZERO):
        raise ValueError("only 8-bit greys have an optical density")
    brightness = samples if page.photometric == GREY else 255 - samples
    return np.log10(255 / np.maximum(brightness, 0.5))

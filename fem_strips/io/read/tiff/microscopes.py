"""The pixel size and the data bar that scanning electron microscopes state in their TIFFs.

FEI and Zeiss write their settings as text into private tags, which tifffile parses into dicts.
"""

from contextlib import suppress
from typing import Any

from fem_strips.grid.units import Lengths, convert_length

_FEI_HELIOS_TAG = 34682
_FEI_SFEG_TAG = 34680
_ZEISS_TAG = 34118

# Zeiss's plain "Pixel Size" is that of a picture with so many columns, whatever this one has.
_ZEISS_REFERENCE_COLUMNS = 1024

_RESIZED = "it was cut or resized after FEI's tags were written, so its pixel size is not known"


def microscope_lengths(page: Any) -> tuple[Lengths, str | None]:
    """Return the size of a pixel in nanometres, and the maker whose tags state it.

    If the tags are absent or malformed, the lengths are empty and the maker is None.
    """
    with suppress(KeyError, TypeError, ValueError):
        fei = _fei_settings(page)
        if not fei:
            return _zeiss_lengths(page), "Zeiss"
        if not _has_scanned_width(page, fei):
            return Lengths(reader_warnings=(_RESIZED,)), None
        return _fei_lengths(fei), "FEI"
    return Lengths(), None


def data_bar_height(page: Any) -> int:
    """Return how many rows at the bottom of an FEI micrograph hold lettering, or else 0."""
    fei = _fei_settings(page)
    if not fei or not _has_scanned_width(page, fei):
        return 0

    # The tags state the bar's height even in a picture that was saved without it, so the number
    # of scanned rows is the better guide.
    scanned_rows = fei.get("Image", {}).get("ResolutionY")
    if isinstance(scanned_rows, int):
        height = page.imagelength - scanned_rows
    else:
        height = fei.get("PrivateFei", {}).get("DatabarHeight")
    is_plausible = isinstance(height, int) and 0 < height < page.imagelength / 2
    return height if is_plausible else 0


def _fei_settings(page: Any) -> dict[str, Any]:
    """Return FEI's settings by section and key. The dict is empty if the page has none."""
    for tag in (_FEI_HELIOS_TAG, _FEI_SFEG_TAG):
        settings = page.tags.valueof(tag)
        if isinstance(settings, dict):
            return settings
    return {}


def _has_scanned_width(page: Any, fei: dict[str, Any]) -> bool:
    """Tell whether a picture still has the width that FEI's settings state, if they state one."""
    scanned_columns = fei.get("Image", {}).get("ResolutionX", page.imagewidth)
    return bool(scanned_columns == page.imagewidth)


def _fei_lengths(fei: dict[str, Any]) -> Lengths:
    """Return the pixel size in FEI's settings, in nanometres."""
    width = convert_length(fei["Scan"]["PixelWidth"], "m", "nm")
    height = convert_length(fei["Scan"]["PixelHeight"], "m", "nm")
    return Lengths.of([width, height], ["nm", "nm"])


def _zeiss_lengths(page: Any) -> Lengths:
    """Return the pixel size in Zeiss's tag, in nanometres. Raise a KeyError if there is none."""
    settings = page.tags.valueof(_ZEISS_TAG, {})
    if image_pixel_size := settings.get("ap_image_pixel_size"):
        _label, size, unit = image_pixel_size
    else:
        _label, size, unit = settings["ap_pixel_size"]
        size *= _ZEISS_REFERENCE_COLUMNS / page.imagewidth
    side = convert_length(size, unit, "nm")
    return Lengths.of([side, side], ["nm", "nm"])

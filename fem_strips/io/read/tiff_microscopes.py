"""What scanning electron microscopes put into their own tags, which tifffile parses."""

from contextlib import suppress
from typing import Any

from fem_strips.grid.units import Lengths, converted

_FEI, _ZEISS = (34682, 34680), 34118
_ZEISS_WIDTH = 1024  # Its plain "Pixel Size" is that of a picture of so many columns.
_RESIZED = "it was cut or resized after FEI's tags were written, so its pixel size is not known"


def stated_by_microscope(page: Any) -> tuple[Lengths, str | None]:
    """In nanometres, with the maker."""
    with suppress(KeyError, TypeError, ValueError):
        if fei := _of_fei(page):
            if not _is_as_taken(page, fei):
                return Lengths(cautions=(_RESIZED,)), None
            sizes = [
                converted(fei["Scan"][f"Pixel{side}"], "m", "nm") for side in ("Width", "Height")
            ]
            return Lengths.of(sizes, ["nm"] * 2), "FEI"
        zeiss = page.tags.valueof(_ZEISS, {})
        if own := zeiss.get("ap_image_pixel_size"):
            _, size, unit = own
        else:
            _, size, unit = zeiss["ap_pixel_size"]
            size *= _ZEISS_WIDTH / page.imagewidth
        return Lengths.of([converted(size, unit, "nm")] * 2, ["nm"] * 2), "Zeiss"
    return Lengths(), None


def data_bar(page: Any) -> int:
    """Its rows, at the bottom. The tags state its height also in a picture saved without it."""
    fei = _of_fei(page)
    if not (fei and _is_as_taken(page, fei)):
        return 0
    rows, scanned = page.imagelength, fei.get("Image", {}).get("ResolutionY")
    bar = (
        rows - scanned
        if isinstance(scanned, int)
        else fei.get("PrivateFei", {}).get("DatabarHeight")
    )
    return bar if isinstance(bar, int) and 0 < bar < rows / 2 else 0


def _of_fei(page: Any) -> dict[str, Any]:
    tags = (page.tags.valueof(code) for code in _FEI)
    return next((each for each in tags if isinstance(each, dict)), {})


def _is_as_taken(page: Any, fei: dict[str, Any]) -> bool:
    return bool(fei.get("Image", {}).get("ResolutionX", page.imagewidth) == page.imagewidth)

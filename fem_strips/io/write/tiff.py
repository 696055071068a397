"""A picture as a TIFF that lies on the map where its input does, and a volume with its spacing."""

from typing import Any

import numpy as np
import tifffile

from fem_strips.grid.declared import Georeference
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.io.read import tiff_scales as tags
from fem_strips.runtime.arrays import Array

_TYPES = {tags.KEY_DIRECTORY: "H", tags.KEY_NUMBERS: "d", tags.KEY_TEXTS: "s"}


def write_tiff(path: PathLike, picture: Array, place: Georeference | None) -> None:
    """Unlike a PNG, it can also hold labels of more than 16 bits."""
    extra = [] if place is None else _geotiff_tags(place)
    with replacing(path) as temporary:
        tifffile.imwrite(
            temporary, picture, photometric="minisblack", compression="zlib", extratags=extra
        )


def write_stack(
    path: PathLike, volume: Array, spacing: tuple[float, ...], unit: str | None
) -> None:
    """As ImageJ writes one. That has no 32-bit integers, so labels take 16 bits or are floats."""
    if volume.itemsize > 2:
        volume = volume.astype(np.uint16 if volume.max() < 1 << 16 else np.float32)
    unit = (unit or "unit").encode("unicode_escape").decode().replace("\\x", "\\u00")
    facts = {"axes": "ZYX", "spacing": spacing[0], "unit": unit}
    with replacing(path) as temporary:
        resolution = [min(max(1 / step, 1e-9), 4e9) for step in spacing[:0:-1]]
        tifffile.imwrite(
            temporary,
            volume,
            imagej=True,
            resolution=resolution,
            metadata=facts,
            compression="zlib",
        )


def _geotiff_tags(place: Georeference) -> list[tuple[Any, ...]]:
    (a, b, _), (d, e, _) = place.transform
    x, y = place.points(np.full(2, 0.0 if place.is_point else -0.5))
    values: dict[int, Any] = {tags.TRANSFORMATION: (a, b, 0, x, d, e, 0, y, 0, 0, 0, 0, 0, 0, 0, 1)}
    if b == d == 0 and e < 0 < a:  # More programs read this form.
        values = {tags.PIXEL_SCALE: (a, -e, 0), tags.TIE_POINTS: (0, 0, 0, x, y, 0)}
    values |= {
        code: value.encode() if isinstance(value, str) else value
        for code, value in place.keys.items()
    }
    return [
        (code, _TYPES.get(code, "d"), np.size(value), value, True) for code, value in values.items()
    ]

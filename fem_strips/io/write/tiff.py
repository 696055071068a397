"""A picture as a TIFF that lies on the map where its input does, and a volume with its spacing."""

import zlib
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import tifffile

from fem_strips.grid.declared import Georeference
from fem_strips.grid.source import Source
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.io.read.tiff import georeference as tags
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.collectives import gather
from fem_strips.runtime.mpi.failures import iterated_together, on_root

_TYPES = {tags.KEY_DIRECTORY: "H", tags.KEY_NUMBERS: "d", tags.KEY_TEXTS: "s"}


def write_tiff(
    comm: MPI.Comm, path: PathLike, source: Source, bands: Iterable[Array], most: int | None = None
) -> None:
    """Bytes, or labels up to `most`, from the `bands` of a grid like the source's. Collective.

    A volume is written as ImageJ does. That has no 32-bit integers, so large ones become floats.
    Each rank compresses its own rows or slices, and only those bytes go to the first.
    """
    size, spacing, place = source.layout.size, source.spacing, source.declared.georeference
    if spacing:
        dtype = np.dtype(np.uint8 if most is None else np.uint16 if most < 1 << 16 else np.float32)
        unit = (
            (source.declared.unit or "unit")
            .encode("unicode_escape")
            .decode()
            .replace("\\x", "\\u00")
        )
        settings: dict[str, Any] = {
            "imagej": True,
            "resolution": [min(max(1 / step, 1e-9), 4e9) for step in spacing[:0:-1]],
            "metadata": {"axes": "ZYX", "spacing": spacing[0], "unit": unit},
            "rowsperstrip": size[1],
        }
    else:
        dtype = np.dtype(np.uint8 if most is None else np.int32)
        extra = [] if place is None else _geotiff_tags(place)
        settings = {"photometric": "minisblack", "extratags": extra, "rowsperstrip": 1}
    own = [
        zlib.compress(row.astype(dtype).tobytes())
        for band in iterated_together(comm, bands)
        for row in band
    ]
    lengths = gather(comm, np.array(list(map(len, own)), np.int64), 0)
    data = gather(comm, np.frombuffer(b"".join(own), np.uint8), 0)

    def write() -> None:
        strips = (strip.tobytes() for strip in np.split(data, lengths.cumsum()[:-1]))
        with replacing(path) as temporary:
            tifffile.imwrite(
                temporary, strips, shape=size, dtype=dtype, compression="zlib", **settings
            )

    on_root(comm, write)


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

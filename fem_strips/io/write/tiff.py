"""Writes an image as a TIFF that lies on the map where its input does, or a volume as ImageJ does.

Each rank compresses its own rows or slices, each of which is one strip of the file. Only those
bytes go to the first rank, from one rank at a time, and it has tifffile write them.
"""

import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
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
from fem_strips.runtime.mpi.failures import failing_together, iterated_together

# The types of GeoTIFF's tags that do not hold doubles, in the letters of `struct`.
_TAG_TYPES = {tags.KEY_DIRECTORY: "H", tags.KEY_TEXTS: "s"}

# A resolution is a fraction of two 32-bit numbers, and so must lie in this range.
_RESOLUTION_RANGE = (1e-9, 4e9)


def write_tiff(
    comm: MPI.Comm,
    path: PathLike,
    source: Source,
    bands: Iterable[Array],
    max_label: int | None = None,
) -> None:
    """Write a picture of 8 bits, or one of labels. Collective.

    Args:
        comm: The communicator.
        path: The file.
        source: The data, whose size, spacing and place the file gets.
        bands: This rank's rows or slices, in as many bands on each rank. Making one may
            communicate. The ranks' rows follow one another.
        max_label: The greatest value, if the values are labels.
    """
    dtype = _dtype_for(max_label, is_volume=source.layout.is_volume)
    own_strips = [
        zlib.compress(row.astype(dtype).tobytes())
        for band in iterated_together(comm, bands)
        for row in band
    ]
    # tifffile would close a generator before its end, which it cannot do to a `chain`.
    strips = chain(_sent_to_root(comm, own_strips))
    with failing_together(comm):
        try:
            if comm.rank == 0:
                _write_strips(path, source, strips, dtype)
        finally:
            # The other ranks send their strips here. The first must take them even if it failed.
            for _ in strips:
                pass


def _sent_to_root(comm: MPI.Comm, own_strips: list[bytes]) -> Iterator[bytes]:
    """Yield all ranks' strips on the first, and none on the others. All must iterate to the end."""
    for sender in range(comm.size):
        sent = own_strips if comm.rank == sender else []
        lengths = gather(comm, np.array([len(strip) for strip in sent], np.int64), root=0)
        data = gather(comm, np.frombuffer(b"".join(sent), np.uint8), root=0)
        for strip in np.split(data, lengths.cumsum())[:-1]:
            yield strip.tobytes()


def _write_strips(
    path: PathLike, source: Source, strips: Iterator[bytes], dtype: type[np.number[Any]]
) -> None:
    """Write the file from its compressed strips."""
    settings = _volume_settings(source) if source.layout.is_volume else _image_settings(source)
    shape = source.layout.size
    with replacing(path) as temporary:
        tifffile.imwrite(
            temporary, strips, shape=shape, dtype=dtype, compression="zlib", **settings
        )


def _dtype_for(max_label: int | None, *, is_volume: bool) -> type[np.number[Any]]:
    if max_label is None:
        return np.uint8
    if not is_volume:
        return np.int32
    # ImageJ has no integers of 32 bits.
    return np.uint16 if max_label <= np.iinfo(np.uint16).max else np.float32


def _volume_settings(source: Source) -> dict[str, Any]:
    """Return tifffile's arguments for an ImageJ stack with the spacing of `source`."""
    assert source.spacing is not None
    slice_step, row_step, column_step = source.spacing
    resolution = np.clip([1 / column_step, 1 / row_step], *_RESOLUTION_RANGE)
    unit = source.declared.unit or "unit"  # ImageJ ignores a spacing that has none.
    # ImageJ's description is ASCII, with Java's escapes.
    ascii_unit = unit.encode("unicode_escape").decode().replace("\\x", "\\u00")
    return {
        "imagej": True,
        "resolution": resolution.tolist(),
        "metadata": {"axes": "ZYX", "spacing": slice_step, "unit": ascii_unit},
        "rowsperstrip": source.layout.size[1],
    }


def _image_settings(source: Source) -> dict[str, Any]:
    """Return tifffile's arguments for a grey image with any georeference of `source`."""
    place = source.declared.georeference
    geotiff_tags = {} if place is None else _transform_tags(place) | place.keys
    extra_tags = [_extra_tag(code, value) for code, value in geotiff_tags.items()]
    return {"photometric": "minisblack", "extratags": extra_tags, "rowsperstrip": 1}


def _transform_tags(place: Georeference) -> dict[int, Any]:
    """Return the values of the GeoTIFF tags that put the pixels on the map."""
    first_pixel = np.zeros(2) if place.is_point else np.full(2, -0.5)  # Its centre, or its corner.
    x, y = place.points(first_pixel)
    (x_per_column, x_per_row), (y_per_column, y_per_row) = place.transform[:, :2]

    is_north_up = x_per_row == 0 and y_per_column == 0 and y_per_row < 0 < x_per_column
    if is_north_up:  # More programs read this form.
        return {
            tags.PIXEL_SCALE: (x_per_column, -y_per_row, 0),
            tags.TIE_POINTS: (0, 0, 0, x, y, 0),
        }
    matrix = [
        [x_per_column, x_per_row, 0, x],
        [y_per_column, y_per_row, 0, y],
        [0, 0, 0, 0],
        [0, 0, 0, 1],
    ]
    return {tags.TRANSFORMATION: tuple(np.ravel(matrix))}


def _extra_tag(code: int, value: Any) -> tuple[Any, ...]:
    """Put a tag in the form that tifffile takes."""
    if isinstance(value, str):
        value = value.encode()
    on_first_page_only = True
    return code, _TAG_TYPES.get(code, "d"), np.size(value), value, on_first_page_only

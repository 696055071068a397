"""A page of a TIFF, read by the tiles or strips that a window touches.

tifffile decodes each of those. It would read a window itself only with zarr, and by whole strips.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.io.read.image_file import TRUNCATED, ImageFile, picture_shape
from fem_strips.io.read.tiff_colour import Colours
from fem_strips.io.read.tiff_missing import Presence, no_data_value
from fem_strips.runtime.arrays import Array

_UNCOMPRESSED, _LERC = 1, 34887
_LARGE_STRIP_BYTES = 1 << 20


class TiffPageFile(ImageFile):
    """One page. A segment is a tile or a strip, of one plane if the samples are kept apart."""

    def __init__(
        self,
        path: Path,
        page: Any,
        colours: Colours,
        orientation: int,
        presence: Presence | None = None,
    ) -> None:
        self._page, self._colours = page, colours
        self._presence = presence if presence and presence.cause else None
        self._present: tuple[object, Array] = None, np.empty(0)  # In the last window.
        self._planes, _, rows, columns, interleaved = page.shaped
        pixel = self._colours.shown(np.zeros((1, 1, page.samplesperpixel), page.dtype))
        shape = picture_shape(rows, columns, pixel.shape[-1])
        super().__init__(path, shape, pixel.dtype, orientation)
        self.channel_axis, self._channels = colours.channel_axis, pixel.shape[-1]

        if page.compression == _UNCOMPRESSED and page.predictor == 1 and not page.is_tiled:
            _split_large_strips(page)
        self._height = page.tilelength if page.is_tiled else page.rowsperstrip
        self._width = page.tilewidth if page.is_tiled else columns
        self._grid = self._planes, math.ceil(rows / self._height), math.ceil(columns / self._width)
        if len(page.dataoffsets) < math.prod(self._grid):
            raise ValueError("some of its tiles or strips are missing")
        samples = self._height * self._width * self._planes * interleaved
        self.decode_bytes = 2 * samples * page.dtype.itemsize + max(page.databytecounts)
        self._block = lru_cache(maxsize=1)(self._decode_block)
        if self._presence:
            mask = _PresenceFile(path, (rows, columns), orientation, self._present_in)
            self.masks[self._presence.cause] = mask

    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        size = rows.stop - rows.start, columns.stop - columns.start
        window = np.empty((*size, self._channels), self.dtype)
        present = np.empty(size if self._presence else 0, bool)
        for (down, from_rows, to_rows), (across, from_columns, to_columns) in itertools.product(
            _overlaps(rows, self._height), _overlaps(columns, self._width)
        ):
            samples = self._block(down, across)[from_rows, from_columns]
            window[to_rows, to_columns] = self._colours.shown(samples)
            if self._presence:
                present[to_rows, to_columns] = self._presence.of(samples)
        self._present = (rows, columns), present
        return window.reshape(picture_shape(*size, self._channels))

    def _present_in(self, *box: slice) -> Array:
        """It is asked for right after the same window's colours, so nothing is decoded twice."""
        if self._present[0] != box:
            self._read_stored(*box)
        return self._present[1]

    def _decode_block(self, down: int, across: int) -> Array:
        """All samples of the pixels at one place in the grid of segments."""
        indices = np.ravel_multi_index((np.arange(self._planes), down, across), self._grid)
        planes = [self._decode_segment(int(index)) for index in indices]
        return planes[0] if self._planes == 1 else np.concatenate(planes, axis=-1)

    def _decode_segment(self, index: int) -> Array:
        page, file = self._page, self._page.parent.filehandle
        file.seek(page.dataoffsets[index])
        # A sparse file leaves out the segments that hold nothing.
        data = file.read(page.databytecounts[index]) if page.databytecounts[index] else None
        segment, _, shape = page.decode(data, index, jpegtables=page.jpegtables)
        samples: Array = (
            np.full(shape[1:], no_data_value(page) or 0, page.dtype) if data is None else segment[0]
        )
        if data is not None and page.compression == _LERC and page.dtype.kind == "f":
            import imagecodecs

            # LERC keeps NaN as a mask, which tifffile drops.
            if (is_valid := imagecodecs.lerc_decode(data, masks=True)[1]) is not None:
                is_valid = np.moveaxis(is_valid.reshape(-1, *samples.shape[:2]), 0, -1)
                samples = np.where(is_valid, samples, np.nan)
        return samples

    def close(self) -> None:
        self._block.cache_clear()
        super().close()


class _PresenceFile(ImageFile):
    def __init__(
        self, path: Path, size: tuple[int, int], orientation: int, read: Callable[..., Array]
    ) -> None:
        super().__init__(path, size, np.dtype(bool), orientation)
        self._read = read

    def _read_stored(self, *box: slice) -> Array:
        return self._read(*box)


def _overlaps(span: slice, step: int) -> list[tuple[int, slice, slice]]:
    """For each segment that `span` meets: its number, and the overlap within it and in `span`."""
    overlaps = []
    for number in range(span.start // step, math.ceil(span.stop / step)):
        origin = number * step
        start, stop = max(span.start, origin), min(span.stop, origin + step)
        within = slice(start - origin, stop - origin)
        overlaps.append((number, within, slice(start - span.start, stop - span.start)))
    return overlaps


def _split_large_strips(page: Any) -> None:
    """Describe each uncompressed row as a strip: many programs write the picture as one."""
    planes, _, rows, columns, interleaved = page.shaped
    bits = page.bitspersample
    row_bytes = math.ceil(columns * (sum(bits) if type(bits) is tuple else bits * interleaved) / 8)
    if page.rowsperstrip * row_bytes < _LARGE_STRIP_BYTES or 0 in page.databytecounts:
        return
    if sum(page.databytecounts) < planes * rows * row_bytes:
        raise ValueError(f"{TRUNCATED}: its strips are too short for {rows} × {columns} pixels")
    strip, row_in_strip = np.divmod(np.arange(rows), page.rowsperstrip)
    offsets = np.reshape(page.dataoffsets, (planes, -1))[:, strip] + row_in_strip * row_bytes
    page.dataoffsets = tuple(offsets.ravel().tolist())
    page.databytecounts = (row_bytes,) * offsets.size
    page.rowsperstrip = 1

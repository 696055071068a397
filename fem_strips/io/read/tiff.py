"""TIFF files, read by the tiles or strips that a window touches.

tifffile decodes each of those. It would read a window itself only with zarr, and by whole strips.
"""

import itertools
import math
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.io.read.image_file import ORIENTATION_TAG, TRUNCATED, ImageFile, picture_shape
from fem_strips.io.read.pillow import PillowFile
from fem_strips.io.read.tiff_colour import YCBCR, Colours
from fem_strips.runtime.arrays import Array

_UNCOMPRESSED, _JPEG = 1, 7
_FAX_AND_OLD_JPEG = 2, 3, 4, 6
_LARGE_STRIP_BYTES = 1 << 20


def picture_pages(path: Path) -> list[int]:
    """The indices of the pages that are not thumbnails or masks, if the file is complete."""
    status = path.stat()
    return _picture_pages(path, status.st_size, (status.st_ino, status.st_ctime_ns))


@lru_cache(maxsize=1)  # Or opening each page of a stack in turn would take quadratic time.
def _picture_pages(path: Path, size: int, version: object) -> list[int]:
    pictures = []
    with _open(path) as tiff:
        if len(tiff.pages) == 0:
            raise ValueError(f"{TRUNCATED} or holds no picture")
        for index in range(len(tiff.pages)):
            page = tiff.pages.get(index)
            if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
                raise ValueError(TRUNCATED)
            if not (page.is_reduced or page.is_mask):
                pictures.append(index)
        if page.imagedepth > 1 or (tiff.imagej_metadata or {}).get("images", 1) > len(tiff.pages):
            raise ValueError("it holds a stack in one page; save it with a page for each picture")
    return pictures or [0]


def open_tiff(path: Path, index: int) -> ImageFile:
    with ExitStack() as stack:
        page = stack.enter_context(_open(path)).pages.get(index)
        comes_as_rgb = page.compression == _JPEG and page.shaped[-1] == 3
        if page.compression in _FAX_AND_OLD_JPEG or (
            page.photometric == YCBCR and not comes_as_rgb
        ):
            return PillowFile(path, "TIFF", index)
        file = TiffPageFile(path, page)
        stack.pop_all()
        return file


def _open(path: Path) -> Any:
    import tifffile

    # Given a name, tifffile lets its suffix choose among dialects.
    return tifffile.TiffFile(path, is_ndpi=False, is_scanimage=False)


class TiffPageFile(ImageFile):
    """One page. A segment is a tile or a strip, of one plane if the samples are kept apart."""

    def __init__(self, path: Path, page: Any) -> None:
        self._page, self._colours = page, Colours(page)
        self._planes, _, rows, columns, interleaved = page.shaped
        pixel = self._colours.shown(np.zeros((1, 1, page.samplesperpixel), page.dtype))
        shape = picture_shape(rows, columns, pixel.shape[-1])
        super().__init__(path, shape, pixel.dtype, page.tags.valueof(ORIENTATION_TAG, 1))
        self.value_range, self.channel_axis = self._colours.value_range, self._colours.channel_axis
        self._channels = pixel.shape[-1]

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

    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        size = rows.stop - rows.start, columns.stop - columns.start
        window = np.empty((*size, self._channels), self.dtype)
        for (down, from_rows, to_rows), (across, from_columns, to_columns) in itertools.product(
            _overlaps(rows, self._height), _overlaps(columns, self._width)
        ):
            samples = self._block(down, across)[from_rows, from_columns]
            window[to_rows, to_columns] = self._colours.shown(samples)
        return window.reshape(picture_shape(*size, self._channels))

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
        samples: Array = np.full(shape[1:], page.nodata, page.dtype) if data is None else segment[0]
        return samples

    def close(self) -> None:
        self._block.cache_clear()
        self._page.parent.close()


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

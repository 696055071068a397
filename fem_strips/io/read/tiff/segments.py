"""The reading of a window from a TIFF's page, by decoding only the segments that it touches.

A segment is a tile or a strip, which in TIFF is a run of whole rows. The segments form a grid over
the picture. If the samples of a pixel are stored apart, each of them has a plane with such a grid.
tifffile decodes the single segments. It would read a window only with zarr, and by whole strips.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.io.read.image_file import TRUNCATED, ImageFile, picture_shape
from fem_strips.io.read.tiff.colour import ColourConverter
from fem_strips.io.read.tiff.missing import SampleMask, no_data_value
from fem_strips.runtime.arrays import Array, Bools

# Values of the tag Compression.
_UNCOMPRESSED = 1
_LERC_COMPRESSION = 34887

# The value of the tag Predictor for samples that are not stored as differences.
_NO_PREDICTOR = 1

# An uncompressed strip of at least this size is read row by row.
_LARGE_STRIP_BYTES = 1 << 20


class TiffPageFile(ImageFile):
    """The picture in one tifffile page, whose file must stay open while it is read.

    If the `sample_mask` can mark any pixels as missing, it becomes one of the `masks`.
    """

    def __init__(
        self,
        path: Path,
        page: Any,
        colours: ColourConverter,
        orientation: int,
        sample_mask: SampleMask | None = None,
    ) -> None:
        self._page = page
        self._colours = colours
        planes, _depth, rows, columns, interleaved_samples = page.shaped

        # Converting one pixel shows which channels and which dtype the picture has.
        pixel = colours.convert(np.zeros((1, 1, page.samplesperpixel), page.dtype))
        self._channels = pixel.shape[-1]
        shape = picture_shape(rows, columns, self._channels)
        super().__init__(path, shape, pixel.dtype, orientation)
        self.channel_axis = colours.channel_axis

        is_plain = page.compression == _UNCOMPRESSED and page.predictor == _NO_PREDICTOR
        if is_plain and not page.is_tiled:
            _split_large_strips(page)
        self._segment_height = page.tilelength if page.is_tiled else page.rowsperstrip
        self._segment_width = page.tilewidth if page.is_tiled else columns
        segments_down = math.ceil(rows / self._segment_height)
        segments_across = math.ceil(columns / self._segment_width)
        self._grid_shape = (planes, segments_down, segments_across)
        if len(page.dataoffsets) < math.prod(self._grid_shape):
            raise ValueError("some of its tiles or strips are missing")

        # Successive windows often share a segment, so the last one is kept.
        self._samples_at = lru_cache(maxsize=1)(self._decode_all_planes)
        # Allow for two decoded segments of each plane, and for the largest stored one.
        sample_count = self._segment_height * self._segment_width * planes * interleaved_samples
        self.decode_bytes = 2 * sample_count * page.dtype.itemsize + max(page.databytecounts)

        self._sample_mask = None
        self._last_window: tuple[slice, slice] | None = None
        self._present_in_last_window: Bools = np.empty(0, bool)
        if sample_mask and sample_mask.cause:
            self._sample_mask = sample_mask
            mask = _SampleMaskFile(path, (rows, columns), orientation, self._read_present)
            self.masks[sample_mask.cause] = mask

    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        """Assemble a window from the segments, which are the file's tiles or runs of rows.

        This also notes which of its pixels have data, for the next call of `_read_present`.
        """
        height = rows.stop - rows.start
        width = columns.stop - columns.start
        window = np.empty((height, width, self._channels), self.dtype)
        present = np.empty((height, width) if self._sample_mask else 0, bool)

        row_overlaps = _overlaps(rows, self._segment_height)
        column_overlaps = _overlaps(columns, self._segment_width)
        for down, across in itertools.product(row_overlaps, column_overlaps):
            samples = self._samples_at(down.segment, across.segment)
            samples = samples[down.in_segment, across.in_segment]
            target = (down.in_window, across.in_window)
            window[target] = self._colours.convert(samples)
            if self._sample_mask:
                present[target] = self._sample_mask.is_present(samples)

        self._last_window = (rows, columns)
        self._present_in_last_window = present
        return window.reshape(picture_shape(height, width, self._channels))

    def _read_present(self, rows: slice, columns: slice) -> Bools:
        """Tell which pixels of a stored window are present.

        A `Source` asks this right after it has read the same window, so nothing is decoded twice.
        """
        if self._last_window != (rows, columns):
            self._read_stored(rows, columns)
        return self._present_in_last_window

    def _decode_all_planes(self, grid_row: int, grid_column: int) -> Array:
        """Return (rows, columns, samples) for one place in the grid of segments."""
        plane_count = self._grid_shape[0]
        places = (np.arange(plane_count), grid_row, grid_column)
        indices = np.ravel_multi_index(places, self._grid_shape)
        planes = [_decode_segment(self._page, int(index)) for index in indices]
        return planes[0] if plane_count == 1 else np.concatenate(planes, axis=-1)

    def close(self) -> None:
        self._samples_at.cache_clear()
        super().close()


class _SampleMaskFile(ImageFile):
    """The mask that a page's own samples define, in the form of a picture of booleans."""

    def __init__(
        self,
        path: Path,
        stored_size: tuple[int, int],
        orientation: int,
        read_present: Callable[[slice, slice], Bools],
    ) -> None:
        super().__init__(path, stored_size, np.dtype(bool), orientation)
        self._read_present = read_present

    def _read_stored(self, rows: slice, columns: slice, /) -> Array:
        return self._read_present(rows, columns)


class _Overlap(NamedTuple):
    """The pixels that a window and a segment have in common, along one axis."""

    segment: int  # The segment's place along that axis of the grid.
    in_segment: slice  # Counted from the segment's first pixel.
    in_window: slice  # Counted from the window's first pixel.


def _overlaps(window: slice, segment_length: int) -> list[_Overlap]:
    """List the overlaps of a window with the segments that it touches, along one axis."""
    overlaps = []
    for segment in range(window.start // segment_length, math.ceil(window.stop / segment_length)):
        origin = segment * segment_length
        start = max(window.start, origin)
        stop = min(window.stop, origin + segment_length)
        in_segment = slice(start - origin, stop - origin)
        in_window = slice(start - window.start, stop - window.start)
        overlaps.append(_Overlap(segment, in_segment, in_window))
    return overlaps


def _decode_segment(page: Any, index: int) -> Array:
    """Read one segment from the file, and return it as (rows, columns, interleaved samples)."""
    file = page.parent.filehandle
    file.seek(page.dataoffsets[index])
    byte_count = page.databytecounts[index]
    data = file.read(byte_count) if byte_count else None

    # tifffile's segment and its shape begin with an axis for the depth, whose length is 1.
    segment, _position, shape = page.decode(data, index, jpegtables=page.jpegtables)
    if data is None:  # A sparse file leaves out the segments that hold nothing.
        return np.full(shape[1:], no_data_value(page) or 0, page.dtype)
    samples: Array = segment[0]
    if page.compression == _LERC_COMPRESSION and page.dtype.kind == "f":
        return _restore_lerc_nans(samples, data)
    return samples


def _restore_lerc_nans(samples: Array, data: bytes) -> Array:
    """Put NaN back into a decoded segment. LERC stores it as a mask, which tifffile drops."""
    import imagecodecs

    masks = imagecodecs.lerc_decode(data, masks=True)[1]
    if masks is None:
        return samples
    # There is one mask for all samples, or one for each.
    masks = masks.reshape(-1, *samples.shape[:2])
    is_valid = np.moveaxis(masks, 0, -1)
    return np.where(is_valid, samples, np.nan)


def _split_large_strips(page: Any) -> None:
    """Change an uncompressed page so that each row is a strip, if its strips are large.

    A strip is here TIFF's word for a run of whole rows. Many programs write the whole picture as
    one strip, which every window would have to read.
    """
    planes, _depth, rows, columns, interleaved_samples = page.shaped
    if type(page.bitspersample) is tuple:  # The samples have unequal widths.
        pixel_bits = sum(page.bitspersample)
    else:
        pixel_bits = page.bitspersample * interleaved_samples
    row_bytes = math.ceil(columns * pixel_bits / 8)

    is_sparse = 0 in page.databytecounts
    if page.rowsperstrip * row_bytes < _LARGE_STRIP_BYTES or is_sparse:
        return
    if sum(page.databytecounts) < planes * rows * row_bytes:
        raise ValueError(f"{TRUNCATED}: its strips are too short for {rows} × {columns} pixels")

    strip_offsets = np.reshape(page.dataoffsets, (planes, -1))
    strip_of_row, row_in_strip = np.divmod(np.arange(rows), page.rowsperstrip)
    row_offsets = strip_offsets[:, strip_of_row] + row_in_strip * row_bytes
    page.dataoffsets = tuple(row_offsets.ravel().tolist())
    page.databytecounts = (row_bytes,) * row_offsets.size
    page.rowsperstrip = 1

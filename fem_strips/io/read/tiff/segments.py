"""The reading of a window from a TIFF's page, by decoding only the segments that it touches.

A segment is a tile or a strip, which in TIFF is a run of whole rows. The segments form a grid over
the picture. If the samples of a pixel are stored apart, each of them has a plane with such a grid.
tifffile decodes the single segments. It would read a window only with zarr, and by whole strips.
Many programs write an uncompressed picture as one strip, so such strips are read in short runs.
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
from fem_strips.io.read.tiff.missing import SampleMask
from fem_strips.runtime.arrays import Array, Bools

# Values of the tag Compression.
_UNCOMPRESSED = 1
_LERC_COMPRESSION = 34887

# The value of the tag Predictor for samples that are not stored as differences.
_NO_PREDICTOR = 1

# The value of the tag FillOrder for bytes that start with their highest bit.
_HIGHEST_BIT_FIRST = 1

# Uncompressed rows are read in runs of about this size.
_RUN_BYTES = 1 << 16


class TiffPageFile(ImageFile):
    """The picture in one tifffile page, whose file must stay open while it is read.

    The `frame` chooses among pictures that follow each other behind one header. If the
    `sample_mask` can mark any pixels as missing, it becomes one of the `masks`.
    """

    def __init__(
        self,
        path: Path,
        page: Any,
        colours: ColourConverter,
        orientation: int,
        frame: int = 0,
        sample_mask: SampleMask | None = None,
    ) -> None:
        self._colours = colours
        self._plane_count, _depth, rows, columns, _samples = page.shaped

        # Converting one pixel shows which channels and which dtype the picture has.
        pixel = colours.convert(np.zeros((1, 1, page.samplesperpixel), page.dtype))
        self._channels = pixel.shape[-1]
        shape = picture_shape(rows, columns, self._channels)
        super().__init__(path, shape, pixel.dtype, orientation)
        self.channel_axis = colours.channel_axis

        no_data = sample_mask.no_data if sample_mask else None
        segment_type = _RunsOfRows if _has_plain_rows(page) else _Segments
        self._segments = segment_type(page, frame, blank=no_data or 0)
        # Successive windows often share a segment, so the last one is kept.
        self._samples_at = lru_cache(maxsize=1)(self._decode_all_planes)
        # Allow for two decoded segments of each plane, and for the largest stored one.
        sample_count = self._segments.height * self._segments.width * page.samplesperpixel
        self.decode_bytes = 2 * sample_count * page.dtype.itemsize + self._segments.stored_bytes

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

        row_overlaps = _overlaps(rows, self._segments.height)
        column_overlaps = _overlaps(columns, self._segments.width)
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
        planes = [
            self._segments.decode(plane, grid_row, grid_column)
            for plane in range(self._plane_count)
        ]
        return planes[0] if len(planes) == 1 else np.concatenate(planes, axis=-1)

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


class _Segments:
    """The tiles or strips of one frame of a page. Those that a sparse file leaves out are `blank`.

    Attributes:
        height: The number of rows in a segment.
        width: The number of its columns.
        stored_bytes: The most bytes that a segment takes in the file.
    """

    def __init__(self, page: Any, frame: int, blank: float) -> None:
        self._page = page
        self._frame_offset = frame * page.nbytes
        self._blank = blank
        self.height = page.tilelength if page.is_tiled else page.rowsperstrip
        self.width = page.tilewidth if page.is_tiled else page.imagewidth
        self.stored_bytes = max(page.databytecounts)

        planes, _depth, rows, columns, _samples = page.shaped
        self._grid_shape = (planes, math.ceil(rows / self.height), math.ceil(columns / self.width))
        if len(page.dataoffsets) < math.prod(self._grid_shape):
            raise ValueError("some of its tiles or strips are missing")

    def decode(self, plane: int, grid_row: int, grid_column: int) -> Array:
        """Read one segment from the file, and return it as (rows, columns, interleaved samples)."""
        page = self._page
        index = int(np.ravel_multi_index((plane, grid_row, grid_column), self._grid_shape))
        data = self._read(page.dataoffsets[index], page.databytecounts[index])

        # tifffile's segment and its shape begin with an axis for the depth, whose length is 1.
        segment, _position, shape = page.decode(data or None, index, jpegtables=page.jpegtables)
        if not data:
            return np.full(shape[1:], self._blank, page.dtype)
        samples: Array = segment[0]
        if page.compression == _LERC_COMPRESSION and page.dtype.kind == "f":
            return _restore_lerc_nans(samples, data)
        return samples

    def _read(self, offset: int, byte_count: int) -> bytes:
        """Read the bytes of this frame that the page's first frame has at `offset`."""
        file = self._page.parent.filehandle
        file.seek(self._frame_offset + offset)
        data: bytes = file.read(byte_count)
        if len(data) < byte_count:
            raise ValueError(TRUNCATED)
        return data


class _RunsOfRows(_Segments):
    """Segments of a few rows each, in place of the uncompressed strips of a page."""

    def __init__(self, page: Any, frame: int, blank: float) -> None:
        super().__init__(page, frame, blank)
        planes, _depth, rows, columns, interleaved_samples = page.shaped
        self._row_samples = columns * interleaved_samples
        self._row_bytes = math.ceil(self._row_samples * page.bitspersample / 8)
        if sum(page.databytecounts) < planes * rows * self._row_bytes:
            raise ValueError(f"{TRUNCATED}: its strips are too short for {rows} × {columns} pixels")
        self.height = min(math.ceil(_RUN_BYTES / self._row_bytes), rows)
        self.stored_bytes = self.height * self._row_bytes

    def decode(self, plane: int, grid_row: int, grid_column: int) -> Array:
        import imagecodecs

        page = self._page
        top = grid_row * self.height
        bottom = min(top + self.height, page.imagelength)
        in_strips = _overlaps(slice(top, bottom), page.rowsperstrip)
        data = b"".join(self._read_rows(plane, overlap) for overlap in in_strips)
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        if page.bitspersample == 8 * dtype.itemsize:
            samples = np.frombuffer(data, dtype)
        else:
            samples = imagecodecs.packints_decode(
                data, dtype, page.bitspersample, runlen=self._row_samples
            )
        return samples.reshape(bottom - top, self.width, -1).astype(page.dtype, copy=False)

    def _read_rows(self, plane: int, overlap: _Overlap) -> bytes:
        """Read the bytes of the rows that a run has in common with one strip."""
        strips_per_plane = self._grid_shape[1]
        strip_offset = self._page.dataoffsets[plane * strips_per_plane + overlap.segment]
        start = overlap.in_segment.start * self._row_bytes
        stop = overlap.in_segment.stop * self._row_bytes
        return self._read(strip_offset + start, stop - start)


def _has_plain_rows(page: Any) -> bool:
    """Tell whether a page stores all its rows as they are, or at most with their bits packed."""
    bits = page.bitspersample  # It is a tuple if the samples have unequal widths.
    is_packed_integer = type(bits) is int and page.dtype.kind in "bu"
    return (
        not page.is_tiled
        and page.compression == _UNCOMPRESSED
        and page.predictor == _NO_PREDICTOR
        and page.fillorder == _HIGHEST_BIT_FIRST
        and (bits == 8 * page.dtype.itemsize or is_packed_integer)
        and 0 not in page.databytecounts
    )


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

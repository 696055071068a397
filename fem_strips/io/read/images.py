"""The `Source` of a two-dimensional image, made from an array, a Pillow image or a file."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.grid.declared import Declared
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.io.read.formats import open_image
from fem_strips.io.read.image_file import ImageFile
from fem_strips.io.read.pillow import frame_count, palette_of, pixels_of, stored_samples
from fem_strips.io.read.tiff.missing import SampleMask
from fem_strips.runtime.arrays import Array, Ints


@contextmanager
def image_source(
    image: Any, page: int | None = None, channel_axis: int | None = None
) -> Iterator[Source]:
    """Open a path, an array or a Pillow image. A file is closed at the end of the `with` block."""
    if isinstance(image, str | os.PathLike):
        with open_image(image, page) as file:
            yield source_from_file(file, channel_axis)
    elif page is not None:
        raise ValueError("page chooses among the pages of a file, but the image is an array")
    else:
        yield _source_from_memory(image, channel_axis)


def _source_from_memory(image: ArrayLike, channel_axis: int | None) -> Source:
    """Wrap an array or a Pillow image."""
    # Pillow need not be imported for this test: whoever has one of its images has loaded it.
    pillow = sys.modules.get("PIL.Image")
    if pillow is None or not isinstance(image, pillow.Image):
        return Source.of(image, channel_axis)

    # A user who has moved on from the first frame needs no warning that there are others.
    frames = 1 if image.tell() else frame_count(image)
    source = Source.of(pixels_of(image), channel_axis)
    source = replace(source, declared=Declared(palette=palette_of(image), frames=frames))
    return _with_no_data(source, image) if image.format == "TIFF" else source


def _with_no_data(source: Source, image: Any) -> Source:
    """Mask the source of a Pillow image from a TIFF where that has GDAL's no-data value."""
    samples = stored_samples(image)
    sample_mask = SampleMask(image.tag_v2.get, samples.dtype, samples.shape[-1])
    if not sample_mask.cause:
        return source
    declared = replace(source.declared, no_data_value=sample_mask.channel_gap_value)
    source = replace(source, declared=declared)
    return source.masked(Source.of(sample_mask.is_present(samples)), sample_mask.cause)


def source_from_file(file: ImageFile, channel_axis: int | None = None) -> Source:
    """Wrap an open file, with its masks applied, and without the lettering below a micrograph."""
    # One `channel_axis` may be given for a batch in which some files have no channels.
    if channel_axis is None or len(file.shape) == 2:
        channel_axis = file.channel_axis
    layout = Layout.of(file.shape, channel_axis)

    def read_window(rows: slice, columns: slice) -> Array:
        if layout.channel_axis in (None, 2):
            return file.read(rows, columns)
        # A file's windows cut its first two axes, and here one of those holds the channels.
        whole = file.read() if file.array is None else file.array
        return layout.channels_last(whole)[rows, columns]

    source = Source(
        layout,
        read_window,
        given_channel_axis=channel_axis,
        decode_bytes=file.decode_bytes,
        declared=file.declared,
    )
    for cause, mask_file in file.masks.items():
        mask = _resample_mask(source_from_file(mask_file), layout.size)
        source = source.masked(mask, cause)

    if file.declared.data_bar:
        # The bar is at the bottom and windows count from the top, so only the shape changes.
        rows_above_bar = file.shape[0] - file.declared.data_bar
        cropped = Layout.of((rows_above_bar, *file.shape[1:]), channel_axis)
        return replace(source, layout=cropped)
    return source


def _resample_mask(mask: Source, size: tuple[int, ...]) -> Source:
    """Stretch a mask to its picture's `size` by nearest neighbours. In a TIFF they may differ."""
    mask_size = mask.layout.size
    if mask_size == size:
        return mask

    def read_window(rows: slice, columns: slice) -> Array:
        mask_rows = _nearest_in_mask(rows, size[0], mask_size[0])
        mask_columns = _nearest_in_mask(columns, size[1], mask_size[1])
        top = mask_rows.min()
        left = mask_columns.min()
        box = mask.window(slice(top, mask_rows.max() + 1), slice(left, mask_columns.max() + 1))
        return box[np.ix_(mask_rows - top, mask_columns - left)]

    return Source(Layout.of(size), read_window)


def _nearest_in_mask(span: slice, length: int, mask_length: int) -> Ints:
    """Return, along one axis, the mask's pixel under the centre of each pixel in `span`."""
    pixels = np.arange(length)[span]
    # This is the floor of (pixel + 1/2) mask_length / length, without rounding errors.
    return (2 * pixels + 1) * mask_length // (2 * length)

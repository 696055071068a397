"""A `Source` from the array or the file of an image."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.grid.declared import Declared
from fem_strips.grid.source import Layout, Source
from fem_strips.io.read.formats import open_image
from fem_strips.io.read.image_file import ImageFile
from fem_strips.io.read.pillow import frame_count, pixels_of
from fem_strips.runtime.arrays import Array


@contextmanager
def image_source(image: Any, page: int | None, channel_axis: int | None) -> Iterator[Source]:
    if isinstance(image, str | os.PathLike):
        with open_image(image, page) as file:
            yield _of_file(file, channel_axis)
    elif page is not None:
        raise ValueError("page chooses among the pages of a file, but the image is an array")
    else:
        yield _of_pixels(image, channel_axis)


def _of_pixels(image: ArrayLike, channel_axis: int | None) -> Source:
    pillow = sys.modules.get("PIL.Image")
    if pillow is None or not isinstance(image, pillow.Image):
        return Source.of(image, channel_axis)
    # Whoever has turned to another frame knows of them.
    declared = Declared(frames=1 if image.tell() else frame_count(image))
    return replace(Source.of(pixels_of(image), channel_axis), declared=declared)


def _of_file(file: ImageFile, channel_axis: int | None) -> Source:
    # One `channel_axis` may be given for a batch in which some files have no channels.
    axis = file.channel_axis if channel_axis is None or len(file.shape) == 2 else channel_axis
    layout = Layout.of(file.shape, axis)

    def window(rows: slice, columns: slice) -> Array:
        if layout.channel_axis in (None, 2):
            return file.read(rows, columns)
        whole = file.read() if file.array is None else file.array
        return layout.channels_last(whole)[rows, columns]

    source = Source(layout, window, axis, None, file.decode_bytes, file.declared)
    for cause, mask in file.masks.items():
        source = source.masked(_stretched(_of_file(mask, None), layout.size), cause)
    if bar := file.declared.data_bar:  # Windows count from the top, and so stay as they are.
        return replace(source, layout=Layout.of((file.shape[0] - bar, *file.shape[1:]), axis))
    return source


def _stretched(mask: Source, size: tuple[int, ...]) -> Source:
    """A TIFF's mask may have another resolution than its picture."""
    own = mask.layout.size

    def window(*parts: slice) -> Array:
        nearest = [(2 * np.arange(size[k])[parts[k]] + 1) * own[k] // (2 * size[k]) for k in (0, 1)]
        read = mask.window(*(slice(at.min(), at.max() + 1) for at in nearest))
        return read[np.ix_(*(at - at.min() for at in nearest))]

    return mask if own == size else Source(Layout.of(size), window)

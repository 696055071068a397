"""The opening of a user's image or volume, be it an array, a file or a folder, as a `Source`."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fem_strips.grid.masks import with_mask
from fem_strips.grid.source import Source, checked_spacing
from fem_strips.grid.weights import with_weight
from fem_strips.io.atomic import PathLike
from fem_strips.io.read.image_file import UndescribedError
from fem_strips.io.read.images import image_source
from fem_strips.io.read.scans.raw import Raw
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.volumes import spaced, volume_source

type ImageLike = ArrayLike | PathLike


@contextmanager
def open_source(
    data: ImageLike,
    page: int | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    weight: ImageLike | None = None,
    value_range: tuple[float, float] | None = None,
    spacing: Any = None,
    dimension: int = 2,
    series: SeriesChoice = None,
    raw: Raw | None = None,
) -> Iterator[Source]:
    """Open an image or a volume, so that its values can be read by window inside a `with` block.

    Of a file, only the headers are read at first. This is not collective: each rank opens the data
    for itself. An argument that is given wins over what a file declares.

    Args:
        data: An array, a Pillow image, or the path of a file or of a volume's folder.
        page: Which picture of a TIFF to read as the image, from 0.
        channel_axis: The axis of an image that holds its channels, none of which is then alpha.
        mask: An array or a file that is 0 where the data are missing.
        weight: An array or a file that says how much the data count.
        value_range: The values that stand for black and white.
        spacing: A volume's steps between slices, between rows and between columns.
        dimension: 2 for an image, or 3 for a volume.
        series: Which of a file's volumes to read, by its number or its name.
        raw: How the values of a volume lie in a file that has no header.
    """
    if spacing is not None:
        spacing = checked_spacing(spacing)

    with ExitStack() as open_files:
        if dimension == 3:
            source = volume_source(data, series, raw)
        else:
            source = open_files.enter_context(image_source(data, page, channel_axis))
        if mask is not None:
            masking = open_files.enter_context(open_beside(mask, "mask", dimension))
            source = with_mask(source, masking)
        if weight is not None:
            is_file = isinstance(weight, str | os.PathLike)
            weights = open_files.enter_context(open_beside(weight, "weight", dimension))
            source = with_weight(source, weights, is_file=is_file)
        if dimension == 3:
            source = spaced(source, spacing)
        yield replace(source, value_range=value_range)


def open_beside(layer: ImageLike, name: str, dimension: int) -> AbstractContextManager[Source]:
    """Open a mask, a weight or scribbles for data of this dimension. Messages use the `name`."""
    if dimension == 3:
        return nullcontext(_open_described_volume(layer, name))
    return image_source(layer)


def _open_described_volume(mask: ImageLike, name: str) -> Source:
    """Open a layer on a volume, which must be readable without any further argument."""
    try:
        return volume_source(mask)
    except ValueError as error:
        if not isinstance(error.__cause__, UndescribedError):
            raise
        # The reader's message asks for a series or a shape, and neither can be given for a mask.
        raise ValueError(
            f"the {name} must be one volume in a file that describes it, but {mask!s} is not"
        ) from error

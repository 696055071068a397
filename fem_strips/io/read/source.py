"""The one way from an array, a file or a folder of slices to a `Source`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fem_strips.grid.masks import with_mask
from fem_strips.grid.source import Source, checked_spacing
from fem_strips.io.atomic import PathLike
from fem_strips.io.read.image_file import UndescribedError
from fem_strips.io.read.images import image_source
from fem_strips.io.read.scans.raw import Raw
from fem_strips.io.read.scans.series import Choice
from fem_strips.io.read.volumes import spaced, volume_source

type ImageLike = ArrayLike | PathLike


@contextmanager
def open_source(
    data: ImageLike,
    page: int | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    value_range: tuple[float, float] | None = None,
    spacing: Any = None,
    dimension: int = 2,
    series: Choice = None,
    raw: Raw | None = None,
) -> Iterator[Source]:
    """Reads only headers. An argument that is given wins over what a file declares."""
    spacing = None if spacing is None else checked_spacing(spacing)
    with ExitStack() as files:
        if dimension == 3:
            source = volume_source(data, series, raw)
            source = spaced(
                source if mask is None else with_mask(source, _mask_source(mask)), spacing
            )
        else:
            source = files.enter_context(image_source(data, page, channel_axis))
            if mask is not None:
                source = with_mask(source, files.enter_context(image_source(mask, None, None)))
        yield replace(source, value_range=value_range)


def _mask_source(mask: ImageLike) -> Source:
    try:
        return volume_source(mask)
    except ValueError as error:
        if not isinstance(error.__cause__, UndescribedError):
            raise
        raise ValueError(
            f"the mask must be one volume in a file that describes it, but {mask!s} is not"
        ) from error

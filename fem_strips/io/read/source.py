"""The one way from an array, a file or a folder of slices to a `Source`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from fem_strips.grid.source import Source, checked_spacing
from fem_strips.io.atomic import PathLike
from fem_strips.io.read.images import image_source
from fem_strips.io.read.volumes import volume_source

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
) -> Iterator[Source]:
    """Reads only headers. An argument that is given wins over what a file declares."""
    with ExitStack() as files:

        def opened(data: ImageLike, page: int | None = None, axis: int | None = None) -> Source:
            if dimension == 3:
                return volume_source(data)
            return files.enter_context(image_source(data, page, axis))

        spacing = None if spacing is None else checked_spacing(spacing)
        source = replace(opened(data, page, channel_axis), value_range=value_range)
        if spacing:
            source = replace(source, spacing=spacing, declared=replace(source.declared, unit=None))
        yield source if mask is None else source.masked(opened(mask))

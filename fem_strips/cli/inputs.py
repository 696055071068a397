"""From the paths on the command line to pictures, of which only the headers are read."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from fem_strips.arrays import Array
from fem_strips.cli.arguments import ALWAYS, FORMATS, RECORD
from fem_strips.cli.settings import Settings
from fem_strips.images.source import Layout, Source
from fem_strips.io.reading import ImageFile, count_pages, looks_like_image, open_image

# A file in a folder that is named so but holds no image is reported, and not passed over.
_SUFFIXES = re.compile(r"\.(png|jpe?g|tiff?|bmp|p[bgpn]m|webp|gif|npy)", re.IGNORECASE)


@dataclass(frozen=True)
class Picture:
    path: Path
    page: int | None = None  # None in a file of one picture.

    def __str__(self) -> str:
        return str(self.path) if self.page is None else f"{self.path}, page {self.page}"


def files_in(path: Path) -> list[Path]:
    """The file itself, or the images in a folder, less those that an earlier run wrote there."""
    if not path.is_dir():
        return [path]
    files = [
        file
        for file in sorted(path.iterdir())
        if not (file.name.startswith(".") or file.is_dir() or _is_output(file))
        and (_SUFFIXES.fullmatch(file.suffix) or looks_like_image(file))
    ]
    if not files:
        raise ValueError(f"{path}: this folder holds no images")
    return files


def _is_output(file: Path) -> bool:
    for ending in (ALWAYS | FORMATS).values():
        if (stem := file.name.removesuffix(ending)) != file.name:
            return any(file.with_name(stem + e).exists() for e in (RECORD, ALWAYS["strips"]))
    return False


def pictures_in(file: Path) -> list[Picture]:
    pages = count_pages(file)
    return [Picture(file, page) for page in range(pages)] if pages > 1 else [Picture(file)]


@dataclass(frozen=True)
class Opened:
    source: Source
    channel_axis: int | None
    value_range: tuple[float, float] | None
    decode_bytes: int


@contextmanager
def opened(picture: Picture, settings: Settings) -> Iterator[Opened]:
    """The picture with its mask, ready to be read by window."""
    with ExitStack() as files:
        file = files.enter_context(open_image(picture.path, picture.page))
        axis = file.channel_axis
        if settings.channel_axis is not None and len(file.shape) != 2:
            axis = settings.channel_axis
        layout = Layout.of(file.shape, axis)
        if layout.channel_axis in (None, 2):
            source = Source(layout, file.read)
        else:
            source = Source(layout, lambda *window: Source.of(_whole(file), axis).window(*window))
        decode_bytes = file.decode_bytes
        if settings.mask is not None:
            mask = files.enter_context(open_image(settings.mask))
            source = source.masked(Source(Layout.of(mask.shape), mask.read))
            decode_bytes += mask.decode_bytes
        yield Opened(source, axis, settings.value_range or file.value_range, decode_bytes)


def _whole(file: ImageFile) -> Array:
    return file.read() if file.array is None else file.array

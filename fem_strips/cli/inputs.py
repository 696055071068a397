"""From the paths on the command line to pictures, of which only the headers are read."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from fem_strips.cli.arguments import ALWAYS, FORMATS, RECORD
from fem_strips.cli.settings import Settings
from fem_strips.image.source import Source
from fem_strips.io.read.field_file import SUFFIXES, field_names
from fem_strips.io.read.formats import count_pages, looks_like_image
from fem_strips.io.read.source import open_source

# A file in a folder that is named so but holds no image is reported, and not passed over.
_SUFFIXES = re.compile(r"\.(png|jpe?g|tiff?|bmp|p[bgpn]m|webp|gif|npy)", re.IGNORECASE)


@dataclass(frozen=True)
class Picture:
    path: Path
    page: int | None = None  # None in a file of one picture.
    field: str | None = None  # Its name, if the picture is a field of a simulation.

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
    if file.suffix.lower() in SUFFIXES:
        names = field_names(file)
        raise ValueError(
            f"{file}: name one of its fields with --field: {', '.join(map(repr, names))}"
        )
    pages = count_pages(file)
    return [Picture(file, page) for page in range(pages)] if pages > 1 else [Picture(file)]


def opened(picture: Picture, settings: Settings) -> AbstractContextManager[Source]:
    return open_source(
        picture.path, picture.page, settings.channel_axis, settings.mask, settings.value_range
    )

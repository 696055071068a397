"""From the paths on the command line to pictures, of which only the headers are read."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from fem_strips.cli.arguments import (
    ALWAYS,
    CHECKPOINT,
    FORMATS,
    MAP_LINES,
    RECORD,
    REGION_TABLE,
    VOLUME_ENDINGS,
)
from fem_strips.cli.settings import Settings
from fem_strips.image.source import Source
from fem_strips.io.read.field_file import SUFFIXES, field_names
from fem_strips.io.read.formats import count_pages, looks_like_image, why_not_read
from fem_strips.io.read.source import open_source

# A file in a folder that is named so but holds no image is reported, and not passed over.
_SUFFIXES = re.compile(r"\.(png|jpe?g|tiff?|bmp|p[bgpn]m|webp|gif|avif|jp2|j2k|npy)", re.IGNORECASE)
_ENDINGS = [
    *(ALWAYS | FORMATS | REGION_TABLE | MAP_LINES).values(),
    *VOLUME_ENDINGS.values(),
    RECORD,
    ".h5",
    ".mesh.h5",
]


@dataclass(frozen=True)
class Picture:
    path: Path
    page: int | None = None  # None in a file of one picture.
    field: str | None = None  # Its name, if the picture is a field of a simulation.

    def __str__(self) -> str:
        return str(self.path) if self.page is None else f"{self.path}, page {self.page}"


def files_in(path: Path) -> tuple[list[Path], dict[Path, str | None]]:
    """The file itself, or the images in a folder, less those that an earlier run wrote there.

    Also the folder's other files, each with the reason if it is a picture all the same.
    """
    if not path.is_dir():
        return [path], {}
    files, others = [], {}
    for file in sorted(path.iterdir()):
        if file.name.startswith(".") or file.is_dir() or _is_output(file) or _is_sidecar(file):
            continue
        if _SUFFIXES.fullmatch(file.suffix) or looks_like_image(file):
            files.append(file)
        else:
            others[file] = why_not_read(file) if file.is_file() else None
    if not files:
        reasons = [f"{file.name}: {reason}" for file, reason in others.items() if reason]
        found = f" that can be read ({reasons[0]})" if reasons else ""
        raise ValueError(f"{path}: this folder holds no images{found}")
    return files, others


def _is_output(file: Path) -> bool:
    stems = [file.name.removesuffix(ending) for ending in _ENDINGS if file.name.endswith(ending)]
    marks = [file.with_name(stem + mark) for stem in stems for mark in (RECORD, ALWAYS["strips"])]
    return any(mark != file and mark.exists() for mark in marks) or file.name.endswith(CHECKPOINT)


def _is_sidecar(file: Path) -> bool:
    """Whether it holds the overviews or the mask of another file, as GDAL writes them."""
    return file.suffix in (".ovr", ".msk") and file.with_suffix("").exists()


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

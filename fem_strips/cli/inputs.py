"""From the paths on the command line to inputs, of which only the headers are read."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from fem_strips.cli.arguments import ALWAYS, CHECKPOINT, OF_ANY_PICTURE, RECORD
from fem_strips.cli.settings import Settings
from fem_strips.grid.source import Source
from fem_strips.io.read.field_file import SUFFIXES, field_names
from fem_strips.io.read.formats import count_pages, looks_like_image, why_not_read
from fem_strips.io.read.scans.formats import scan_format
from fem_strips.io.read.source import open_source

# A file in a folder that is named so but holds no image is reported, and not passed over.
_SUFFIXES = re.compile(r"\.(png|jpe?g|tiff?|bmp|p[bgpn]m|webp|gif|avif|jp2|j2k|npy)", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """An image, a volume, or a field with all its steps."""

    path: Path
    page: int | None = None  # None in a file of one picture.
    field: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.page is None else f"{self.path}, page {self.page}"

    @property
    def name(self) -> str:
        return str(Input(Path(self.path.name), self.page))


def files_in(path: Path, settings: Settings) -> tuple[list[Path], dict[Path, str | None]]:
    """The file itself, or the images in a folder, less those that an earlier run wrote there.

    Also the folder's other files, each with the reason if it is a picture all the same.
    """
    if settings.dimension == 3 or settings.field is not None or not path.is_dir():
        return [path if path.name.strip(".") else path.resolve()], {}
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
        found = "; Zarr is read with --volume" if scan_format(path) else found
        raise ValueError(f"{path}: this folder holds no images{found}")
    return files, others


def _is_output(file: Path) -> bool:
    stems = [
        file.name.removesuffix(ending) for ending in OF_ANY_PICTURE if file.name.endswith(ending)
    ]
    marks = [file.with_name(stem + mark) for stem in stems for mark in (RECORD, ALWAYS["strips"])]
    return any(mark != file and mark.exists() for mark in marks) or file.name.endswith(CHECKPOINT)


def _is_sidecar(file: Path) -> bool:
    """Whether it holds the overviews or the mask of another file, as GDAL writes them."""
    return file.suffix in (".ovr", ".msk") and file.with_suffix("").exists()


def inputs_in(file: Path, settings: Settings) -> list[Input]:
    if settings.dimension == 3 or settings.field is not None:
        return [Input(file, field=settings.field)]
    if file.suffix.lower() in SUFFIXES:
        names = field_names(file)
        raise ValueError(
            f"{file}: name one of its fields with --field: {', '.join(map(repr, names))}"
        )
    pages = count_pages(file)
    return [Input(file, page) for page in range(pages)] if pages > 1 else [Input(file)]


def opened(data: Input, settings: Settings) -> AbstractContextManager[Source]:
    reading = settings.channel_axis, settings.mask, settings.value_range, settings.spacing
    return open_source(
        data.path, data.page, *reading, settings.dimension, settings.series, settings.raw
    )

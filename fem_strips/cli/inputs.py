"""Turns the paths on the command line into inputs. Only the headers of their files are read."""

import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fem_strips.cli.formats import CHECKPOINT_ENDING, IMAGE_ENDINGS, RECORD_ENDING, all_grid_endings
from fem_strips.cli.settings import Settings
from fem_strips.grid.source import Source
from fem_strips.io.read.fields.formats import SUFFIXES, field_names
from fem_strips.io.read.formats import count_pages, looks_like_image, why_not_read
from fem_strips.io.read.scans.formats import scan_format
from fem_strips.io.read.source import open_source

# A file with such a suffix is an input whatever it holds, so that a damaged one is an error.
_IMAGE_SUFFIX = re.compile(
    r"\.(png|jpe?g|tiff?|bmp|p[bgpn]m|webp|gif|avif|jp2|j2k|npy)", re.IGNORECASE
)

_OUTPUT_ENDINGS = all_grid_endings()


@dataclass(frozen=True)
class Input:
    """The data of one job: an image, a volume, or a field with all its steps.

    Attributes:
        path: The file, or the folder of a scan.
        page: The number of the image, from 0, or None if the file has only one.
        field: The name of the field, or None for an image or a volume.
    """

    path: Path
    page: int | None = None
    field: str | None = None

    def __str__(self) -> str:
        return str(self.path) if self.page is None else f"{self.path}, page {self.page}"

    @property
    def name(self) -> str:
        """The name of the file without its folder, and any page."""
        return str(Input(Path(self.path.name), self.page))


class ListedFiles(NamedTuple):
    """The files that one path on the command line stands for.

    Attributes:
        to_read: The files that hold inputs.
        unread: A folder's other files. Each maps to the reason why it cannot be read if it is a
            picture, and otherwise to None.
    """

    to_read: list[Path]
    unread: dict[Path, str | None]


def files_in(path: Path, settings: Settings) -> ListedFiles:
    """Expand a folder of images into its files. Any other path stands for itself.

    Raises:
        ValueError: If a folder holds no image.
    """
    if not settings.is_volume and settings.field is None and path.is_dir():
        return _images_in_folder(path)
    has_name = bool(path.name.strip("."))  # A path such as "." gives no stem.
    return ListedFiles([path if has_name else path.resolve()], unread={})


def _images_in_folder(folder: Path) -> ListedFiles:
    """Sort a folder's files into images and others. What an earlier run wrote there is neither."""
    images = []
    unread = {}
    for file in sorted(folder.iterdir()):
        if file.name.startswith(".") or file.is_dir() or _is_output(file) or _is_sidecar(file):
            continue
        if _IMAGE_SUFFIX.fullmatch(file.suffix) or looks_like_image(file):
            images.append(file)
        else:
            unread[file] = why_not_read(file) if file.is_file() else None
    if not images:
        raise ValueError(_no_images_message(folder, unread))
    return ListedFiles(images, unread)


def _no_images_message(folder: Path, unread: dict[Path, str | None]) -> str:
    message = f"{folder}: this folder holds no images"
    if scan_format(folder):
        return f"{message}; Zarr is read with --volume"
    for file, reason in unread.items():
        if reason:
            return f"{message} that can be read ({file.name}: {reason})"
    return message


def _is_output(file: Path) -> bool:
    """Tell whether the command wrote this file, going by its ending and by the files beside it."""
    if file.name.endswith(CHECKPOINT_ENDING):
        return True
    for ending in _OUTPUT_ENDINGS:
        if not file.name.endswith(ending):
            continue
        stem = file.name.removesuffix(ending)
        # A job that was cut short has no record, but may have its table of strips.
        telltale_endings = (RECORD_ENDING, IMAGE_ENDINGS["strips"])
        siblings = [file.with_name(stem + telltale) for telltale in telltale_endings]
        if any(sibling != file and sibling.exists() for sibling in siblings):
            return True
    return False


def _is_sidecar(file: Path) -> bool:
    """Tell whether a file holds the overviews or the mask of another, as GDAL writes them."""
    return file.suffix in (".ovr", ".msk") and file.with_suffix("").exists()


def inputs_in(file: Path, settings: Settings) -> list[Input]:
    """List the inputs in a file: its volume, its field, or each of its pages.

    Raises:
        ValueError: If it is the file of a simulation, and no field was named.
    """
    if settings.is_volume or settings.field is not None:
        return [Input(file, field=settings.field)]
    if file.suffix.lower() in SUFFIXES:
        names = ", ".join(repr(name) for name in field_names(file))
        raise ValueError(f"{file}: name one of its fields with --field: {names}")
    page_count = count_pages(file)
    if page_count > 1:
        return [Input(file, page) for page in range(page_count)]
    return [Input(file)]


def open_input(data: Input, settings: Settings) -> AbstractContextManager[Source]:
    """Open an image or a volume as the flags say."""
    return open_source(
        data.path,
        page=data.page,
        channel_axis=settings.channel_axis,
        mask=settings.mask,
        weight=settings.weight,
        value_range=settings.value_range,
        spacing=settings.spacing,
        dimension=settings.dimension,
        series=settings.series,
        raw=settings.raw,
    )

"""A volume whose slices are pictures: the pages of a TIFF, or the numbered files of a folder."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.formats import looks_like_image, open_image, open_palette_indices
from fem_strips.io.read.images import source_from_file
from fem_strips.io.read.scans.scan import with_lengths
from fem_strips.io.read.scans.series import (
    HOW_TO_CHOOSE,
    HOW_TO_NAME_SLICES,
    SeriesChoice,
    VolumeInFile,
    open_chosen,
)
from fem_strips.io.read.tiff.stacks import StackPicture, read_series
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.boxes import shape_of

_NUMBER = re.compile(r"(?P<sign>[-+]?)(?P<digits>\d+)")
# A hyphen after a letter or a digit, as in slice-7.
_JOINING_HYPHEN = re.compile(r"(?<=[^\W_])-")
# A file with such a suffix is a slice even if it is damaged, so that it is reported.
_PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".bmp")


def open_stack(path: Path, series: SeriesChoice) -> Source:
    """Open the volume in a TIFF that `series` chooses, among all its series, channels and times.

    Without a choice, the first series is read, provided that it is a single volume.
    """
    all_series, warnings = read_series(path)
    with_slices = [each for each in all_series if each.stacks()]
    if not with_slices:
        raise ValueError(
            f"it has {all_series[0]} and no slices, and so is no volume; {HOW_TO_NAME_SLICES}"
        )
    if without_slices := [each for each in all_series if not each.stacks()]:
        warnings.append(f"its series of {without_slices[0]} has no slices, and is not read")

    volumes = [
        VolumeInFile(words, partial(_stack_pictures, slices))
        for each in with_slices
        for words, slices in each.stacks()
    ]
    first = with_slices[0]
    if series is not None or len(first.stacks()) > 1:
        return open_chosen(volumes, series, str(first)).with_warnings(*warnings)
    if len(with_slices) > 1:
        warnings.append(
            f"only the first of {len(with_slices)} series is read; choose another {HOW_TO_CHOOSE}"
        )
    return volumes[0].open().with_warnings(*warnings)


def largest_family(folder: Path) -> tuple[list[Path], list[Path]]:
    """Find the most images in a folder whose names differ only in their numbers.

    Returns:
        Those images, and the folder's other images.
    """
    families = defaultdict(list)
    for file in sorted(folder.iterdir()):
        if file.name.startswith(".") or not file.is_file():
            continue
        if file.suffix.lower() in _PICTURE_SUFFIXES or looks_like_image(file):
            pattern = _NUMBER.sub("0", file.name.lower())
            families[pattern].append(file)
    if not families:
        return [], []
    largest, *smaller = sorted(families.values(), key=len, reverse=True)
    return largest, [file for family in smaller for file in family]


def open_numbered(files: list[Path], others: list[Path]) -> Source:
    """Stack a family of `files` in the order of their numbers, and warn of the `others`."""
    if len(files) < 2:
        raise ValueError("this folder holds no numbered slices and no DICOM files")
    file_of_number = dict(zip(_slice_numbers(files), files, strict=True))
    numbers = sorted(file_of_number)
    slices = [StackPicture(file_of_number[number]) for number in numbers]

    warnings = []
    steps = np.diff(numbers)
    gaps = np.flatnonzero(steps > steps.min())
    if len(gaps):
        how_many = "1 gap" if len(gaps) == 1 else f"{len(gaps)} gaps"
        warnings.append(
            f"the slices' numbers have {how_many}, the first after {slices[gaps[0]]}; "
            "the slices are taken as evenly spaced all the same"
        )
    if others:
        more = f", as are {len(others) - 1} more" if len(others) > 1 else ""
        warnings.append(f"{others[0].name} is not named as the slices are, and is left out{more}")
    return _stack_pictures(slices).with_warnings(*warnings)


def _slice_numbers(files: list[Path]) -> list[int]:
    """Return the one number in which the names of a family differ, or raise a ValueError."""
    matches_by_file = [_NUMBER.finditer(file.name) for file in files]
    numbers_by_place = map(_signed_numbers, zip(*matches_by_file, strict=True))
    varying = [numbers for numbers in numbers_by_place if len(set(numbers)) > 1]
    if len(varying) != 1 or len(set(varying[0])) < len(files):
        raise ValueError(
            f"its files, from {files[0].name} to {files[-1].name}, do not differ in just "
            "one number, so the order of the slices is unclear"
        )
    return varying[0]


def _signed_numbers(matches: Sequence[re.Match[str]]) -> list[int]:
    """Read one number from each name. A hyphen is a minus, unless it joins two words in all."""
    if all(_JOINING_HYPHEN.match(match.string, match.start()) for match in matches):
        return [int(match["digits"]) for match in matches]
    return [int(match[0]) for match in matches]


def _stack_pictures(slices: Sequence[StackPicture]) -> Source:
    """Make a volume of pictures, with what the first declares. A rank opens only those it reads."""
    with _open_slice(slices[0]) as (first, first_palette):
        size = first.layout.size

    def read_slice(picture: StackPicture, rows: slice, columns: slice) -> Array:
        with _open_slice(picture) as (source, palette):
            if source.layout.size != size:
                raise ValueError(
                    f"the slices are of unequal size: {slices[0]} has {size} rows and columns, "
                    f"and {picture} has {source.layout.size}"
                )
            if not _palettes_agree(palette, first_palette):
                raise ValueError(
                    f"{slices[0]} and {picture} do not have the same palette of colours, "
                    "so their numbers cannot be compared"
                )
            colour = source.colour(rows, columns)
        if (np.ptp(colour, axis=2) > 0).any():
            raise ValueError(f"{picture} is in colour, and a volume has one value a voxel")
        return colour[..., 0]

    def read_box(*box: slice) -> Array:
        layers, rows, columns = box
        values = np.empty(shape_of(box))
        for layer, picture in zip(values, slices[layers], strict=True):
            layer[:] = read_slice(picture, rows, columns)
        return values

    stated = first.declared
    may_lack_pixels = first.masks or first.layout.has_alpha
    declared = Declared(
        value_range=stated.value_range,
        palette=stated.palette,
        data_bar=stated.data_bar,
        missing_by=tuple(first.causes_of_missing) if may_lack_pixels else (),
    )
    layout = Layout((len(slices), *size), None, False)
    volume = Source(layout, read_box, decode_bytes=first.decode_bytes, declared=declared)

    width, height = stated.pixel_size or (None, None)
    lengths = Lengths((width, height, stated.slice_step), stated.unit, stated.reader_warnings)
    return with_lengths(volume, stated.lengths_stated_by or "", lengths)


@contextmanager
def _open_slice(picture: StackPicture) -> Iterator[tuple[Source, Array | None]]:
    """Open a picture, and give its palette of colours too. With one, its values are the indices."""
    with open_image(picture.path, picture.page) as file:
        palette = file.declared.palette
        if palette is None or palette.shape[1] == 1:
            yield source_from_file(file), None
            return
    with open_palette_indices(picture.path, picture.page) as file:
        yield source_from_file(file), palette


def _palettes_agree(first: Array | None, second: Array | None) -> bool:
    """Tell whether two palettes give each index one colour. One may leave out the last entries."""
    if first is None or second is None:
        return first is second
    return np.array_equal(first[: len(second)], second[: len(first)])

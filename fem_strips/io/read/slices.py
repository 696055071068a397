"""A volume from pictures: the pages of a TIFF, or the numbered files of a folder."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.layout import Layout
from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.formats import looks_like_image
from fem_strips.io.read.images import image_source
from fem_strips.io.read.scans.scan import with_lengths
from fem_strips.io.read.scans.series import HOW_TO_CHOOSE, SeriesChoice, VolumeInFile, open_chosen
from fem_strips.io.read.tiff.stacks import Slice, Stack, stacks_in
from fem_strips.runtime.arrays import Array, Ints
from fem_strips.runtime.arrays.boxes import shape_of

_NUMBER = re.compile(r"([-+]?)(\d+)")


def open_stack(path: Path, series: SeriesChoice) -> Source:
    """Of several series, the first is taken with a warning."""
    stacks = stacks_in(path)
    held = [VolumeInFile(stack.words, partial(_of_stack, stack)) for stack in stacks]
    first = [each for each, stack in zip(held, stacks, strict=True) if stack.series == 0]
    if series is not None or len(first) > 1:
        return open_chosen(held, series, stacks[0].axes)
    count = stacks[-1].series + 1
    others = f"only the first of {count} series is read; choose another {HOW_TO_CHOOSE}"
    return held[0].open().with_warnings(*[others] * (len(held) > 1))


def _of_stack(stack: Stack) -> Source:
    if stack.fault:
        raise ValueError(stack.fault)
    return _of_slices(stack.slices)


def largest_family(folder: Path) -> tuple[list[Path], list[Path]]:
    """Of the images whose names differ only in their numbers; and the other images."""
    families = defaultdict(list)
    for file in sorted(folder.iterdir()):
        is_named_so = file.suffix.lower() in (".tif", ".tiff", ".png", ".jpg", ".bmp")
        if (
            not file.name.startswith(".")
            and file.is_file()
            and (is_named_so or looks_like_image(file))
        ):
            families[_NUMBER.sub("0", file.name.lower())].append(file)
    files, *others = sorted(families.values(), key=len, reverse=True) or [[]]
    return files, [file for family in others for file in family]


def _numbers(files: list[Path]) -> Ints:
    """A hyphen is a minus, unless it joins the number to a word in every name, as in slice-7."""
    columns = []
    for matches in zip(*(_NUMBER.finditer(file.name) for file in files), strict=True):
        joins = all(
            re.fullmatch(r"[^\W_]-", m.string[max(m.start() - 1, 0) : m.end(1)]) for m in matches
        )
        columns.append([int(m[1] * (not joins) + m[2][-15:]) for m in matches])
    return np.array(columns).T


def open_numbered(files: list[Path], others: list[Path]) -> Source:
    """In the order of their numbers."""
    if len(files) < 2:
        raise ValueError("this folder holds no numbered slices and no DICOM files")
    numbers = _numbers(files)
    counting = numbers[:, np.ptp(numbers, axis=0) > 0]
    if counting.shape[1] != 1 or len(np.unique(counting)) < len(files):
        raise ValueError(
            f"its files, from {files[0].name} to {files[-1].name}, do not differ in just "
            "one number, so the order of the slices is unclear"
        )
    order = counting[:, 0].argsort()
    files, steps = [files[k] for k in order], np.diff(counting[order, 0])
    warnings = []
    if len(gaps := np.flatnonzero(steps > steps.min())):
        warnings.append(
            f"the slices' numbers have {len(gaps)} gap{'s' * (len(gaps) > 1)}, the first after "
            f"{files[gaps[0]].name}; the slices are taken as evenly spaced all the same"
        )
    if others:
        warnings.append(
            f"{others[0].name} is not named as the slices are, and is left out"
            + f", as are {len(others) - 1} more" * (len(others) > 1)
        )
    return _of_slices([(file, None) for file in files]).with_warnings(*warnings)


def _of_slices(slices: Sequence[Slice]) -> Source:
    """A slice is opened only by the ranks that read it."""
    with image_source(*slices[0], None) as first:
        size, stated = first.layout.size, first.declared

    def window(*box: slice) -> Array:
        values = np.empty(shape_of(box))
        for layer, each in zip(values, slices[box[0]], strict=True):
            with image_source(*each, None) as source:
                if source.layout.size != size:
                    raise ValueError(
                        f"the slices are of unequal size: {_named(slices[0])} has {size} rows and "
                        f"columns, and {_named(each)} has {source.layout.size}"
                    )
                colour = source.colour(*box[1:])
            if (np.ptp(colour, axis=2) > 0).any():
                raise ValueError(f"{_named(each)} is in colour, and a volume has one value a voxel")
            layer[:] = colour[..., 0]
        return values

    causes = tuple(first.causes_of_missing) if first.masks or first.layout.has_alpha else ()
    declared = Declared(
        stated.value_range, palette=stated.palette, data_bar=stated.data_bar, missing_by=causes
    )
    layout = Layout((len(slices), *size), None, False)
    scan = Source(layout, window, decode_bytes=first.decode_bytes, declared=declared)
    sizes = *(stated.pixel_size or (None, None)), stated.slice_step
    return with_lengths(
        scan, stated.lengths_stated_by or "", Lengths(sizes, stated.unit, stated.reader_warnings)
    )


def _named(each: Slice) -> str:
    return each[0].name if each[1] is None else f"page {each[1]} of {each[0].name}"

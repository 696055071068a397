"""A volume from pictures: the pages of a TIFF, or the numbered files of a folder."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fem_strips.grid.declared import Declared
from fem_strips.grid.source import Layout, Source
from fem_strips.io.read.formats import count_pages, looks_like_image
from fem_strips.io.read.image_file import decoding
from fem_strips.io.read.images import image_source
from fem_strips.io.read.tiff_pages import open_headers
from fem_strips.io.read.tiff_scales import stack_axes, stated_slice_step
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.partition import shape_of

type Slice = tuple[Path, int | None]  # A file, and a page of it.


def open_stack(path: Path) -> Source:
    pages = count_pages(path)
    with decoding(path), open_headers(path) as tiff:
        axes = stack_axes(tiff)
        if sum(length > 1 for length in axes.values()) > 1 or axes["channels"] > 1:
            listed = ", ".join(f"{length} {name}" for name, length in axes.items())
            raise ValueError(f"it has {listed}; save the slices of one channel and one time")
        if pages < 2:
            raise ValueError("it has a single page, and so is no volume")
        step = stated_slice_step(tiff)
    return _of_slices([(path, page) for page in range(pages)], step)


def open_folder(folder: Path) -> Source:
    """Its largest family of images whose names differ only in a number, in that number's order."""
    families = defaultdict(list)
    for file in sorted(folder.iterdir()):
        is_named_so = file.suffix.lower() in (".tif", ".tiff", ".png", ".jpg", ".bmp")
        if (
            not file.name.startswith(".")
            and file.is_file()
            and (is_named_so or looks_like_image(file))
        ):
            families[re.sub(r"\d+", "0", file.name.lower())].append(file)
    files, *others = sorted(families.values(), key=len, reverse=True) or [[]]
    if len(files) < 2:
        raise ValueError(f"{folder}: this folder holds no numbered slices")
    numbers = np.array(
        [[int(run[-15:]) for run in re.findall(r"\d+", file.name)] for file in files]
    )
    counting = numbers[:, np.ptp(numbers, axis=0) > 0]
    if counting.shape[1] != 1 or len(np.unique(counting)) < len(files):
        raise ValueError(
            f"{folder}: its files, from {files[0].name} to {files[-1].name}, do not differ in just "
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
        warnings.append(f"{others[0][0].name} is not named as the slices are, and is left out")
    return _of_slices([(file, None) for file in files], None, *warnings)


def _of_slices(slices: list[Slice], step: float | None, *cautions: str) -> Source:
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

    width, height = stated.pixel_size or (1.0, 1.0)
    causes = tuple(first.causes_of_missing) if first.masks or first.layout.has_alpha else ()
    return Source(
        Layout.of_volume((len(slices), *size)),
        window,
        decode_bytes=first.decode_bytes,
        declared=Declared(
            stated.value_range, unit=stated.unit, missing_by=causes, cautions=cautions
        ),
        spacing=(step or width, height, width),
    )


def _named(each: Slice) -> str:
    return each[0].name if each[1] is None else f"page {each[1]} of {each[0].name}"

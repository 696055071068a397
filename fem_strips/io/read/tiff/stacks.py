"""Which pictures of a TIFF are the slices of each of its volumes.

tifffile sorts the pages into series, and names their axes from the file's description, be that
OME's, ImageJ's, its own or another. Slices lie along the axis Z, or else along an axis without a
name. They never lie along times or channels.
"""

import math
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.tiff.ome import read_ome
from fem_strips.io.read.tiff.pages import locate_pictures, open_headers

# tifffile's letters for the axes that do not lie in space, and a word for one step along each.
_NOT_IN_SPACE = {
    "T": "time",
    "C": "channel",
    "S": "sample",
    "A": "angle",
    "P": "phase",
    "R": "tile",
    "M": "position",
    "H": "lifetime",
    "E": "wavelength",
    "L": "exposure",
    "V": "event",
}
# tifffile's kinds of series that rest on no description, but only on pages that look alike.
_UNDESCRIBED_KINDS = ("generic", "uniform")

_MISFIT = f"{TRUNCATED}, or its description does not fit its pages"


class StackPicture(NamedTuple):
    """A picture on disk. Its `page` counts as the user's option does."""

    path: Path
    page: int | None = None

    def __str__(self) -> str:
        return self.path.name if self.page is None else f"page {self.page} of {self.path.name}"


class StackAxis(NamedTuple):
    """An axis along which the pictures of a series follow each other."""

    letter: str
    length: int

    @property
    def step_name(self) -> str:
        """The word for one step along it, such as "channel"."""
        return "slice" if self.letter == "Z" else _NOT_IN_SPACE.get(self.letter, "frame")


class Series(NamedTuple):
    """Pictures that belong together. They are in order, with the last axis running fastest."""

    axes: list[StackAxis]
    pictures: list[StackPicture]

    def __str__(self) -> str:
        return " × ".join(f"{axis.length} {axis.step_name}s" for axis in self.axes)

    def stacks(self) -> list[tuple[str, list[StackPicture]]]:
        """List each volume that the series may hold, as words that describe it and its slices."""
        shape = [axis.length for axis in self.axes]
        picture_numbers = np.arange(len(self.pictures)).reshape(shape)
        stacks = []
        for slice_axis in self._slice_axes():
            other_axes = self.axes[:slice_axis] + self.axes[slice_axis + 1 :]
            slices_last = np.moveaxis(picture_numbers, slice_axis, -1)
            for index in np.ndindex(slices_last.shape[:-1]):
                words = [f"{shape[slice_axis]} slices"]
                words += [
                    f"{axis.step_name} {k}" for axis, k in zip(other_axes, index, strict=True)
                ]
                slices = [self.pictures[number] for number in slices_last[index]]
                stacks.append((", ".join(words), slices))
        return stacks

    def _slice_axes(self) -> list[int]:
        """List the axes along which slices may lie: Z, or else all unnamed ones, longest first."""
        letters = [axis.letter for axis in self.axes]
        if "Z" in letters:
            return [letters.index("Z")]
        unnamed = [k for k, letter in enumerate(letters) if letter not in _NOT_IN_SPACE]
        return sorted(unnamed, key=lambda k: (self.axes[k].length, k), reverse=True)


def read_series(path: Path) -> tuple[list[Series], list[str]]:
    """List a TIFF's series of more than one picture, which may reach into other files.

    If it describes no such series, all its pictures form one, along an axis without a name.

    Returns:
        The series, and any warnings for the user.

    Raises:
        ValueError: If the file has a single picture, or lacks some that its description lists.
    """
    own_pictures = [StackPicture(path, page) for page in range(len(locate_pictures(path)))]
    with open_headers(path) as tiff:
        ome = read_ome(tiff)
    for name in ome.other_files:
        if not (path.parent / name).exists():
            raise ValueError(f"its part {name} is missing")
    if len(own_pictures) == 1 and not ome.other_files:
        raise ValueError("it has a single page, and so is no volume")

    with open_headers(path, ome.xml) as tiff:
        described = [series for series in tiff.series if series.kind not in _UNDESCRIBED_KINDS]
        if not described and (tiff.is_ome or tiff.is_imagej):
            raise ValueError(_MISFIT)
        # Programs that crop a picture or add one keep tifffile's description of its shape.
        is_outdated = not described and tiff.is_shaped
        found = _with_their_pictures(described, path)

    if not found:
        warnings = ["its description does not fit its pages, which are all taken for slices"]
        pile = Series([StackAxis("I", len(own_pictures))], own_pictures)
        return [pile], warnings if is_outdated else []
    if left_out := set(own_pictures).difference(*(series.pictures for series in found)):
        return found, [f"{min(left_out)} is in none of its volumes, and is not read"]
    return found, []


def _with_their_pictures(described: list[Any], path: Path) -> list[Series]:
    """Find the pictures of tifffile's series in the file at `path`, and drop single pictures."""
    pictures_by_page = cache(_pictures_by_page)
    found = []
    for series in described:
        axes = _axes_between_pictures(series)
        if not axes or series.keyframe.is_reduced or series.keyframe.is_mask:
            continue
        pictures = []
        for page in filter(None, series):  # tifffile gives None for a page that it cannot find.
            file = Path(page.parent.filehandle.path)
            pictures += pictures_by_page(path if file.samefile(path) else file)[page.index]
        count = math.prod(axis.length for axis in axes)
        if len(pictures) < count:
            raise ValueError(_MISFIT)
        found.append(Series(axes, pictures[:count]))
    return found


def _axes_between_pictures(series: Any) -> list[StackAxis]:
    """Return the axes of a tifffile series, without those of length 1 and those within a page.

    Raises:
        ValueError: If the rows or the columns of its pages are times or channels.
    """
    axes = map(StackAxis, series.axes.upper(), series.shape)
    long_axes = [axis for axis in axes if axis.length > 1]
    within_page = sum(length > 1 for length in series.keyframe.shape)
    between_count = len(long_axes) - within_page
    between_pages = long_axes[:between_count]

    # tifffile makes pages of an array's last two axes, whatever their names.
    is_grey = series.keyframe.samplesperpixel == 1
    for axis in long_axes[between_count:]:
        if between_pages and is_grey and axis.letter in _NOT_IN_SPACE:
            raise ValueError(
                f"its axes are {series.axes}, so its pages run across the {axis.step_name}s and "
                "are no slices; save it with Y and X last, or pass one volume as an array"
            )
    return between_pages


def _pictures_by_page(path: Path) -> dict[int, list[StackPicture]]:
    """List the pictures behind each header of a file. One header may serve a whole stack."""
    pictures = defaultdict(list)
    for number, location in enumerate(locate_pictures(path)):
        pictures[location.page_index].append(StackPicture(path, number))
    return pictures

"""Which pages of a TIFF make up each of its volumes, as OME or ImageJ describe them."""

import math
import re
import struct
from collections.abc import Iterator, Sequence
from html import unescape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.io.read.image_file import TRUNCATED
from fem_strips.io.read.tiff.pages import locate_pictures, open_headers

type Slice = tuple[Path, int | None]  # A file, and a page of it.

_NAMES = {"Z": "slice", "C": "channel", "T": "time"}
_DESCRIPTION = 270


class Stack(NamedTuple):
    """The slices of one channel at one time."""

    series: int
    axes: str  # Those of its series, in words.
    words: str
    slices: list[Slice]
    fault: str | None  # If it lacks some.


def stacks_in(path: Path) -> list[Stack]:
    pages: list[Slice | None] = [(path, page) for page in range(len(locate_pictures(path)))]
    with open_headers(path) as tiff:
        if _description_is_cut(tiff):
            raise ValueError(f"{TRUNCATED}, and lacks the description of its pages")
        series = list(_of_ome(tiff, path)) or [(_of_imagej(tiff, len(pages)), pages)]
        names = re.findall(r'FileName="([^"]*)"', tiff.ome_metadata or "")
    absent = [name for name in map(unescape, names) if not (path.parent / name).exists()]
    fault = f"its part {absent[0]} is missing" if absent else f"{TRUNCATED}, and lacks some slices"
    stacks = [stack for k, each in enumerate(series) for stack in _stacks(k, *each, fault)]
    if len(stacks[0].slices) < 2 and not stacks[0].fault:
        has = "a single page" if len(pages) == 1 else stacks[0].axes
        raise ValueError(f"it has {has}, and so is no volume")
    return stacks


def _description_is_cut(tiff: Any) -> bool:
    """OME's comes last in the file, and tifffile drops a tag that reaches beyond the end."""
    form, file = tiff.tiff, tiff.filehandle
    file.seek(tiff.pages.first.offset)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    return any(
        code == _DESCRIPTION
        and length > len(value)
        and struct.unpack(form.offsetformat, value)[0] + length > file.size
        for code, _, length, value in struct.iter_unpack(
            form.tagheaderformat, file.read(count * form.tagsize)
        )
    )


def _of_ome(tiff: Any, path: Path) -> Iterator[tuple[dict[str, int], list[Slice | None]]]:
    """The series of more than one page, each with the lengths of its axes. They may span files."""
    numbers: dict[Path, dict[int, int]] = {}

    def slice_of(page: Any) -> Slice:
        file = path if page.parent is tiff else path.parent / page.parent.filename
        if file not in numbers:
            numbers[file] = {at.page_index: k for k, at in enumerate(locate_pictures(file))}
        return file, numbers[file][page.index]

    for series in tiff.series if tiff.is_ome or tiff.is_shaped else ():
        names = series.axes
        if names.startswith("QQY"):  # Of two axes without a name, the longer has the slices.
            names = ("CZ" if series.shape[0] <= series.shape[1] else "ZC") + names[2:]
        axes = {a: n for a, n in zip(names, series.shape, strict=True) if a not in "YXS"}
        has_parts = (
            len(axes) > 1 and set(axes) <= set(_NAMES) and len(series) == math.prod(axes.values())
        )
        if (series.kind == "ome" or has_parts) and math.prod(axes.values()) > 1:
            yield axes, [None if page is None else slice_of(page) for page in series]


def _of_imagej(tiff: Any, pages: int) -> dict[str, int]:
    stated = tiff.imagej_metadata or {}
    channels = max(stated.get("channels", 1) // tiff.pages.first.samplesperpixel, 1)
    axes = {"T": stated.get("frames", 1), "Z": stated.get("slices", 1), "C": channels}
    is_plain = channels == 1 and 1 in (axes["T"], axes["Z"]) and math.prod(axes.values()) <= pages
    return {"Z": pages} if is_plain or pages == 1 else axes


def _stacks(
    series: int, axes: dict[str, int], pages: Sequence[Slice | None], fault: str
) -> Iterator[Stack]:
    """Without slices, the times are stacked."""
    axes = {axis: length for axis, length in axes.items() if length > 1}
    words = ", ".join(f"{length} {_NAMES.get(axis, 'part')}s" for axis, length in axes.items())
    deep = next((axis for axis in ("Z", "T", *axes) if axis in axes and axis != "C"), None)
    others, numbers = [axis for axis in axes if axis != deep], np.arange(math.prod(axes.values()))
    numbers = numbers.reshape([*axes.values(), 1])
    numbers = np.moveaxis(numbers, list(axes).index(deep) if deep else -1, -1)
    for index in np.ndindex(*(axes[axis] for axis in others)):
        wanted = numbers[index].ravel().tolist()
        slices = [page for k in wanted if k < len(pages) and (page := pages[k])]
        where = [f"{_NAMES.get(axis, 'part')} {k}" for axis, k in zip(others, index, strict=True)]
        own = ", ".join([f"{len(wanted)} slices", *where])
        yield Stack(series, words, own, slices, fault if len(slices) < len(wanted) else None)

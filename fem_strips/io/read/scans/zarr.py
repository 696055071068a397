"""The arrays of a Zarr folder, through zarr, with the axes and scales of OME-Zarr.

OME-Zarr stores a scan as a pyramid. A group's attribute `multiscales` lists its levels, each of
which is an array, from the finest to the coarsest.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.io.read.scans.axes import (
    AxisKind,
    AxisScale,
    are_placeholders,
    lengths_of,
    transform_of,
)
from fem_strips.io.read.scans.scan import import_extra, with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.scans.stored_array import (
    Index,
    StoredArray,
    Values,
    lost_chunk_warnings,
    open_among,
)
from fem_strips.runtime.arrays import Array

# A folder that has one of these files is Zarr.
METADATA_FILES = "zarr.json", ".zarray", ".zgroup"
# The versions of OME-Zarr that are read. A draft of one, such as "0.4-dev", counts as that one.
OME_VERSIONS = "0.1", "0.2", "0.3", "0.4", "0.5"
# What zarr and its codecs raise for a damaged chunk.
_DECODING_ERRORS = RuntimeError, ValueError, EOFError, OSError


class _Found(NamedTuple):
    """An array of the folder."""

    array: StoredArray
    is_main: bool  # Whether it is a scan of its own, and not a coarser copy or the labels of one.


def open_zarr(folder: Path, series: SeriesChoice) -> Source:
    """Open a volume of a Zarr folder. No choice is needed if only one is a scan of its own."""
    root = import_extra("zarr").open(folder, mode="r")
    if hasattr(root, "shape"):
        return open_among([_plain_array(folder, root)], series)
    found = list(_arrays_below(folder, root, listed=set()))
    main = [each.array for each in found if each.is_main]
    if series is None and len(main) == 1 and len(main[0].volumes()) == 1:
        return open_among(main, series)
    return open_among([each.array for each in found], series)


def _arrays_below(folder: Path, group: Any, listed: set[str]) -> Iterator[_Found]:
    """Yield the levels of a group's pyramids, and then all other volumes at any depth below it.

    `listed` collects the paths of the levels, so that the walk does not yield them once more.
    """
    pyramids = _pyramids_of(group)
    for pyramid in pyramids:
        for number, level in enumerate(pyramid["datasets"]):
            if level["path"] not in group:
                raise ValueError(f"its part {Path(group.path, level['path'])} is missing")
            array = group[level["path"]]
            if array.path not in listed:
                listed.add(array.path)
                yield _Found(_level_array(folder, array, pyramid, level), is_main=number == 0)

    for name in sorted(group.keys()):
        member = group[name]
        if not hasattr(member, "shape"):
            for array, is_main in _arrays_below(folder, member, listed):
                yield _Found(array, is_main=is_main and not pyramids)
        elif member.path not in listed:
            array = _plain_array(folder, member)
            if len(array.space_axes) == 3:
                yield _Found(array, is_main=not pyramids)


def _pyramids_of(group: Any) -> list[Any]:
    """Return a group's `multiscales`, or raise a ValueError if their version is not known."""
    attributes = group.attrs.get("ome", group.attrs)  # They have moved there in version 0.5.
    pyramids = list(attributes.get("multiscales", []))
    for pyramid in pyramids:
        version = attributes.get("version") if "ome" in group.attrs else None
        version = version or pyramid.get("version")
        if version and not any(re.match(rf"{known}(?!\d)", str(version)) for known in OME_VERSIONS):
            raise ValueError(
                f"it is OME-Zarr of the version {version}, and only {OME_VERSIONS[0]} to "
                f"{OME_VERSIONS[-1]} are known"
            )
    return pyramids


def _plain_array(folder: Path, array: Any) -> StoredArray:
    """Describe an array by itself. Zarr 3, or xarray in Zarr 2, may have named its axes."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    kinds = [AxisKind.of_name(name) for name in names or [None] * array.ndim]
    return StoredArray(folder, _values(folder, array), kinds, name=array.path)


def _level_array(folder: Path, array: Any, pyramid: Any, level: Any) -> StoredArray:
    """Describe an array by what a pyramid says of it."""
    plain = _plain_array(folder, array)
    # Before version 0.3 there were always these five axes, and in 0.3 they have only names.
    stated_axes = pyramid.get("axes", "tczyx" if array.ndim == 5 else None)
    if stated_axes is None:
        return plain
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in stated_axes]
    if len(axes) != array.ndim:
        raise ValueError(f"it names {len(axes)} axes, but {array.path} has the shape {array.shape}")
    transformations = [
        *level.get("coordinateTransformations", []),
        *pyramid.get("coordinateTransformations", []),
    ]
    kinds = [_kind_of(axis) for axis in axes]
    return replace(plain, kinds=kinds, describe=partial(_described, axes, transformations))


def _kind_of(axis: dict[str, Any]) -> AxisKind:
    """Tell the kind of one of a pyramid's axes from its type, or from its name if it has none."""
    if not axis.get("type"):
        return AxisKind.of_name(axis["name"])
    return AxisKind.SPACE if axis["type"] == "space" else AxisKind.OTHER


def _described(
    stated_axes: list[Any], transformations: list[Any], scan: Source, axes: list[int]
) -> Source:
    """Add the lengths and the place that follow from a level's scales and translations."""
    steps = np.ones(len(stated_axes))
    origins = np.zeros(len(stated_axes))
    for transformation in transformations:
        if "scale" in transformation:
            steps *= transformation["scale"]
            origins *= transformation["scale"]
        elif "translation" in transformation:
            origins += transformation["translation"]
        elif transformation.get("type") != "identity":
            return scan.with_warnings(
                f"its transformation {transformation} cannot be read, so give the spacing"
            )

    scales = []
    for axis in axes:
        stated = stated_axes[axis]
        scales.append(AxisScale(steps[axis], stated.get("unit"), origins[axis], stated["name"]))
    has_scale = any("scale" in transformation for transformation in transformations)
    if not has_scale or are_placeholders(scales):
        return scan
    return with_transform(with_lengths(scan, "OME-Zarr", lengths_of(scales)), transform_of(scales))


def _values(folder: Path, array: Any) -> Values:
    def read(index: Index) -> Array:
        try:
            return np.asarray(array[index])
        except _DECODING_ERRORS as error:
            part = _damaged_part(array, index)
            if part is None:
                raise
            raise ValueError(f"its part {part} is truncated or corrupt") from error

    names = (name for _, _, files in (folder / array.path).walk() for name in files)
    stored_count = sum(not name.startswith((".", "zarr")) for name in names)
    file_shape = array.shards or array.chunks
    warnings = lost_chunk_warnings(array.shape, file_shape, stored_count, array.fill_value)
    return Values(array.shape, np.dtype(array.dtype), read, chunks=array.chunks, warnings=warnings)


def _damaged_part(array: Any, index: Index) -> Path | None:
    """Find the file at which reading an index fails, since zarr does not say which it is."""
    file_shape = array.shards or array.chunks
    numbers_by_axis = []
    for entry, side, length in zip(index, file_shape, array.shape, strict=True):
        span = entry if isinstance(entry, slice) else slice(entry, entry + 1)
        numbers_by_axis.append(range(span.start // side, math.ceil(min(span.stop, length) / side)))

    for numbers in product(*numbers_by_axis):
        box = [slice(k * side, (k + 1) * side) for k, side in zip(numbers, file_shape, strict=True)]
        try:
            array[*box]
        except _DECODING_ERRORS:
            return Path(array.path, array.metadata.encode_chunk_key(numbers))
    return None

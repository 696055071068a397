"""The data sets of an HDF5 file, through h5py, with the attributes of Fiji and of ilastik.

Fiji's HDF5 plugin writes `element_size_um`. It lists z, y and x, or only y and x, in whatever order
the axes are stored. ilastik writes `axistags`, with the name and the `resolution` of each axis in
the stored order, and `axis_units`, with their units by name.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.io.hdf5_library import opened_hdf5
from fem_strips.io.read.hdf5_sources import check_storage
from fem_strips.io.read.scans.axes import (
    AxisKind,
    AxisScale,
    are_placeholders,
    lengths_of,
    transform_of,
)
from fem_strips.io.read.scans.parts import require_part
from fem_strips.io.read.scans.scan import with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.scans.stored_array import (
    Index,
    StoredArray,
    Values,
    name_and_index,
    open_among,
)
from fem_strips.runtime.arrays import Array


def open_hdf5(path: Path, series: SeriesChoice) -> Source:
    """Open a volume of an HDF5 file. Its pictures count only if it has no volume."""
    wanted, _ = name_and_index(series)
    with opened_hdf5(path) as file:
        names = list(_dataset_names(path, file, seen=set()))
        if wanted and wanted not in names and wanted in file:  # It is a second link to a data set.
            names.append(wanted)
        arrays = [_array(path, name, file[name]) for name in names if _holds_numbers(file[name])]
    volumes = [array for array in arrays if len(array.space_axes) == 3]
    pictures = [array for array in arrays if len(array.space_axes) == 2]
    return open_among(volumes or pictures, series)


def _dataset_names(path: Path, group: Any, seen: set[Any], prefix: str = "") -> Iterator[str]:
    """Name each data set once. Unlike h5py's own walk, this follows links into other files."""
    for name in group:
        member = group.get(name)
        if member is None:  # The link leads nowhere.
            link = group.get(name, getlink=True)
            if hasattr(link, "filename"):
                require_part(path.parent / link.filename)
        elif member.id not in seen:
            seen.add(member.id)
            if hasattr(member, "keys"):
                yield from _dataset_names(path, member, seen, f"{prefix}{name}/")
            else:
                yield prefix + name


def _holds_numbers(member: Any) -> bool:
    """Tell whether a member of a file is an array of real numbers."""
    return bool(getattr(member, "shape", None)) and member.dtype.kind in "biuf"


def _array(path: Path, name: str, dataset: Any) -> StoredArray:
    """Describe a data set. The file is opened anew for each read, so none is left open."""

    def read(index: Index) -> Array:
        with opened_hdf5(path) as file:
            return np.asarray(file[name][index])

    values = Values(dataset.shape, dataset.dtype, read, chunks=dataset.chunks)
    kinds = [AxisKind.of_name(scale.name) for scale in _tagged_scales(dataset)]
    return StoredArray(path, values, kinds, partial(_described, path, name), name)


def _tagged_scales(dataset: Any) -> list[AxisScale]:
    """Return what ilastik's attributes say of each axis, or else only HDF5's own names.

    Those of another number of axes are passed over, as they were copied from another array.
    """
    if "axistags" in dataset.attrs:
        units = json.loads(dataset.attrs.get("axis_units", "{}"))
        scales = [
            AxisScale(tag.get("resolution", 0), units.get(tag["key"]), name=tag["key"])
            for tag in json.loads(dataset.attrs["axistags"])["axes"]
        ]
    else:
        scales = [AxisScale(step=0, name=name) for name in _dimension_names(dataset)]
    return scales if len(scales) == dataset.ndim else [AxisScale(step=0)] * dataset.ndim


def _dimension_names(dataset: Any) -> list[str]:
    """Name the axes by their labels, or else by their dimension scales, as netCDF and xarray do."""
    if "DIMENSION_LABELS" in dataset.attrs:
        return list(np.ravel(dataset.attrs["DIMENSION_LABELS"]).astype(str))
    names = []
    for references in dataset.attrs.get("DIMENSION_LIST", []):
        scale_path = ""
        # A data set that was copied from another file has references that lead nowhere.
        with suppress(IndexError, KeyError, OSError, ValueError):
            scale_path = dataset.file[references[0]].name or ""
        names.append(scale_path.rpartition("/")[2])
    return names


def _described(path: Path, name: str, scan: Source, axes: list[int]) -> Source:
    """Check that all values of a data set are there, and add the lengths that it states."""
    with opened_hdf5(path) as file:
        dataset = file[name]
        scan = scan.with_warnings(*check_storage(dataset))
        tagged = _tagged_scales(dataset)
        element_size = np.ravel(dataset.attrs.get("element_size_um", [])).tolist()

    scales = [tagged[axis] for axis in axes]
    coordinates = _coordinates_of(scales)
    if len(element_size) in (2, 3):
        step_along = dict(zip("xyz", reversed(element_size), strict=False))
        scales = [AxisScale(step_along.get(each, 0), "µm", name=each) for each in coordinates]
    elif element_size:
        scan = scan.with_warnings("its element_size_um is ignored, as it is not 2 or 3 numbers")
    if are_placeholders(scales):
        return scan

    scan = with_lengths(scan, "HDF5", lengths_of(scales))
    # The file states no place. A transform is needed only to turn the axes to their names.
    return scan if coordinates == "zyx" else with_transform(scan, transform_of(scales))


def _coordinates_of(scales: list[AxisScale]) -> str:
    """Return the coordinate along each axis, such as "xyz". Those without names fill in as zyx."""
    names = [(scale.name or "").lower() for scale in scales]
    unused = [each for each in "zyx" if each not in names]
    coordinates = ""
    for name in reversed(names):
        is_named = AxisKind.of_name(name) is AxisKind.SPACE
        coordinates = (name if is_named else unused.pop()) + coordinates
    return coordinates

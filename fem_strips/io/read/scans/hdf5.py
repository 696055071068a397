"""The data sets of an HDF5 file, through h5py."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.hdf5 import opened_hdf5
from fem_strips.io.read.scans.raw import require_part
from fem_strips.io.read.scans.scan import along_axes, with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, StoredArray, VolumeInFile, open_chosen
from fem_strips.runtime.arrays import Array


def open_hdf5(path: Path, series: SeriesChoice) -> Source:
    with opened_hdf5(path) as file:
        names = _names(path, file, set())
        held = {n: [each for name in names for each in _held(path, file, name, n)] for n in (2, 3)}
        # A name may be that of a second link to a data set.
        if isinstance(series, str) and series.strip("/") not in names and series in file:
            held[3] += _held(path, file, series.strip("/"), 3)
    return open_chosen(held[3] or held[2], series)


def _names(path: Path, group: Any, seen: set[Any], prefix: str = "") -> list[str]:
    """Of all data sets. Unlike h5py's own walk, this follows links into other files."""
    names: list[str] = []
    for name in group:
        if (member := group.get(name)) is None:
            if part := getattr(group.get(name, getlink=True), "filename", None):
                require_part(path.parent / part)
        elif member.id not in seen:
            seen.add(member.id)
            is_group = hasattr(member, "keys")
            names += _names(path, member, seen, f"{prefix}{name}/") if is_group else [prefix + name]
    return names


def _held(path: Path, file: Any, name: str, axes: int) -> list[VolumeInFile]:
    data = file[name]
    if not getattr(data, "shape", None) or data.dtype.kind not in "biuf":
        return []

    def read(index: tuple[slice | int, ...]) -> Array:
        with opened_hdf5(path) as again:
            return np.asarray(again[name][index])

    stored = StoredArray(path, data.shape, data.dtype, read, chunks=data.chunks)
    in_space, order = stored.long_axes, "zyx"
    if "axistags" in data.attrs:  # As ilastik writes them.
        keys = [axis["key"] for axis in json.loads(data.attrs["axistags"])["axes"]]
        in_space = [k for k, key in enumerate(keys) if key in "xyz"]
        order = "".join(keys[k] for k in in_space)
    if len(in_space) != axes:
        return []
    if data.chunks:
        stored = stored.with_chunks(data.id.get_num_chunks(), data.chunks, data.fillvalue)
    own = Path(data.file.filename)
    parts = [
        (own if each.file_name == "." else own.parent / each.file_name, each.dset_name)
        for each in (data.virtual_sources() if data.is_virtual else ())
    ]
    steps = np.ravel(data.attrs.get("element_size_um", []))  # As Fiji and ilastik write it.
    return stored.volumes(in_space, partial(_described, parts, steps, order), name)


def _described(parts: list[tuple[Path, str]], steps: Array, order: str, scan: Source) -> Source:
    for part, name in parts:  # HDF5 fills in for those of a virtual data set without a word.
        require_part(part)
        with opened_hdf5(part) as file:
            if name not in file:
                raise ValueError(f"its part {part.name} lacks the data set {name}")
    if len(steps) not in (2, 3):
        return scan
    lengths = Lengths.of(steps[::-1].tolist(), ["µm"] * len(steps))
    scan = with_lengths(scan, "HDF5", lengths)
    if order == "zyx" or len(order) < 3:
        return scan
    return with_transform(scan, along_axes(lengths)[np.argsort(list(order[::-1]))])

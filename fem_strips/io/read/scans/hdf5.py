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
from fem_strips.io.read.scans.scan import sized
from fem_strips.io.read.scans.series import Choice, Held, Stored, chosen
from fem_strips.runtime.arrays import Array


def open_hdf5(path: Path, series: Choice) -> Source:
    with opened_hdf5(path) as file:
        names = _names(path, file, set())
        held = {n: [each for name in names for each in _held(path, file, name, n)] for n in (2, 3)}
        # A name may be that of a second link to a data set.
        if isinstance(series, str) and series.strip("/") not in names and series in file:
            held[3] += _held(path, file, series.strip("/"), 3)
    return chosen(held[3] or held[2], series)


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


def _held(path: Path, file: Any, name: str, axes: int) -> list[Held]:
    data = file[name]
    if not getattr(data, "shape", None) or data.dtype.kind not in "biuf":
        return []

    def read(index: tuple[slice | int, ...]) -> Array:
        with opened_hdf5(path) as again:
            return np.asarray(again[name][index])

    stored = Stored(path, data.shape, data.dtype, read, chunks=data.chunks)
    in_space = stored.long_axes
    if "axistags" in data.attrs:  # As ilastik writes them.
        in_space = [
            k for k, x in enumerate(json.loads(data.attrs["axistags"])["axes"]) if x["key"] in "xyz"
        ]
    if len(in_space) != axes:
        return []
    if data.chunks:
        stored = stored.with_chunks(data.id.get_num_chunks(), data.chunks, data.fillvalue)
    # HDF5 fills in for the missing sources of a virtual data set without a word.
    sources = [each.file_name for each in data.virtual_sources()] if data.is_virtual else []
    parts = [Path(data.file.filename).parent / each for each in sources if each != "."]
    steps = np.ravel(data.attrs.get("element_size_um", []))  # As Fiji and ilastik write it.
    return stored.volumes(in_space, partial(_described, parts, steps), name)


def _described(parts: list[Path], steps: Array, scan: Source) -> Source:
    for part in parts:
        require_part(part)
    if len(steps) not in (2, 3):
        return scan
    return sized(scan, "HDF5", Lengths.of(steps[::-1].tolist(), ["µm"] * len(steps)))

"""The arrays of a Zarr folder, through zarr, and the scales that OME-Zarr gives them."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths, convert_length
from fem_strips.io.read.scans.scan import along_axes, import_extra, with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, StoredArray, VolumeInFile, open_chosen
from fem_strips.runtime.arrays import Array

MARKS = "zarr.json", ".zarray", ".zgroup"


def open_zarr(folder: Path, series: SeriesChoice) -> Source:
    found = list(_held(folder, import_extra("zarr").open(folder, mode="r")))
    main = [each for each, is_main in found if is_main]
    is_plain = series is None and len(main) == 1
    return open_chosen(main if is_plain else [each for each, _ in found], series)


def _held(folder: Path, node: Any) -> Iterator[tuple[VolumeInFile, bool]]:
    """Each with whether it is a scan of its own, and not a coarser copy or the labels of one."""
    if hasattr(node, "shape"):
        stored = _stored(folder, node)
        if len(stored.long_axes) == 3 or not node.path:
            volumes = stored.volumes(stored.long_axes, lambda scan: scan, node.path)
            yield from ((each, True) for each in volumes)
        return
    pyramids, listed = node.attrs.get("ome", node.attrs).get("multiscales", []), set()
    for pyramid in pyramids:
        for k, level in enumerate(pyramid["datasets"]):
            if (name := level["path"]) not in node:
                raise ValueError(f"its part {Path(node.path, name)} is missing")
            listed.add(name)
            yield from ((each, k == 0) for each in _of_level(folder, node[name], pyramid, level))
    for name in sorted(set(node.keys()) - listed):
        yield from ((each, is_main and not pyramids) for each, is_main in _held(folder, node[name]))


def _stored(folder: Path, array: Any) -> StoredArray:
    def read(index: tuple[slice | int, ...]) -> Array:
        try:
            return np.asarray(array[index])
        except (RuntimeError, ValueError, EOFError, OSError) as error:
            if (part := _damaged_part(array, index)) is None:
                raise
            raise ValueError(f"its part {part} is truncated or corrupt") from error

    stored = StoredArray(folder, array.shape, np.dtype(array.dtype), read, chunks=array.chunks)
    names = (name for _, _, files in (folder / array.path).walk() for name in files)
    count = sum(not name.startswith((".", "zarr")) for name in names)
    return stored.with_chunks(count, array.shards or array.chunks, array.fill_value)


def _damaged_part(array: Any, index: tuple[slice | int, ...]) -> Path | None:
    """zarr does not say which file it failed on."""
    spans = [(at.start, at.stop) if isinstance(at, slice) else (at, at + 1) for at in index]
    sides = array.shards or array.chunks
    blocks = [
        range(start // side, -(-min(stop, n) // side))
        for (start, stop), side, n in zip(spans, sides, array.shape, strict=True)
    ]
    for block in product(*blocks):
        try:
            array[*(slice(k * side, (k + 1) * side) for k, side in zip(block, sides, strict=True))]
        except (RuntimeError, ValueError, EOFError, OSError):
            return Path(array.path, array.metadata.encode_chunk_key(block))
    return None


def _of_level(folder: Path, array: Any, pyramid: Any, level: Any) -> list[VolumeInFile]:
    # Version 0.3 has only names for the axes, and earlier ones always have these five.
    axes = [{"name": x} if isinstance(x, str) else x for x in pyramid.get("axes", "tczyx")]
    in_space = [
        k
        for k, axis in enumerate(axes)
        if axis.get("type", "space" if axis["name"] in "xyz" else None) == "space"
    ]
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    steps = [
        step for each in (level, pyramid) for step in each.get("coordinateTransformations", [])
    ]
    for step in steps:
        factor = np.array(step.get("scale", 1.0))
        scale, shift = scale * factor, shift * factor + step.get("translation", 0.0)
    fastest = in_space[::-1]
    described = partial(_described, [axes[k] for k in fastest], scale[fastest], shift[fastest])
    finish = described if any("scale" in step for step in steps) else lambda scan: scan
    return _stored(folder, array).volumes(in_space, finish, array.path)


def _described(axes: list[Any], scale: Array, shift: Array, scan: Source) -> Source:
    """For columns, rows and slices."""
    units, names = [axis.get("unit") for axis in axes], [axis["name"].lower() for axis in axes]
    if not any(units) and (scale == 1).all():  # The format demands a scale, known or not.
        return scan
    lengths = Lengths.of(scale.tolist(), units)
    origin = [
        convert_length(float(at), unit or lengths.unit, lengths.unit) or 0.0
        for at, unit in zip(shift, units, strict=True)
    ]
    rows = np.argsort(names) if sorted(names) == ["x", "y", "z"] else np.arange(3)
    signs = [*np.sign(scale), 1, 1][:4]
    return with_transform(
        with_lengths(scan, "OME-Zarr", lengths), (along_axes(lengths, origin) * signs)[rows]
    )

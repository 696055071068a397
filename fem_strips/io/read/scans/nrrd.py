"""NRRD files, with their values inside or beside them, through pynrrd.

A header lists the fastest axis first. Here all axes are counted as in NumPy, from the slowest.
"""

import io
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.scans.axes import AxisKind, AxisScale, lengths_of, transform_of
from fem_strips.io.read.scans.parts import (
    AT_THE_END,
    compressed_values,
    mapped_values,
    require_one_part,
    require_part,
)
from fem_strips.io.read.scans.scan import import_extra, with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice
from fem_strips.io.read.scans.stored_array import StoredArray, Values, open_among
from fem_strips.runtime.arrays import Array, Floats

type Header = dict[str, Any]

# The directions in a body, by the field `space` without its hyphens and any ending for time.
_BODY_AXES = {
    "rightanteriorsuperior": "RAS",
    "leftanteriorsuperior": "LAS",
    "leftposteriorsuperior": "LPS",
    "ras": "RAS",
    "las": "LAS",
    "lps": "LPS",
}
# The `kinds` that leave it open whether an axis lies in space.
_OPEN_KINDS = "domain", "???", "none"
# The fields whose values may be written in any case.
_KEYWORD_FIELDS = "type", "endian", "encoding", "kinds", "centerings", "space"


def open_nrrd(path: Path, series: SeriesChoice) -> Source:
    """Open a volume of a NRRD file. The axes that do not lie in space count the series."""
    with path.open("rb") as file:
        header = import_extra("nrrd").read_header(_normalised_lines(file))
        header_end = file.tell()
    values = _values(path, header, header_end)
    if "space directions" in header:
        array = StoredArray(
            path, values, _kinds_by_directions(header), partial(_with_directions, header)
        )
    else:
        array = StoredArray(path, values, _kinds_by_fields(header), partial(_with_spacings, header))
    return open_among([array], series)


def _normalised_lines(file: BinaryIO) -> Iterator[str]:
    """Yield a header's lines in the one spelling that pynrrd knows, of several that NRRD allows.

    They are text, since pynrrd drops the bytes beyond ASCII, and so would read µm as m.
    """
    yield file.readline().decode()
    while stored := file.readline().rstrip():
        try:
            line = stored.decode()
        except UnicodeDecodeError:
            line = stored.decode("latin-1")
        name, _, value = line.partition(":")
        if line.startswith("#") or value.startswith("="):  # A comment, or a note of the writer.
            continue
        name = name.strip().lower().replace("centers", "centerings")
        name = re.sub(r"^(space|axis|data|line|byte)(?=[^ ])", r"\1 ", name)
        if name in ("space directions", "space origin"):
            value = re.sub(r"\(.*?\)", lambda vector: vector[0].replace(" ", ""), value)
        if name in _KEYWORD_FIELDS:
            value = value.lower()
        yield f"{name}:{value}"


def _values(path: Path, header: Header, header_end: int) -> Values:
    nrrd = import_extra("nrrd")
    data_file = header.get("data file", "")
    require_one_part(data_file)
    part = path.parent / data_file if data_file else path
    shape = tuple(map(int, reversed(header["sizes"])))
    dtype = _dtype(header)
    if header["encoding"] == "raw":
        offset = _offset_of_values(part, header, start=0 if data_file else header_end)
        return mapped_values(part, shape, dtype, offset)

    def decode() -> Array:
        try:
            with path.open("rb") as file:
                file.seek(header_end)
                return np.asarray(nrrd.read_data(header, file, str(path), index_order="C"))
        except Exception as error:
            raise ValueError(f"{part.name} is truncated or corrupt ({error})") from error

    return compressed_values(part, shape, dtype, decode)


def _dtype(header: Header) -> np.dtype[Any]:
    """Find the type of the values. pynrrd tells it only by reading, so it reads an empty array."""
    empty = {"dimension": 1, "sizes": np.zeros(1, int), "encoding": "raw", "endian": "little"}
    empty |= {name: header[name] for name in ("type", "endian") if name in header}
    dtype: np.dtype[Any] = import_extra("nrrd").read_data(empty, io.BytesIO()).dtype
    return dtype


def _offset_of_values(part: Path, header: Header, start: int) -> int:
    """Find where raw values begin, after the lines and the bytes that are skipped from `start`."""
    skipped_bytes = int(header.get("byte skip", 0))
    if skipped_bytes == AT_THE_END:
        return AT_THE_END
    require_part(part)
    with part.open("rb") as file:
        file.seek(start)
        for _ in range(header.get("line skip", 0)):
            file.readline()
        return file.tell() + skipped_bytes


def _by_axis(header: Header, name: str, default: Any) -> list[Any]:
    """Return a field's entry for each axis, or the `default` for each if there is no such field."""
    count = len(header["sizes"])
    entries = list(header.get(name, [default] * count))
    if len(entries) != count:
        raise ValueError(f"its {name} must have an entry for each of its {count} axes")
    return entries[::-1]


def _directions(header: Header) -> Floats:
    """Return the step along each axis as a row. It is NaN for an axis that has no direction."""
    rows = _by_axis(header, "space directions", None)
    width = max(len(row) for row in rows if row is not None)
    return np.array([[np.nan] * width if row is None else row for row in rows], float)


def _kinds_by_directions(header: Header) -> list[AxisKind]:
    """Tell the axes in space by their directions. A fourth component of those is time."""
    directions = _directions(header)
    has_direction = np.isfinite(directions).all(axis=1)
    moves_in_space = directions[:, :3].any(axis=1)
    moves_in_time = directions[:, 3:].any(axis=1)
    is_time = np.equal(_by_axis(header, "kinds", ""), "time") | (moves_in_time & ~moves_in_space)
    return [AxisKind.SPACE if is_space else AxisKind.OTHER for is_space in has_direction & ~is_time]


def _kinds_by_fields(header: Header) -> list[AxisKind]:
    """Tell the axes in space by their `kinds`, else by their `labels`, else by having a spacing."""

    def kind_of(stated: str, label: str, spacing: float) -> AxisKind:
        if stated not in _OPEN_KINDS:
            return AxisKind.SPACE if stated == "space" else AxisKind.OTHER
        by_label = AxisKind.of_name(label)
        if by_label is AxisKind.UNKNOWN and np.isfinite(spacing):
            return AxisKind.SPACE
        return by_label

    stated_kinds = _by_axis(header, "kinds", "none")
    labels = _by_axis(header, "labels", "")
    spacings = _by_axis(header, "spacings", np.nan)
    return list(map(kind_of, stated_kinds, labels, spacings))


def _with_spacings(header: Header, scan: Source, axes: list[int]) -> Source:
    """Add the lengths and the place of a scan whose header has a scale for each axis."""
    steps = np.nan_to_num(_by_axis(header, "spacings", 0.0))
    units = _by_axis(header, "units", None)
    origins = np.nan_to_num(_by_axis(header, "axis mins", 0.0))
    if "axis mins" in header:  # They are those of the cells' sides, unless values lie on nodes.
        is_on_cells = np.not_equal(_by_axis(header, "centerings", ""), "node")
        origins += np.where(is_on_cells, steps / 2, 0)
    scales = [AxisScale(steps[axis], units[axis], origins[axis]) for axis in axes]
    return with_transform(with_lengths(scan, "NRRD", lengths_of(scales)), transform_of(scales))


def _with_directions(header: Header, scan: Source, axes: list[int]) -> Source:
    """Add the lengths and the place of a scan whose header has a direction for each axis."""
    voxel_edges = _directions(header)[axes[::-1], :3]
    width = voxel_edges.shape[1]

    # Each coordinate of the space has its own unit, and all are brought to that of the first.
    units = header.get("space units", [None] * width)[:width]
    if len(units) < width:
        raise ValueError(f"its space units must name a unit for each of {width} coordinates")
    unit_lengths = Lengths.of([1.0] * width, units)
    to_first_unit = np.array([size or np.nan for size in unit_lengths.sizes[:width]])
    voxel_edges = voxel_edges * to_first_unit

    steps = np.nan_to_num(np.linalg.norm(voxel_edges, axis=1)).tolist()
    scan = with_lengths(scan, "NRRD", unit_lengths._replace(sizes=(*steps, None)[:3]))
    if voxel_edges.shape != (3, 3):
        return scan
    origin = header.get("space origin", np.zeros(3))[:3] * to_first_unit
    space = re.sub(r"[- ]|t(ime)?$", "", header.get("space", ""))
    return with_transform(scan, np.column_stack([*voxel_edges, origin]), _BODY_AXES.get(space))

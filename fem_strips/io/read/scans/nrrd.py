"""NRRD files, with their values inside or beside them, through pynrrd."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.grid.units import Lengths
from fem_strips.io.read.scans.raw import (
    AT_THE_END,
    mapped,
    on_first_use,
    require_one_part,
    require_part,
)
from fem_strips.io.read.scans.scan import along_axes, library, placed, sized
from fem_strips.io.read.scans.series import Choice, Stored, chosen
from fem_strips.runtime.arrays import Array, Floats

_SPACES = {"right-anterior-superior": "RAS", "left-anterior-superior": "LAS"}
_SPACES |= {
    "left-posterior-superior": "LPS",
    **{name.lower(): name for name in ("RAS", "LAS", "LPS")},
}


def open_nrrd(path: Path, series: Choice) -> Source:
    with path.open("rb") as file:
        header, start = library("nrrd").read_header(file), file.tell()
    count = len(header["sizes"])
    if "space directions" in header:
        is_in_space = np.isfinite(_directions(header)).all(axis=1)
    else:
        kinds = header.get("kinds", ["domain" if k < 3 else "list" for k in range(count)])
        is_in_space = np.isin(kinds, ["domain", "space", "???", "none"])
    axes = np.flatnonzero(is_in_space)[:3].tolist()  # NRRD has the fastest axis first.
    in_space = [count - 1 - axis for axis in reversed(axes)]
    stored = _stored(path, header, start)
    return chosen(stored.volumes(in_space, lambda scan: _described(scan, header, axes)), series)


def _stored(path: Path, header: Any, start: int) -> Stored:
    def field(name: str, default: Any) -> Any:
        return header.get(name, header.get(name.replace(" ", ""), default))

    nrrd, beside = library("nrrd"), field("data file", None)
    require_one_part(beside or "")
    part, shape = path.parent / beside if beside else path, tuple(map(int, header["sizes"][::-1]))
    # pynrrd tells the dtype only by reading, so it is given no values to read.
    nothing = {"dimension": 1, "sizes": np.zeros(1, int), "encoding": "raw", "endian": "little"}
    kind = {name: header[name] for name in ("type", "endian") if name in header}
    dtype = nrrd.read_data(nothing | kind, io.BytesIO()).dtype

    def decoded() -> Array:
        try:
            return np.asarray(nrrd.read(str(path), index_order="C")[0])
        except Exception as error:
            raise ValueError(f"{part.name} is truncated or corrupt ({error})") from error

    if header["encoding"] != "raw":
        return on_first_use(path, part, shape, dtype, decoded)
    require_part(part)
    with part.open("rb") as file:
        file.seek(0 if beside else start)
        for _ in range(field("line skip", 0)):
            file.readline()
        skip = field("byte skip", 0)
        return mapped(path, part, shape, dtype, skip if skip == AT_THE_END else file.tell() + skip)


def _directions(header: Any) -> Floats:
    """A row for each axis, which is NaN if that is not in space."""
    rows = header["space directions"]
    width = max(len(row) for row in rows if row is not None)
    return np.array([[np.nan] * width if row is None else row for row in rows], float)


def _described(scan: Source, header: Any, axes: list[int]) -> Source:
    if "space directions" not in header:
        steps = np.nan_to_num(header.get("spacings", np.zeros(header["dimension"])))[axes]
        units = np.array(header.get("units", [""] * header["dimension"]))[axes].tolist()
        lengths = Lengths.of(steps.tolist(), units)
        origin = np.nan_to_num(header.get("axis mins", np.zeros(header["dimension"])))[axes]
        if "axis mins" in header:  # They are those of the cells' sides, unless values lie on nodes.
            origin += (
                steps / 2 * ("node" not in header.get("centerings", header.get("centers", "")))
            )
        signs = [*np.sign(steps), 1, 1][:4]
        return placed(sized(scan, "NRRD", lengths), along_axes(lengths, origin.tolist()) * signs)
    directions = _directions(header)[axes, :3]
    width = directions.shape[1]
    one = Lengths.of([1.0] * width, header.get("space units", [None] * width)[:width])
    to_unit = np.array([size or np.nan for size in one.sizes[:width]])
    columns = np.vstack([directions, header.get("space origin", np.zeros(3))[:width]]) * to_unit
    steps = np.nan_to_num(np.linalg.norm(columns[:-1], axis=1)).tolist()
    scan = sized(scan, "NRRD", one._replace(sizes=(*steps, None)[:3]))
    if columns.shape != (4, 3):
        return scan
    return placed(
        scan, columns.T, _SPACES.get(header.get("space", "").lower().removesuffix("-time"))
    )

"""NRRD files, with their values inside or beside them, through pynrrd."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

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
from fem_strips.io.read.scans.scan import along_axes, import_extra, with_lengths, with_transform
from fem_strips.io.read.scans.series import SeriesChoice, StoredArray, open_chosen
from fem_strips.runtime.arrays import Array, Floats

_SPACES = {"rightanteriorsuperior": "RAS", "leftanteriorsuperior": "LAS"}
_SPACES |= {"leftposteriorsuperior": "LPS", "ras": "RAS", "las": "LAS", "lps": "LPS"}
_KEYWORDS = "type", "endian", "encoding", "kinds", "centerings", "space"


def open_nrrd(path: Path, series: SeriesChoice) -> Source:
    with path.open("rb") as file:
        header, start = import_extra("nrrd").read_header(_plain_lines(file)), file.tell()
    count = len(header["sizes"])
    if "space directions" in header:
        is_in_space = np.isfinite(_directions(header)).all(axis=1)
    else:
        kinds = header.get("kinds", ["domain" if k < 3 else "list" for k in range(count)])
        is_in_space = np.isin(kinds, ["domain", "space", "???", "none"])
    axes = np.flatnonzero(is_in_space)[:3].tolist()  # NRRD has the fastest axis first.
    in_space = [count - 1 - axis for axis in reversed(axes)]
    stored = _stored(path, header, start)
    return open_chosen(
        stored.volumes(in_space, lambda scan: _described(scan, header, axes)), series
    )


def _plain_lines(file: BinaryIO) -> Iterator[str]:
    """The header in the one spelling that pynrrd knows. Given bytes, it would read µm as m."""
    yield file.readline().decode()
    while raw := file.readline().rstrip():
        try:
            line = raw.decode()
        except UnicodeDecodeError:
            line = raw.decode("latin-1")
        name, _, value = line.partition(":")
        if line.startswith("#") or value.startswith("="):  # A comment, or a note of the writer.
            continue
        name = re.sub(r"^(space|axis|data|line|byte)(?=[^ ])", r"\1 ", name.strip().lower())
        name = name.replace("centers", "centerings")
        if name in ("space directions", "space origin"):
            value = re.sub(r"\(.*?\)", lambda vector: vector[0].replace(" ", ""), value)
        yield f"{name}:{value.lower() if name in _KEYWORDS else value}"


def _stored(path: Path, header: Any, start: int) -> StoredArray:
    nrrd, beside = import_extra("nrrd"), header.get("data file")
    require_one_part(beside or "")
    part, shape = path.parent / beside if beside else path, tuple(map(int, header["sizes"][::-1]))
    # pynrrd tells the dtype only by reading, so it is given no values to read.
    nothing = {"dimension": 1, "sizes": np.zeros(1, int), "encoding": "raw", "endian": "little"}
    kind = {name: header[name] for name in ("type", "endian") if name in header}
    dtype = nrrd.read_data(nothing | kind, io.BytesIO()).dtype

    def decoded() -> Array:
        try:
            with path.open("rb") as file:
                file.seek(start)
                return np.asarray(nrrd.read_data(header, file, str(path), "C"))
        except Exception as error:
            raise ValueError(f"{part.name} is truncated or corrupt ({error})") from error

    if header["encoding"] != "raw":
        return on_first_use(path, part, shape, dtype, decoded)
    require_part(part)
    with part.open("rb") as file:
        file.seek(0 if beside else start)
        for _ in range(header.get("line skip", 0)):
            file.readline()
        skip = header.get("byte skip", 0)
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
            centerings = np.array(header.get("centerings", [""] * header["dimension"]))
            origin += steps / 2 * (centerings[axes] != "node")
        signs = [*np.sign(steps), 1, 1][:4]
        return with_transform(
            with_lengths(scan, "NRRD", lengths), along_axes(lengths, origin.tolist()) * signs
        )
    directions = _directions(header)[axes, :3]
    width = directions.shape[1]
    one = Lengths.of([1.0] * width, header.get("space units", [None] * width)[:width])
    to_unit = np.array([size or np.nan for size in one.sizes[:width]])
    columns = np.vstack([directions, header.get("space origin", np.zeros(3))[:width]]) * to_unit
    steps = np.nan_to_num(np.linalg.norm(columns[:-1], axis=1)).tolist()
    scan = with_lengths(scan, "NRRD", one._replace(sizes=(*steps, None)[:3]))
    if columns.shape != (4, 3):
        return scan
    space = re.sub(r"[- ]|t(ime)?$", "", header.get("space", ""))
    return with_transform(scan, columns.T, _SPACES.get(space))

"""Writes strips, segments and tables as CSV, with digits enough to read back the same numbers."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.io.write.text import rows_as_text, text_file
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.arrays.tables import concatenate_tables
from fem_strips.runtime.mpi.failures import failing_together


def write_strips_csv(comm: MPI.Comm, path: PathLike, strips: Array) -> None:
    """Write the strips or plates of all ranks, in rank order. Collective."""
    columns = _columns_of(strips, component_names="xyz")
    with failing_together(comm):
        text = "".join(_rows(columns)).encode()
    with SharedFile.created(comm, path, _header(columns).encode()) as file:
        file.write(text)


def write_segments_csv(path: PathLike, lines: Lines) -> None:
    """Write the two ends and the strength of each straight segment."""
    x0, y0, x1, y1 = np.reshape(lines.segments, (-1, 4)).T
    columns = {"x0": x0, "y0": y0, "x1": x1, "y1": y1, "strength": lines.segment_strengths}
    _write_columns(path, columns)


def write_records_csv(path: PathLike, tables: list[Array]) -> None:
    """Write the rows of some structured arrays. A vector `a` gives the columns a_0, a_1 and on."""
    _write_columns(path, _columns_of(concatenate_tables(tables)))


def write_events_csv(path: PathLike, events: Array) -> None:
    """Write a tracker's events. Within a column, the tracks are separated by spaces."""
    with text_file(path) as file:
        file.write("time,kind,before,after\n")
        for time, kind, tracks_before, tracks_after in events.tolist():
            before = " ".join(map(str, tracks_before))
            after = " ".join(map(str, tracks_after))
            file.write(f"{time!r},{kind},{before},{after}\n")


def _columns_of(table: Array, component_names: str | None = None) -> dict[str, Array]:
    """Split a structured array into columns. A vector's components are named, or else numbered."""
    columns = {}
    for name in table.dtype.names or ():
        component_count = math.prod(table.dtype[name].shape)
        components = table[name].reshape(len(table), component_count).T
        if component_count == 1:
            columns[name] = components[0]
            continue
        for number, component in enumerate(components):
            suffix = component_names[number] if component_names else number
            columns[f"{name}_{suffix}"] = component
    return columns


def _write_columns(path: PathLike, columns: dict[str, Array]) -> None:
    with text_file(path) as file:
        file.write(_header(columns))
        file.writelines(_rows(columns))


def _header(columns: dict[str, Array]) -> str:
    return ",".join(columns) + "\n"


def _rows(columns: dict[str, Array]) -> Iterator[str]:
    template = ",".join("%r" for _ in columns) + "\n"
    return rows_as_text(template, list(columns.values()))

"""Strips, segments and tables as CSV: a header, and digits enough to read back the same numbers."""

import math
import sys
from collections.abc import Iterator, Sequence

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.io.write.text import rows_as_text, text_file
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.failures import failing_together


def write_strips_csv(comm: MPI.Comm, path: PathLike, strips: Array) -> None:
    """Collective: the ranks' `strips` follow one another."""
    columns = _columns(strips, "xyz")
    with failing_together(comm):
        text = "".join(_rows(list(columns.values()))).encode()
    with SharedFile.created(comm, path, (",".join(columns) + "\n").encode()) as file:
        file.append([text], len(text))


def write_segments_csv(path: PathLike, lines: Lines) -> None:
    with text_file(path) as file:
        file.write("x0,y0,x1,y1,strength\n")
        file.writelines(_rows([*np.reshape(lines.segments, (-1, 4)).T, lines.segment_strengths]))


def write_records_csv(path: PathLike, tables: list[Array]) -> None:
    """The rows of all `tables` in turn. A field of k values gives the columns name_0 and on."""
    columns = _columns(joined_tables(tables), range(sys.maxsize))
    with text_file(path) as file:
        file.write(",".join(columns) + "\n")
        file.writelines(_rows(list(columns.values())))


def write_events_csv(path: PathLike, events: Array) -> None:
    """Write a tracker's events. Within a column, the tracks are separated by spaces."""
    with text_file(path) as file:
        file.write("time,kind,before,after\n")
        for t, kind, before, after in events.tolist():
            file.write(f"{t!r},{kind},{' '.join(map(str, before))},{' '.join(map(str, after))}\n")


def joined_tables(tables: list[Array]) -> Array:
    """A field that some lack, or that is wider in some, is filled with zeros in the others."""
    names = max((table.dtype.names or () for table in tables), key=len)
    kinds = (
        [table.dtype[name] for table in tables if name in (table.dtype.names or ())]
        for name in names
    )
    widest = [max(each, key=lambda kind: kind.itemsize) for each in kinds]
    joined = np.zeros(sum(map(len, tables)), list(zip(names, widest, strict=True)))
    parts = np.split(joined, np.cumsum([len(table) for table in tables]))
    for table, part in zip(tables, parts, strict=False):
        for name in (table.dtype.names or ()) * bool(len(table)):
            values = table[name].reshape(len(table), -1)
            part[name].reshape(len(table), -1)[:, : values.shape[1]] = values
    return joined


def _columns(table: Array, suffixes: Sequence[object]) -> dict[str, Array]:
    columns = {}
    for name in table.dtype.names or ():
        block = table[name].reshape(len(table), math.prod(table.dtype[name].shape)).T
        for suffix, column in zip(suffixes, block, strict=False):
            columns[f"{name}_{suffix}" if len(block) > 1 else name] = column
    return columns


def _rows(columns: list[Array]) -> Iterator[str]:
    return rows_as_text(",".join(["%r"] * len(columns)) + "\n", columns)

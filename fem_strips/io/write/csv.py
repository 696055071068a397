"""Strips, segments and tables as CSV: a header, and digits enough to read back the same numbers."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.io.write.text import rows_as_text, text_file
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.parallel import failing_together


def write_strips_csv(comm: MPI.Comm, path: PathLike, strips: Array) -> None:
    """Collective: the ranks' `strips` follow one another."""
    columns: dict[str, Array] = {}
    for name in strips.dtype.names or ():
        is_vector = strips[name].ndim > 1
        columns |= (
            {f"{name}_{x}": strips[name][:, k] for k, x in enumerate("xyz")}
            if is_vector
            else {name: strips[name]}
        )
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
    widths = {
        name: max(math.prod(table.dtype[name].shape) for table in tables)
        for name in tables[0].dtype.names or ()
    }
    header = [f"{name}_{k}" if n > 1 else name for name, n in widths.items() for k in range(n)]
    with text_file(path) as file:
        file.write(",".join(header) + "\n")
        for table in filter(len, tables):
            blocks = [(table[name].reshape(len(table), -1), n) for name, n in widths.items()]
            padded = [np.pad(block, ((0, 0), (0, n - block.shape[1]))) for block, n in blocks]
            file.writelines(_rows([column for block in padded for column in block.T]))


def _rows(columns: list[Array]) -> Iterator[str]:
    return rows_as_text(",".join(["%r"] * len(columns)) + "\n", columns)

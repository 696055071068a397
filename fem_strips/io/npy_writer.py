"""Write a float32 .npy file that no rank holds whole: each writes its own rows into it."""

import math
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

from numpy.lib import format as npy

from fem_strips.arrays import Array
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.parallel import failing_together, on_root


def write_npy(
    comm: MPI.Comm,
    path: PathLike,
    shape: tuple[int, ...],
    rows: list[slice],
    bands: Iterable[Array],
) -> None:
    """Atomic and collective. Every rank has as many `bands`, which go to its `rows`."""
    with failing_together(comm), ExitStack() as stack:

        def begin() -> tuple[Path, int]:
            temporary = stack.enter_context(replacing(path))
            with temporary.open("wb") as file:
                header = {"descr": "<f4", "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(file, header)
                return temporary, file.tell()

        temporary, start = on_root(comm, begin)
        remaining = iter(bands)
        for part in rows:
            with failing_together(comm):
                data = next(remaining).astype("<f4").tobytes()
                with temporary.open("r+b") as file:
                    file.seek(start + 4 * part.start * math.prod(shape[1:]))
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())

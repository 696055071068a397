"""Surfaces as one piece of VTK's PolyData, into which each rank writes its part.

VTK's own writers take all of the data, or leave pieces that are not joined at their seams.
"""

import sys

from mpi4py import MPI

import numpy as np

from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.collectives import rank_offsets

_HEAD = """<?xml version="1.0"?>
<VTKFile type="PolyData" version="1.0" byte_order="{order}Endian" header_type="UInt64">
<PolyData><Piece NumberOfPoints="{points}" NumberOfPolys="{triangles}">
<Points>{0}</Points>
<Polys>{1}{2}</Polys>
<CellData Scalars="surface">{3}</CellData>
</Piece></PolyData>
<AppendedData encoding="raw">_"""
_ARRAY = '<DataArray Name="{}" type="{}" NumberOfComponents="{}" format="appended" offset="{}"/>'


def write_surfaces(
    comm: MPI.Comm, path: PathLike, part: Borders, cell_data: dict[str, Array]
) -> None:
    """Write this rank's `part` of the triangles, with the data on them. Atomic and collective."""
    points, triangles = part.globally_numbered()
    starts = rank_offsets(comm, len(triangles))
    index = np.int32 if 3 * starts[-1] < 2**31 else np.int64
    arrays = {
        "Points": points,
        "connectivity": triangles.astype(index, copy=False).ravel(),
        "offsets": 3 * np.arange(starts[comm.rank] + 1, starts[comm.rank + 1] + 1, dtype=index),
        **cell_data,
    }
    sizes, lines, offset = [comm.allreduce(each.nbytes) for each in arrays.values()], [], 0
    for (name, array), size in zip(arrays.items(), sizes, strict=True):
        lines.append(_ARRAY.format(name, array.dtype.name.title(), (*array.shape, 1)[1], offset))
        offset += 8 + size
    counts = {"points": comm.allreduce(len(points)), "triangles": starts[-1]}
    head = _HEAD.format(*lines[:3], "".join(lines[3:]), order=sys.byteorder.title(), **counts)
    with SharedFile.created(comm, path, head.encode()) as file:

        def append(data: bytes) -> None:
            file.append([data], len(data))

        for array, size in zip(arrays.values(), sizes, strict=True):
            append(np.uint64(size).tobytes() * (comm.rank == 0) + array.tobytes())
        append(b"\n</AppendedData>\n</VTKFile>\n" * (comm.rank == 0))

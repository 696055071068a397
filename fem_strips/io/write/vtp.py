"""Writes surfaces as one piece of VTK's PolyData, into which each rank writes its part.

VTK's own writers take all of the data, or leave pieces that are not joined at their seams. The file
has an XML header that lists the arrays, and then each array as its size and its raw bytes.
"""

import sys

from mpi4py import MPI

import numpy as np

from fem_strips.io.atomic import PathLike
from fem_strips.io.write.shared_file import SharedFile
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.mpi.collectives import rank_offsets

_HEADER = """<?xml version="1.0"?>
<VTKFile type="PolyData" version="1.0" byte_order="{byte_order}Endian" header_type="UInt64">
<PolyData><Piece NumberOfPoints="{point_count}" NumberOfPolys="{triangle_count}">
<Points>{points}</Points>
<Polys>{polygons}</Polys>
<CellData Scalars="surface">{cell_data}</CellData>
</Piece></PolyData>
<AppendedData encoding="raw">_"""

_FOOTER = b"\n</AppendedData>\n</VTKFile>\n"


def write_surfaces(
    comm: MPI.Comm, path: PathLike, part: Borders, cell_data: dict[str, Array]
) -> None:
    """Write this rank's `part` of the triangles, with the data on them. Collective."""
    points, triangles = part.globally_numbered()
    triangle_offsets = rank_offsets(comm, len(triangles))
    triangle_count = triangle_offsets[-1]
    index_type = np.int32 if 3 * triangle_count <= np.iinfo(np.int32).max else np.int64
    triangle_numbers = triangle_offsets[comm.rank] + np.arange(len(triangles))
    arrays = {
        "Points": points,
        "connectivity": triangles.astype(index_type, copy=False).ravel(),
        "offsets": (3 * (triangle_numbers + 1)).astype(index_type),  # Where each triangle ends.
        **cell_data,
    }
    sizes = {name: np.uint64(comm.allreduce(array.nbytes)) for name, array in arrays.items()}

    elements = _array_elements(arrays, sizes)
    header = _HEADER.format(
        byte_order=sys.byteorder.title(),
        point_count=comm.allreduce(len(points)),
        triangle_count=triangle_count,
        points=elements["Points"],
        polygons=elements["connectivity"] + elements["offsets"],
        cell_data="".join(elements[name] for name in cell_data),
    )
    with SharedFile.created(comm, path, header.encode()) as file:
        for name, array in arrays.items():
            file.write_once(sizes[name].tobytes())
            file.write(array.tobytes())
        file.write_once(_FOOTER)


def _array_elements(arrays: dict[str, Array], sizes: dict[str, np.uint64]) -> dict[str, str]:
    """Describe each array in XML. The `sizes` are their bytes on all ranks together."""
    elements = {}
    offset = 0
    for name, array in arrays.items():
        component_count = array.shape[1] if array.ndim == 2 else 1
        elements[name] = (
            f'<DataArray Name="{name}" type="{array.dtype.name.title()}" '
            f'NumberOfComponents="{component_count}" format="appended" offset="{offset}"/>'
        )
        offset += sizes[name].nbytes + int(sizes[name])
    return elements

"""Writes the fields of a result as VTX, through DOLFINx and ADIOS2. A VTX file is a folder.

If the disk fills while ADIOS2 writes on several ranks, they all wait inside it for ever. So the
space is tried first, by a file of the same size.

DOLFINx's `VTXWriter` writes all of a rank's cells, so the file repeats any ghost cells.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
from dolfinx import fem, io, mesh

from fem_strips.fem.compat import for_vtx
from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import at_nodes
from fem_strips.io.atomic import write_error
from fem_strips.io.staging import move_into_place, require_replaceable, staging_folder
from fem_strips.runtime.mpi.collectives import rank_offsets
from fem_strips.runtime.mpi.failures import failing_together, on_root

# What a VTX file holds for each point beside the fields: its position, its number and a ghost flag.
_BYTES_PER_POINT = 3 * 8 + 8 + 1

# A bound on the metadata of one rank, with the blocks that they leave partly empty.
_METADATA_BYTES = 32 * 1024


def require_vtx() -> None:
    """Raise a ValueError if this DOLFINx cannot write VTX."""
    if not dolfinx.has_adios2:
        raise ValueError("VTX needs a DOLFINx that was built with ADIOS2: write XDMF instead")


def write_vtx(path: Path, fields: Fields, tags: Sequence[mesh.MeshTags] = ()) -> None:
    """Write the fields of a result, with its cell tags and any further `tags`. Collective."""
    comm = fields.mesh.comm
    tag_fields = [fields.as_function(each) for each in (fields.cell_tags, *tags)]
    functions = for_vtx([at_nodes(fields.f), at_nodes(fields.u), fields.v, *tag_fields])

    on_root(comm, lambda: require_replaceable(path))
    try:
        with staging_folder(comm, path.parent) as folder:
            _try_space(comm, folder / "probe", _size_of(functions))
            staged = folder / "new.bp"
            _write_with_adios2(comm, staged, functions)
            on_root(comm, lambda: move_into_place(staged, path))
    except (OSError, RuntimeError) as error:  # DOLFINx turns ADIOS2's errors into RuntimeErrors.
        raise write_error(path, error) from error


def _size_of(functions: list[fem.Function]) -> int:
    """Return a close bound on the bytes that this rank adds to the file."""
    cell_points = functions[0].function_space.dofmap.list
    size = _METADATA_BYTES
    size += 8 * (cell_points.size + len(cell_points))  # Each cell begins with its number of points.
    size += _BYTES_PER_POINT * _dof_count(functions[0])
    for function in functions:
        block_size = function.function_space.dofmap.index_map_bs
        padded_size = max(block_size, 3 ** len(function.ufl_shape))
        size += 8 * padded_size * _dof_count(function)
    return int(size)


def _dof_count(function: fem.Function) -> int:
    return int(len(function.x.array) // function.function_space.dofmap.index_map_bs)


def _try_space(comm: MPI.Comm, probe: Path, size: int) -> None:
    """Raise an OSError on all ranks unless one file can take the `size` bytes of each."""
    offsets = rank_offsets(comm, size)
    on_root(comm, probe.touch)
    on_root(comm, lambda: os.truncate(probe, offsets[-1]))  # This meets any limit on its size.
    with failing_together(comm), probe.open("r+b") as file:
        os.posix_fallocate(file.fileno(), offsets[comm.rank], size)
    on_root(comm, probe.unlink)


def _write_with_adios2(comm: MPI.Comm, file: Path, functions: list[fem.Function]) -> None:
    """Write a file. Each step communicates first, and may then fail on the first rank alone."""
    with failing_together(comm):
        writer = io.VTXWriter(comm, file, functions)
    try:
        with failing_together(comm):
            writer.write(0.0)
    finally:
        with failing_together(comm):
            writer.close()

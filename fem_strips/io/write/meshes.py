"""Writes a tagged mesh in the format that a file's ending names."""

from pathlib import Path

from fem_strips.io.atomic import require_writable
from fem_strips.io.write.inp import write_inp
from fem_strips.io.write.msh import write_msh
from fem_strips.io.write.stl import write_stl
from fem_strips.io.write.xdmf import write_mesh_xdmf
from fem_strips.meshing.gathered_mesh import GatheredMesh
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.mpi.failures import failing_together, on_root


def _write_vtu(path: Path, whole: GatheredMesh) -> None:
    from fem_strips.io.write.vtk import tagged_grid, write_vtk  # pyvista is slow to load.

    write_vtk(path, tagged_grid(whole))


_SERIAL_WRITERS = {".vtu": _write_vtu, ".msh": write_msh, ".inp": write_inp, ".stl": write_stl}


def write_mesh(path: Path, data: TaggedMesh) -> None:
    """Write a mesh with its tags. Collective.

    All ranks write XDMF together. For the other formats the first rank gathers the mesh.
    """
    comm = data.mesh.comm
    ending = path.suffix.lower()
    with failing_together(comm):
        _require_format(path, data.mesh.topology.dim)
        if comm.rank == 0:
            require_writable(path.parent)
            if path.is_dir():
                raise IsADirectoryError(f"cannot write {str(path)!r}, which is a folder")

    if ending == ".xdmf":
        write_mesh_xdmf(path, data)
    else:
        whole = GatheredMesh.of(data)
        on_root(comm, lambda: _SERIAL_WRITERS[ending](path, whole))


def _require_format(path: Path, dimension: int) -> None:
    """Raise a ValueError unless the ending names a format for a mesh of this dimension."""
    ending = path.suffix.lower()
    if ending != ".xdmf" and ending not in _SERIAL_WRITERS:
        raise ValueError(
            f"the name must end in .xdmf, .vtu, .msh, .inp or .stl, but is {path.name!r}"
        )
    if ending == ".stl" and dimension == 2:
        raise ValueError(".stl holds the surfaces of a solid, but this mesh lies in the plane")

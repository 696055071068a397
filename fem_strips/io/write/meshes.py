"""A tagged mesh, in the format that a file's ending names."""

from pathlib import Path

from fem_strips.io.atomic import require_writable
from fem_strips.io.write.gmsh_formats import write_by_gmsh
from fem_strips.io.write.xdmf import write_mesh_xdmf
from fem_strips.meshing.gathered_mesh import GatheredMesh
from fem_strips.meshing.gmsh_model import require_gmsh
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.mpi.failures import failing_together, on_root

BY_GMSH = ".msh", ".inp", ".stl"


def write_mesh(path: Path, data: TaggedMesh) -> None:
    """Collective. All ranks write XDMF, and the first rank the others."""
    comm, ending = data.mesh.comm, path.suffix.lower()
    with failing_together(comm):
        if ending not in (".xdmf", ".vtu", *BY_GMSH):
            raise ValueError(
                f"the name must end in .xdmf, .vtu, .msh, .inp or .stl, but is {path.name!r}"
            )
        if ending == ".stl" and data.mesh.topology.dim == 2:
            raise ValueError(".stl holds the surfaces of a solid, but this mesh lies in the plane")
        if comm.rank == 0:
            require_writable(path.parent)
            if path.is_dir():
                raise IsADirectoryError(f"cannot write {str(path)!r}, which is a folder")
            if ending in BY_GMSH:
                require_gmsh()
    if ending == ".xdmf":
        write_mesh_xdmf(path, data)
        return
    whole = GatheredMesh.of(data)
    on_root(comm, lambda: (write_by_gmsh if ending in BY_GMSH else _write_vtu)(path, whole))


def _write_vtu(path: Path, whole: GatheredMesh) -> None:
    from fem_strips.io.write.vtk import tagged_grid, write_data  # pyvista is slow to load.

    write_data(path, tagged_grid(whole))

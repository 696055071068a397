"""The unit square with a round hole, in unstructured quadrilaterals made by gmsh.

    python meshes/plate_with_hole.py [OUTPUT.xdmf]

The cells are finest on the circle r = 0.3 about the hole's centre.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
from dolfinx import io, mesh

try:
    from dolfinx.io.gmsh import model_to_mesh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import model_to_mesh  # type: ignore[no-redef]

HOLE_RADIUS = 0.1
FINEST_RADIUS = 0.3
GROWTH = 0.06  # Cell size gained for each unit of distance from the finest circle.


def plate_with_hole(comm: MPI.Comm, cell_size: float = 0.012) -> mesh.Mesh:
    """The plate, with sides of about `cell_size` on the finest circle. Collective."""
    if not cell_size > 0:
        raise ValueError(f"cell_size must be positive, not {cell_size}")
    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        if comm.rank == 0:
            _generate(cell_size)
        plate: mesh.Mesh = model_to_mesh(gmsh.model, comm, 0, gdim=2)[0]
    finally:
        gmsh.finalize()
    return plate


def _generate(cell_size: float) -> None:
    occ = gmsh.model.occ
    square = occ.addRectangle(0, 0, 0, 1, 1)
    hole = occ.addDisk(0.5, 0.5, 0, HOLE_RADIUS, HOLE_RADIUS)
    [(_, plate)], _ = occ.cut([(2, square)], [(2, hole)])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [plate], tag=1)

    field = gmsh.model.mesh.field
    size = field.add("MathEval")
    distance = f"Abs(Sqrt((x - 0.5)^2 + (y - 0.5)^2) - {FINEST_RADIUS})"
    field.setString(size, "F", f"{cell_size:.12f} + {GROWTH} * {distance}")
    field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.RecombineAll", 1)
    # Full-quad Blossom: plain Blossom may leave triangles, and DOLFINx wants one cell type.
    gmsh.option.setNumber("Mesh.RecombinationAlgorithm", 3)
    gmsh.option.setNumber("Mesh.Smoothing", 5)
    gmsh.model.mesh.generate(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", nargs="?", type=Path, default=Path("out/plate_with_hole.xdmf"))
    parser.add_argument("--cell-size", type=float, default=0.012, help="on the finest circle")
    arguments = parser.parse_args()

    plate = plate_with_hole(MPI.COMM_WORLD, arguments.cell_size)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(plate.comm, arguments.output, "w") as file:
        file.write_mesh(plate)


if __name__ == "__main__":
    main()

"""Tetrahedra in the bright part of a scan, from the level-set mode of mmg3d.

mmg cuts a grid of tetrahedra along a level of the voxels' values, and then remeshes it.
"""

import shutil
import subprocess
import tempfile
from itertools import combinations, permutations
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

PROGRAM = shutil.which("mmg3d_O3") or shutil.which("mmg3d")
HOW_TO_INSTALL = "micromamba create -p PREFIX -c conda-forge mmgsuite, and put PREFIX/bin on PATH"

# The reference that mmg gives the cells in which the level-set function is negative.
INSIDE = 3


def mesh_above(volume, level, options):
    """Mesh the largest connected component of where `volume` exceeds `level`.

    Args:
        volume: The voxels' values, by slice, row and column.
        level: The value on the border.
        options: Further arguments of mmg3d, as they are typed.
    """
    points, cells = grid_of_tetrahedra(volume.shape)
    level_set = level - np.pad(volume, 1, "edge").astype(float).ravel()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_mesh(folder / "grid.mesh", points, cells)
        write_solution(folder / "grid.sol", level_set)
        arguments = f"grid.mesh -sol grid.sol -ls -nsd {INSIDE} {options} -out inside.mesh".split()
        subprocess.run([PROGRAM, *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        points, cells = read_mesh(folder / "inside.mesh")
    cells = largest_component(cells)
    used, renumbered = np.unique(cells, return_inverse=True)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return mesh.create_mesh(MPI.COMM_SELF, renumbered.reshape(-1, 4), e=element, x=points[used])


def grid_of_tetrahedra(shape):
    """Return the points and the cells of a grid with six tetrahedra in each cube.

    The points are the centres of the voxels, and one more layer on each side of the scan's box.
    """
    ticks = [np.r_[-0.5, np.arange(count), count - 0.5] for count in shape]
    z, y, x = np.meshgrid(*ticks, indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel(), z.ravel()])
    first_corners = np.arange(x.size).reshape(x.shape)[:-1, :-1, :-1].reshape(-1, 1)
    strides = 1, x.shape[2], x.shape[1] * x.shape[2]
    cells = np.vstack([first_corners + np.cumsum([0, *path]) for path in permutations(strides)])
    is_inverted = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[is_inverted] = cells[is_inverted][:, [1, 0, 2, 3]]
    return points, cells


def write_mesh(path, points, cells):
    """Write tetrahedra in Medit's format, which counts from 1 and ends a line with a reference."""
    with path.open("w") as file:
        file.write(f"MeshVersionFormatted 2\nDimension 3\nVertices\n{len(points)}\n")
        np.savetxt(file, points, "%g %g %g 0")
        file.write(f"Tetrahedra\n{len(cells)}\n")
        np.savetxt(file, cells + 1, "%d %d %d %d 0")
        file.write("End\n")


def write_solution(path, values):
    """Write one value for each point in Medit's format."""
    header = f"MeshVersionFormatted 2\nDimension 3\nSolAtVertices\n{len(values)}\n1 1"
    np.savetxt(path, values, header=header, footer="End", comments="")


def read_mesh(path):
    """Return the points and the tetrahedra of a Medit file."""
    lines = [line.strip() for line in path.read_text().splitlines()]

    def section(keyword, dtype):
        start = lines.index(keyword) + 2
        count = int(lines[start - 1])
        return np.loadtxt(lines[start : start + count], dtype)

    points = section("Vertices", float)[:, :3]
    cells = section("Tetrahedra", np.int64)[:, :4] - 1
    return points, cells


def largest_component(cells):
    """Return the largest set of tetrahedra that are connected through facets."""
    corners = np.sort(cells)[:, list(combinations(range(4), 3))]
    _, facets = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    owners = np.repeat(np.arange(len(cells)), 4)
    incidence = coo_array((np.ones(len(owners)), (owners, facets.ravel())))
    _, components = connected_components(incidence @ incidence.T)
    return cells[components == np.bincount(components).argmax()]

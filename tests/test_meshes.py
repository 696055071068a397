"""The scripts in meshes/, and the files that they made."""

import runpy
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import io, mesh

from fem_strips.fem.compat import geometry_dofmap

MESHES = Path(__file__).parents[1] / "meshes"
AROUND = [0, 1, 3, 2]  # From Basix's order of corners to a walk round the cell.

needs_gmsh = pytest.mark.skipif(find_spec("gmsh") is None, reason="gmsh is not installed")
graded_strip = runpy.run_path(str(MESHES / "graded_strip.py"))["graded_strip"]


def read(path):
    with io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        return file.read_mesh(name="mesh")


def make(name, folder, *arguments, ranks=1):
    if MPI.COMM_WORLD.size > 1:
        pytest.skip("starts its own MPI job")
    if ranks > 1 and not shutil.which("mpiexec"):
        pytest.skip("mpiexec is not on the path")
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, MESHES / f"{name}.py", *arguments]
    subprocess.run(command, cwd=folder, check=True, timeout=120)
    return read(folder / "out" / f"{name}.xdmf")


def corners_and_areas(domain):
    """Also checks that the cells are convex quadrilaterals."""
    assert domain.topology.cell_type == mesh.CellType.quadrilateral
    assert domain.geometry.dim == 2
    corners = domain.geometry.x[geometry_dofmap(domain)[:, AROUND]]
    sides = np.roll(corners, -1, axis=1) - corners
    turns = np.cross(sides, np.roll(sides, -1, axis=1))[..., 2]
    assert (turns * turns[:, :1] > 0).all()
    return corners[..., :2], abs(turns.mean(axis=1))


def boundary_points(domain):
    domain.topology.create_connectivity(1, 2)
    domain.topology.create_connectivity(2, 1)
    facets = mesh.exterior_facet_indices(domain.topology)
    return domain.geometry.x[np.unique(mesh.entities_to_geometry(domain, 1, facets)), :2]


def check_graded_strip(domain, epsilon):
    corners, areas = corners_and_areas(domain)
    assert areas.sum() == pytest.approx(4, rel=1e-12)
    assert np.allclose(abs(boundary_points(domain)).max(axis=1), 1)

    inside = (abs(corners.mean(axis=1)) < [epsilon, epsilon**2]).all(axis=1)
    assert areas[inside].sum() == pytest.approx(4 * epsilon**3, rel=1e-9, abs=0)
    assert len(np.unique(corners[inside, :, 1])) > 8  # Mesh lines across the strip.
    for coordinates in domain.geometry.x.T[:2]:
        steps = np.diff(np.unique(coordinates))
        assert np.maximum(steps[1:] / steps[:-1], steps[:-1] / steps[1:]).max() < 1.5


def check_plate(domain, cell_size):
    corners, areas = corners_and_areas(domain)
    points = boundary_points(domain) - 0.5
    on_hole = np.isclose(np.linalg.norm(points, axis=1), 0.1)
    assert np.allclose(abs(points[~on_hole]).max(axis=1), 0.5)
    n = on_hole.sum()
    assert n >= 12
    polygon = n / 2 * 0.1**2 * np.sin(2 * np.pi / n)
    assert areas.sum() == pytest.approx(1 - polygon, abs=1e-5)

    distance = abs(np.linalg.norm(corners.mean(axis=1) - 0.5, axis=1) - 0.3)
    near, far = (np.median(areas[cells]) ** 0.5 for cells in (distance < 0.02, distance > 0.2))
    assert near == pytest.approx(cell_size, rel=0.2)
    assert far > 1.3 * near


def test_committed_graded_strip():
    check_graded_strip(read(MESHES / "graded_strip.xdmf"), 0.1)


def test_committed_plate():
    check_plate(read(MESHES / "plate_with_hole.xdmf"), 0.012)


@pytest.mark.parametrize(("name", "area"), [("graded_strip", 4), ("plate_with_hole", 0.9686)])
def test_committed_meshes_are_read_by_all_ranks_together(name, area):
    with io.XDMFFile(MPI.COMM_WORLD, MESHES / f"{name}.xdmf", "r") as file:
        domain = file.read_mesh(name="mesh")
    owned = corners_and_areas(domain)[1][: domain.topology.index_map(2).size_local]
    assert domain.comm.allreduce(owned.sum()) == pytest.approx(area, rel=1e-3)


@pytest.mark.parametrize("epsilon", [0.5, 0.03, 0.001])
def test_graded_mesh_resolves_the_strip(epsilon):
    check_graded_strip(graded_strip(MPI.COMM_SELF, epsilon), epsilon)


@pytest.mark.parametrize("epsilon", [0, 1, -0.1, np.nan])
def test_a_strip_that_does_not_fit_is_refused(epsilon):
    with pytest.raises(ValueError, match="epsilon"):
        graded_strip(MPI.COMM_SELF, epsilon)


@pytest.mark.parametrize("ranks", [1, 2])
def test_graded_strip_script(tmp_path, ranks):
    check_graded_strip(make("graded_strip", tmp_path, "--epsilon=0.2", ranks=ranks), 0.2)


@needs_gmsh
@pytest.mark.parametrize("ranks", [1, 2])
def test_plate_script(tmp_path, ranks):
    check_plate(make("plate_with_hole", tmp_path, "--cell-size=0.02", ranks=ranks), 0.02)

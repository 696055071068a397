"""The options of a user's own gmsh session change neither our meshes nor our files."""

from mpi4py import MPI

import gmsh
import numpy as np
import pytest

import fem_strips

USERS_OPTIONS = {
    "Geometry.Tolerance": 0.01,
    "Mesh.Algorithm": 6,
    "Mesh.Binary": 1,
    "Mesh.ElementOrder": 2,
    "Mesh.FirstNodeTag": 100,
    "Mesh.MeshSizeFactor": 0.5,
    "Mesh.MshFileVersion": 2.2,
    "Mesh.OldInitialDelaunay2D": 1,
    "Mesh.RecombineAll": 1,
    "Mesh.SaveAll": 1,
    "Mesh.SaveGroupsOfNodes": 1,
    "Mesh.SaveWithoutOrphans": 1,
    "Mesh.ScalingFactor": 1000,
    "Mesh.SmoothRatio": 0.18,
    "Mesh.ToleranceReferenceElement": 0.01,
}


def files_of_a_disc(folder, size):
    y, x = np.indices((40, 50))
    disc = np.hypot(x - 22, y - 19) < 11
    result = fem_strips.detect(disc.astype(int), feature="labels", comm=MPI.COMM_SELF)
    data = result.to_mesh(size, 8, comm=MPI.COMM_SELF)
    paths = [folder / "disc.msh", folder / "disc.inp"]
    for path in paths:
        data.write(path)
    return [path.read_bytes() for path in paths]


@pytest.mark.parametrize("size", [2, lambda x: 1.5 + x[0] / 15], ids=["even", "varying"])
def test_the_files_are_the_same_and_the_options_stay(tmp_path, size):
    expected = files_of_a_disc(tmp_path, size)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for name, value in USERS_OPTIONS.items():
            gmsh.option.setNumber(name, value)
        assert files_of_a_disc(tmp_path, size) == expected
        assert {name: gmsh.option.getNumber(name) for name in USERS_OPTIONS} == USERS_OPTIONS
    finally:
        gmsh.finalize()

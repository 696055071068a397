"""The surfaces in an .stl are closed manifolds after VTK has joined their equal vertices."""

import re
from collections import defaultdict

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem

import fem_strips

pytestmark = [pytest.mark.collective, pytest.mark.filterwarnings("ignore:.*loose")]
comm = MPI.COMM_WORLD
BOX_SIDES = [f"{axis}_{end}" for axis in "xyz" for end in ("min", "max")]


def noise(label_count):
    """Regions that touch themselves and each other, at corners and along edges."""
    labels = np.random.default_rng(0).integers(label_count, size=(6, 7, 8))
    return fem_strips.detect_volume(labels, spacing=(3e-5, 2e-5, 1e-5), feature="labels")


def region_volumes(data):
    space = fem.functionspace(data.mesh, ("DG", 0))
    owned = data.mesh.topology.index_map(3).size_local
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx))
    each = volumes.array[space.dofmap.list[:owned, 0]]
    labels = np.concatenate(comm.allgather(data.cell_tags.values[:owned]))
    return np.bincount(labels, np.concatenate(comm.allgather(each)))


def assert_closed_manifold(triangles):
    """The far sides of the triangles at each vertex must form a single ring."""
    rings = defaultdict(dict)
    for a, b, c in triangles.tolist():
        for vertex, start, end in (a, b, c), (b, c, a), (c, a, b):
            assert start not in rings[vertex]
            rings[vertex][start] = end
    for ring in rings.values():
        neighbour = next(iter(ring))
        for _ in range(len(ring)):
            neighbour = ring.pop(neighbour)


def solids_of(data, path):
    """Write and check the file, and return the triangles' corners for each named solid."""
    data.write(path)
    text = path.read_text()
    surface = pyvista.read(path)
    assert surface.n_cells == text.count("endfacet")  # VTK drops those that collapse.
    assert_closed_manifold(surface.regular_faces)

    corners = surface.points[surface.regular_faces].astype(float)
    written_normals = np.loadtxt(re.findall("facet normal (.*)", text))
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    assert np.allclose(written_normals, normals, atol=1e-5)

    solids = re.findall(r"^solid (\S+)(.*?)^endsolid", text, re.DOTALL | re.MULTILINE)
    ends = np.cumsum([body.count("endfacet") for _, body in solids])
    return dict(zip([name for name, _ in solids], np.split(corners, ends[:-1]), strict=True))


def enclosed(corners):
    return np.linalg.det(corners).sum() / 6


@pytest.mark.parametrize("label_count", [2, 3])
@pytest.mark.parametrize("method", ["to_mesh", "to_dolfinx"])
def test_regions_that_touch_are_each_a_closed_solid(method, label_count, common_path):
    data = getattr(noise(label_count), method)()
    solids = solids_of(data, common_path / "a.stl")
    volumes = {f"region_{k}": volume for k, volume in enumerate(region_volumes(data)[1:], 1)}
    found = {name: enclosed(corners) for name, corners in solids.items()}
    assert found == pytest.approx(volumes, rel=1e-4, abs=0)


def test_one_phase_is_a_closed_skin_with_named_sides(common_path):
    data = noise(2).to_mesh(only=[2])
    solids = solids_of(data, common_path / "a.stl")
    assert list(solids) == [*BOX_SIDES, "other_boundary"]
    assert solids["x_max"][:, :, 0] == pytest.approx(7.5e-5, rel=1e-5)
    volume = sum(map(enclosed, solids.values()))
    assert volume == pytest.approx(region_volumes(data).sum(), rel=1e-5, abs=0)


def test_a_region_that_is_joined_round_both_ends_of_a_pinched_edge(common_path):
    volume = np.zeros((3, 4, 4))
    volume[:, :, 3] = 1
    volume[1, 1, 1] = volume[1, 2, 2] = np.nan
    data = fem_strips.detect_volume(volume, level=0.5).to_dolfinx()
    solids = solids_of(data, common_path / "a.stl")
    assert [enclosed(corners) for corners in solids.values()] == pytest.approx([34, 12], rel=1e-5)


def test_a_crack_is_left_out(common_path):
    z, _, x = np.indices((24, 24, 24))
    sheet = 100 - 80 * np.exp(-((z - 11.4) ** 2) / 1.5) * (x < 15)
    volume = sheet + np.random.default_rng(0).normal(0, 2, sheet.shape)
    data = fem_strips.detect_volume(volume, feature="dark").to_dolfinx(2)
    assert comm.allreduce(len(data.facet_tags.find(2))) > 0
    assert list(solids_of(data, common_path / "a.stl")) == BOX_SIDES


def test_single_precision_limits_the_distance_from_the_origin(common_path):
    data = noise(2).to_dolfinx()
    data.mesh.geometry.x[:] += 1  # This is 100,000 voxels.
    assert len(solids_of(data, common_path / "a.stl")) == len(region_volumes(data)) - 1

    data.mesh.geometry.x[:] += 1000
    with pytest.raises(ValueError, match="single precision, which is too coarse"):
        data.write(common_path / "b.stl")
    assert not (common_path / "b.stl").exists()

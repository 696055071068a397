"""What ParaView and pyvista get. The picture has a bright block at its top left."""

from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import pyvista
from dolfinx import io, mesh
from PIL import Image

import fem_strips

comm = MPI.COMM_WORLD
UPRIGHT_BLOCK = [(7.5, 21.5), (25.5, 34.5)]


@pytest.fixture(scope="module")
def result():
    image = np.zeros((40, 60), np.uint8)
    image[5:18, 8:26] = 200
    return fem_strips.detect(image)


def box(points):
    return np.array([points.min(axis=0), points.max(axis=0)])[:, :2]


def assert_upright(points, values):
    assert len(points) >= 40 * 60
    assert np.allclose(box(points[np.ravel(values) > 100]), UPRIGHT_BLOCK, atol=0.51)


@pytest.mark.parametrize("name", ["plain", "a & <b> é"])
def test_xdmf_is_read_back(result, common_path, name):
    path = common_path / f"{name}.xdmf"
    result.write(path)
    result.write(path)
    assert len(list(common_path.iterdir())) == 2
    with io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        domain = file.read_mesh()
        tags = file.read_meshtags(domain, "cell_tags")
    middles = mesh.compute_midpoints(domain, 2, tags.find(1))
    cut = np.zeros_like(result.cut)
    cut[(39 - middles[:, 1]).astype(int), middles[:, 0].astype(int)] = True
    assert np.array_equal(cut, result.cut)
    names = {item.get("Name") for item in ElementTree.parse(path).iter("Attribute")}
    assert names == {"f", "u", "v", "cell_tags"}


@pytest.mark.skipif(not hasattr(pyvista._vtk, "vtkXdmfReader"), reason="no XDMF reader in VTK")
def test_vtk_reads_the_fields_of_the_xdmf_file(result, common_path):
    result.write(common_path / "a:b.xdmf")
    blocks = pyvista.read(common_path / "a:b.xdmf")
    for name in "fu":
        assert_upright(blocks["mesh"].points, blocks["mesh"][name])
    assert (blocks["mesh"]["v"] < 1).sum() == result.cut.sum()


@pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx was built without ADIOS2")
def test_vtx_holds_all_ranks_values(result, common_path):
    fields = result.to_dolfinx(y_up=True)
    fields.write(common_path / "a.bp")
    fields.write(common_path / "a.bp")
    assert [path.name for path in common_path.iterdir()] == ["a.bp"]
    data = b"".join(path.read_bytes() for path in sorted((common_path / "a.bp").iterdir()))
    for field in fields.f, fields.u, fields.v:
        assert field.x.array.tobytes() in data
    assert fields.u.function_space.tabulate_dof_coordinates().tobytes() in data
    assert b'Name="cell_tags"' in data


def test_the_curves_are_vtk_lines(result, common_path):
    result.write(common_path / "a.vtp")
    lines = pyvista.read(common_path / "a.vtp")
    assert lines["is_segment"].tolist() == [False, True, True, True, True]
    assert np.allclose(box(lines.points), UPRIGHT_BLOCK, atol=0.15)


@pytest.mark.parametrize("as_function", [False, True])
def test_pyvista_gets_one_whole_picture(result, common_path, as_function):
    shown = result.to_dolfinx(y_up=True) if as_function else result
    blocks = shown.to_pyvista()
    grid = blocks["fields"]
    assert (grid.n_points, grid.n_cells) == (40 * 60, 39 * 59)
    assert grid.compute_cell_sizes()["Area"] == pytest.approx(1)
    assert_upright(grid.points, grid["u"])
    assert np.allclose(box(grid.cell_centers().points[grid["v"] < 1]), UPRIGHT_BLOCK, atol=3.1)
    assert np.allclose(box(blocks["polylines"].points), UPRIGHT_BLOCK, atol=0.05)

    shown.plot(common_path / "shot.png")
    shot = np.asarray(Image.open(common_path / "shot.png").convert("RGB"), int)
    rows, columns = np.nonzero((shot[..., 0] > 200) & (shot[..., 1:].sum(axis=2) < 100))
    assert len(rows) > 300  # The red outline, at the top left of the right half.
    assert rows.mean() < 0.45 * shot.shape[0] and 0.5 < columns.mean() / shot.shape[1] < 0.75


def test_a_file_that_cannot_be_written_fails_on_all_ranks(result, common_path):
    (common_path / "file").touch()
    with pytest.raises(OSError, match="cannot write"):
        result.write(common_path / "file" / "a.xdmf")
    with pytest.raises(ValueError, match="xdmf"):
        result.write(common_path / "a.txt")

"""What ParaView and pyvista get. The picture has a bright block at its top left."""

from importlib.util import find_spec
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import pyvista
from dolfinx import io, mesh
from PIL import Image
from support import python, succeeded

import fem_strips
from fem_strips.runtime.mpi.failures import failing_together

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
UPRIGHT_BLOCK = [(7.5, 21.5), (25.5, 34.5)]
VTX_TO_NPZ = """
import adios2, numpy
NAMES = "geometry f u v cell_tags region_tags"
with adios2.FileReader("a.bp") as file:
    blocks = len(file.all_blocks_info("u")[0])
    def read(name):
        return numpy.concatenate([file.read(name, block_id=k) for k in range(blocks)])
    numpy.savez("a", blocks=blocks, **{n: read(n) for n in NAMES.split()})
"""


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


@pytest.mark.parametrize(
    "name", ["plain", "a & <b> é", "Ti 6% Al", "a%20b", "12:30", " a\tb", "Ångström"]
)
def test_xdmf_is_read_back(result, common_path, name):
    path = common_path / f"{name}.xdmf"
    result.write(path)
    result.write(path)
    assert len(list(common_path.iterdir())) == 2 + (name in ("12:30", " a\tb"))
    with io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        domain = file.read_mesh()
        tags, regions = (file.read_meshtags(domain, name) for name in ("cell_tags", "region_tags"))
    assert np.bincount(regions.values).tolist() == [
        0,
        39 * 59 - regions.find(2).size,
        pytest.approx(13 * 18, abs=35),
    ]
    middles = mesh.compute_midpoints(domain, 2, tags.find(1))
    cut = np.zeros_like(result.cut)
    cut[(39 - middles[:, 1]).astype(int), middles[:, 0].astype(int)] = True
    assert np.array_equal(cut, result.cut)
    names = {item.get("Name") for item in ElementTree.parse(path).iter("Attribute")}
    assert names == {"f", "u", "v", "cell_tags", "region_tags", "phase_tags"}
    assert fem_strips.read_field(path, "region_tags", comm=MPI.COMM_SELF).x.array.max() == 2


@pytest.mark.skipif(not hasattr(pyvista._vtk, "vtkXdmfReader"), reason="no XDMF reader in VTK")
@pytest.mark.parametrize("stem", ["a:b", " a", "Ångström"])
def test_vtk_reads_the_fields_of_the_xdmf_file(result, common_path, stem):
    result.write(common_path / f"series/{stem}.xdmf", t=0)
    assert "u" in pyvista.read(common_path / f"series/{stem}.xdmf").array_names
    result.write(common_path / f"{stem}.xdmf")
    blocks = pyvista.read(common_path / f"{stem}.xdmf")
    for name in "fu":
        assert_upright(blocks["mesh"].points, blocks["mesh"][name])
    assert (blocks["mesh"]["v"] < 1).sum() == result.cut.sum()


@pytest.mark.skipif(not dolfinx.has_adios2, reason="DOLFINx was built without ADIOS2")
@pytest.mark.skipif(not find_spec("adios2"), reason="ADIOS2's Python module is not installed")
def test_vtx_is_read_back(result, common_path):
    result.write(common_path / "a.bp")
    result.write(common_path / "a.bp")
    assert [path.name for path in common_path.iterdir()] == ["a.bp"]
    with failing_together(comm):
        if comm.rank == 0:  # In a process of its own, since DOLFINx has loaded another ADIOS2.
            succeeded(python("-c", VTX_TO_NPZ, cwd=common_path))
    stored = np.load(common_path / "a.npz")
    assert stored["blocks"] == comm.size
    for name in "fu":
        assert_upright(stored["geometry"], stored[name])
    # Before DOLFINx 0.11, each corner of a cell has its value.
    assert (stored["v"] < 1).mean() == stored["cell_tags"].mean() == result.cut.mean()
    cells_of_region = (stored["region_tags"] == 2).mean() * result.cut.size
    assert cells_of_region == pytest.approx(13 * 18, abs=35)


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
    if as_function:
        inside = grid.cell_centers().points[grid["region_tags"] == 2]
        assert np.allclose(box(inside), UPRIGHT_BLOCK, atol=1.01)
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

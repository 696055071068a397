"""`image_to_function` for volumes and scanners' files, and on cells."""

from mpi4py import MPI

import numpy as np
import pytest
import shapely
import tifffile
import ufl
from dolfinx import mesh
from fields import total, unit_square
from instruments import nifti
from scipy.spatial.transform import Rotation
from support import SHARED

import fem_strips
from fem_strips import image_to_function
from fem_strips.fem.compat import CELL_TYPES, geometry_dofmap
from fem_strips.grid.source import Source
from fem_strips.runtime.mpi.failures import on_root

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD

SHAPE = (12, 20, 24)
SPACING = (2.0, 1.25, 1.0)
GRADIENT = np.array([1, -2, 3])
# The (x, y, z) of each voxel's centre.
CENTRES = np.moveaxis(np.indices(SHAPE), 0, -1)[..., ::-1] * SPACING[::-1]
BALL = np.linalg.norm(CENTRES - 11.5, axis=-1) < 8


def places(f):
    return f.function_space.tabulate_dof_coordinates()


def box(shape, size, cells):
    """Cover a grid of this (x, y, z) size. `shape` is the dimension and the number of corners."""
    create = mesh.create_rectangle if shape[0] == 2 else mesh.create_box
    corners = [np.full(shape[0], -0.5), np.array(size[: shape[0]]) - 0.5]
    return create(comm, corners, cells[: shape[0]], CELL_TYPES[shape])


def noise(*shape):
    return np.random.default_rng(0).random(shape)


@pytest.mark.parametrize("on", ["nodes", "cells"])
def test_a_linear_density_on_a_ball(on):
    ball = fem_strips.mesh_volume(BALL, only=[2], spacing=SPACING).mesh
    f = image_to_function(CENTRES @ GRADIENT, mesh=ball, spacing=SPACING, on=on)
    assert f.x.array == pytest.approx(places(f) @ GRADIENT, abs=1e-5)


@pytest.mark.parametrize("handedness", [1, -1])
def test_a_linear_density_through_an_oblique_file(handedness, common_path):
    turn = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() * [handedness, 1, 1]
    origin = np.array([-40, 7, 100])
    transform = np.column_stack([turn * SPACING[::-1], origin])
    density = (CENTRES @ turn.T + origin) @ GRADIENT
    labels = on_root(comm, lambda: nifti(common_path / "a.nii", BALL.astype(np.uint8), transform))
    scan = on_root(comm, lambda: nifti(common_path / "b.nii.gz", density, transform))

    ball = fem_strips.mesh_volume(labels, only=[2], world=True).mesh
    for domain in ball, None:
        for on in "nodes", "cells":
            f = image_to_function(scan, mesh=domain, world=True, on=on)
            assert f.x.array == pytest.approx(places(f) @ GRADIENT, abs=1e-3)
    with pytest.raises(ValueError, match="lies outside the volume: give the same world"):
        image_to_function(scan, mesh=ball, on="cells")


@pytest.mark.filterwarnings("ignore:.*hang loose")
def test_the_mass_of_a_bone():
    path = SHARED / "scans/bone.tif"
    if not path.exists():
        pytest.skip("the scan of bone is not in ../shared/data")
    voxels = tifffile.imread(path)[:32, :32, :32]
    scan = fem_strips.detect_volume(voxels, phases=2)
    density = image_to_function(path, mesh=scan.to_mesh(only=[2]).mesh, on="cells")
    assert total(density * ufl.dx) == pytest.approx(voxels[scan.phases == 2].sum(), rel=0.01)


@pytest.mark.parametrize("shape", CELL_TYPES, ids=str)
@pytest.mark.parametrize("cells", [(2, 3, 2), (13, 9, 11)])
def test_the_cells_have_the_mass_of_the_voxels_and_stay_in_their_range(shape, cells):
    voxels = noise(*(5, 6, 7)[-shape[0] :])
    f = image_to_function(voxels, mesh=box(shape, (7, 6, 5), cells), on="cells")
    assert total(f * ufl.dx) == pytest.approx(voxels.sum(), rel=1e-8)
    assert ((voxels.min() <= f.x.array) & (f.x.array <= voxels.max())).all()


def test_a_cell_of_whole_voxels_has_their_mean_without_the_missing_ones():
    voxels = noise(4, 6, 8)
    voxels[:2, :2, :2] = voxels[3, 3, 3] = np.nan
    f = image_to_function(voxels, mesh=box((3, 8), (8, 6, 4), (4, 3, 2)), on="cells")
    means = np.ma.masked_invalid(voxels).reshape(2, 2, 3, 2, 4, 2).mean(axis=(1, 3, 5))
    x, y, z = (places(f) // 2).astype(int).T
    assert f.x.array == pytest.approx(means.filled(np.nan)[z, y, x], nan_ok=True)


def test_a_triangle_has_the_fraction_that_it_covers_of_each_channel():
    masks = noise(6, 7, 2) > 0.5
    domain = unit_square(7)
    x = domain.geometry.x[:, :2]
    x[:] = (x @ [[11, 2], [-1, 9]]) - 2.1  # It reaches beyond the image on all sides.
    f = image_to_function(masks, mesh=domain, on="cells", channel_axis=2)

    triangles = shapely.polygons(x[geometry_dofmap(domain)])
    rows, columns = np.indices((6, 7)).reshape(2, -1)
    pixels = shapely.box(columns - 0.5, rows - 0.5, columns + 0.5, rows + 0.5)
    areas = shapely.area(shapely.intersection(triangles[:, None], pixels))
    with np.errstate(invalid="ignore"):
        expected = areas @ masks.reshape(-1, 2) / areas.sum(axis=1, keepdims=True)
    by_cell = f.x.array.reshape(-1, 2)[f.function_space.dofmap.list[:, 0]]
    assert by_cell == pytest.approx(expected, nan_ok=True, abs=1e-8)


def test_the_means_do_not_depend_on_the_ranks_and_each_reads_its_own_box(monkeypatch):
    voxels = noise(6, 6, 60)
    corners = [np.array([4.2, 0, 0]), np.array([50, 5, 5])]
    columns_read = []
    read = Source.colour

    def colour(source, *window):
        columns_read.append(window[2])
        return read(source, *window)

    monkeypatch.setattr(Source, "colour", colour)
    shared, whole = (
        image_to_function(voxels, mesh=mesh.create_box(ranks, corners, (30, 2, 2)), on="cells")
        for ranks in (comm, MPI.COMM_SELF)
    )
    twins = np.linalg.norm(places(shared)[:, None] - places(whole), axis=2).argmin(axis=1)
    assert shared.x.array == pytest.approx(whole.x.array[twins], abs=1e-12)
    x = shared.function_space.mesh.geometry.x[:, 0]
    assert x.min() - 2 < columns_read[0].start < columns_read[0].stop < x.max() + 3


@pytest.mark.parametrize("on", ["nodes", "cells"])
def test_labels_stay_whole_and_the_origin_moves_a_volume(on):
    labels = np.random.default_rng(0).choice([1, 5], (5, 6, 7))
    domain = box((3, 4), (7, 6, 5), (4, 5, 3))
    domain.geometry.x[:] = 0.9 * domain.geometry.x + [10, 20, 30]
    f = image_to_function(labels, mesh=domain, on=on, nearest=True, origin=(10, 20, 30))
    x, y, z = np.rint(places(f) - [10, 20, 30] + 1e-9).astype(int).T
    assert np.array_equal(f.x.array, labels[z, y, x])


@pytest.mark.parametrize("on", ["nodes", "cells"])
def test_a_volume_on_its_own_grid(on, common_path):
    voxels = noise(3, 4, 5)
    path = common_path / "scan.raw"
    on_root(comm, lambda: voxels.tofile(path))
    for data, how in (voxels, {}), (path, {"shape": (3, 4, 5), "dtype": float}):
        f = image_to_function(data, on=on, **how)
        x, y, z = np.rint(places(f)).astype(int).T
        assert np.array_equal(f.x.array, voxels[z, y, x])
        assert f.function_space.dofmap.index_map.size_global == voxels.size


def test_a_file_with_two_series_warns_unless_one_is_chosen(common_path):
    path = common_path / "two.ome.tif"

    def write():
        with tifffile.TiffWriter(path) as file:
            for value in 1, 2:
                file.write(np.full((5, 6, 7), value, np.uint8), metadata={"axes": "ZYX"})

    on_root(comm, write)
    with pytest.warns(UserWarning, match="only the first of 2 series"):
        assert (image_to_function(path).x.array == 1).all()
    assert (image_to_function(path, series=1).x.array == 2).all()


def test_an_image_lies_where_its_file_says(common_path):
    path = common_path / "image.tif"
    image = noise(4, 5).astype(np.float32)
    options = {"imagej": True, "resolution": (4, 2), "metadata": {"unit": "um"}}
    on_root(comm, lambda: tifffile.imwrite(path, image, **options))
    f = image_to_function(path, world=True, on="cells")
    assert total(f * ufl.dx) == pytest.approx(image.sum() / 8)


@pytest.mark.parametrize(
    ("size", "dimension", "options", "words"),
    [
        ((5, 6), 3, {}, "the mesh is 3-D, but the data are an image"),
        ((5, 6, 7), 2, {}, "the mesh is 2-D, but the data are a volume"),
        ((5, 6), 2, {"spacing": (1, 1, 1)}, "are for volumes, but the mesh is 2-D"),
        ((5, 6, 7), 3, {"pixel_size": 2}, "a volume takes a spacing"),
        ((5, 6, 7), 3, {"spacing": (1, 1)}, "three positive numbers"),
        ((5, 6, 7), 3, {"origin": (1, 1)}, "three finite numbers"),
        ((5, 6, 7), 3, {"world": True}, "world needs a file"),
        ((5, 6, 7, 8), 3, {}, "a volume has 3 axes"),
        ((5, 6), 2, {"on": "facets"}, 'on must be "nodes" or "cells"'),
    ],
)
def test_what_does_not_fit_is_refused_on_every_rank(size, dimension, options, words):
    domain = box((dimension, dimension + 1), (4, 4, 4), (3, 3, 3))
    with pytest.raises(ValueError, match=words):
        image_to_function(np.ones(size), mesh=domain, **options)


@pytest.mark.skipif(comm.size == 1, reason="needs several ranks")
def test_the_ranks_must_agree_on_the_shape():
    with pytest.raises(ValueError, match="must agree on the image and its place"):
        image_to_function(np.ones((5, 6, 7 + comm.rank)))

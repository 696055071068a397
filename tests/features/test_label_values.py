"""The user's own label values reach the table of phases, the tags and `only_labels`."""

from mpi4py import MPI

import h5py
import numpy as np
import pytest
import tifffile
from dolfinx import io, mesh
from drawn import detect
from fields import field, unit_square
from PIL import Image
from support import command, only_error, succeeded

import fem_strips

IMAGE = (12, 24)
VOLUME = (6, 8, 24)
DG0 = ("DG", 0)
# Their order by red is not that of their indices.
COLOURS = np.array([[0, 0, 0], [200, 0, 0], [0, 200, 0], [128, 128, 128]], np.uint8)


def stripes(values, shape, dtype=None):
    """Lay the values side by side along x, each equally wide."""
    row = np.repeat(np.array(values, dtype), shape[-1] // len(values))
    return np.broadcast_to(row, shape).copy()


def x_of_cells(domain, cells):
    return mesh.compute_midpoints(domain, domain.topology.dim, cells)[:, 0]


def all_values(data, tags):
    return set().union(*data.mesh.comm.allgather(tags.values.tolist()))


def assert_tags_are_stripes(data, values, kept=None):
    """Each cell of a mesh of `stripes` has the value at its midpoint, and the `kept` are there."""
    tags = data.label_tags
    stripe = (x_of_cells(data.mesh, tags.indices) + 0.5) * len(values) // 24
    assert np.array_equal(tags.indices, data.cell_tags.indices)
    assert np.array_equal(tags.values, np.take(values, stripe.astype(int)))
    assert all_values(data, tags) == set(kept or values)


@pytest.mark.collective
@pytest.mark.parametrize("shape", [IMAGE, VOLUME])
@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ((30, 10, 20), np.uint8),
        ((0, 1, 2), float),
        ((-5, 0, -(2**31)), np.int32),
        ((65535, 3, 40000), np.uint16),
        ((2**24 + 1, 2**24, 2**31 - 1), np.uint32),
        ((0, 1, 0), bool),
    ],
)
def test_the_values_reach_the_table_and_the_tags(shape, values, dtype):
    result = detect(stripes(values, shape, dtype), feature="labels")
    table = result.phase_properties
    assert table["value"].tolist() == sorted(set(values)) and table["value"].dtype == np.int64
    assert_tags_are_stripes(result.to_mesh(), values)
    assert_tags_are_stripes(result.to_mesh(only_labels=values[1]), values, kept=[values[1]])


@pytest.mark.collective
@pytest.mark.parametrize("shape", [IMAGE, VOLUME])
def test_recognised_labels_keep_their_values_through_min_region_and_a_file(shape, tmp_path):
    labels = stripes((30, 0, 20), shape)
    labels[..., 3:5, 3:5] = 25
    detect(labels).save(tmp_path / "a.npz")
    loaded = fem_strips.load(tmp_path / "a.npz")
    assert loaded.phase_properties["value"].tolist() == [0, 20, 25, 30]
    data = loaded.to_mesh(min_region=30, only_labels=[30, 0])
    assert_tags_are_stripes(data, (30, 0, 20), kept=[30, 0])


@pytest.mark.collective
def test_a_scan_is_meshed_by_its_labels_without_gathering():
    data = fem_strips.mesh_volume(stripes((2, 0, 1), VOLUME), only_labels=[1, 0], feature="labels")
    assert_tags_are_stripes(data, (2, 0, 1), kept=[1, 0])


@pytest.mark.collective
def test_hexahedra_without_data_have_no_label():
    volume = stripes((0, 7, 9), VOLUME)
    data = fem_strips.detect_volume(volume, mask=volume != 9, feature="labels").to_dolfinx()
    x = x_of_cells(data.mesh, data.cell_tags.indices)
    assert np.array_equal(data.label_tags.indices, np.flatnonzero(x < 15.5))
    assert np.array_equal(data.label_tags.values, 7 * (x[x < 15.5] > 7.5))


@pytest.mark.collective
def test_an_image_keeps_its_labels_on_the_mesh_of_its_pixels():
    found = fem_strips.detect(stripes((30, -1, 20), IMAGE), feature="labels").to_dolfinx()
    tags = found.label_tags
    x = x_of_cells(found.f.function_space.mesh, tags.indices)
    assert (tags.values[x < 7] == 30).all() and (tags.values[np.abs(x - 11.5) < 3.5] == -1).all()
    assert np.array_equal(tags.indices, found.region_tags.indices)
    assert found.phase_properties["value"].tolist() == [-1, 20, 30]


def materials(values, dimension, element=DG0):
    """Make a field of three layers across x, some of whose values have rounding errors."""
    domain = unit_square(6) if dimension == 2 else mesh.create_unit_cube(MPI.COMM_WORLD, 6, 3, 3)
    f = field(domain, lambda x: np.take(values, (2.99 * x[0]).astype(int)), element)
    is_off = f.function_space.tabulate_dof_coordinates()[:, 1] > 0.5
    f.x.array[is_off] *= 1 + 1e-14
    return f


@pytest.mark.collective
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("options", [{}, {"feature": "labels"}, {"phases": 3}])
def test_the_materials_of_cells(dimension, options):
    values = 2**24 + 1, 0, -3
    f = materials(values, dimension)
    found = fem_strips.detect_function(f, **options)
    assert found.phase_properties["value"].tolist() == sorted(values)
    of_cells = f.x.array[f.function_space.dofmap.list[:, 0]]
    assert np.array_equal(found.label_tags.values, np.rint(of_cells))

    data = found.to_mesh(only_labels=0)
    x = x_of_cells(data.mesh, data.label_tags.indices)
    assert all_values(data, data.label_tags) == {0} and (np.abs(x - 0.5) < 1 / 6).all()


@pytest.mark.collective
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_labels_of_nodes(dimension):
    f = materials((30.0, 10, 20), dimension, ("Lagrange", 1))
    found = fem_strips.detect_function(f, feature="labels")
    assert np.array_equal(found.label_tags.values, 10 * found.phase_tags.values)
    assert found.phase_properties["value"].tolist() == [10, 20, 30]


def test_mesh_tags_come_back_from_a_file(tmp_path):
    domain = unit_square(6, comm=MPI.COMM_SELF)
    cells = np.arange(72, dtype=np.int32)
    tags = mesh.meshtags(
        domain, 2, cells, np.int32(np.where(x_of_cells(domain, cells) < 0.5, 8, 3))
    )
    tags.name = "materials"
    with io.XDMFFile(domain.comm, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
    f = fem_strips.read_field(tmp_path / "a.xdmf", "materials", comm=domain.comm)
    assert np.array_equal(fem_strips.detect_function(f).label_tags.values, f.x.array)


@pytest.mark.collective
def test_fractions_are_in_the_table_exactly_but_are_no_tags():
    found = fem_strips.detect_function(materials((0.026, 45, 1 / 3), 2))
    assert found.phase_properties["value"].tolist() == [0.026, 1 / 3, 45]
    assert found.label_tags is None and found.to_mesh().label_tags is None
    with pytest.raises(ValueError, match=r"0\.026 is no whole number"):
        found.to_mesh(only_labels=45)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (COLOURS[stripes((0, 1, 2), (60, 24))], {}, "colours or vectors, of 3 channels"),
        (stripes((1, 2**31), IMAGE), {}, "2147483648 does not fit in 32 bits"),
        (stripes((1, -(2**40)), VOLUME), {}, "-1099511627776 does not fit in 32 bits"),
        (stripes((1, 2), IMAGE), {"level": 1.5}, "taken as labels"),
        (stripes((1, 2), VOLUME), {"level": 1.5}, "taken as labels"),
    ],
)
def test_what_cannot_be_tags_is_refused_with_the_cause(data, options, words):
    result = detect(data, **options)
    assert result.to_mesh().label_tags is None
    with pytest.raises(ValueError, match=words):
        result.to_mesh(only_labels=1)


@pytest.mark.collective
@pytest.mark.parametrize("shape", [IMAGE, VOLUME])
def test_a_label_that_does_not_exist_is_refused(shape):
    with pytest.raises(ValueError, match="names the label 1, but the labels are 10, 20, 30"):
        detect(stripes((30, 10, 20), shape)).to_mesh(only_labels=[1, 10])


def indexed(labels):
    image = Image.fromarray(np.uint8(labels))
    image.putpalette(COLOURS.tobytes())
    return image


def colour_map():
    entries = np.zeros((3, 256), np.uint16)
    entries[:, : len(COLOURS)] = COLOURS.T * np.uint16(257)
    return entries


def save_grey(path, labels):
    Image.fromarray(np.uint8(labels)).save(path)


def save_indexed(path, labels):
    indexed(labels).save(path, optimize=False)


def save_mask(path, labels):
    Image.fromarray(labels > 0).save(path)


def save_shallow_pgm(path, labels):
    path.write_bytes(b"P5 24 12 3 " + np.uint8(labels).tobytes())


@pytest.mark.parametrize(
    ("name", "values", "save"),
    [
        *[(f"a.{ending}", (30, 10, 20), save_grey) for ending in ("png", "gif", "bmp", "pgm")],
        *[(f"a.{ending}", (1, 0, 2), save_indexed) for ending in ("png", "gif", "bmp", "tif")],
        *[(f"a.{ending}", (1, 0, 1), save_mask) for ending in ("png", "pbm", "bmp", "tif")],
        ("a.png", (3, 0, 3), save_indexed),  # Only greys of a palette that has colours.
        ("a.pgm", (1, 0, 2), save_shallow_pgm),
        ("a.png", (300, 1, 65535), lambda path, a: Image.fromarray(np.uint16(a)).save(path)),
        ("a.tif", (1, 0, 1), lambda path, a: tifffile.imwrite(path, a > 0)),  # White is zero.
        ("a.tif", (2**24 + 1, -4, 0), lambda path, a: tifffile.imwrite(path, np.int32(a))),
        (
            "a.tif",
            (1, 0, 2),
            lambda path, a: tifffile.imwrite(path, np.uint8(a), colormap=colour_map()),
        ),
    ],
)
def test_an_image_file_gives_the_numbers_that_it_stores(name, values, save, tmp_path):
    labels = stripes(values, IMAGE)
    save(tmp_path / name, labels)
    result = fem_strips.detect(tmp_path / name, feature="labels")
    assert np.array_equal(result.phase_properties["value"][result.phases - 1], labels)


def test_a_pillow_image_gives_its_indices():
    result = fem_strips.detect(indexed(stripes((1, 0, 2), IMAGE)))
    assert_tags_are_stripes(result.to_mesh(only_labels=[0, 2]), (1, 0, 2), kept=[0, 2])


def save_hdf5(path, labels):
    with h5py.File(path, "w") as file:
        file["labels"] = labels


def save_nifti(path, labels):
    nibabel = pytest.importorskip("nibabel")
    nibabel.save(nibabel.Nifti1Image(labels.T, np.eye(4)), path)


def save_nrrd(path, labels):
    pytest.importorskip("nrrd").write(str(path), labels, index_order="C")


def save_zarr(path, labels):
    pytest.importorskip("zarr").save_array(path, labels)


def save_metaimage(path, labels):
    header = "NDims = 3\nDimSize = 24 8 6\nElementType = MET_INT\nElementDataFile = LOCAL\n"
    path.write_bytes(header.encode() + labels.astype("<i4").tobytes())


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", np.save),
        ("a.tif", tifffile.imwrite),
        ("a.h5", save_hdf5),
        ("a.nii.gz", save_nifti),
        ("a.nrrd", save_nrrd),
        ("a.zarr", save_zarr),
        ("a.mha", save_metaimage),
    ],
)
def test_a_scan_file_gives_the_numbers_that_it_stores(name, save, tmp_path):
    save(tmp_path / name, stripes((2**24 + 1, -4, 2**24), VOLUME, np.int32))
    scan = fem_strips.detect_volume(tmp_path / name, feature="labels")
    assert scan.phase_properties["value"].tolist() == [-4, 2**24, 2**24 + 1]


def test_a_stack_of_booleans_gives_0_and_1(tmp_path):
    mask = stripes((1, 0, 0), VOLUME, bool)
    tifffile.imwrite(tmp_path / "a.tif", mask)
    scan = fem_strips.detect_volume(tmp_path / "a.tif")
    assert np.array_equal(scan.phase_properties["value"][scan.phases - 1], mask)


@pytest.mark.parametrize(("shape", "flags"), [(IMAGE, []), (VOLUME, ["--volume"])])
def test_the_command_meshes_the_labels_that_are_named(shape, flags, tmp_path):
    np.save(tmp_path / "a.npy", stripes((30, -10, 0), shape))
    words = ["detect", "a.npy", *flags, "--formats", "regions"]
    succeeded(command(*words, "--only-labels=-10,0", cwd=tmp_path, ranks=2))
    phases = np.genfromtxt(tmp_path / "out/a.phases.csv", delimiter=",", names=True, dtype=None)
    assert phases["value"].tolist() == [-10, 0, 30]
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "out/a.mesh.xdmf", "r") as file:
        x = file.read_mesh().geometry.x[:, 0]
    assert (x.min(), x.max()) == pytest.approx((7.5, 23.5), abs=0.05)
    assert "names the label 1," in only_error(command(*words, "--only-labels", 1, cwd=tmp_path))

"""A TIFF's pictures are slices only if the file says so, or if they lie along one unnamed axis."""

import numpy as np
import pytest
import tifffile
from instruments import opened, voxels
from PIL import Image
from support import SHARED

from fem_strips.io.read.source import open_source

TIFFFILE_VERSION = tuple(map(int, tifffile.__version__.split(".")[:3]))
CHANNELS = np.random.default_rng(0).integers(200, size=(2, 6, 7, 9), dtype=np.uint8)
FIRST, SECOND = CHANNELS


def save_pages(path, pictures, description):
    first, *others = map(Image.fromarray, pictures)
    first.save(path, save_all=True, append_images=others, description=description)
    return path


def ome_xml(body, uuid):
    namespace = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{namespace}" UUID="urn:uuid:{uuid}">{body}</OME>'


def ome_image(file_stem, step, channels=1):
    """Describe six slices in the file with this stem, which is also its UUID."""
    sizes = f'SizeX="9" SizeY="7" SizeZ="6" SizeC="{channels}" SizeT="1"'
    steps = f'PhysicalSizeX="{step}" PhysicalSizeY="{step}" PhysicalSizeZ="{4 * step}"'
    file = f'<UUID FileName="{file_stem}.ome.tif">urn:uuid:{file_stem}</UUID>'
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint8" {sizes} {steps}>'
    return f"<Image>{pixels}<TiffData>{file}</TiffData></Pixels></Image>"


@pytest.fixture
def two_files(tmp_path):
    images = ome_image("a", step=2) + ome_image("b", step=0.25)
    first = save_pages(tmp_path / "a.ome.tif", FIRST, ome_xml(images, "a"))
    second = save_pages(tmp_path / "b.ome.tif", SECOND, ome_xml(images, "b"))
    return first, second


def test_each_series_of_a_set_of_files_has_its_own_voxel_size(two_files):
    for path in two_files:
        assert opened(path, 0).spacing == (8, 2, 2)
        assert opened(path, 1).spacing == (1, 0.25, 0.25)
        np.testing.assert_array_equal(voxels(opened(path, 1)), SECOND)
    with open_source(two_files[1], page=0) as picture:
        assert picture.declared.pixel_size == (0.25, 0.25)


def test_a_missing_file_of_a_set_is_named(two_files):
    first, second = two_files
    second.unlink()
    with pytest.raises(ValueError, match=r"its part b\.ome\.tif is missing"):
        opened(first)
    with open_source(first, page=0) as picture:
        assert picture.declared.pixel_size == (2, 2)


def test_a_renamed_file_keeps_its_description(tmp_path):
    path = save_pages(tmp_path / "renamed.tif", FIRST, ome_xml(ome_image("a", step=2), "a"))
    assert opened(path).spacing == (8, 2, 2)


@pytest.mark.parametrize("name", ["a.companion.ome", "master.ome.tif"])
def test_a_companion_tells_channels_from_slices(tmp_path, name):
    link = ome_xml(f'<BinaryOnly MetadataFile="{name}" UUID="urn:uuid:set"/>', "a")
    path = save_pages(tmp_path / "a.ome.tif", np.vstack(CHANNELS), link)
    with pytest.raises(ValueError, match=f"its part {name} is missing"):
        opened(path)

    description = ome_xml(ome_image("a", step=0.25, channels=2), "set")
    if name.endswith(".tif"):
        save_pages(tmp_path / name, FIRST[:1], description)
    else:
        (tmp_path / name).write_text(description)
    with pytest.raises(ValueError, match="2 channels × 6 slices; choose"):
        opened(path)
    np.testing.assert_array_equal(voxels(opened(path, 1)), SECOND)
    assert opened(path, 1).spacing == (1, 0.25, 0.25)


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_two_volumes_in_one_file_are_two_series(tmp_path, options):
    path = tmp_path / "a.tif"
    for volume in CHANNELS:
        tifffile.imwrite(path, volume, append=True, **options)
    assert "first of 2 series" in opened(path).declared.warnings[0]
    np.testing.assert_array_equal(voxels(opened(path)), FIRST)
    np.testing.assert_array_equal(voxels(opened(path, 1)), SECOND)


@pytest.mark.parametrize("options", [{}, {"metadata": None}])
def test_pictures_that_were_written_one_by_one_are_slices(tmp_path, options):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for picture, compression in zip(FIRST, [None, "zlib"] * 3, strict=True):
            file.write(picture, compression=compression, **options)
    scan = opened(tmp_path / "a.tif")
    np.testing.assert_array_equal(voxels(scan), FIRST)
    assert not scan.declared.warnings


def test_a_page_beside_the_volume_is_left_out_with_a_warning(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(FIRST)
        file.write(FIRST[:, ::2, ::2], subfiletype=1)
        file.write(FIRST.max(axis=0))
    scan = opened(tmp_path / "a.tif")
    np.testing.assert_array_equal(voxels(scan), FIRST)
    assert scan.declared.warnings == ["page 6 of a.tif is in none of its volumes, and is not read"]


def test_imagejs_order_of_the_axes(tmp_path):
    description = "ImageJ=1.54\nimages=12\nchannels=2\nslices=6\norder=zct\n"
    path = save_pages(tmp_path / "a.tif", np.vstack(CHANNELS), description)
    np.testing.assert_array_equal(voxels(opened(path, 1)), SECOND)


def test_of_two_unnamed_axes_either_may_be_chosen(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, CHANNELS, photometric="minisblack")
    with pytest.raises(ValueError, match="1: 6 slices, frame 1; 2: 2 slices, frame 0"):
        opened(path)
    np.testing.assert_array_equal(voxels(opened(path, 1)), SECOND)
    np.testing.assert_array_equal(voxels(opened(path, 3)), CHANNELS[:, 1])


@pytest.mark.parametrize("writer", [{"imagej": True}, {"ome": True}, {}])
@pytest.mark.parametrize(("axes", "words"), [("TYX", "6 times"), ("CYX", "6 channels")])
def test_times_and_channels_are_not_slices(tmp_path, writer, axes, words):
    tifffile.imwrite(tmp_path / "a.tif", FIRST, metadata={"axes": axes}, **writer)
    with pytest.raises(ValueError, match=f"{words} and no slices"):
        opened(tmp_path / "a.tif")


@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.54\nimages=12\nchannels=2\nslices=6\n",
        ome_xml(ome_image("a", step=1, channels=2), "a"),
        ome_xml("<Image>", "a"),
    ],
    ids=["ImageJ", "OME", "malformed"],
)
def test_a_description_that_does_not_fit_is_refused(tmp_path, description):
    path = save_pages(tmp_path / "a.ome.tif", FIRST, description)
    with pytest.raises(ValueError, match="description does not fit"):
        opened(path)


@pytest.mark.skipif(TIFFFILE_VERSION < (2026, 11, 16), reason="it reports this as damage")
def test_a_stack_that_was_cropped_since_its_description_is_read_with_a_warning(tmp_path):
    scan = opened(save_pages(tmp_path / "a.tif", FIRST, '{"shape": [6, 20, 20]}'))
    np.testing.assert_array_equal(voxels(scan), FIRST)
    assert "description does not fit" in scan.declared.warnings[0]


@pytest.mark.parametrize(("unit", "side"), [("um", 0.5), ("nm", 500), ("cm", 5e-5)])
def test_a_resolution_per_centimetre_is_converted_to_imagejs_unit(tmp_path, unit, side):
    resolution = {"resolution": (20_000, 20_000), "resolutionunit": "CENTIMETER"}
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 2}
    tifffile.imwrite(tmp_path / "a.tif", FIRST, imagej=True, metadata=metadata, **resolution)
    assert opened(tmp_path / "a.tif").spacing == (2, side, side)


@pytest.mark.skipif(not (SHARED / "axes").exists(), reason="no ../shared/data/axes")
@pytest.mark.parametrize(
    ("name", "series", "value", "spacing"),
    [
        ("series1.ome.tif", 1, 11, (1, 0.25, 0.25)),
        ("channels.ome.tif", 1, 200, (1, 0.25, 0.25)),
        ("two_volumes.tif", None, 10, (1, 1, 1)),
        ("order_zct.tif", 1, 200, (1, 1, 1)),
        ("per_centimetre.tif", None, 1, (2, 0.5, 0.5)),
    ],
)
def test_the_shared_files(name, series, value, spacing):
    scan = opened(SHARED / "axes" / name, series)
    np.testing.assert_array_equal(voxels(scan), np.full((6, 16, 16), value))
    assert scan.spacing == spacing


@pytest.mark.parametrize(("axes", "values"), [("YXT", FIRST.T), ("ZYXC", np.stack(CHANNELS, -1))])
def test_pages_that_run_across_times_or_channels_are_no_slices(tmp_path, axes, values):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, values, photometric="minisblack", metadata={"axes": axes})
    with pytest.raises(ValueError, match=f"its axes are {axes}, so its pages run across"):
        opened(path)


def test_a_series_of_times_before_the_volume_is_passed_over_with_a_warning(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as file:
        file.write(FIRST, metadata={"axes": "TYX"})
        file.write(SECOND, metadata={"axes": "ZYX"})
    scan = opened(path)
    np.testing.assert_array_equal(voxels(scan), SECOND)
    assert scan.declared.warnings == ["its series of 6 times has no slices, and is not read"]


@pytest.mark.parametrize(
    ("writer", "step"), [({"imagej": True}, {"spacing": 3}), ({"ome": True}, {"PhysicalSizeZ": 3})]
)
def test_a_step_without_a_size_of_the_pixels_is_not_dropped_in_silence(tmp_path, writer, step):
    tifffile.imwrite(tmp_path / "a.tif", FIRST, metadata={"axes": "ZYX", **step}, **writer)
    scan = opened(tmp_path / "a.tif")
    assert scan.spacing == (1, 1, 1)
    assert "step of 3 between slices is not used" in scan.declared.warnings[0]

"""The sizes, series and data bars of microscopes' TIFFs."""

import numpy as np
import pytest
import tifffile
from drawn import distance
from instruments import VOLUME, opened, voxels
from PIL import Image

import fem_strips

STACK = (VOLUME + 900).astype(np.uint16)
DISCS = np.any([distance((80, 96), at) < 11 for at in ((20, 25), (55, 65))], axis=0)
PICTURE = np.where(DISCS, 200, 60).astype(np.uint8)
SIZED = {"pixel_size": [25, 25], "unit": "nm", "labels": 2}


def imagej(path, **stated):
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 4), metadata={"axes": "ZYX"} | stated)
    return opened(path)


def ome(path, unit, step=1e-5):
    sizes = {"PhysicalSizeX": 0.3, "PhysicalSizeY": 0.3, "PhysicalSizeZ": step}
    metadata = {"axes": "ZYX", **sizes, "PhysicalSizeZUnit": unit}
    tifffile.imwrite(path, STACK, ome=True, metadata=metadata)
    return opened(path)


def test_each_axis_may_have_its_own_unit(tmp_path):
    path = tmp_path / "a.tif"
    assert imagej(path, unit="micron").spacing == (1, 0.25, 0.25)
    assert imagej(path, unit="micron", zunit="nm", spacing=500).spacing == (0.5, 0.25, 0.25)
    assert imagej(path, unit="\\u00B5m", zunit="\\u00C5", spacing=5e3).spacing == (0.5, 0.25, 0.25)
    assert ome(path, "dm").spacing == (1, 0.3, 0.3)


def test_an_unknown_unit_is_warned_of_and_its_step_is_called_assumed(tmp_path):
    scan = ome(tmp_path / "a.tif", "reference frame")
    assert "'reference frame' is not known" in scan.declared.warnings[0]
    assert (scan.spacing, scan.spacing_source) == ((0.3,) * 3, "OME, but assumed between slices")


def test_of_two_series_the_first_is_read_with_a_warning(tmp_path):
    path = tmp_path / "a.ome.tif"
    with tifffile.TiffWriter(path) as file:
        for k in 0, 1:
            sizes = {f"PhysicalSize{axis}": k + 1 for axis in "XYZ"}
            file.write(STACK[k:] + k, metadata={"axes": "ZYX", **sizes})
    first = opened(path)
    second = opened(path, 1)
    assert "first of 2 series" in first.declared.warnings[0]
    assert not second.declared.warnings
    np.testing.assert_array_equal(voxels(first), STACK)
    np.testing.assert_array_equal(voxels(second), STACK[1:] + 1)
    assert (first.spacing, second.spacing) == ((1, 1, 1), (2, 2, 2))


@pytest.mark.parametrize("writer", [{"imagej": True}, {"ome": True}, {}])
def test_a_channel_is_chosen_as_a_series(tmp_path, writer):
    tifffile.imwrite(
        tmp_path / "a.tif", STACK.reshape(4, 2, 7, 9), metadata={"axes": "ZCYX"}, **writer
    )
    np.testing.assert_array_equal(voxels(opened(tmp_path / "a.tif", 1)), STACK[1::2])


@pytest.mark.parametrize(
    ("pattern", "first"), [("z_{}", -30), ("{:+03}", -3), ("z{}", -3), ("slice-{}", 8)]
)
def test_slices_rise_with_their_signed_numbers(tmp_path, pattern, first):
    for number, layer in enumerate(STACK, first):
        Image.fromarray(layer).save(tmp_path / f"{pattern.format(number)}.png")
    np.testing.assert_array_equal(voxels(opened(tmp_path)), STACK)


def fei(path, picture):
    text = (
        "[Scan]\r\nPixelWidth=2.5e-008\r\nPixelHeight=2.5e-008\r\n[Image]\r\nResolutionX=96\r\n"
        "ResolutionY=80\r\n[PrivateFei]\r\nDatabarHeight=14\r\n"
    )
    tifffile.imwrite(path, picture, extratags=[(34682, "s", 0, text)])
    return path


def test_a_data_bar_is_left_out(tmp_path):
    lettering = np.zeros((14, 96), np.uint8)
    lettering[3:11, 8:88] = np.arange(80) // 8 % 2 * 255
    whole = np.vstack([PICTURE, lettering])
    path = fei(tmp_path / "a.tif", whole)
    result = fem_strips.detect(path, mask=np.ones_like(whole))
    assert result.regions.shape == (80, 96) and result.regions.max() == 3
    assert result.reading == SIZED | {"data_bar": 14}
    x = result.to_mesh(world=True).mesh.geometry.x
    assert np.ptp(x, axis=0) == pytest.approx([25 * 96, 25 * 80, 0])
    assert "data_bar" not in fem_strips.detect(fei(path, PICTURE)).reading


@pytest.mark.parametrize(
    "line",
    ["AP_PIXEL_SIZE\r\nPixel Size = 2.34375 nm", "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 25 nm"],
)
def test_the_pixel_size_of_zeiss(tmp_path, line):
    text = f"0\r\n{line}\r\n".encode()
    tifffile.imwrite(tmp_path / "a.tif", PICTURE, extratags=[(34118, "B", len(text), text)])
    assert fem_strips.detect(tmp_path / "a.tif").reading == SIZED


def test_a_file_that_has_lost_the_end_of_its_description_is_refused(tmp_path):
    path = tmp_path / "a.ome.tif"
    ome(path, "dm")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=r"a\.ome\.tif.*truncated"):
        opened(path)

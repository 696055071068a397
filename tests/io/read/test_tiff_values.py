"""The values of TIFFs and of their stacks: calibrations, palettes and no-data values."""

from math import exp, log, log10

import numpy as np
import pytest
import tifffile
from instruments import VOLUME, opened, voxels
from PIL import Image

import fem_strips
from fem_strips.io.read.source import open_source

GREYS = np.array([[0, 4], [100, 255]], np.uint8)
LABELS = (VOLUME % 5).astype(np.uint8)
# The last two labels have the same colour, and must stay apart all the same.
PALETTE = np.zeros((256, 3), np.uint8)
PALETTE[1:5] = [(255, 0, 0), (0, 200, 0), (9, 9, 90), (9, 9, 90)]
COLOURMAP = PALETTE.T.astype(np.uint16) * 257


def calibrated(path, samples, function, coefficients=(), stated=(), **options):
    metadata = {f"c{number}": value for number, value in enumerate(coefficients)}
    metadata.update(stated, cf=function, vunit="HU", axes="ZYX"[-samples.ndim :])
    tifffile.imwrite(path, samples, imagej=True, metadata=metadata, **options)
    return path


@pytest.mark.parametrize(
    ("function", "coefficients", "at_0", "at_4"),
    [
        (0, (-3, 0.5), -3, -1),
        (1, (1, 2, 3), 1, 57),
        (2, (1, 2, 3, 4), 1, 313),
        (3, (1, 2, 3, 4, 5), 1, 1593),
        (4, (3, 0.5), 3, 3 * exp(2)),
        (5, (3, 0.5), 0, 6),
        (6, (3, 2), -3000, 3 * log(8)),
        (7, (1, 3, 2, 10), 1, 9),
        (8, (1, 5, 2, 6), 0, 45 * exp(-0.5)),
        (9, (1, 3, 2), np.nan, 1 + 3 * log(2)),
        (10, (1, 0.5, 2, 5), 0, 18),
        (11, (3, 0.5, 7), 10, 3 * exp(-2) + 7),
        (12, (1, 9, 4, 2), 1 + 8 * exp(-2), 9),
        (13, (3, 0.5, 7), 7, 10 - 3 * exp(-2)),
        (20, (), 0, 4),
        (21, (), log10(510), log10(255 / 4)),
    ],
)
def test_each_of_imagejs_calibrations(tmp_path, function, coefficients, at_0, at_4):
    picture = fem_strips.read_image(calibrated(tmp_path / "a.tif", GREYS, function, coefficients))
    np.testing.assert_allclose(picture[0], [at_0, at_4])


def test_a_calibration_may_be_clipped_at_zero(tmp_path):
    path = calibrated(tmp_path / "a.tif", GREYS, 0, (-50, 1), {"zeroclip": True})
    np.testing.assert_array_equal(fem_strips.read_image(path), [[0, 0], [50, 205]])


@pytest.mark.parametrize("display", [{"photometric": "miniswhite"}, {"colormap": COLOURMAP}])
def test_a_calibration_is_of_the_samples_however_they_are_displayed(tmp_path, display):
    description = "ImageJ=1.54\ncf=0\nc0=1\nc1=2\nvunit=HU\n"
    tifffile.imwrite(tmp_path / "a.tif", GREYS, description=description, metadata=None, **display)
    np.testing.assert_array_equal(fem_strips.read_image(tmp_path / "a.tif"), 1 + 2.0 * GREYS)


@pytest.mark.parametrize("samples", [(VOLUME.astype(int) + 32768).astype(np.uint16), VOLUME])
def test_signed_values_come_back_from_imagej(tmp_path, samples):
    path = calibrated(tmp_path / "a.tif", samples, 0, (-32768.0, 1.0))
    np.testing.assert_array_equal(voxels(opened(path)), VOLUME)
    np.testing.assert_array_equal(fem_strips.read_image(path, page=3), VOLUME[3], strict=True)
    assert not opened(path).declared.warnings


def test_floats_are_not_calibrated(tmp_path):
    path = calibrated(tmp_path / "a.tif", np.float32(GREYS), 0, (5, 2))
    np.testing.assert_array_equal(fem_strips.read_image(path), GREYS)


@pytest.mark.parametrize(("function", "coefficients"), [(22, ()), (3, (1, 2)), (0, (1, "x"))])
def test_a_calibration_that_cannot_be_applied_is_warned_of(tmp_path, function, coefficients):
    scan = opened(calibrated(tmp_path / "a.tif", LABELS, function, coefficients))
    np.testing.assert_array_equal(voxels(scan), LABELS)
    assert "read as they are stored" in scan.declared.warnings[0]


def with_palette(indices, palette=PALETTE):
    image = Image.fromarray(indices)
    image.putpalette(palette.tobytes())
    return image


@pytest.mark.parametrize("writer", [{"imagej": True}, {}])
def test_a_stack_with_a_palette_gives_its_indices(tmp_path, writer):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, LABELS, colormap=COLOURMAP, metadata={"axes": "ZYX"}, **writer)
    np.testing.assert_array_equal(voxels(opened(path)), LABELS)


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_a_folder_of_slices_must_have_one_palette(tmp_path, suffix):
    for number, layer in enumerate(LABELS):
        with_palette(layer).save(tmp_path / f"z{number}.{suffix}")
    np.testing.assert_array_equal(voxels(opened(tmp_path)), LABELS)

    with_palette(LABELS[3], PALETTE[::-1]).save(tmp_path / f"z3.{suffix}")
    with pytest.raises(ValueError, match=f"z3.{suffix} do not have the same palette"):
        voxels(opened(tmp_path))


@pytest.mark.parametrize(
    ("dtype", "channels", "code", "options"),
    [
        ("i2", 1, -9999, {}),
        ("f4", 1, -9999.9, {}),
        ("u1", 3, 0, {"photometric": "rgb"}),
        ("u1", 1, 7, {"photometric": "miniswhite"}),
        ("u1", 1, 3, {"colormap": COLOURMAP}),
    ],
)
def test_a_pillow_image_lacks_the_pixels_that_its_file_does(
    tmp_path, dtype, channels, code, options
):
    samples = np.full((7, 9, channels), 4, dtype)
    samples[:2, :3] = code
    samples[5, 5, 1:] = code  # This is part of a true colour.
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, samples.squeeze(), extratags=[(42113, "s", 0, str(code))], **options)
    with Image.open(path) as image, open_source(image) as source, open_source(path) as file:
        assert np.count_nonzero(~source.present()) == 6
        np.testing.assert_array_equal(source.read(), file.read())
        assert source.causes_of_missing == file.causes_of_missing

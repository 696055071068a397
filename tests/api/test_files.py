"""A file gives the same answer from Python as from the command line."""

import struct
import zlib
from functools import partial

import numpy as np
import pytest
import tifffile
from numpy.lib.recfunctions import structured_to_unstructured
from PIL import Image
from support import attributes, command, photograph, square, succeeded

import fem_strips
from fem_strips.pipeline.grids import bands

GREY, COLOUR = photograph(40, 50), photograph(40, 50, colour=True)


def test_python_and_the_command_agree_on_what_files_declare(tmp_path):
    ten_bits = (GREY.astype(np.uint16) * 4).astype(">u2")
    (tmp_path / "deep.pgm").write_bytes(b"P5 50 40 1023\n" + ten_bits.tobytes())
    four_bands = np.dstack([np.full((40, 50, 3), 9, np.uint8), square(0, 200)])
    tifffile.imwrite(tmp_path / "bands.tif", four_bands, photometric="rgb", extrasamples=[0])
    Image.fromarray(np.dstack([COLOUR, square(0, 255)])).save(tmp_path / "alpha.png")
    succeeded(command("detect", ".", "--formats", "npz", cwd=tmp_path))

    found = {}
    for path in tmp_path.glob("*.*"):
        found[path.stem] = ours = fem_strips.detect(path)
        theirs = fem_strips.load(tmp_path / f"out/{path.stem}.result.npz")
        ours.history["seconds"] = theirs.history["seconds"]
        # Kernels that two processes have compiled at once may order their sums differently.
        for name, value in attributes(ours).items():
            if name in ("strips", "history", "region_properties"):
                ours_and_theirs = map(structured_to_unstructured, (value, attributes(theirs)[name]))
                np.testing.assert_allclose(*ours_and_theirs, rtol=1e-5, atol=1e-5)
            elif name == "polylines":
                np.testing.assert_allclose(np.vstack(value), np.vstack(theirs.polylines), atol=1e-5)
            elif name.startswith(("strength", "segment", "polyline_strengths", "smooth")):
                np.testing.assert_allclose(value, attributes(theirs)[name], rtol=1e-5, atol=1e-5)
            else:
                np.testing.assert_equal(value, attributes(theirs)[name])
        assert len(ours.strips) and np.array_equal(ours.image, fem_strips.read_image(path))
    assert found["deep"].value_range == (0, 1023)
    assert found["bands"].channel_axis == -1 and len(found["bands"].segments) == 4
    assert np.isnan(found["alpha"].smooth[15, 20, 0])
    assert fem_strips.detect(tmp_path / "deep.pgm", value_range=(0, 900)).value_range == (0, 900)


def test_pages_masks_and_functions_from_files(tmp_path):
    stack, keep = tmp_path / "stack.tif", np.ones(GREY.shape, bool)
    tifffile.imwrite(stack, np.stack([GREY, square()]), photometric="minisblack")
    keep[:, 24:] = False
    Image.fromarray(keep).save(tmp_path / "keep.png")
    with fem_strips.Detector(GREY.shape, mask=tmp_path / "keep.png") as detector:
        found = detector(str(stack), page=1)
    assert np.array_equal(found.strips, fem_strips.detect(square(), mask=keep).strips)
    assert fem_strips.image_to_function(tmp_path / "keep.png").x.array.sum() == 255 * keep.sum()

    with pytest.raises(ValueError, match="2 pages"):
        fem_strips.detect(stack)
    with pytest.raises(ValueError, match="the image is an array"):
        fem_strips.detect(GREY, page=0)
    with pytest.raises(FileNotFoundError, match=r"absent\.png"):
        fem_strips.detect(tmp_path / "absent.png")


@pytest.mark.parametrize("scale", [1, 0.6])
def test_the_height_of_the_bands_changes_nothing(monkeypatch, scale):
    def detect():
        result = fem_strips.detect(np.moveaxis(COLOUR, 2, 0), channel_axis=0, scale=scale)
        result.history["seconds"] = 0
        return attributes(result)

    in_one = detect()
    monkeypatch.setattr(bands, "BAND_PIXELS", 50)
    np.testing.assert_equal(detect(), in_one)


def test_a_file_that_is_too_large_to_decode_is_refused_by_every_reader(tmp_path):
    Image.fromarray(GREY).save(path := tmp_path / "huge.png")
    png = bytearray(path.read_bytes())
    png[16:24] = struct.pack(">II", 2_000_000, 2_000_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    path.write_bytes(png)
    with fem_strips.Detector((2_000_000, 2_000_000), scale=1e-5) as detector:
        for read in detector, partial(fem_strips.detect, scale=1e-5), fem_strips.image_to_function:
            with pytest.raises(ValueError, match="each rank must decode this file whole, in 4 TB"):
                read(path)


def test_all_that_a_tiff_leaves_unread_is_warned_of(tmp_path):
    stack = "ImageJ=1.54\nimages=3\nslices=3\n"
    tifffile.imwrite(tmp_path / "a.tif", GREY, description=stack, metadata=None)
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset><SRS/></PAMDataset>")
    with pytest.warns(UserWarning, match="aux.xml declares is ignored.*first of 3 frames"):
        fem_strips.detect(tmp_path / "a.tif")

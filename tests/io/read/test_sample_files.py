"""Other people's files, against decoders that the readers do not use for them."""

import struct

import numpy as np
import pytest
from PIL import Image, ImageOps
from PIL.TiffImagePlugin import STRIPOFFSETS, ImageFileDirectory_v2
from support import SHARED

from fem_strips.io.read.formats import read_image


def samples(pattern):
    absent = pytest.param(None, marks=pytest.mark.skip(reason=f"no ../shared/data/{pattern}"))
    found = [pytest.param(path, id=path.name) for path in sorted(SHARED.glob(pattern))]
    return pytest.mark.parametrize("path", found or [absent])


@samples("pngsuite/*.png")
def test_pngsuite(path):
    picture, data = read_image(path), path.read_bytes()
    bits, colour_type = data[24:26]
    assert picture.dtype == (np.uint16 if bits == 16 else np.uint8)
    with Image.open(path) as image:
        upright = ImageOps.exif_transpose(image)
    if colour_type == 0:
        expected = np.asarray(upright if bits == 16 else upright.convert("L"))
        if b"tRNS" in data:
            white = np.iinfo(picture.dtype).max
            key = struct.unpack_from(">H", data, data.index(b"tRNS") + 4)[0]
            is_opaque = expected != key * white // (2**bits - 1)
            expected = np.dstack([expected, is_opaque * white])
    else:
        mode = "LA" if colour_type == 4 else "RGBA" if upright.has_transparency_data else "RGB"
        expected = np.asarray(upright.convert(mode))
        picture = picture >> 8 if bits == 16 else picture  # Pillow keeps the high bytes.
    np.testing.assert_array_equal(picture, expected)


@samples("exif/*.jpg")
def test_exif(path):
    picture = read_image(path)
    with Image.open(path) as image:
        np.testing.assert_array_equal(picture, ImageOps.exif_transpose(image))
    with Image.open(path.with_name("Landscape_1.jpg")) as upright:
        assert np.abs(picture[::9, ::9] - np.asarray(upright, int)[::9, ::9]).mean() < 10


@samples("tiff/*.tiff")
def test_libtiff_samples(path):
    picture = read_image(path)
    if "64b" in path.name:  # Pillow cannot read this one, but can read its twin.
        with Image.open(str(path).replace("64b", "32b")) as image:
            np.testing.assert_allclose(picture, image, atol=1e-6)
    elif "alpha" in path.name:  # Of this one it can only unpack each plane.
        grey, alpha = unpacked_planes(path)
        np.testing.assert_array_equal(picture[..., 1], alpha)
        np.testing.assert_allclose(picture[..., 0] / 255 * alpha, np.minimum(grey, alpha), atol=0.5)
    else:
        with Image.open(path) as image:
            mode = {"1": "L", "P": "RGB", "CMYK": "RGB"}.get(image.mode)
            expected = np.asarray(image.convert(mode) if mode else image)
        np.testing.assert_array_equal(picture >> 8 if "3c-16b" in path.name else picture, expected)


def unpacked_planes(path):
    with path.open("rb") as file:
        tags = ImageFileDirectory_v2(file.read(8))
        file.seek(tags.next)
        tags.load(file)
    data, size = path.read_bytes(), (tags[256], tags[257])
    return [
        np.asarray(Image.frombytes("L", size, data[offset:], "packbits", "L"))
        for offset in tags[STRIPOFFSETS]
    ]

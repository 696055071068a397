"""Each format of image file gives its picture, whole or by window, or else a clear error."""

import io
import os
import struct
import subprocess
import sys
import tracemalloc
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFile, ImageOps
from support import AVIF

from fem_strips.io.read import image_file
from fem_strips.io.read.formats import count_pages, looks_like_image, open_image, read_image

RGBA16 = np.random.default_rng(0).integers(1 << 16, size=(37, 53, 4), dtype=np.uint16)
RGB16 = RGBA16[..., :3].copy()
GREY16 = RGBA16[..., 0].copy()
RGBA, RGB, GREY = ((array >> 8).astype(np.uint8) for array in (RGBA16, RGB16, GREY16))
BITS = GREY > 127
FLOATS = np.float32(GREY16 * 1e-9)
SIGNED = GREY16.view(np.int16)
BILEVEL = BITS * np.uint8(255)
PALETTE = RGB.reshape(-1, 3)[:256]
SMOOTH = np.uint8(np.dstack([*np.indices(GREY.shape) * 2 + 60, np.full(GREY.shape, 90)]))
INKS = np.dstack([255 - SMOOTH, np.full_like(GREY, 51)])
INKED = np.uint8(np.rint(SMOOTH * 0.8))
KEYED = np.dstack([PALETTE[GREY], np.uint8(255) * (GREY != 7)])
WINDOWS = np.s_[3:20, 15:35], np.s_[-1:, :1], np.s_[5:5, :], np.s_[30:99, ::-3], np.s_[::2, 9:2:-1]


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def pillow(array, kind, mode=None, **options):
    image = Image.frombytes(mode, array.shape[1::-1], array) if mode else Image.fromarray(array)
    if mode == "P":
        image.putpalette(PALETTE.tobytes())
    return written(image.save, kind, **options)


def tiff(array, **options):
    return written(tifffile.imwrite, array, **options)


def netpbm(kind, array, white):
    header = f"P{kind}\n# 1 2 3\n{array.shape[1]} {array.shape[0]}\n{white}\n".encode()
    if kind in (2, 3):
        return header + " ".join(map(str, array.ravel())).encode() + b"\n"
    return header + array.astype(array.dtype.newbyteorder(">")).tobytes()


def png_chunk(kind, data):
    return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)


def exif(orientation):
    tags = Image.Exif()
    tags[274] = orientation
    return tags.tobytes()


def animated(kind):
    frames = [Image.fromarray(SMOOTH[::-1])]
    return pillow(SMOOTH, kind, save_all=True, append_images=frames, lossless=True, quality=95)


def lab(rgb):
    from skimage.color import rgb2lab

    return np.rint(rgb2lab(rgb) * (2.55, 1, 1)).astype(int).astype(np.uint8)


COLOURMAP = PALETTE.T.astype(np.uint16) * 257
PLANES = np.moveaxis(RGB16, -1, 0)
# The bytes of a file, the picture in it, and the error that its compression allows.
FILES = {
    "png": (lambda: pillow(GREY, "PNG"), GREY, 0),
    "png 1-bit": (lambda: pillow(BITS, "PNG"), BILEVEL, 0),
    "png 16-bit": (lambda: imagecodecs.png_encode(RGBA16), RGBA16, 0),
    "png palette": (lambda: pillow(GREY, "PNG", "P", transparency=7), KEYED, 0),
    "png key": (
        lambda: pillow(GREY, "PNG", transparency=7),
        np.dstack([GREY, KEYED[..., 3]]),
        0,
    ),
    "jpeg": (lambda: pillow(SMOOTH, "JPEG", quality=95), SMOOTH, 5),
    "jpeg grey": (lambda: pillow(GREY, "JPEG", quality=100, progressive=True), GREY, 2),
    "jpeg cmyk": (lambda: pillow(INKS, "JPEG", "CMYK", quality=95), INKED, 5),
    "bmp": (lambda: pillow(RGB, "BMP"), RGB, 0),
    "bmp palette": (lambda: pillow(GREY, "BMP", "P"), PALETTE[GREY], 0),
    "gif": (lambda: pillow(GREY, "GIF", "P", transparency=7, optimize=False), KEYED, 0),
    "webp": (lambda: pillow(RGBA, "WEBP", lossless=True, exact=True), RGBA, 0),
    **{kind: (lambda: pillow(SMOOTH, "AVIF", quality=95), SMOOTH, 5) for kind in AVIF},
    "jpeg 2000": (lambda: pillow(RGBA, "JPEG2000"), RGBA, 0),
    "jpeg 2000 16-bit": (lambda: imagecodecs.jpeg2k_encode(RGB16, codecformat="j2k"), RGB16, 0),
    "pbm": (lambda: pillow(BITS, "PPM"), BILEVEL, 0),
    "pgm": (lambda: netpbm(5, GREY, 255), GREY, 0),
    "pgm 4-bit text": (lambda: netpbm(2, GREY >> 4, 15), (GREY >> 4) * 17, 0),
    "ppm 16-bit": (lambda: netpbm(6, RGB16, 65535), RGB16, 0),
    "ppm 16-bit text": (lambda: netpbm(3, RGB16, 65535), RGB16, 0),
    "npy": (lambda: written(np.save, np.asfortranarray(RGB16, ">u2")), RGB16, 0),
    "npy bool": (lambda: written(np.save, BITS), BITS, 0),
    "tiff strips": (lambda: tiff(RGB16, rowsperstrip=5, byteorder=">"), RGB16, 0),
    "tiff tiles": (lambda: tiff(RGBA, tile=(16, 32), compression="lzw", bigtiff=True), RGBA, 0),
    "tiff planar": (
        lambda: tiff(PLANES, photometric="rgb", planarconfig="separate", tile=(16, 16)),
        RGB16,
        0,
    ),
    "tiff planar strips": (
        lambda: tiff(PLANES, photometric="rgb", planarconfig="separate", rowsperstrip=5),
        RGB16,
        0,
    ),
    "tiff float": (lambda: tiff(FLOATS, compression="zlib", predictor=True), FLOATS, 0),
    "tiff signed": (lambda: tiff(SIGNED, compression="zstd", predictor=True), SIGNED, 0),
    "tiff 1-bit": (lambda: tiff(BITS, photometric="miniswhite"), 255 - BILEVEL, 0),
    "tiff 4-bit": (lambda: tiff(GREY >> 4, bitspersample=4), (GREY >> 4) * 17, 0),
    "tiff 12-bit": (lambda: tiff(GREY16 >> 4, bitspersample=12), GREY16 >> 4, 0),
    "tiff white is 0": (lambda: tiff(GREY16, photometric="miniswhite"), 65535 - GREY16, 0),
    "tiff palette": (lambda: tiff(GREY, colormap=COLOURMAP), PALETTE[GREY], 0),
    "tiff deep palette": (
        lambda: tiff(GREY16, colormap=np.tile(np.arange(1 << 16, dtype="u2"), (3, 1))),
        np.dstack([GREY16] * 3),
        0,
    ),
    "jpeg 2000 cmyk": (lambda: pillow(INKS, "JPEG2000", "CMYK"), INKED, 0),
    "tiff cmyk": (lambda: tiff(INKS, photometric="separated"), INKED, 0),
    "tiff lab": (lambda: tiff(lab(SMOOTH), photometric="cielab"), SMOOTH, 3),
    "tiff jpeg": (
        lambda: tiff(SMOOTH, compression="jpeg", subsampling=(1, 1), rowsperstrip=16),
        SMOOTH,
        5,
    ),
    "tiff jpeg tables": (lambda: pillow(SMOOTH, "TIFF", compression="jpeg", quality=95), SMOOTH, 5),
    "tiff ycbcr": (
        lambda: written(Image.fromarray(SMOOTH).convert("YCbCr").save, "TIFF"),
        SMOOTH,
        3,
    ),
    "tiff fax": (lambda: pillow(BITS, "TIFF", compression="group4"), BILEVEL, 0),
    "tiff premultiplied": (
        lambda: tiff(np.dstack([INKED, np.full_like(GREY, 204)]), extrasamples=["assocalpha"]),
        np.dstack([SMOOTH, np.full_like(GREY, 204)]),
        1,
    ),
}


@pytest.fixture
def saved(tmp_path):
    def save(data):
        path = tmp_path / "Café 1.JPG"  # The suffix must not matter.
        path.write_bytes(data)
        return path

    return save


@pytest.fixture(autouse=True)
def silence(capfd, caplog, recwarn):
    yield
    assert (capfd.readouterr().err, caplog.get_records("call"), recwarn.list) == ("", [], [])


def assert_windows_match(path, picture):
    with open_image(path) as file:
        assert (file.shape, file.dtype) == (picture.shape, picture.dtype)
        for window in WINDOWS:
            part = file.read(*window)
            np.testing.assert_array_equal(part, picture[window], strict=True)
            part[...] = 0  # This must not reach what the file has kept.


@pytest.mark.parametrize("name", FILES)
def test_each_kind_gives_its_picture(saved, name):
    make, expected, tolerance = FILES[name]
    path = saved(make())
    picture = read_image(path)
    assert (picture.shape, picture.dtype) == (expected.shape, expected.dtype)
    assert np.abs(picture.astype(float) - expected).max() <= tolerance
    assert looks_like_image(path) and count_pages(path) == 1
    assert_windows_match(path, picture)


@pytest.mark.parametrize("name", FILES)
def test_truncation_is_an_error_for_any_window(saved, name):
    data = FILES[name][0]()
    for length in 0, 12, 40, len(data) // 2, len(data) - 20:
        path = saved(data[:length])
        with pytest.raises(ValueError, match=r"\Acannot read .*Café 1\.JPG: .+\Z"):
            open_image(path).read(slice(1), slice(1))


@pytest.mark.parametrize("name", ["png", "tiff float"])
def test_damage_in_the_middle_is_an_error(saved, name):
    data = bytearray(FILES[name][0]())
    data[1000:1010] = bytes(10)
    with pytest.raises(ValueError, match="corrupt"):
        read_image(saved(data))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "late PNG", "WEBP", "TIFF", "fax"])
def test_orientation_is_applied_once(saved, kind, orientation):
    stored = BITS if kind == "fax" else RGB
    options = {"compression": "group4"} if kind == "fax" else {"lossless": True}
    pillow_format = {"fax": "TIFF", "late PNG": "PNG"}.get(kind, kind)
    plain = pillow(stored, pillow_format, **options)
    if kind == "late PNG":
        data = plain[:-12] + png_chunk(b"eXIf", exif(orientation)[6:]) + plain[-12:]
    else:
        data = pillow(stored, pillow_format, exif=exif(orientation), **options)
    image = Image.fromarray(read_image(saved(plain)))
    image.info["exif"] = exif(orientation)
    expected = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(read_image(saved(data)), expected)
    assert_windows_match(saved(data), expected)


def test_broken_exif_is_ignored(saved):
    assert read_image(saved(pillow(RGB, "JPEG", exif=b"Exif\0\0nonsense"))).shape == RGB.shape


@pytest.mark.parametrize("kind", ["GIF", "WEBP", "PNG", "MPO", *AVIF, "PPM"])
def test_an_animation_gives_its_first_frame_and_says_so(saved, kind):
    path = saved(2 * netpbm(6, SMOOTH, 255) if kind == "PPM" else animated(kind))
    assert count_pages(path) == 1
    with pytest.warns(UserWarning, match="first of 2 frames"):
        assert np.abs(read_image(path)[..., :3] - SMOOTH.astype(int)).mean() < 3


@pytest.mark.parametrize("dialect", [{"imagej": True, "byteorder": ">"}, {}])
def test_a_stack_with_one_header_has_all_its_pages(saved, dialect):
    stack = np.stack([np.roll(GREY16, k) for k in range(6)]).reshape(3, 2, *GREY.shape)
    data = tiff(stack, truncate=True, photometric="minisblack", **dialect)
    path = saved(data)
    assert count_pages(path) == 6
    np.testing.assert_array_equal([read_image(path, page=k) for k in range(6)], np.vstack(stack))
    with pytest.raises(ValueError, match="truncated"):
        count_pages(saved(data[:-100]))


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_one_picture_with_the_description_of_a_stack(saved, compression):
    description = "ImageJ=1.54\nimages=3\nslices=3\n"
    path = saved(pillow(GREY, "TIFF", compression=compression, description=description))
    with pytest.warns(UserWarning, match="first of 3 frames"):
        np.testing.assert_array_equal(read_image(path), GREY)


def test_pages(tmp_path, saved):
    path = tmp_path / "pages.tif"
    with tifffile.TiffWriter(path) as writer:
        writer.write(GREY)
        writer.write(GREY[::4, ::4], subfiletype=1)
        writer.write(RGB)
    assert count_pages(path) == 2
    np.testing.assert_array_equal(read_image(path, page=0), GREY)
    np.testing.assert_array_equal(read_image(path, page=1), RGB)
    for page in None, 2, -1:
        with pytest.raises(ValueError, match="`page`"):
            read_image(path, page=page)
    with tifffile.TiffFile(path) as file:
        second_page = file.pages[1].offset
    with pytest.raises(ValueError, match="truncated"):
        count_pages(saved(path.read_bytes()[:second_page]))
    with pytest.raises(ValueError, match="`page`"):
        read_image(saved(pillow(GREY, "PNG")), page=1)


@pytest.mark.parametrize(
    ("data", "value_range", "channel_axis"),
    [
        (lambda: tiff(GREY16 >> 4, bitspersample=12), (0, 4095), None),
        (lambda: netpbm(5, GREY16 >> 6, 1023), (0, 1023), None),
        (lambda: tiff(GREY16 >> 4, extratags=[(281, "H", 1, 4095)]), (0, 4095), None),
        (lambda: tiff(GREY16 >> 2, ome=True, metadata={"SignificantBits": 14}), (0, 16383), None),
        (lambda: imagecodecs.jpeg2k_encode(GREY16 >> 4, bitspersample=12), (0, 4095), None),
        (lambda: pillow(RGBA, "JPEG2000"), None, None),
        (lambda: pillow(RGBA, "JPEG2000", no_jp2=True), None, -1),
        (lambda: tiff(RGBA16), None, None),
        (lambda: tiff(RGBA16, photometric="rgb", extrasamples=["unspecified"]), None, -1),
        (lambda: tiff(RGB16[..., :2], photometric="minisblack", planarconfig="contig"), None, -1),
    ],
)
def test_what_a_file_declares(saved, data, value_range, channel_axis):
    with open_image(saved(data())) as file:
        assert (file.declared.value_range, file.channel_axis) == (value_range, channel_axis)
        assert file.array is None


def test_tiles_that_a_sparse_tiff_leaves_out_are_zero(saved):
    tiles = iter([GREY[:16, :16], None])
    picture = read_image(saved(tiff(tiles, shape=(16, 32), dtype="u1", tile=(16, 16))))
    np.testing.assert_array_equal(picture, np.pad(GREY[:16, :16], [(0, 0), (0, 16)]))


@pytest.mark.parametrize(
    "make",
    [
        lambda array: written(np.save, array),
        lambda array: tiff(array),
        lambda array: tiff(array, rowsperstrip=700, byteorder=">"),
        lambda array: tiff(array, bitspersample=12, rowsperstrip=len(array)),
        lambda array: tiff(array, tile=(64, 64), compression="zstd"),
    ],
    ids=["npy", "one strip", "large strips", "12-bit", "tiles"],
)
def test_a_window_does_not_load_the_whole(saved, make):
    picture = np.tile(GREY16 >> 4, (40, 25))
    with open_image(saved(make(picture))) as file:
        tracemalloc.start()
        window = file.read(slice(690, 710), slice(500, 540))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert max(peak, file.decode_bytes) < picture.nbytes / 10
    np.testing.assert_array_equal(window, picture[690:710, 500:540])


@pytest.mark.parametrize("shape", [(), (5,), (0, 0), (3, 0, 2), (2, 3, 4, 5)])
def test_an_npy_keeps_its_axes(saved, shape):
    array = np.random.default_rng(0).random(shape)
    with open_image(saved(written(np.save, array))) as file:
        np.testing.assert_array_equal(file.array, array, strict=True)
        np.testing.assert_array_equal(file.read(), array, strict=True)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: written(np.save, np.zeros((2, 2), complex)), "complex"),
        (lambda: written(np.save, np.zeros((2, 2), object)), "object"),
        (lambda: written(np.save, np.zeros((2, 2), "f4,i4")), "structured"),
        (lambda: written(np.save, np.zeros((2, 2), "U1")), "string"),
        (lambda: tiff(np.zeros((2, 2), complex)), "complex"),
        (lambda: b"\0\0\0\x18ftypheic\0\0\0\0mif1heic", "HEIC is not supported"),
        (lambda: tiff(np.stack([GREY] * 5), volumetric=True), "stack"),
        (lambda: tiff(GREY, photometric="cfa"), "CFA"),
    ],
)
def test_what_is_no_picture_is_refused_by_name(saved, data, cause):
    with pytest.raises(ValueError, match=cause):
        open_image(saved(data()))


def test_paths_that_are_not_images(tmp_path):
    (tmp_path / "a\n.png").write_text("BMX riders: a list of their names")
    os.mkfifo(tmp_path / "pipe")
    errors = {
        "a\n.png": ValueError,
        "pipe": ValueError,
        "b": FileNotFoundError,
        "": IsADirectoryError,
    }
    for name, error in errors.items():
        assert not looks_like_image(tmp_path / name)
        with pytest.raises(error, match=rf"\A.*{tmp_path.name}.*\Z"):
            read_image(tmp_path / name)


def test_what_cannot_fit_is_refused_from_its_header(saved, monkeypatch):
    monkeypatch.setattr(image_file, "process_memory", lambda: 10**9)
    data = pillow(GREY, "PNG")
    header = png_chunk(b"IHDR", struct.pack(">IIB4x", 200_000, 100_000, 8))
    path = saved(data[:8] + header + data[33:])
    with open_image(path) as file:
        assert file.shape == (100_000, 200_000)
    with pytest.raises(ValueError, match=r"about 60 GB .* 1 GB is available"):
        read_image(path)


@pytest.mark.parametrize("name", ["jpeg", "gif", "webp", "bmp", "tiff fax"])
def test_pillows_settings_neither_matter_nor_change(saved, monkeypatch, name):
    data = FILES[name][0]()
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    assert read_image(saved(data)).shape[:2] == GREY.shape
    with pytest.raises(ValueError):
        read_image(saved(data[:-20]))
    assert (Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES) == (10, True)


def test_reading_an_npy_loads_no_heavy_library(saved):
    script = (
        "import sys; from fem_strips.io.read.formats import read_image; read_image(sys.argv[1]);"
        "print({'PIL', 'tifffile', 'imagecodecs', 'mpi4py', 'dolfinx', 'numba'} & {*sys.modules})"
    )
    command = [sys.executable, "-c", script, saved(written(np.save, GREY))]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output(command, env=environment, text=True) == "set()\n"

"""What a file or a Pillow image declares reaches the result."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import COLOUR, CORNER, ELLIPSE, LIGHT, SHAPE, WEDGE, X, Y, eight_bits, noisy, score
from support import AVIF, SHARED, command, photograph, succeeded

import fem_strips
from fem_strips.io.read.source import open_source

GREY, RGB = eight_bits(noisy()), eight_bits(noisy(COLOUR))


def no_data(text):
    return {"extratags": [(42113, "s", 0, text)]}


def assert_lacks_the_corner(result, cause):
    assert score(result.edges) >= 0.95 and np.array_equal(result.regions == 0, CORNER)
    assert result.reading["missing"] == CORNER.sum() and cause in repr(result)


@pytest.mark.parametrize(
    ("dtype", "code", "text"),
    [
        ("i2", -9999, "-9999.0"),
        ("u1", 0, "0"),
        ("u2", 65535, "65535"),
        ("f4", np.nan, "nan"),
        ("f4", -9999.9, "-9999.9"),
        ("f4", np.finfo("f4").min, "-3.40282e+38"),
    ],
)
@pytest.mark.parametrize("picture", [GREY, RGB])
def test_a_no_data_value_is_missing(tmp_path, picture, dtype, code, text):
    image = picture.astype(dtype)
    image[CORNER] = code
    model = "rgb" if image.ndim == 3 else "minisblack"
    tifffile.imwrite(tmp_path / "a.tif", image, photometric=model, **no_data(text))
    assert_lacks_the_corner(fem_strips.detect(tmp_path / "a.tif"), "no-data value")


@pytest.mark.parametrize("code", [-9999, np.nan, "masked"])
def test_a_gap_in_one_band_is_neither_missing_nor_an_edge(tmp_path, code):
    image, gap = noisy(COLOUR).astype("f4"), CORNER[..., None] | (X > 60)[..., None] * [0, 0, 1]
    gap = (gap > 0) & ~((Y > 60)[..., None])
    given = np.ma.array(np.where(gap, -1e6, image), mask=gap)
    if code != "masked":
        tifffile.imwrite(
            tmp_path / "a.tif", given.filled(code), photometric="rgb", **no_data(str(code))
        )
    result = fem_strips.detect(given if code == "masked" else tmp_path / "a.tif")
    assert_lacks_the_corner(result, "single bands")
    assert (result.region_properties["mean"] > 0).all()


def test_a_colour_may_hold_the_no_data_value_in_one_band(tmp_path):
    image = eight_bits(np.dstack([LIGHT, LIGHT, 90 * (1 - ELLIPSE - WEDGE)]) * ~CORNER[..., None])
    tifffile.imwrite(tmp_path / "a.tif", image, **no_data("0"))
    assert_lacks_the_corner(fem_strips.detect(tmp_path / "a.tif"), "no-data value 0")


@pytest.mark.parametrize("kind", ["page", "finer page", "sidecar", "alpha band"])
def test_a_tiffs_mask(tmp_path, kind):
    image, path = GREY * ~CORNER, tmp_path / "a.tif"
    with tifffile.TiffWriter(path) as writer:
        if kind == "alpha band":
            bands = np.dstack([image, image, np.uint8(255) * ~CORNER])
            writer.write(
                bands, photometric="minisblack", planarconfig="contig", extrasamples=[0, 2]
            )
        else:
            writer.write(image)
        writer.write(image[::2, ::2], subfiletype=1)
        if "page" in kind:
            fine = 1 + (kind == "finer page")
            writer.write(~CORNER.repeat(fine, 0).repeat(fine, 1), subfiletype=4, photometric="mask")
            writer.write(~CORNER[::2, ::2], subfiletype=5, photometric="mask")
    if kind == "sidecar":
        tifffile.imwrite(tmp_path / "a.tif.msk", np.uint8(255) * ~CORNER)
    cause = {"sidecar": "a.tif.msk", "alpha band": kind}.get(kind, "mask page")
    assert_lacks_the_corner(fem_strips.detect(path), cause)


@pytest.mark.parametrize("count", [2, 4])
def test_the_last_band_is_no_alpha_unless_the_file_says_so(tmp_path, count):
    bands = eight_bits(noisy(np.dstack([LIGHT + 60 * ELLIPSE] * (count - 1) + [90 * WEDGE])))
    model = "rgb" if count == 4 else "minisblack"
    tifffile.imwrite(
        tmp_path / "a.tif", bands, photometric=model, planarconfig="contig", extrasamples=[0]
    )
    assert score(fem_strips.detect(tmp_path / "a.tif").edges) >= 0.95


def test_a_declared_depth_that_the_values_exceed_is_ignored(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.uint16(noisy() * 250), extratags=[(281, "H", 1, 4095)])
    assert fem_strips.detect(tmp_path / "a.tif").value_range == (0, 65535)


@pytest.mark.parametrize("ink", [(0, 0, 0), (255, 255, 255), (200, 30, 30), (128,)])
@pytest.mark.parametrize("cover", [ELLIPSE + WEDGE, ELLIPSE + WEDGE > 0.5])
def test_a_logo_has_its_outline(tmp_path, ink, cover):
    logo = eight_bits(np.dstack([np.full((*SHAPE, len(ink)), ink), 255 * cover]))
    fem_strips.detect(logo).save(tmp_path / "saved")
    result = fem_strips.load(tmp_path / "saved")
    assert score(result.edges) >= 0.95 and np.unique(result.regions).tolist() == [1, 2, 3]
    assert np.isfinite(result.region_properties["mean"]).all()


@pytest.mark.parametrize("kind", ["PNG", "WEBP", *AVIF])
@pytest.mark.parametrize("second_ink", [(200, 30, 30), (20, 60, 220)])
def test_a_logo_that_was_resized_and_compressed(tmp_path, kind, second_ink):
    inks = np.where(WEDGE[..., None] > 0, second_ink, (200, 30, 30))
    logo = eight_bits(np.dstack([inks, 255 * (ELLIPSE + WEDGE)])).repeat(3, 0).repeat(3, 1)
    Image.fromarray(logo).resize(SHAPE[::-1]).save(tmp_path / "logo", kind)
    assert score(fem_strips.detect(tmp_path / "logo").edges) >= 0.95


def test_a_photographs_transparent_margin_is_missing():
    fading = eight_bits(255 * (116 - X + Y).clip(0, 4) / 4)
    for picture in RGB, eight_bits(COLOUR):
        assert_lacks_the_corner(fem_strips.detect(np.dstack([picture, fading])), "transparency")


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [(mode, "png") for mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16")]
    + [(mode, "tif") for mode in ("PA", "CMYK", "LAB", "I", "F", "I;16B")],
)
def test_a_pillow_image_equals_its_file(tmp_path, mode, suffix):
    image, tags = Image.fromarray(photograph(colour=True)), Image.Exif()
    tags[274] = 6 if suffix == "png" else 1
    image = image.convert("L").convert("I") if mode.startswith("I") else image
    image = image.convert("P") if mode == "PA" else image
    image.convert(mode).save(path := tmp_path / f"a.{suffix}", exif=tags)
    with Image.open(path) as opened, open_source(opened) as source:
        assert opened.mode == mode
        np.testing.assert_allclose(source.array(), fem_strips.read_image(path), atol=1e-9)


@pytest.mark.parametrize("mode", ["RGBX", "RGBa", "La", "HSV", "YCbCr"])
def test_pillow_modes_that_files_rarely_have(mode):
    image = Image.fromarray(RGB).convert({"La": "LA", "RGBa": "RGBA"}.get(mode, "RGB"))
    with open_source(image.convert(mode)) as source:
        np.testing.assert_allclose(source.array(), image, atol=6)


@pytest.mark.parametrize(
    ("written", "unit"),
    [
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "\\u00B5m"}}, "µm"),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}}, "µm"),
        ({"resolution": (4, 2)}, None),
    ],
)
def test_a_stated_pixel_size_is_in_the_record(tmp_path, written, unit):
    tifffile.imwrite(tmp_path / "a.tif", GREY, **written)
    expected = {"pixel_size": [0.25, 0.5], "unit": unit} if unit else {}
    assert fem_strips.detect(tmp_path / "a.tif").reading == expected


def test_the_command_states_what_it_did_and_what_it_left(tmp_path):
    image = np.where(CORNER, -9999, GREY.astype("i2"))
    image[5, 5] = 30000
    tifffile.imwrite(tmp_path / "a.tif", image, **no_data("-9999"))
    tifffile.imwrite(tmp_path / "a.tif.ovr", image[::2, ::2])
    Image.fromarray(GREY).save(
        tmp_path / "b.gif", save_all=True, append_images=[Image.fromarray(~GREY)]
    )
    (tmp_path / "c.heic").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    (tmp_path / "notes.txt").write_text("Taken on Monday.")
    for _ in range(2):  # The second run finds the files of the first.
        run = succeeded(command("detect", ".", "-o", ".", "--formats", "svg", cwd=tmp_path))
        assert f"{CORNER.sum()} pixels missing (no-data value -9999), 1 stray" in run.stdout
        assert "first of 2 frames" in run.stderr and "2 done" in run.stdout
        assert run.stdout.splitlines()[-2:] == [
            "not read (HEIC is not supported; convert it to PNG or TIFF): c.heic",
            "not read (no image of a known format): notes.txt",
        ]
    assert json.loads((tmp_path / "a.json").read_text())["reading"]["repaired"] == 1
    succeeded(command("detect", "a.tif", "-o", ".", "--no-repair", "--skip-existing", cwd=tmp_path))
    assert "repaired" not in json.loads((tmp_path / "a.json").read_text())["reading"]


@pytest.mark.skipif(not (SHARED / "cases").exists(), reason="no ../shared/data/cases")
def test_the_shared_cases(tmp_path):
    truth = fem_strips.read_image(SHARED / "cases/truth.png") > 0
    succeeded(command("detect", SHARED / "cases", "-o", tmp_path))
    found = [path for path in tmp_path.glob("*.edges.png") if "truth" not in path.name]
    assert len(found) == 13
    for path in found:
        edges = fem_strips.read_image(path) > 0
        if "bright_spot" in path.name:  # The spot may have an edge of its own.
            edges &= tifffile.imread(SHARED / "cases/bright_spot.tif") < 1000
        assert score(edges, truth) >= 0.95, path.name

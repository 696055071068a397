"""What holds for every feature, and the files that carry widths."""

import json
from xml.etree import ElementTree

import numpy as np
import pytest
import pyvista
from _shapes import band, coverage, half_plane
from PIL import Image
from support import command, only_error, succeeded

import fem_strips

FEATURES = "straight", "dark", "bright"
LINE = (200 - 100 * coverage((50, 70), band(half_plane(35, 25, 0.2), 5))).astype(np.uint8)


@pytest.mark.parametrize("method", ["algorithm1", "algorithm2", "balls"])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_published_method_refuses_by_name(method, feature):
    with pytest.raises(ValueError, match=f"'{method}'.*'{feature}'"):
        fem_strips.detect(LINE, method=method, feature=feature)


def test_an_unknown_feature_lists_the_known_ones():
    with pytest.raises(
        ValueError,
        match="edges, straight, dark, bright, labels, grains, network, particles, not 'cracks'",
    ):
        fem_strips.detect(LINE, feature="cracks")


@pytest.mark.parametrize("shape", [(2, 2), (3, 40), (30, 30)])
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.filterwarnings("ignore:.*constant")
def test_a_flat_image_is_one_region(feature, shape):
    result = fem_strips.detect(np.full(shape, 9, np.uint8), feature=feature)
    assert (
        result.segments.shape == (0, 2, 2) and not result.polylines and (result.regions == 1).all()
    )


def test_an_empty_result_names_what_was_sought():
    with pytest.warns(UserWarning, match="found no bright lines; about 50% of the pixels"):
        fem_strips.detect(LINE, feature="bright", mask=np.indices(LINE.shape)[1] < 35)


@pytest.mark.parametrize("feature", ["straight", "dark"])
def test_the_strips_lower_the_energy_and_keep_the_line_sharp(feature):
    result = fem_strips.detect(LINE, feature=feature)
    assert len(result.history) > 1 and (np.diff(result.history["energy"]) < 0).all()
    assert result.smooth[25, 35] < 115


def test_widths_are_in_the_files(tmp_path):
    Image.fromarray(LINE).save(tmp_path / "line.png")
    formats = "--formats", "svg,geojson,npz,vtk"
    succeeded(command("detect", "line.png", "-o", ".", "--feature", "dark", *formats, cwd=tmp_path))
    (width,) = fem_strips.load(tmp_path / "line.result.npz").polyline_widths
    assert width == pytest.approx(5, rel=0.05)
    line = json.loads((tmp_path / "line.geojson").read_text())["features"][0]
    assert line["properties"]["width"] == pytest.approx(width)
    (line,) = ElementTree.parse(tmp_path / "line.svg").findall(".//*[@data-width]")
    assert float(line.get("data-width")) == pytest.approx(width, abs=0.01)
    assert pyvista.read(tmp_path / "line.vtp")["width"][0] == pytest.approx(width)
    assert json.loads((tmp_path / "line.json").read_text())["parameters"]["feature"] == "dark"


def test_edges_have_no_widths():
    assert fem_strips.detect(LINE).polyline_widths is None


def test_the_command_refuses_a_published_method(tmp_path):
    run = command("detect", "any.png", "--method", "balls", "--feature", "dark", cwd=tmp_path)
    assert "'dark'" in only_error(run)

import json
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest

from fem_strips.geometry.lines import Lines
from fem_strips.geometry.strips import STRIP
from fem_strips.io.write.csv import write_segments_csv, write_strips_csv
from fem_strips.io.write.geojson import write_geojson
from fem_strips.io.write.svg import write_svg

POLYLINES = [np.array([[0, 0.5], [3, 1]]), np.array([[1.0, 1], [2, 1], [2, 2], [1, 1]])]
SEGMENTS = np.array([[[0.1, 0.2], [1 / 3, 4]]])
LINES = Lines(POLYLINES, np.float32([1, 2]), SEGMENTS, np.float32([0.5]))
NOTHING = Lines([], np.empty(0), np.empty((0, 2, 2)), np.empty(0))
TITLE, AS_TEXT = '</title><b>&"é\x01\udcff', '</title><b>&"é\ufffd\ufffd'


def test_strips_come_back_exactly(tmp_path):
    strips = np.zeros(20_000, STRIP)
    for name in STRIP.names:
        strips[name] = np.random.default_rng(len(name)).random(len(strips)) * 1000
    write_strips_csv(MPI.COMM_SELF, tmp_path / "a.csv", strips)
    assert (tmp_path / "a.csv").read_text().startswith("x,y,angle,gradient,iteration\n")
    assert (np.loadtxt(tmp_path / "a.csv", STRIP, delimiter=",", skiprows=1) == strips).all()


def test_segments_csv(tmp_path):
    write_segments_csv(tmp_path / "a.csv", LINES)
    assert (tmp_path / "a.csv").read_text() == f"x0,y0,x1,y1,strength\n0.1,0.2,{1 / 3},4.0,0.5\n"


def test_svg(tmp_path):
    write_svg(tmp_path / "a.svg", (5, 7, 3), TITLE, LINES)
    root = ElementTree.parse(tmp_path / "a.svg").getroot()
    title, polylines, segments = root
    assert (root.get("viewBox"), title.text) == ("-0.5 -0.5 7 5", AS_TEXT)
    assert [(line.tag.split("}")[1], line.get("points")) for line in polylines] == [
        ("polyline", "0.000,0.500 3.000,1.000"),
        ("polygon", "1.000,1.000 2.000,1.000 2.000,2.000"),
    ]
    names = "x1", "y1", "x2", "y2", "data-strength"
    assert [float(segments[0].get(name)) for name in names] == [0.1, 0.2, 0.333, 4, 0.5]


def test_geojson(tmp_path):
    write_geojson(tmp_path / "a.geojson", TITLE, LINES)
    found = json.loads((tmp_path / "a.geojson").read_text())
    features = found.pop("features")
    assert found == {"type": "FeatureCollection", "format_version": 1, "title": AS_TEXT}
    assert [feature["geometry"] for feature in features] == [
        {"type": "LineString", "coordinates": line.tolist()} for line in (*POLYLINES, *SEGMENTS)
    ]
    assert [feature["properties"] for feature in features] == [
        {"kind": kind, "strength": strength}
        for kind, strength in (("polyline", 1), ("polyline", 2), ("segment", 0.5))
    ]


def test_empty_results(tmp_path):
    path = tmp_path / "a"
    write_strips_csv(MPI.COMM_SELF, path, np.empty(0, STRIP))
    assert path.read_text() == "x,y,angle,gradient,iteration\n"
    write_segments_csv(path, NOTHING)
    assert path.read_text() == "x0,y0,x1,y1,strength\n"
    write_svg(path, (1, 1), "", NOTHING)
    assert [len(child) for child in ElementTree.parse(path).getroot()] == [0, 0, 0]
    write_geojson(path, "", NOTHING)
    assert json.loads(path.read_text())["features"] == []


def test_strengths_must_match_the_segments(tmp_path):
    with pytest.raises(ValueError):
        write_segments_csv(tmp_path / "a.csv", LINES._replace(segment_strengths=np.empty(0)))
    assert list(tmp_path.iterdir()) == []

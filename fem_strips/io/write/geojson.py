"""Writes polylines and segments as a GeoJSON FeatureCollection of LineStrings."""

import json
from collections.abc import Iterator
from typing import Any

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.text import as_text, text_file
from fem_strips.runtime.arrays import Floats

FORMAT_VERSION = 1

# The EPSG code of latitude and longitude. GeoJSON puts the longitude first, and has its own name.
_WGS_84 = 4326

_encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def write_geojson(path: PathLike, title: str, lines: Lines, epsg: int | None = None) -> None:
    """Write each line with its kind, its strength and any width.

    `epsg` is the code of the coordinates' reference system, if they lie on a map.
    """
    members: dict[str, Any] = {"type": "FeatureCollection", "format_version": FORMAT_VERSION}
    if epsg:
        members["crs"] = _reference_system(epsg)
    members["title"] = as_text(title)

    # The features are encoded one by one, since as Python objects they take far more memory.
    with text_file(path) as file:
        file.write(_encode(members).removesuffix("}") + ',"features":[')
        separator = "\n"
        for feature in _features(lines):
            file.write(separator + _encode(feature))
            separator = ",\n"
        file.write("\n]}\n")


def _reference_system(epsg: int) -> dict[str, Any]:
    """Make the member `crs`. GeoJSON of 2016 has dropped it, but GDAL and QGIS still go by it."""
    name = "OGC:1.3:CRS84" if epsg == _WGS_84 else f"EPSG::{epsg}"
    return {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{name}"}}


def _features(lines: Lines) -> Iterator[dict[str, Any]]:
    for number, points in enumerate(lines.polylines):
        properties = {"kind": "polyline", "strength": float(lines.polyline_strengths[number])}
        if lines.polyline_widths is not None:
            properties["width"] = float(lines.polyline_widths[number])
        yield _line_string(points, properties)
    for ends, strength in zip(lines.segments, lines.segment_strengths, strict=True):
        yield _line_string(ends, {"kind": "segment", "strength": float(strength)})


def _line_string(points: Floats, properties: dict[str, Any]) -> dict[str, Any]:
    coordinates = points.tolist()
    if len(coordinates) == 1:  # A LineString has at least two points.
        coordinates.append(coordinates[0])
    geometry = {"type": "LineString", "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}

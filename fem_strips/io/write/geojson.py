"""Polylines and segments as GeoJSON."""

import json

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.text import as_text, text_file

FORMAT_VERSION = 1
_WGS_84 = 4326


def write_geojson(path: PathLike, title: str, lines: Lines, epsg: int | None = None) -> None:
    """A FeatureCollection of LineStrings, each with a kind and a strength.

    The polylines of thin lines have a width too. `epsg` names the coordinates' reference system.
    """
    # GeoJSON of 2016 has dropped the member `crs`, but GDAL and QGIS still go by it.
    name = "urn:ogc:def:crs:" + ("OGC:1.3:CRS84" if epsg == _WGS_84 else f"EPSG::{epsg}")
    crs = f'"crs":{{"type":"name","properties":{{"name":"{name}"}}}},' if epsg else ""
    encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode
    with text_file(path) as file:
        file.write(
            f'{{"type":"FeatureCollection","format_version":{FORMAT_VERSION},'
            f'{crs}"title":{encode(as_text(title))},"features":['
        )
        separator = "\n"
        for kind, curves, strengths, widths in (
            ("polyline", lines.polylines, lines.polyline_strengths, lines.polyline_widths),
            ("segment", lines.segments, lines.segment_strengths, None),
        ):
            for k, points in enumerate(curves):
                properties = {"kind": kind, "strength": float(strengths[k])}
                properties |= {} if widths is None else {"width": float(widths[k])}
                # A LineString has at least two points.
                corners = points.tolist() * (2 if len(points) == 1 else 1)
                feature = {
                    "type": "Feature",
                    "properties": properties,
                    "geometry": {"type": "LineString", "coordinates": corners},
                }
                file.write(separator + encode(feature))
                separator = ",\n"
        file.write("\n]}\n")

"""Polylines and segments as GeoJSON."""

import json

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.text import as_text, text_file

FORMAT_VERSION = 1


def write_geojson(path: PathLike, title: str, lines: Lines) -> None:
    """A FeatureCollection of LineStrings in pixel coordinates, each with a kind and a strength.

    The polylines of thin lines have a width too.
    """
    encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode
    with text_file(path) as file:
        file.write(
            f'{{"type":"FeatureCollection","format_version":{FORMAT_VERSION},'
            f'"title":{encode(as_text(title))},"features":['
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

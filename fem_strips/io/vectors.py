"""Strips, polylines and segments as CSV, SVG and GeoJSON. Serial, and atomic."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import TextIO

import numpy as np

from fem_strips.arrays import Array, Floats
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.model.strips import STRIP

type Strengths = Floats | Sequence[float]

GEOJSON_FORMAT_VERSION = 1
_ROWS_AT_ONCE = 1 << 14
# What a file's name may hold and XML may not, even escaped. Surrogates are not valid UTF-8.
_NOT_TEXT = "[\x00-\x1f\ud800-\udfff\ufffe\uffff]"


def write_strips_csv(path: PathLike, strips: Array) -> None:
    """A header, then a line for each strip, with digits enough to read back the same numbers."""
    _write_csv(path, {name: strips[name] for name in STRIP.names or ()})


def write_segments_csv(path: PathLike, segments: Floats, strengths: Strengths) -> None:
    """A header, then the two ends and the strength of each of the (n, 2, 2) segments."""
    ends = dict(zip(("x0", "y0", "x1", "y1"), np.reshape(segments, (-1, 4)).T, strict=True))
    _write_csv(path, ends | {"strength": np.asarray(strengths)})


def write_svg(
    path: PathLike,
    shape: tuple[int, ...],
    title: str,
    polylines: Sequence[Floats],
    polyline_strengths: Strengths,
    segments: Floats,
    segment_strengths: Strengths,
) -> None:
    """A drawing that lies exactly over the picture of `shape`, with a group for each kind."""
    rows, columns = shape[:2]
    with _text_file(path) as file:
        file.write(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{columns}" height="{rows}" '
            f'viewBox="-0.5 -0.5 {columns} {rows}" fill="none" stroke-linejoin="round">\n'
            f"<title>{escape(_as_text(title))}</title>\n"
            '<g id="polylines" stroke="black">\n'
        )
        for points, strength in zip(polylines, polyline_strengths, strict=True):
            corners = points.tolist()
            is_closed = len(corners) > 2 and corners[0] == corners[-1]
            tag, corners = ("polygon", corners[:-1]) if is_closed else ("polyline", corners)
            text = " ".join(f"{x:.3f},{y:.3f}" for x, y in corners)
            file.write(f'<{tag} points="{text}" data-strength="{strength:.6g}"/>\n')
        file.write('</g>\n<g id="segments" stroke="red">\n')
        line = '<line x1="%.3f" y1="%.3f" x2="%.3f" y2="%.3f" data-strength="%.6g"/>\n'
        _write_rows(file, line, [*np.reshape(segments, (-1, 4)).T, np.asarray(segment_strengths)])
        file.write("</g>\n</svg>\n")


def write_geojson(
    path: PathLike,
    title: str,
    polylines: Sequence[Floats],
    polyline_strengths: Strengths,
    segments: Floats,
    segment_strengths: Strengths,
) -> None:
    """A FeatureCollection of LineStrings in pixel coordinates, each with a kind and a strength."""
    encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode
    with _text_file(path) as file:
        file.write(
            f'{{"type":"FeatureCollection","format_version":{GEOJSON_FORMAT_VERSION},'
            f'"title":{encode(_as_text(title))},"features":['
        )
        separator = "\n"
        for kind, lines, strengths in (
            ("polyline", polylines, polyline_strengths),
            ("segment", segments, segment_strengths),
        ):
            for points, strength in zip(lines, strengths, strict=True):
                # A LineString has at least two points.
                corners = points.tolist() * (2 if len(points) == 1 else 1)
                feature = {
                    "type": "Feature",
                    "properties": {"kind": kind, "strength": float(strength)},
                    "geometry": {"type": "LineString", "coordinates": corners},
                }
                file.write(separator + encode(feature))
                separator = ",\n"
        file.write("\n]}\n")


def _write_csv(path: PathLike, columns: dict[str, Array]) -> None:
    with _text_file(path) as file:
        file.write(",".join(columns) + "\n")
        _write_rows(file, ",".join(["%r"] * len(columns)) + "\n", list(columns.values()))


def _write_rows(file: TextIO, template: str, columns: list[Array]) -> None:
    for start in range(0, max(map(len, columns)), _ROWS_AT_ONCE):
        values = [column[start : start + _ROWS_AT_ONCE].tolist() for column in columns]
        file.write("".join(template % row for row in zip(*values, strict=True)))


def _as_text(name: str) -> str:
    return re.sub(_NOT_TEXT, "\N{REPLACEMENT CHARACTER}", name)


@contextmanager
def _text_file(path: PathLike) -> Iterator[TextIO]:
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file

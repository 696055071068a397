"""Strips, polylines and segments as CSV, SVG and GeoJSON, written atomically."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import escape
from io import StringIO
from typing import TextIO

from mpi4py import MPI

import numpy as np

from fem_strips.arrays import Array, Floats
from fem_strips.blocks import share
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.model.strips import STRIP
from fem_strips.parallel import on_root

type Strengths = Floats | Sequence[float]

GEOJSON_FORMAT_VERSION = 1
_ROWS_AT_ONCE = 1 << 14
# What a file's name may hold and XML may not, even escaped. Surrogates are not valid UTF-8.
_NOT_TEXT = "[\x00-\x1f\ud800-\udfff\ufffe\uffff]"


def write_strips_csv(comm: MPI.Comm, path: PathLike, strips: Array) -> None:
    """A header, then a line for each strip, with digits enough to read back the same numbers.

    Collective: every rank has all `strips`, and puts its share of them into words.
    """
    names, own, text = (
        STRIP.names or (),
        strips[share(len(strips), comm.rank, comm.size)],
        StringIO(),
    )
    _write_rows(text, _csv_row(names), [own[name] for name in names])
    parts = comm.gather(text.getvalue())

    def write() -> None:
        with _text_file(path) as file:
            file.writelines([",".join(names) + "\n", *(parts or ())])

    on_root(comm, write)


def write_segments_csv(path: PathLike, segments: Floats, strengths: Strengths) -> None:
    """A header, then the two ends and the strength of each of the (n, 2, 2) segments."""
    names = "x0", "y0", "x1", "y1", "strength"
    with _text_file(path) as file:
        file.write(",".join(names) + "\n")
        _write_rows(
            file, _csv_row(names), [*np.reshape(segments, (-1, 4)).T, np.asarray(strengths)]
        )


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


def _csv_row(names: Sequence[str]) -> str:
    return ",".join(["%r"] * len(names)) + "\n"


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

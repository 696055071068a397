"""Writes polylines and segments as an SVG drawing that lies exactly over their image."""

from html import escape

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.text import as_text, rows_as_text, text_file
from fem_strips.runtime.arrays import Floats

# The centres of the pixels lie at whole numbers, so the image begins at -0.5.
_OPENING = """\
<?xml version="1.0" encoding="UTF-8"?>
<svg xmlns="http://www.w3.org/2000/svg" width="{columns}" height="{rows}" \
viewBox="-0.5 -0.5 {columns} {rows}" fill="none" stroke-linejoin="round">
<title>{title}</title>
"""

_SEGMENT = '<line x1="%.3f" y1="%.3f" x2="%.3f" y2="%.3f" data-strength="%.6g"/>\n'


def write_svg(path: PathLike, shape: tuple[int, ...], title: str, lines: Lines) -> None:
    """Write a group of polylines and one of segments, for an image of this `shape`."""
    with text_file(path) as file:
        file.write(_OPENING.format(rows=shape[0], columns=shape[1], title=escape(as_text(title))))

        file.write('<g id="polylines" stroke="black">\n')
        widths = lines.polyline_widths
        for number, points in enumerate(lines.polylines):
            width = None if widths is None else widths[number]
            file.write(_polyline(points, lines.polyline_strengths[number], width))
        file.write("</g>\n")

        file.write('<g id="segments" stroke="red">\n')
        coordinates = np.reshape(lines.segments, (-1, 4)).T
        file.writelines(rows_as_text(_SEGMENT, [*coordinates, lines.segment_strengths]))
        file.write("</g>\n</svg>\n")


def _polyline(points: Floats, strength: float, width: float | None) -> str:
    """Make the element for one curve. A closed curve is a polygon."""
    corners = points.tolist()
    tag = "polyline"
    if len(corners) > 2 and corners[0] == corners[-1]:
        tag = "polygon"
        corners.pop()
    positions = " ".join(f"{x:.3f},{y:.3f}" for x, y in corners)
    attributes = f'points="{positions}" data-strength="{strength:.6g}"'
    if width is not None:
        attributes += f' data-width="{width:.3f}" stroke-width="{width:.3f}"'
    return f"<{tag} {attributes}/>\n"

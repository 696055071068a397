"""Polylines and segments as SVG."""

from html import escape

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike
from fem_strips.io.write.text import as_text, rows_as_text, text_file

_SEGMENT = '<line x1="%.3f" y1="%.3f" x2="%.3f" y2="%.3f" data-strength="%.6g"/>\n'


def write_svg(path: PathLike, shape: tuple[int, ...], title: str, lines: Lines) -> None:
    """A drawing that lies exactly over the picture of `shape`, with a group for each kind."""
    rows, columns = shape[:2]
    with text_file(path) as file:
        file.write(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{columns}" height="{rows}" '
            f'viewBox="-0.5 -0.5 {columns} {rows}" fill="none" stroke-linejoin="round">\n'
            f"<title>{escape(as_text(title))}</title>\n"
            '<g id="polylines" stroke="black">\n'
        )
        for k, points in enumerate(lines.polylines):
            data = f'data-strength="{lines.polyline_strengths[k]:.6g}"'
            if lines.polyline_widths is not None:
                width = f"{lines.polyline_widths[k]:.3f}"
                data += f' data-width="{width}" stroke-width="{width}"'
            corners = points.tolist()
            is_closed = len(corners) > 2 and corners[0] == corners[-1]
            tag, corners = ("polygon", corners[:-1]) if is_closed else ("polyline", corners)
            text = " ".join(f"{x:.3f},{y:.3f}" for x, y in corners)
            file.write(f'<{tag} points="{text}" {data}/>\n')
        file.write('</g>\n<g id="segments" stroke="red">\n')
        ends = np.reshape(lines.segments, (-1, 4)).T
        file.writelines(rows_as_text(_SEGMENT, [*ends, lines.segment_strengths]))
        file.write("</g>\n</svg>\n")

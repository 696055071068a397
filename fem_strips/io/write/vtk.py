"""Cells, polylines and segments as VTK has them."""

from collections.abc import Sequence

import numpy as np
import pyvista

from fem_strips.geometry.lines import Lines
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.runtime.arrays import Floats, Ints


def cell_grid(points: Floats, cells: Ints, kind: pyvista.CellType) -> pyvista.UnstructuredGrid:
    """From corners in Basix's order. A dict of cells would fail after some orders of imports."""
    if kind in (pyvista.CellType.QUAD, pyvista.CellType.HEXAHEDRON):  # VTK walks round each face.
        cells = cells[:, [0, 1, 3, 2, 4, 5, 7, 6][: cells.shape[1]]]
    counted = np.insert(cells, 0, cells.shape[1], axis=1).ravel()
    return pyvista.UnstructuredGrid(counted, np.full(len(cells), kind, np.uint8), points)


def line_data(
    lines: Sequence[Floats], strengths: Floats, widths: Floats | None = None
) -> pyvista.PolyData:
    if len(lines) == 0:
        return pyvista.PolyData()
    sizes = np.array([len(points) for points in lines])
    points = np.pad(np.concatenate(lines), ((0, 0), (0, 1)))
    cells = np.insert(np.arange(len(points)), sizes.cumsum() - sizes, sizes)
    data = pyvista.PolyData(points, lines=cells)
    data.cell_data["strength"] = strengths
    if widths is not None:  # Segments have none.
        data.cell_data["width"] = np.append(widths, np.full(len(lines) - len(widths), np.nan))
    return data


def write_vtk_lines(path: PathLike, lines: Lines) -> None:
    """Polylines and then segments, with the cell data `strength`, `is_segment` and any `width`."""
    strengths = np.concatenate([lines.polyline_strengths, lines.segment_strengths])
    data = line_data([*lines.polylines, *lines.segments], strengths, lines.polyline_widths)
    if len(strengths):
        data.cell_data["is_segment"] = np.arange(len(strengths)) >= len(lines.polylines)
    with replacing(path) as temporary:
        data.save(temporary)

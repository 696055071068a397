"""Grids, curves and surfaces as VTK's data sets and files. Serial."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyvista
from vtkmodules.vtkIOXML import vtkXMLDataObjectWriter

from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.geometry.lines import Lines
from fem_strips.grid.world import World
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.regions.borders import Borders
from fem_strips.regions.surfaces import surfaces_of
from fem_strips.runtime.arrays import Array, Floats, Ints

if TYPE_CHECKING:
    from fem_strips.meshing.gathered_mesh import GatheredMesh

# By dimension and corners.
_CELL_TYPES = {
    (1, 2): "LINE",
    (2, 3): "TRIANGLE",
    (2, 4): "QUAD",
    (3, 4): "TETRA",
    (3, 8): "HEXAHEDRON",
}


def blocks(grid: pyvista.DataSet, shapes: Lines | pyvista.PolyData) -> pyvista.MultiBlock:
    if not isinstance(shapes, Lines):
        return pyvista.MultiBlock({"fields": grid, "surfaces": shapes})
    polylines = _line_data(shapes.polylines, shapes.polyline_strengths, shapes.polyline_widths)
    segments = _line_data(list(shapes.segments), shapes.segment_strengths)
    return pyvista.MultiBlock({"fields": grid, "polylines": polylines, "segments": segments})


def lattice_grid(
    size: tuple[int, ...], spacing: tuple[float, ...] | None, **values: Array
) -> pyvista.ImageData:
    """Of an image or a volume, whose `values` may have a last axis of channels."""
    grid = pyvista.ImageData(dimensions=(*size[::-1], 1)[:3], spacing=(spacing or (1, 1, 1))[::-1])
    _add_point_data(grid, {name: a.reshape(math.prod(size), -1) for name, a in values.items()})
    return grid


def mesh_grid(
    dimension: int, points: Floats, cells: Ints, f: Floats, u: Floats, v: Floats, **tags: Ints
) -> pyvista.UnstructuredGrid:
    """From corners in Basix's order."""
    grid = _unstructured(points, {dimension: cells[:, BASIX_TO_VTK[dimension, cells.shape[1]]]})
    _add_point_data(grid, {"f": f, "u": u})
    add_diffusivity(grid, v)
    for name, values in tags.items():
        grid.cell_data[name] = values
    return grid


def tagged_grid(whole: "GatheredMesh") -> pyvista.UnstructuredGrid:
    """Make a grid of the cells and then the tagged facets. Each has −1 for the tags that it lacks.

    A user's label may be −1 too, so only `cell_tags` tells the cells from the facets.
    """
    from fem_strips.meshing.gathered_mesh import NO_TAG  # It loads DOLFINx.

    cells, facets, d = whole.cells, whole.facets, whole.dimension
    grid = _unstructured(whole.points, {d: cells.corners, d - 1: facets.corners})
    for tags, margins in (
        (cells.tags, (0, len(facets.corners))),
        (facets.tags, (len(cells.corners), 0)),
    ):
        for name, values in tags.items():
            grid.cell_data[name] = np.pad(
                np.where(values == NO_TAG, -1, values), margins, constant_values=-1
            )
    return grid


def _unstructured(points: Floats, cells: dict[int, Ints]) -> pyvista.UnstructuredGrid:
    """`cells` are by dimension. pyvista's own dict of them fails after some orders of imports."""
    rows = [np.insert(each, 0, each.shape[1], axis=1).ravel() for each in cells.values()]
    kinds = [pyvista.CellType[_CELL_TYPES[d, each.shape[1]]] for d, each in cells.items()]
    of_each = np.array(kinds, np.uint8).repeat([len(each) for each in cells.values()])
    return pyvista.UnstructuredGrid(np.concatenate(rows), of_each, points)


def _add_point_data(grid: pyvista.DataSet, rows: dict[str, Array]) -> None:
    for name, values in rows.items():
        grid.point_data[name] = values[:, 0] if values.shape[1] == 1 else values


def add_diffusivity(grid: pyvista.DataSet, v: Floats) -> None:
    grid.cell_data["v"], grid.cell_data["cell_tags"] = v, (v < 1).astype(np.int32)


def surface_data(borders: Borders, sheets: Array, world: World | None = None) -> pyvista.PolyData:
    """Turn the whole borders of a solid into its `surfaces`, as `surfaces_of` describes them."""
    surfaces, arrays = surfaces_of(borders, sheets, world)
    if len(surfaces.elements) == 0:
        empty = pyvista.PolyData()  # pyvista itself refuses to add an empty table.
        for name, values in arrays.items():
            empty.GetCellData().AddArray(pyvista.convert_array(values, name, deep=True))
        return empty
    data = pyvista.PolyData(surfaces.points, np.insert(surfaces.elements, 0, 3, axis=1).ravel())
    for name, values in arrays.items():
        data.cell_data[name] = values
    return data


def _line_data(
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


def write_data(path: PathLike, data: Lines | pyvista.DataSet) -> None:
    """Of lines, the polylines come first, and `is_segment` marks the rest."""
    data = _all_lines(data) if isinstance(data, Lines) else data
    # On a full disk VTK's own files crash the process, or end early in silence.
    writer = vtkXMLDataObjectWriter.NewWriter(data.GetDataObjectType())
    writer.SetInputData(data)
    writer.SetDataModeToBinary()
    writer.WriteToOutputStringOn()
    writer.Write()
    with replacing(path) as temporary:
        temporary.write_text(writer.GetOutputString(), encoding="utf-8")


def _all_lines(lines: Lines) -> pyvista.PolyData:
    strengths = np.concatenate([lines.polyline_strengths, lines.segment_strengths])
    data = _line_data([*lines.polylines, *lines.segments], strengths, lines.polyline_widths)
    if len(strengths):
        data.cell_data["is_segment"] = np.arange(len(strengths)) >= len(lines.polylines)
        data.field_data["_PYVISTA_BITARRAY_CELL_"] = ["is_segment"]  # So it is read as bool.
    return data

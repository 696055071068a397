"""Turns grids, curves and surfaces into pyvista's data sets, and writes those. Not collective."""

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
    from fem_strips.fem.nodal import GatheredFields
    from fem_strips.meshing.gathered_mesh import GatheredMesh

# VTK's name for a cell, by its dimension and the number of its corners.
_CELL_TYPES = {
    (1, 2): "LINE",
    (2, 3): "TRIANGLE",
    (2, 4): "QUAD",
    (3, 4): "TETRA",
    (3, 8): "HEXAHEDRON",
}


def blocks_of(grid: pyvista.DataSet, fronts: Lines | pyvista.PolyData) -> pyvista.MultiBlock:
    """Put the fields on a grid together with the lines, or the surfaces, that were found there."""
    if not isinstance(fronts, Lines):
        return pyvista.MultiBlock({"fields": grid, "surfaces": fronts})
    polylines = _line_data(fronts.polylines, fronts.polyline_strengths, fronts.polyline_widths)
    segments = _line_data(list(fronts.segments), fronts.segment_strengths)
    return pyvista.MultiBlock({"fields": grid, "polylines": polylines, "segments": segments})


def image_grid(
    size: tuple[int, ...], spacing: tuple[float, ...] | None, **values: Array
) -> pyvista.ImageData:
    """Make a grid with a point for each pixel or voxel. The `values` may have channels last."""
    slices_rows_columns = size if len(size) == 3 else (1, *size)
    steps = spacing or (1, 1, 1)
    grid = pyvista.ImageData(dimensions=slices_rows_columns[::-1], spacing=steps[::-1])
    for name, array in values.items():
        _add_point_data(grid, name, array.reshape(math.prod(size), -1))
    return grid


def mesh_grid(
    dimension: int, fields: "GatheredFields", cell_tags: dict[str, Ints]
) -> pyvista.UnstructuredGrid:
    """Make a grid of a mesh with the fields of a result, and with further tags of its cells."""
    vtk_order = BASIX_TO_VTK[dimension, fields.cells.shape[1]]
    grid = _unstructured(fields.points, {dimension: fields.cells[:, vtk_order]})
    _add_point_data(grid, "f", fields.f)
    _add_point_data(grid, "u", fields.u)
    add_diffusivity(grid, fields.v)
    for name, values in cell_tags.items():
        grid.cell_data[name] = values
    return grid


def tagged_grid(whole: "GatheredMesh") -> pyvista.UnstructuredGrid:
    """Make a grid of the cells and then the tagged facets. Each has −1 for the tags that it lacks.

    A user's label may be −1 too, so only `cell_tags` tells the cells from the facets.
    """
    from fem_strips.meshing.gathered_mesh import NO_TAG  # It loads DOLFINx.

    corners = {whole.dimension: whole.cells.corners, whole.dimension - 1: whole.facets.corners}
    grid = _unstructured(whole.points, corners)
    cell_count = len(whole.cells.corners)
    cell_rows = slice(cell_count)
    facet_rows = slice(cell_count, None)
    for elements, rows in (whole.cells, cell_rows), (whole.facets, facet_rows):
        for name, values in elements.tags.items():
            tags = np.full(grid.n_cells, -1, values.dtype)
            tags[rows] = np.where(values == NO_TAG, -1, values)
            grid.cell_data[name] = tags
    return grid


def _unstructured(points: Floats, cells_by_dimension: dict[int, Ints]) -> pyvista.UnstructuredGrid:
    """Make a grid of cells whose corners are in VTK's order.

    pyvista also takes a dict of cells, but fails on it after some orders of imports.
    """
    connectivity = []
    cell_types = []
    for dimension, corners in cells_by_dimension.items():
        cell_type = pyvista.CellType[_CELL_TYPES[dimension, corners.shape[1]]]
        connectivity.append(_with_corner_counts(corners))
        cell_types.append(np.full(len(corners), cell_type, np.uint8))
    return pyvista.UnstructuredGrid(
        np.concatenate(connectivity), np.concatenate(cell_types), points
    )


def _with_corner_counts(corners: Ints) -> Ints:
    """Flatten rows of corners into VTK's list, in which each cell begins with their number."""
    return np.insert(corners, 0, corners.shape[1], axis=1).ravel()


def _add_point_data(grid: pyvista.DataSet, name: str, rows: Array) -> None:
    grid.point_data[name] = rows[:, 0] if rows.shape[1] == 1 else rows


def add_diffusivity(grid: pyvista.DataSet, v: Floats) -> None:
    """Give the cells v, and `cell_tags` that are 1 where a strip cuts them."""
    grid.cell_data["v"] = v
    grid.cell_data["cell_tags"] = (v < 1).astype(np.int32)


def surface_data(borders: Borders, sheets: Array, world: World | None = None) -> pyvista.PolyData:
    """Turn the whole borders of a solid into its `surfaces`, as `surfaces_of` describes them."""
    surfaces, arrays = surfaces_of(borders, sheets, world)
    if len(surfaces.elements) == 0:
        empty = pyvista.PolyData()  # pyvista itself refuses to add an empty table.
        for name, values in arrays.items():
            empty.GetCellData().AddArray(pyvista.convert_array(values, name, deep=True))
        return empty
    data = pyvista.PolyData(surfaces.points, _with_corner_counts(surfaces.elements))
    for name, values in arrays.items():
        data.cell_data[name] = values
    return data


def _line_data(
    lines: Sequence[Floats], strengths: Floats, widths: Floats | None = None
) -> pyvista.PolyData:
    """Make a cell of each line in the plane. Only the first lines need have `widths`."""
    if len(lines) == 0:
        return pyvista.PolyData()
    sizes = np.array([len(points) for points in lines])
    starts = sizes.cumsum() - sizes
    points = np.pad(np.concatenate(lines), ((0, 0), (0, 1)))  # z is 0.
    cells = np.insert(np.arange(len(points)), starts, sizes)
    data = pyvista.PolyData(points, lines=cells)
    data.cell_data["strength"] = strengths
    if widths is not None:
        no_widths = np.full(len(lines) - len(widths), np.nan)
        data.cell_data["width"] = np.append(widths, no_widths)
    return data


def write_vtk(path: PathLike, data: Lines | pyvista.DataSet) -> None:
    """Write a data set, or lines, in VTK's XML format for its type."""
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
    """Make one data set of the polylines and then the segments, which `is_segment` marks."""
    strengths = np.concatenate([lines.polyline_strengths, lines.segment_strengths])
    data = _line_data([*lines.polylines, *lines.segments], strengths, lines.polyline_widths)
    if len(strengths):
        data.cell_data["is_segment"] = np.arange(len(strengths)) >= len(lines.polylines)
        data.field_data["_PYVISTA_BITARRAY_CELL_"] = ["is_segment"]  # So it is read as bool.
    return data

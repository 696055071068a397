"""Results in three dimensions as pyvista data sets, files and pictures. Serial."""

from typing import TYPE_CHECKING

import numpy as np
import pyvista

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.io.write.plotting import PANEL, two_panels
from fem_strips.io.write.vtk import cell_grid
from fem_strips.runtime.arrays import Array, Floats, Ints

if TYPE_CHECKING:
    from fem_strips.geometry.solids.surfaces import Surfaces


def surface_data(surfaces: "Surfaces") -> pyvista.PolyData:
    if len(surfaces.triangles) == 0:
        empty = pyvista.PolyData()  # pyvista itself refuses to add an empty table.
        for name in "surface", "regions":
            empty.GetCellData().AddArray(
                pyvista.convert_array(getattr(surfaces, name), name, deep=True)
            )
        return empty
    data = pyvista.PolyData(surfaces.points, np.insert(surfaces.triangles, 0, 3, axis=1).ravel())
    data.cell_data["surface"], data.cell_data["regions"] = surfaces.surface, surfaces.regions
    return data


def write_data(path: PathLike, data: pyvista.DataSet) -> None:
    with replacing(path) as temporary:
        data.save(temporary)


def voxel_data(sides: tuple[float, ...], **volumes: Array) -> pyvista.ImageData:
    grid = pyvista.ImageData(dimensions=volumes["f"].shape[::-1], spacing=sides)
    for name, values in volumes.items():
        grid.point_data[name] = values.ravel()
    return grid


def mesh_blocks(
    points: Floats, cells: Ints, f: Floats, u: Floats, v: Floats, surfaces: pyvista.PolyData
) -> pyvista.MultiBlock:
    kind = pyvista.CellType.TETRA if cells.shape[1] == 4 else pyvista.CellType.HEXAHEDRON
    grid = cell_grid(points, cells, kind)
    for name, values in ("f", f), ("u", u):
        grid.point_data[name] = values[:, 0] if values.shape[1] == 1 else values
    grid.cell_data["v"] = v
    return pyvista.MultiBlock({"fields": grid, "surfaces": surfaces})


def show(blocks: pyvista.MultiBlock, screenshot: PathLike | None) -> None:
    """Three sections of f with the surfaces' traces, beside the surfaces in colours."""
    grid, surfaces = blocks["fields"], blocks["surfaces"]
    origin = grid.center
    if surfaces.n_points:  # The sections go through the middle of the largest.
        is_largest = surfaces["surface"] == np.bincount(surfaces["surface"]).argmax()
        origin = surfaces.cell_centers().points[is_largest].mean(axis=0)
    with two_panels([PANEL, PANEL], screenshot) as plotter:
        for axis in "xyz":
            if (section := grid.slice(axis, origin=origin)).n_points:
                plotter.add_mesh(
                    section, scalars="f", cmap="gray", show_scalar_bar=False, lighting=False
                )
            if surfaces.n_points and (trace := surfaces.slice(axis, origin=origin)).n_points:
                plotter.add_mesh(trace, color="red", line_width=3, lighting=False)
        plotter.subplot(0, 1)
        plotter.add_mesh(grid.outline(), color="black")
        if surfaces.n_points:
            colours = {"scalars": surfaces["surface"] % 10, "cmap": "tab10", "clim": (-0.5, 9.5)}
            plotter.add_mesh(surfaces, **colours, show_scalar_bar=False)
        plotter.link_views()
        plotter.view_isometric()

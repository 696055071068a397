"""A result's blocks as a picture, in a window or a file. Serial."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pyvista
from PIL import Image

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.io.write.colours import colours_of
from fem_strips.runtime.arrays import Floats

PANEL = 720  # The longer side of each half of the picture, in screen pixels.


def show(
    blocks: pyvista.MultiBlock,
    screenshot: PathLike | None,
    black_and_white: tuple[float, float] | None = None,
) -> None:
    """f, and beside it u or the phases with the polylines. `black_and_white` is a photograph's."""
    grid = blocks["fields"]
    if (surfaces := blocks.get("surfaces")) is not None:
        _show_solid(grid, surfaces, screenshot)
        return
    left, right, bottom, top, _, z = grid.bounds
    width, height = right - left, top - bottom
    panel = [max(round(PANEL * side / max(width, height)), 240) for side in (width, height)]
    with _two_panels(panel, screenshot) as plotter:
        for column, name in enumerate(["f", _phases_in(grid) or "u"]):
            plotter.subplot(0, column)
            style = (
                _style(np.asarray(grid[name]), black_and_white)
                if name in "fu"
                else _in_colours(grid, name)
            )
            plotter.add_mesh(grid.copy(deep=False), lighting=False, **style)
            if column and blocks["polylines"].n_points:
                in_front = blocks["polylines"].translate((0, 0, z + 1e-3 * width), inplace=False)
                plotter.add_mesh(in_front, color="red", line_width=2, lighting=False)
            plotter.add_text(name, font_size=12)
            plotter.view_xy()
            plotter.enable_parallel_projection()
            margin = 0.58 if black_and_white else 0.68  # Room for the name, and the colour bar.
            plotter.camera.parallel_scale = margin * max(height, width * panel[1] / panel[0])


def _show_solid(
    grid: pyvista.DataSet, surfaces: pyvista.PolyData, screenshot: PathLike | None
) -> None:
    """Three sections of f or the phases with the surfaces' traces, beside the surfaces."""
    origin = grid.center
    if surfaces.n_points:  # The sections go through the middle of the largest.
        is_largest = surfaces["surface"] == np.bincount(surfaces["surface"]).argmax()
        origin = surfaces.cell_centers().points[is_largest].mean(axis=0)
    if "phases" in grid.point_data:  # A section would blend the numbers of voxels.
        origin = grid.points[grid.find_closest_point(origin)]
    with _two_panels([PANEL, PANEL], screenshot) as plotter:
        for axis in "xyz":
            if (section := grid.slice(axis, origin=origin)).n_points:
                style: dict[str, object] = {
                    "scalars": "f",
                    "cmap": "gray",
                    "show_scalar_bar": False,
                }
                if name := _phases_in(section):
                    style = _in_colours(section, name)
                plotter.add_mesh(section, lighting=False, **style)
            if surfaces.n_points and (trace := surfaces.slice(axis, origin=origin)).n_points:
                plotter.add_mesh(trace, color="red", line_width=3, lighting=False)
        plotter.subplot(0, 1)
        plotter.add_mesh(grid.outline(), color="black")
        if surfaces.n_points:
            colours = {"scalars": surfaces["surface"] % 10, "cmap": "tab10", "clim": (-0.5, 9.5)}
            plotter.add_mesh(surfaces, **colours, show_scalar_bar=False)
        plotter.link_views()
        plotter.view_isometric()


@contextmanager
def _two_panels(panel: list[int], screenshot: PathLike | None) -> Iterator[pyvista.Plotter]:
    """What the block draws is then shown, or saved."""
    if screenshot is not None and Path(screenshot).suffix.lower() != ".png":
        raise ValueError(f"a screenshot's name must end in .png, but is {str(screenshot)!r}")
    window = {"off_screen": screenshot is not None or None, "window_size": [2 * panel[0], panel[1]]}
    # Without a display VTK warns, and then draws off screen. Debian 13's pyvista lacks the switch.
    with (
        getattr(pyvista, "vtk_verbosity", nullcontext)("error"),
        closing(pyvista.Plotter(shape=(1, 2), border=False, **window)) as plotter,
    ):
        yield plotter
        if screenshot is None:
            plotter.show()
        else:
            Path(screenshot).parent.mkdir(parents=True, exist_ok=True)
            with replacing(screenshot) as temporary:
                Image.fromarray(plotter.screenshot()).save(temporary)


def _phases_in(grid: pyvista.DataSet) -> str | None:
    return next((name for name in ("phases", "phase_tags") if name in grid.array_names), None)


def _in_colours(grid: pyvista.DataSet, name: str) -> dict[str, object]:
    rgb = np.rint(255 * colours_of(np.asarray(grid[name]))).astype(np.uint8)
    return {"scalars": rgb, "rgb": True, "preference": "point" if name == "phases" else "cell"}


def _style(values: Floats, black_and_white: tuple[float, float] | None) -> dict[str, object]:
    if black_and_white is None:
        bar = {"title": "", "position_x": 0.2, "position_y": 0.02, "n_labels": 3}
        return {"scalars": values, "cmap": "viridis", "scalar_bar_args": bar}
    black, white = black_and_white
    levels = np.nan_to_num((values.reshape(len(values), -1) - black) / (white - black)).clip(0, 1)
    rgb = np.broadcast_to(np.rint(255 * levels), (len(values), 3)).astype(np.uint8, order="C")
    return {"scalars": rgb, "rgb": True}

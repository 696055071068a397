"""Draws the blocks of `to_pyvista` in two panels, in a window or as a PNG file."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

from fem_strips.io.atomic import PathLike, replacing
from fem_strips.io.pictures.colours import OUTLINE_COLOUR, colours_of, intensities_of, legend_of
from fem_strips.runtime.arrays import Array, Floats

# The longer side of a panel, and the least that its shorter side may be, in screen pixels.
PANEL_SIDE = 720
MIN_PANEL_SIDE = 240

# A panel is so many times as high as the data. That leaves room for a title, or for a colour bar.
_ZOOM_OUT_FOR_TITLE = 1.16
_ZOOM_OUT_FOR_COLOUR_BAR = 1.4

# Curves are lifted off the data by this fraction of the width, so that they are never hidden.
_CURVE_LIFT = 1e-3

# Where a colour bar lies, in fractions of its panel.
_BAR_POSITION = {"position_x": 0.2, "position_y": 0.05}

# Keyword arguments of `Plotter.add_mesh`.
type Style = dict[str, Any]


def show(
    blocks: pyvista.MultiBlock,
    screenshot: PathLike | None,
    photograph_range: tuple[float, float] | None = None,
) -> None:
    """Draw a result.

    Args:
        blocks: What the result's `to_pyvista` gives.
        screenshot: The PNG file to write, or None for a window.
        photograph_range: The values of a photograph's black and white. Other data get a colour bar.
    """
    if screenshot is not None and Path(screenshot).suffix.lower() != ".png":
        raise ValueError(f"a screenshot's name must end in .png, but is {str(screenshot)!r}")
    surfaces = blocks.get("surfaces")
    if surfaces is None:
        _show_plane(blocks["fields"], blocks["polylines"], screenshot, photograph_range)
    else:
        _show_solid(blocks["fields"], surfaces, screenshot)


def _show_plane(
    grid: pyvista.DataSet,
    polylines: pyvista.PolyData,
    screenshot: PathLike | None,
    photograph_range: tuple[float, float] | None,
) -> None:
    """Draw f, and beside it the polylines on the phases, or on u if there are none."""
    left, right, bottom, top, _, front = grid.bounds
    width = right - left
    height = top - bottom
    scale = PANEL_SIDE / max(width, height)
    panel_width = max(round(scale * width), MIN_PANEL_SIDE)
    panel_height = max(round(scale * height), MIN_PANEL_SIDE)
    visible_height = max(height, width * panel_height / panel_width)
    phase_name = _phase_array_name(grid)
    has_bar = phase_name is not None or photograph_range is None
    visible_height *= _ZOOM_OUT_FOR_COLOUR_BAR if has_bar else _ZOOM_OUT_FOR_TITLE

    def draw_panel(plotter: pyvista.Plotter, name: str, style: Style) -> None:
        plotter.add_mesh(grid.copy(deep=False), lighting=False, **style)
        plotter.add_text(name, font_size=12)
        plotter.view_xy()
        plotter.enable_parallel_projection()
        plotter.camera.parallel_scale = visible_height / 2

    with _two_panels(panel_width, panel_height, screenshot) as plotter:
        draw_panel(plotter, "f", _value_style(np.asarray(grid["f"]), photograph_range))

        plotter.subplot(0, 1)
        if polylines.n_points:
            lifted = polylines.translate((0, 0, front + _CURVE_LIFT * width), inplace=False)
            plotter.add_mesh(lifted, color=OUTLINE_COLOUR, line_width=2, lighting=False)
        if phase_name:
            draw_panel(plotter, phase_name, _phase_style(grid, phase_name))
            _add_legend(plotter, grid[phase_name])
        else:
            draw_panel(plotter, "u", _value_style(np.asarray(grid["u"]), photograph_range))


def _show_solid(
    grid: pyvista.DataSet, surfaces: pyvista.PolyData, screenshot: PathLike | None
) -> None:
    """Draw three sections of f or the phases with the surfaces' traces, and then the surfaces."""
    origin = _origin_of_sections(grid, surfaces)
    with _two_panels(PANEL_SIDE, PANEL_SIDE, screenshot) as plotter:
        for axis in "xyz":
            _add_section(plotter, grid.slice(axis, origin=origin))
            trace = surfaces.slice(axis, origin=origin) if surfaces.n_points else surfaces
            if trace.n_points:
                plotter.add_mesh(trace, color=OUTLINE_COLOUR, line_width=3, lighting=False)
        if name := _phase_array_name(grid):
            _add_legend(plotter, grid[name])

        plotter.subplot(0, 1)
        plotter.add_mesh(grid.outline(), color="black")
        if surfaces.n_points:
            # Ten colours in turn, each in the middle of its tenth of the colour map.
            plotter.add_mesh(
                surfaces,
                scalars=surfaces["surface"] % 10,
                cmap="tab10",
                clim=(-0.5, 9.5),
                show_scalar_bar=False,
            )
        plotter.link_views()
        plotter.view_isometric()


def _origin_of_sections(grid: pyvista.DataSet, surfaces: pyvista.PolyData) -> Floats:
    """Return the middle of the surface that has most triangles, or else that of the grid."""
    origin = np.array(grid.center)
    if surfaces.n_points:
        numbers = surfaces["surface"]
        is_largest = numbers == np.bincount(numbers).argmax()
        origin = surfaces.cell_centers().points[is_largest].mean(axis=0)
    if "phases" in grid.point_data:  # A section between voxels would blend their numbers.
        origin = grid.points[grid.find_closest_point(origin)]
    return origin


def _add_section(plotter: pyvista.Plotter, section: pyvista.PolyData) -> None:
    if section.n_points == 0:
        return
    if name := _phase_array_name(section):
        plotter.add_mesh(section, lighting=False, **_phase_style(section, name))
    else:
        plotter.add_mesh(section, lighting=False, scalars="f", cmap="gray", show_scalar_bar=False)


def _add_legend(plotter: pyvista.Plotter, phases: Array) -> None:
    """Draw a bar with the colour and the number of each phase."""
    colours = list(legend_of(phases).values())
    if not colours:
        return
    opaque_colours = np.column_stack([colours, np.ones(len(colours))])
    mapper = pyvista.DataSetMapper()
    mapper.lookup_table = pyvista.LookupTable(
        values=_in_8_bits(opaque_colours),
        scalar_range=(0.5, len(colours) + 0.5),
        annotations={number: str(number) for number in range(1, len(colours) + 1)},
    )
    # A bar needs a title of its own, or it would be shared with that of f.
    plotter.add_scalar_bar(" ", mapper=mapper, n_labels=0, **_BAR_POSITION)


@contextmanager
def _two_panels(width: int, height: int, screenshot: PathLike | None) -> Iterator[pyvista.Plotter]:
    """Yield a plotter with two panels of this size. What the block draws is shown, or saved."""
    off_screen = None if screenshot is None else True  # None leaves it to pyvista's settings.
    # Without a display VTK warns, and then draws off screen. Debian 13's pyvista lacks the switch.
    vtk_verbosity = getattr(pyvista, "vtk_verbosity", nullcontext)
    with vtk_verbosity("error"):
        plotter = pyvista.Plotter(
            shape=(1, 2), border=False, off_screen=off_screen, window_size=[2 * width, height]
        )
        with closing(plotter):
            yield plotter
            if screenshot is None:
                plotter.show()
                return
            Path(screenshot).parent.mkdir(parents=True, exist_ok=True)
            with replacing(screenshot) as temporary:
                Image.fromarray(plotter.screenshot()).save(temporary)


def _phase_array_name(grid: pyvista.DataSet) -> str | None:
    """Return the name under which an image's points or a mesh's cells have phases, if they do."""
    return next((name for name in ("phases", "phase_tags") if name in grid.array_names), None)


def _phase_style(grid: pyvista.DataSet, name: str) -> Style:
    colours = _in_8_bits(colours_of(np.asarray(grid[name])))
    preference = "point" if name in grid.point_data else "cell"
    return {"scalars": colours, "rgb": True, "preference": preference}


def _value_style(values: Floats, photograph_range: tuple[float, float] | None) -> Style:
    """Show a photograph in its own colours, and other values through a colour map with a bar."""
    if photograph_range is None:
        bar = {"title": "", "n_labels": 3, **_BAR_POSITION}
        return {"scalars": values, "cmap": "viridis", "scalar_bar_args": bar}
    intensities = intensities_of(values.reshape(len(values), -1), photograph_range)
    colours = np.broadcast_to(intensities, (len(values), 3))
    return {"scalars": _in_8_bits(colours), "rgb": True}


def _in_8_bits(colours: Floats) -> Array:
    return np.rint(255 * colours).astype(np.uint8, order="C")

"""Results as pyvista data sets and pictures. Serial."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pyvista
from PIL import Image

from fem_strips.geometry.lines import Lines
from fem_strips.image.placement import Placement
from fem_strips.image.source import Source
from fem_strips.io.atomic import PathLike, replacing
from fem_strips.io.write.vtk import cell_grid, line_data
from fem_strips.runtime.arrays import Bools, Floats, Ints

PANEL = 720  # The longer side of each half of the picture, in screen pixels.


def image_blocks(
    f: Source, u: Source, cut: Bools, kappa: float, lines: Lines
) -> pyvista.MultiBlock:
    """An image's result with y upward, from 0 in its last row."""
    rows, columns = f.layout.size
    grid = pyvista.ImageData(dimensions=(columns, rows, 1))
    f_values, u_values = (
        source.colour(slice(0, rows), slice(0, columns))[::-1].reshape(rows * columns, -1)
        for source in (f, u)
    )
    upright = Placement.of((rows, columns), 1, (0, 0), y_up=True)
    v = np.where(cut[::-1].ravel(), kappa, 1.0)
    return _blocks(grid, f_values, u_values, v, lines.moved(upright.points))


def mesh_blocks(
    points: Floats, cells: Ints, f: Floats, u: Floats, v: Floats, lines: Lines
) -> pyvista.MultiBlock:
    kind = pyvista.CellType.TRIANGLE if cells.shape[1] == 3 else pyvista.CellType.QUAD
    return _blocks(cell_grid(points, cells, kind), f, u, v, lines)


def _blocks(
    grid: pyvista.DataSet, f: Floats, u: Floats, v: Floats, lines: Lines
) -> pyvista.MultiBlock:
    for name, values in ("f", f), ("u", u):
        grid.point_data[name] = values[:, 0] if values.shape[1] == 1 else values
    grid.cell_data["v"], grid.cell_data["cell_tags"] = v, (v < 1).astype(np.int32)
    return pyvista.MultiBlock(
        {
            "fields": grid,
            "polylines": line_data(
                lines.polylines, lines.polyline_strengths, lines.polyline_widths
            ),
            "segments": line_data(list(lines.segments), lines.segment_strengths),
        }
    )


def show(
    blocks: pyvista.MultiBlock,
    screenshot: PathLike | None,
    black_and_white: tuple[float, float] | None = None,
) -> None:
    """f beside u with the polylines: as photographs given `black_and_white`, else colour-mapped."""
    grid = blocks["fields"]
    left, right, bottom, top, _, z = grid.bounds
    width, height = right - left, top - bottom
    panel = [max(round(PANEL * side / max(width, height)), 240) for side in (width, height)]
    with two_panels(panel, screenshot) as plotter:
        for column, name in enumerate("fu"):
            plotter.subplot(0, column)
            style = _style(np.asarray(grid.point_data[name]), black_and_white)
            plotter.add_mesh(grid.copy(deep=False), lighting=False, **style)
            if name == "u" and blocks["polylines"].n_points:
                in_front = blocks["polylines"].translate((0, 0, z + 1e-3 * width), inplace=False)
                plotter.add_mesh(in_front, color="red", line_width=2, lighting=False)
            plotter.add_text(name, font_size=12)
            plotter.view_xy()
            plotter.enable_parallel_projection()
            margin = 0.58 if black_and_white else 0.68  # Room for the name, and the colour bar.
            plotter.camera.parallel_scale = margin * max(height, width * panel[1] / panel[0])


@contextmanager
def two_panels(panel: list[int], screenshot: PathLike | None) -> Iterator[pyvista.Plotter]:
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


def _style(values: Floats, black_and_white: tuple[float, float] | None) -> dict[str, object]:
    if black_and_white is None:
        bar = {"title": "", "position_x": 0.2, "position_y": 0.02, "n_labels": 3}
        return {"scalars": values, "cmap": "viridis", "scalar_bar_args": bar}
    black, white = black_and_white
    levels = np.nan_to_num((values.reshape(len(values), -1) - black) / (white - black)).clip(0, 1)
    rgb = np.broadcast_to(np.rint(255 * levels), (len(values), 3)).astype(np.uint8, order="C")
    return {"scalars": rgb, "rgb": True}

"""Draws a small PNG of a result with Matplotlib, for notebooks. It needs no display."""

from io import BytesIO

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from fem_strips.geometry.cell_shapes import BASIX_TO_VTK
from fem_strips.grid.source import Source
from fem_strips.io.pictures.colours import (
    OUTLINE_COLOUR,
    colours_of,
    intensities_of,
    legend_of,
    tinted,
)
from fem_strips.runtime.arrays import Floats, Ints

# The longer side of a preview, and the least that its shorter side may be, in screen pixels.
LONGER_SIDE = 640
MIN_SIDE = 160

_DOTS_PER_INCH = 100


def image_preview(
    image: Source,
    value_range: tuple[float, float],
    curves: list[Floats],
    tints: Ints | None,
    *,
    are_phases: bool,
) -> bytes:
    """Draw an image with its curves.

    Args:
        image: The data, of which only as many rows are read as the preview has.
        value_range: The values that stand for black and white.
        curves: Arrays of (column, row).
        tints: For each pixel, the number of a phase or a region that is to be shown by a colour.
        are_phases: Whether those are phases, which get a legend.
    """
    rows, columns = image.layout.size
    step = max(max(rows, columns) // LONGER_SIDE, 1)
    sampled_rows = [
        image.colour(slice(row, row + 1), slice(0, columns))[:, ::step]
        for row in range(0, rows, step)
    ]
    values = np.concatenate(sampled_rows)
    if values.shape[2] != 3:
        values = values.mean(axis=2, keepdims=True).repeat(3, axis=2)
    colours = intensities_of(values, value_range)

    preview = _Preview(columns, rows)
    if tints is not None:
        colours = tinted(colours, tints[::step, ::step])
        if are_phases:
            preview.add_legend(tints)
    preview.axes.imshow(colours, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5))
    return preview.png_with(curves)


def field_preview(nodes: Floats, corners: Ints, values: Floats, curves: list[Floats]) -> bytes:
    """Draw a mesh with a row of `values` on each cell, and curves. A vector shows as its length."""
    preview = _Preview.of_mesh(nodes)
    if len(corners) > 0:
        scalars = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
        cells = preview.add_cells(nodes, corners)
        cells.set_array(scalars)
        preview.figure.colorbar(cells, shrink=0.8)
    return preview.png_with(curves)


def phases_preview(nodes: Floats, corners: Ints, phases: Ints, curves: list[Floats]) -> bytes:
    """Draw a mesh with the phase of each cell, and curves."""
    preview = _Preview.of_mesh(nodes)
    preview.add_cells(nodes, corners).set_facecolor(colours_of(phases).tolist())
    preview.add_legend(phases)
    return preview.png_with(curves)


class _Preview:
    """A figure with one pair of axes, for a drawing of these proportions."""

    def __init__(self, width: float, height: float) -> None:
        scale = LONGER_SIDE / max(width, height)
        inches = np.maximum(scale * np.array([width, height]), MIN_SIDE) / _DOTS_PER_INCH
        self.figure = Figure(figsize=tuple(inches), dpi=_DOTS_PER_INCH, layout="compressed")
        self.axes = self.figure.add_subplot(aspect="equal", xmargin=0, ymargin=0)

    @classmethod
    def of_mesh(cls, nodes: Floats) -> "_Preview":
        """Make the figure for a rank's part of a mesh, which may be empty."""
        width, height = np.ptp(nodes, axis=0) if len(nodes) else (1, 1)
        return cls(width, height)

    def add_cells(self, nodes: Floats, corners: Ints) -> PolyCollection:
        """Draw triangles or quadrilaterals, whose corners are in Basix's order."""
        in_cyclic_order = corners[:, BASIX_TO_VTK[2, corners.shape[1]]]
        cells = PolyCollection(nodes[in_cyclic_order], antialiased=False)
        self.axes.add_collection(cells)
        self.axes.autoscale_view()
        return cells

    def add_legend(self, phases: Ints) -> None:
        patches = [
            Patch(color=tuple(colour), label=name) for name, colour in legend_of(phases).items()
        ]
        if patches:
            self.axes.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1))

    def png_with(self, curves: list[Floats]) -> bytes:
        """Draw the curves on top, and return the picture."""
        colour = tuple(np.divide(OUTLINE_COLOUR, 255))
        self.axes.add_collection(LineCollection(curves, colors=[colour], linewidths=1))
        png = BytesIO()
        self.figure.savefig(png, format="png", bbox_inches="tight")
        return png.getvalue()

"""A small PNG of a result, for notebooks. It needs no display, and does not communicate."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fem_strips.grid.source import Source
from fem_strips.io.write.colours import tinted
from fem_strips.runtime.arrays import Floats, Ints

LONGER_SIDE = 640  # In screen pixels.


def image_preview(
    image: Source, value_range: tuple[float, float], curves: list[Floats], phases: Ints | None
) -> bytes:
    (rows, columns), (black, white) = image.layout.size, value_range
    step = max(max(rows, columns) // LONGER_SIDE, 1)
    bands = [image.colour(slice(k, k + 1), slice(0, columns)) for k in range(0, rows, step)]
    values = np.concatenate([band[:, ::step] for band in bands])
    values = (
        values if values.shape[2] == 3 else values.mean(axis=2, keepdims=True).repeat(3, axis=2)
    )
    axes = _axes(columns, rows)
    levels = np.nan_to_num((values - black) / (white - black)).clip(0, 1)
    levels = levels if phases is None else tinted(levels, phases[::step, ::step])
    axes.imshow(levels, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5))
    return _png(axes, curves)


def mesh_preview(nodes: Floats, corners: Ints, values: Floats, curves: list[Floats]) -> bytes:
    """`values` has a row for each cell. That of a vector shows as its length."""
    shown = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    if corners.shape[1] == 4:
        corners, shown = corners[:, [0, 1, 2, 1, 2, 3]].reshape(-1, 3), shown.repeat(2)
    axes = _axes(*np.ptp(nodes, axis=0)) if len(corners) else _axes(1, 1)
    if len(corners):
        axes.figure.colorbar(axes.tripcolor(*nodes.T, corners, facecolors=shown), shrink=0.8)
    return _png(axes, curves)


def _axes(width: float, height: float) -> Any:
    inches = [max(LONGER_SIDE * side / max(width, height), 160) / 100 for side in (width, height)]
    return Figure(figsize=inches, dpi=100, layout="compressed").add_subplot(
        aspect="equal", xmargin=0, ymargin=0
    )


def _png(axes: Any, curves: list[Floats]) -> bytes:
    axes.add_collection(LineCollection(curves, colors="red", linewidths=1))
    axes.figure.savefig(png := BytesIO(), format="png", bbox_inches="tight")
    return png.getvalue()

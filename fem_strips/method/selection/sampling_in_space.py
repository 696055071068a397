"""The kernels of `sampling` for points in space. They use the same splines."""

from typing import Any, NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.bins import near_in_space, point
from fem_strips.runtime.kernels import inline, kernel, vector_kernel

SUPPORT = 1.5  # Half-width of the spline, in cell sizes.
LEAST_WEIGHT = 1e-3
# Half a cell inside a wall the spline has this much weight, and its centre is so many cells off.
WHOLE, OFF_CENTRE = 0.85, 0.2


class Voxels(NamedTuple):
    """For the boxes of a volume, the table's row for each cell, or -1. It needs no search."""

    rows: Ints
    first: Floats  # The midpoint of the first, in voxels.
    sides: Floats

    @classmethod
    def of(cls, own: Floats, others: Floats, known: Bools, sides: Floats) -> "Voxels":
        """From the midpoints of this rank's cells and of its halo's."""
        places = [
            (np.append(own[:, k], others[:, k]) / sides[k]).astype(np.int32) for k in range(3)
        ]
        low = np.array([at.min() if len(at) else 0 for at in places])
        places = [at - first for at, first in zip(places, low.tolist(), strict=True)][::-1]
        rows = np.full([at.max(initial=0) + 1 for at in places], -1, np.int32)
        rows[*places] = np.where(known, np.arange(len(known), dtype=np.int32), -1)
        return cls(rows, low + 0.5, sides)


@inline
def spline(t: float) -> float:
    return 0.5 * max(SUPPORT - abs(t), 0.0) ** 2 - 1.5 * max(0.5 - abs(t), 0.0) ** 2


@inline
def three_weights(offset: float) -> tuple[float, float, float]:
    """The spline at the nearest whole number and at its two neighbours."""
    return 0.5 * (0.5 - offset) ** 2, 0.75 - offset**2, 0.5 * (0.5 + offset) ** 2


@vector_kernel
def voxel_means(
    cells: Voxels, values: Floats, points: Floats, size: Floats, only_inside: bool, means: Floats
) -> None:
    (depth, height, width), weights, start = (
        cells.rows.shape,
        np.empty((3, 3)),
        np.empty(3, np.int64),
    )
    for i in range(len(points)):
        for axis in range(3):
            at = points[i, axis] / cells.sides[axis] - cells.first[axis]
            start[axis] = np.floor(at - 0.5)
            weights[axis, 0], weights[axis, 1], weights[axis, 2] = three_weights(
                at - start[axis] - 1
            )
        (left, top, front), total = (start[0], start[1], start[2]), 0.0
        for c in range(max(-front, 0), min(depth - front, 3)):
            for b in range(max(-top, 0), min(height - top, 3)):
                for a in range(max(-left, 0), min(width - left, 3)):
                    row = cells.rows[np.uint64(front + c), np.uint64(top + b), np.uint64(left + a)]
                    if row >= 0:
                        weight = weights[0, a] * weights[1, b] * weights[2, c]
                        total += weight
                        for k in range(values.shape[1]):
                            means[i, k] += weight * values[np.uint64(row), k]
        for k in range(values.shape[1]):
            means[i, k] = (
                means[i, k] / total if total > (WHOLE if only_inside else LEAST_WEIGHT) else np.nan
            )


@kernel
def scattered_means(
    cells: Any, values: Floats, points: Floats, size: Floats, only_inside: bool, means: Floats
) -> None:
    bins, found = cells.bins, np.empty(len(values), np.int32)
    for i in range(len(points)):
        (x, y, z), total, width = point(points, i), 0.0, size[i]
        dx = dy = dz = 0.0
        # Among cells far larger than the point's own, the spline widens until it meets one.
        while total == 0 and (width == size[i] or width <= 1.5 * min(cells.largest, 2 * size[i])):
            for j in found[: near_in_space(bins, x, y, z, SUPPORT * width, found)]:
                a, b, c = point(bins.points, j)
                weight = spline((a - x) / width) * spline((b - y) / width) * spline((c - z) / width)
                if weight > 0:
                    weight *= min(cells.size[j] / width, 2.0) ** 3
                    total += weight
                    dx, dy, dz = dx + weight * (a - x), dy + weight * (b - y), dz + weight * (c - z)
                    for k in range(values.shape[1]):
                        means[i, k] += weight * values[j, k]
            width *= 2
        if only_inside and np.sqrt(dx * dx + dy * dy + dz * dz) > OFF_CENTRE * size[i] * total:
            total = 0.0
        for k in range(values.shape[1]):
            means[i, k] = means[i, k] / total if total > LEAST_WEIGHT else np.nan

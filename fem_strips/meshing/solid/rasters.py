"""From triangles to a box of voxels. Places count in voxels, whose centres lie at whole numbers."""

import numpy as np

from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box, shape_of
from fem_strips.runtime.compiling.kernels import inline, kernel

type Vector = tuple[float, float, float]
ASIDE = 1.234567e-6, 2.718282e-6  # Rays pass so far beside the centres, and so miss all edges.


def depths_below(places: Floats, triangles: Ints, box: Box) -> Floats:
    """The distance to the nearest triangle, for voxels beside one; elsewhere infinity."""
    depths = np.full(shape_of(box), np.inf, np.float32)
    _lower(depths, _within(places, box), triangles.astype(np.int32, copy=False))
    return depths


def labels_within(places: Floats, triangles: Ints, sides: Ints, box: Box) -> Ints:
    """For borders that close each region. Along a row, each adds the difference of its `sides`."""
    changes = np.zeros(shape_of(box), np.int32)
    _add_changes(changes, _within(places, box), triangles, sides[:, 1] - sides[:, 0])
    return changes.cumsum(axis=2, dtype=np.int32)


def _within(places: Floats, box: Box) -> Floats:
    moved: Floats = places - [side.start for side in box[::-1]]
    return moved


@inline
def difference(x: Floats, a: int, b: int) -> Vector:
    return x[a, 0] - x[b, 0], x[a, 1] - x[b, 1], x[a, 2] - x[b, 2]


@inline
def cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inline
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inline
def _span(x: Floats, corners: Ints, axis: int, count: int) -> tuple[int, int]:
    a, b, c = x[corners[0], axis], x[corners[1], axis], x[corners[2], axis]
    return max(int(np.floor(min(a, b, c) + 1e-7)), 0), min(
        int(np.ceil(max(a, b, c) - 1e-7)) + 1, count
    )


@inline
def _square_distance(x: Floats, corners: Ints, normal: Vector, point: Vector) -> float:
    least, height = np.inf, 0.0
    for k in range(3):
        a, way = corners[k], difference(x, corners[(k + 1) % 3], corners[k])
        to = point[0] - x[a, 0], point[1] - x[a, 1], point[2] - x[a, 2]
        height = dot(to, normal)
        if dot(cross(way, to), normal) <= 0:  # It lies beyond this side.
            t = min(max(dot(to, way) / (dot(way, way) + 1e-30), 0.0), 1.0)
            least = min(least, dot(to, to) - t * (2 * dot(to, way) - t * dot(way, way)))
    return max(least, 0.0) if least < np.inf else height**2 / dot(normal, normal)


@kernel
def _lower(depths: Floats, x: Floats, triangles: Ints) -> None:
    for corners in triangles:
        normal = cross(difference(x, corners[1], corners[0]), difference(x, corners[2], corners[0]))
        (k0, k1), (j0, j1) = (
            _span(x, corners, 2, len(depths)),
            _span(x, corners, 1, depths.shape[1]),
        )
        i0, i1 = _span(x, corners, 0, depths.shape[2])
        for k in range(k0, k1):
            for j in range(j0, j1):
                for i in range(i0, i1):
                    square = _square_distance(x, corners, normal, (1.0 * i, 1.0 * j, 1.0 * k))
                    depths[k, j, i] = min(depths[k, j, i], np.sqrt(square))


@kernel
def _add_changes(changes: Ints, x: Floats, triangles: Ints, rises: Ints) -> None:
    for n, corners in enumerate(triangles):
        (k0, k1), (j0, j1) = (
            _span(x, corners, 2, len(changes)),
            _span(x, corners, 1, changes.shape[1]),
        )
        for k in range(k0, k1):
            for j in range(j0, j1):
                total, moment, low, high = 0.0, 0.0, np.inf, -np.inf
                for c in range(3):
                    a, b, y, z = (
                        corners[(c + 1) % 3],
                        corners[(c + 2) % 3],
                        j + ASIDE[0],
                        k + ASIDE[1],
                    )
                    area = (x[a, 1] - y) * (x[b, 2] - z) - (x[a, 2] - z) * (x[b, 1] - y)
                    total, moment = total + area, moment + area * x[corners[c], 0]
                    low, high = min(low, area), max(high, area)
                if (low > 0 or high < 0) and moment / total <= changes.shape[2] - 1:
                    changes[k, j, max(int(np.ceil(moment / total)), 0)] += (
                        rises[n] if total > 0 else -rises[n]
                    )

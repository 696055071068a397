"""The region that holds a point, told from whole borders in the plane or in space.

A ray from the point toward −x crosses some borders, and the changes of the label across those add
up to the point's own. No mesh is needed, and nothing communicates.
"""

import numpy as np

from fem_strips.regions.borders import Borders, Vector
from fem_strips.regions.polygons import labels_at
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, point, sort_into_bins
from fem_strips.runtime.compiling.kernels import inline, kernel

# The rays are moved by so many of the borders' units along y and z. On a regular mesh they would
# otherwise meet the edges of triangles.
RAY_OFFSET = 1e-4 * np.sqrt([2, 3])


def labels_holding(borders: Borders, points: Floats) -> Ints:
    """Find the region of each of the (n, d) points. It is 0 outside all regions."""
    if borders.dimension == 2:
        return labels_at(borders, points)
    rays = sort_into_bins(points[:, 1:] + RAY_OFFSET * borders.unit)
    # The kernel reads each ray many times, and does so far faster if neighbours lie side by side.
    order = rays.order
    rays = sort_into_bins(rays.points[order])
    steps = (borders.sides[:, 1] - borders.sides[:, 0]).astype(np.int32)
    labels = np.empty(len(points), np.int32)
    labels[order] = _sums_along_rays(
        borders.points, borders.elements, steps, rays, points[order, 0]
    )
    return labels


@kernel
def _sums_along_rays(vertices: Floats, triangles: Ints, steps: Ints, rays: Bins, x: Floats) -> Ints:
    """Add up for each point the `steps` of the triangles that lie before it along x.

    `rays` has the points' y and z. A triangle that faces toward −x counts with the other sign.
    """
    sums = np.zeros(len(x), np.int32)
    nearby = np.empty(len(x), np.int32)
    for i in np.flatnonzero(steps):
        a = point(vertices, triangles[i, 0])
        b = point(vertices, triangles[i, 1])
        c = point(vertices, triangles[i, 2])
        least_y = min(a[1], b[1], c[1])
        least_z = min(a[2], b[2], c[2])
        reach = max(max(a[1], b[1], c[1]) - least_y, max(a[2], b[2], c[2]) - least_z) / 2
        for j in nearby[: near(rays, least_y + reach, least_z + reach, reach, nearby)]:
            crossing, facing = crossing_along_x(a, b, c, rays.points[j, 0], rays.points[j, 1])
            if crossing <= x[j]:
                sums[j] += facing * steps[i]
    return sums


@inline
def crossing_along_x(a: Vector, b: Vector, c: Vector, y: float, z: float) -> tuple[float, int]:
    """Cross the triangle with these corners with the line along x through (y, z).

    Returns:
        The x of the crossing, and 1 if the triangle faces toward greater x or else −1. Both are 0
        if the line misses the triangle.
    """
    weight_a = _signed_area(b, c, y, z)
    weight_b = _signed_area(c, a, y, z)
    weight_c = _signed_area(a, b, y, z)
    x = 0.0
    facing = 0
    if min(weight_a, weight_b, weight_c) > 0 or max(weight_a, weight_b, weight_c) < 0:
        total = weight_a + weight_b + weight_c
        x = (weight_a * a[0] + weight_b * b[0] + weight_c * c[0]) / total
        facing = 1 if total > 0 else -1
    return x, facing


@inline
def _signed_area(a: Vector, b: Vector, y: float, z: float) -> float:
    """Return twice the area between an edge and (y, z). Its two triangles get exact opposites."""
    area: float = (a[1] - y) * (b[2] - z) - (a[2] - z) * (b[1] - y)
    return area

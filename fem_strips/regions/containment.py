"""The region that holds a point, told from whole borders in the plane or in space.

A ray from the point toward −x crosses some borders, and the changes of the label across those add
up to the point's own. No mesh is needed, and nothing communicates.
"""

import numpy as np

from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import labels_at
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.bins import Bins, near, sort_into_bins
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
        a = vertices[triangles[i, 0]]
        b = vertices[triangles[i, 1]]
        c = vertices[triangles[i, 2]]
        least_y = min(a[1], b[1], c[1])
        least_z = min(a[2], b[2], c[2])
        reach = max(max(a[1], b[1], c[1]) - least_y, max(a[2], b[2], c[2]) - least_z) / 2
        for j in nearby[: near(rays, least_y + reach, least_z + reach, reach, nearby)]:
            y = rays.points[j, 0]
            z = rays.points[j, 1]
            weight_a = _area_across(b, c, y, z)
            weight_b = _area_across(c, a, y, z)
            weight_c = _area_across(a, b, y, z)
            if min(weight_a, weight_b, weight_c) > 0 or max(weight_a, weight_b, weight_c) < 0:
                total = weight_a + weight_b + weight_c
                crossing = (weight_a * a[0] + weight_b * b[0] + weight_c * c[0]) / total
                if crossing <= x[j]:
                    sums[j] += steps[i] if total > 0 else -steps[i]
    return sums


@inline
def _area_across(a: Floats, b: Floats, y: float, z: float) -> float:
    """Return twice the signed area between an edge and (y, z), as it is seen along x."""
    area: float = (a[1] - y) * (b[2] - z) - (a[2] - z) * (b[1] - y)
    return area

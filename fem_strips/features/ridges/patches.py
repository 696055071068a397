"""Means over the ridge points that lie on one patch of a surface, whichever ranks hold them."""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.bins import Bins, near_in_space, point, sort_into_bins
from fem_strips.runtime.compiling.kernels import kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# The least cosine between two normals of a patch. Fitted by benchmarks/tune.py.
MIN_COSINE = 0.7
# How far a patch reaches to either side of its plane, over its radius.
# Fitted by benchmarks/tune.py.
THICKNESS = 0.5


def patch_means(
    comm: MPI.Comm,
    centres: Floats,
    normals: Floats,
    radii: Floats,
    values: Floats,
    has_sides: bool = True,
) -> Floats:
    """Of the (n, k) `values`. A row with a NaN counts only where no whole one is near.

    Unless the surface `has_sides`, opposite normals are alike. Collective.
    """
    halo = Halo(comm, centres, 1.01 * extremes(comm, radii)[1])
    normals, values = (np.ascontiguousarray(halo.extend(each)) for each in (normals, values))
    return _means(sort_into_bins(halo.extend(centres)), normals, radii, values, has_sides)


def greatest_near(comm: MPI.Comm, centres: Floats, radii: Floats, values: Floats) -> Floats:
    """Of the `values` within each point's radius, whatever their normals. Collective."""
    halo = Halo(comm, centres, 1.01 * extremes(comm, radii)[1])
    return _greatest(sort_into_bins(halo.extend(centres)), radii, halo.extend(values))


@kernel
def _greatest(bins: Bins, radii: Floats, values: Floats) -> Floats:
    greatest, found = values[: len(radii)].copy(), np.empty(len(values), np.int32)
    for i in range(len(radii)):
        x, y, z = point(bins.points, i)
        for j in found[: near_in_space(bins, x, y, z, radii[i], found)]:
            a, b, c = point(bins.points, j)
            if (a - x) ** 2 + (b - y) ** 2 + (c - z) ** 2 <= radii[i] ** 2:
                greatest[i] = max(greatest[i], values[j])
    return greatest


@kernel
def _means(bins: Bins, normals: Floats, radii: Floats, values: Floats, has_sides: bool) -> Floats:
    means, found = np.zeros((len(radii), values.shape[1])), np.empty(len(values), np.int32)
    is_whole = np.isfinite(values.sum(axis=1))
    for i in range(len(radii)):
        (x, y, z), (a, b, c), total = point(bins.points, i), point(normals, i), 0.0
        for j in found[: near_in_space(bins, x, y, z, radii[i], found)]:
            dx, dy, dz = bins.points[j, 0] - x, bins.points[j, 1] - y, bins.points[j, 2] - z
            weight = 1 - (dx * dx + dy * dy + dz * dz) / radii[i] ** 2
            cosine = a * normals[j, 0] + b * normals[j, 1] + c * normals[j, 2]
            cosine = cosine if has_sides else abs(cosine)
            is_level = abs(a * dx + b * dy + c * dz) < THICKNESS * radii[i]
            if weight > 0 and cosine > MIN_COSINE and is_level and is_whole[j]:
                weight *= cosine - MIN_COSINE
                total += weight
                for k in range(values.shape[1]):
                    means[i, k] += weight * values[j, k]
        for k in range(values.shape[1]):
            means[i, k] = means[i, k] / total if total else values[i, k]
    return means

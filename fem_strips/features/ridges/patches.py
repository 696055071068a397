"""Means and maxima over the ridge points near each point in space, whichever ranks hold them.

Points on a surface have no chains to be averaged along. A point's patch takes their place: it holds
the points within its radius that lie near its tangent plane and have about its normal.
"""

from mpi4py import MPI

import numpy as np

from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.bins import Bins, near_in_space, point, sort_into_bins
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# The least cosine between two normals of a patch. Fitted by benchmarks/tune.py.
MIN_COSINE = 0.7
# How far a patch reaches to either side of its plane, over its radius.
# Fitted by benchmarks/tune.py.
THICKNESS = 0.5
# The halo is so many times as wide as it need be, so that rounding loses no point.
_HALO_SAFETY_FACTOR = 1.01


def patch_means(
    comm: MPI.Comm,
    centres: Floats,
    normals: Floats,
    radii: Floats,
    values: Floats,
    has_sides: bool = True,
) -> Floats:
    """Average the `values` over the patch of each of this rank's n points. Collective.

    A neighbour counts the less, the further away it is and the more its normal differs.

    Args:
        comm: The communicator.
        centres: The (n, 3) positions.
        normals: The (n, 3) unit normals.
        radii: The radius of each point's patch.
        values: The (n, k) values. A row with a NaN counts in no mean. A point whose patch has only
            such rows keeps its own.
        has_sides: Whether opposite normals differ, as those of an edge do. A sheet's do not.
    """
    halo = _halo_for(comm, centres, radii)
    bins = sort_into_bins(halo.extend(centres))
    normals = np.ascontiguousarray(halo.extend(normals))
    values = np.ascontiguousarray(halo.extend(values))
    return _means_of_patches(bins, normals, radii, values, has_sides)


def greatest_near(comm: MPI.Comm, centres: Floats, radii: Floats, values: Floats) -> Floats:
    """Return for each point the greatest of the `values` within its radius. Collective."""
    halo = _halo_for(comm, centres, radii)
    bins = sort_into_bins(halo.extend(centres))
    return _greatest_in_balls(bins, radii, halo.extend(values))


def _halo_for(comm: MPI.Comm, centres: Floats, radii: Floats) -> Halo:
    """Plan to fetch the other ranks' points that may lie within the `radii`. Collective."""
    _, greatest_radius = extremes(comm, radii)
    return Halo(comm, centres, _HALO_SAFETY_FACTOR * greatest_radius)


@kernel
def _greatest_in_balls(bins: Bins, radii: Floats, values: Floats) -> Floats:
    """Do the work of `greatest_near`. This rank's points come first, and only they have `radii`."""
    greatest = values[: len(radii)].copy()
    found = np.empty(len(values), np.int32)
    for i in range(len(radii)):
        x, y, z = point(bins.points, i)
        found_count = near_in_space(bins, x, y, z, radii[i], found)
        for j in found[:found_count]:
            offset = _offset(bins.points, i, j)
            if _dot(offset, offset) <= radii[i] ** 2:
                greatest[i] = max(greatest[i], values[j])
    return greatest


@kernel
def _means_of_patches(
    bins: Bins, normals: Floats, radii: Floats, values: Floats, has_sides: bool
) -> Floats:
    """Do the work of `patch_means`. This rank's points come first, and only they have `radii`."""
    column_count = values.shape[1]
    means = np.zeros((len(radii), column_count))
    found = np.empty(len(values), np.int32)
    is_finite = np.isfinite(values.sum(axis=1))
    for i in range(len(radii)):
        x, y, z = point(bins.points, i)
        normal = point(normals, i)
        found_count = near_in_space(bins, x, y, z, radii[i], found)
        total = 0.0
        for j in found[:found_count]:
            offset = _offset(bins.points, i, j)
            nearness = 1 - _dot(offset, offset) / radii[i] ** 2
            cosine = _dot(normal, point(normals, j))
            if not has_sides:
                cosine = abs(cosine)
            is_near_plane = abs(_dot(normal, offset)) < THICKNESS * radii[i]
            if nearness > 0 and cosine > MIN_COSINE and is_near_plane and is_finite[j]:
                weight = nearness * (cosine - MIN_COSINE)
                total += weight
                for k in range(column_count):
                    means[i, k] += weight * values[j, k]
        for k in range(column_count):
            means[i, k] = means[i, k] / total if total else values[i, k]
    return means


@inline
def _offset(points: Floats, i: int, j: int) -> tuple[float, float, float]:
    """Return the vector from point i to point j."""
    return points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2]


@inline
def _dot(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]

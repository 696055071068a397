"""Finds the triple line in which several borders meet, from a sphere that is fitted to each.

The borders end at that line, and their last triangles are ragged and lean into the narrowest wedge.
So each border is continued to the line from further off, which a plane could do only for a flat
one. The fit is that of Guennebaud, Germann and Gross, "Dynamic sampling and rendering of algebraic
point set surfaces". It needs only sums, and a plane is one of its spheres.

All positions count from the node for which the line is sought.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.solid.quadrics import Planes, no_planes, with_plane
from fem_strips.meshing.solid.staircase.flatness import MAX_BORDERS, MIN_BORDER_FLATNESS, BorderSums
from fem_strips.meshing.solid.staircase.surfels import Surfels
from fem_strips.meshing.solid.vectors import (
    ZERO,
    Vector,
    add_multiple,
    diagonal,
    dot,
    entrywise,
    minus,
    plus,
    row,
    set_row,
    solve,
    square,
    times,
    trace,
)
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine

# A border counts fully if its weighted area is this fraction of the window's squared radius, and
# else in proportion. It takes three full borders to make a line, so small objects get none.
FULL_AREA = 0.01
# The line is found by so many steps of Gauss and Newton. The damping keeps them from running along
# it, and is a fraction of the trace of their matrix.
NEWTON_STEPS = 3
DAMPING = 0.01
# This is added to the variance of the surfels' places, which is 0 for a single one.
LEAST_VARIANCE = 0.01


class Spheres(NamedTuple):
    """A buffer with a row for each border, which lies where c + g · p + k |p|² / 2 is 0.

    Attributes:
        constants: c.
        gradients: g.
        curvatures: k.
        weights: How much each border counts, from 0 to 1.
    """

    constants: Floats
    gradients: Floats
    curvatures: Floats
    weights: Floats

    @classmethod
    def empty(cls) -> "Spheres":
        rows = MAX_BORDERS + 1
        return cls(np.empty(rows), np.empty((rows, 3)), np.empty(rows), np.empty(rows))


class SurfelWindow(NamedTuple):
    """A ball round a node, toward whose surface the surfels fade out."""

    centre: Vector
    radius: float
    voxel: Vector  # The sides of a voxel, which the surfels' places count.


@exact_subroutine
def fit_sphere(
    surfels: Surfels,
    found: Ints,
    window: SurfelWindow,
    sums: BorderSums,
    border: int,
    spheres: Spheres,
) -> bool:
    """Fit a sphere to the `found` surfels of one of the borders in `sums`.

    Returns:
        Whether the border is so nearly flat that the sphere can stand for it.
    """
    behind, ahead = sums.sides[border]
    area = place_squares = places_along_normals = 0.0
    places = normals = ZERO
    for surfel in found:
        if surfels.sides[surfel, 0] == behind and surfels.sides[surfel, 1] == ahead:
            place = minus(entrywise(row(surfels.places, surfel), window.voxel), window.centre)
            normal = row(surfels.normals, surfel)
            fading = max(1 - square(place) / window.radius**2, 0.0)
            weight = fading * surfels.areas[surfel] * surfels.trust[surfel]
            area += weight
            places = plus(places, times(weight, place))
            normals = plus(normals, times(weight, normal))
            place_squares += weight * square(place)
            places_along_normals += weight * dot(place, normal)

    per_area = 1 / area if area > 0 else 0.0
    mean_place = times(per_area, places)
    mean_normal = times(per_area, normals)
    mean_square = per_area * place_squares
    variance = mean_square - square(mean_place) + LEAST_VARIANCE
    curvature = (per_area * places_along_normals - dot(mean_place, mean_normal)) / variance
    gradient = minus(mean_normal, times(curvature, mean_place))
    spheres.constants[border] = -dot(gradient, mean_place) - curvature * mean_square / 2
    set_row(spheres.gradients, border, gradient)
    spheres.curvatures[border] = curvature
    spheres.weights[border] = min(area / (FULL_AREA * window.radius**2), 1.0)
    return area == 0 or square(mean_normal) >= MIN_BORDER_FLATNESS**2


@exact_subroutine
def planes_where_spheres_meet(spheres: Spheres, count: int, max_distance: float) -> Planes:
    """Sum the tangent planes of the first spheres, at the nearest point that is on all of them.

    There are no planes if too few borders count fully, or if that point is further from the node
    than `max_distance`.
    """
    full_count = 0
    for weight in spheres.weights[:count]:
        full_count += weight == 1
    if full_count < 3:
        return no_planes()

    point = ZERO
    planes = no_planes()
    for _ in range(NEWTON_STEPS):
        planes = no_planes()
        for border in range(count):
            gradient = row(spheres.gradients, border)
            curvature = spheres.curvatures[border]
            normal = plus(gradient, times(curvature, point))
            height_of_node = spheres.constants[border] - curvature * square(point) / 2
            planes = with_plane(planes, normal, spheres.weights[border], height_of_node)
        damping = DAMPING * trace(planes.matrix)
        damped = add_multiple(planes.matrix, damping, diagonal((1.0, 1.0, 1.0)))
        point = solve(damped, minus(times(damping, point), planes.slope))
    return planes if square(point) < max_distance**2 else no_planes()

"""The test of a cell's shape, which every change of the mesh must pass."""

import math

from numpy import int32

from fem_strips.meshing.solid.remeshing.stars import Star, padded
from fem_strips.meshing.solid.vectors import (
    Vector,
    column,
    cross,
    dot,
    float32,
    minus,
    plus,
    single,
    square,
)
from fem_strips.runtime.compiling.kernels import exact_subroutine, inline

# No change leaves a dihedral angle nearer than so many degrees to 0° or 180°.
LEAST_ANGLE = 15.2


def squared_sine(degrees: float) -> float:
    return math.sin(math.radians(degrees)) ** 2


@inline
def _is_well_shaped(pa: Vector, pb: Vector, pc: Vector, least: float) -> bool:
    """Tell whether a cell is positive, with no dihedral angle whose squared sine is under `least`.

    That bounds the angles from below and from above. At an edge, the sine is the edge's length
    times six times the volume, over the product of twice the areas of the two facets there.
    """
    normal_a = cross(pb, pc)
    normal_b = cross(pc, pa)
    normal_c = cross(pa, pb)
    determinant = dot(pa, normal_a)

    # Twice the area of the facet opposite each corner, squared.
    facet_a = square(normal_a)
    facet_b = square(normal_b)
    facet_c = square(normal_c)
    facet_p = square(plus(normal_a, plus(normal_b, normal_c)))
    scale = determinant * determinant * (float32(1) / least)
    return (
        (determinant > 0)
        & (scale * square(pa) >= facet_b * facet_c)
        & (scale * square(pb) >= facet_c * facet_a)
        & (scale * square(pc) >= facet_a * facet_b)
        & (scale * square(minus(pb, pc)) >= facet_p * facet_a)
        & (scale * square(minus(pc, pa)) >= facet_p * facet_b)
        & (scale * square(minus(pa, pb)) >= facet_p * facet_c)
    )


@exact_subroutine
def count_poor_cells(star: Star, count: int, shift: Vector, least: float) -> int:
    """Count the cells of a star that would not be well shaped, if their node moved by `shift`."""
    spokes = star.spokes
    step = single(shift)
    bound = float32(least)
    poor = int32(0)  # Sums of 32 bits let twice as many cells be tested at once.
    for n in range(padded(count)):
        pa = minus(column(spokes, 0, n), step)
        pb = minus(column(spokes, 3, n), step)
        pc = minus(column(spokes, 6, n), step)
        poor = int32(poor + ((int32(n) < int32(count)) & ~_is_well_shaped(pa, pb, pc, bound)))
    return int(poor)

"""Moves nodes onto the smooth borders, and to where their cells are well shaped.

A node takes one Newton step for the sum of its cells' distortions and its weighted quadric. The
distortion of a cell is S³ / V², with its volume V and the sum S of its squared sides. That is least
for a regular cell, and grows without bound for a flat one. A triple line comes before the
borders beside it, whose nodes give way.
"""

import numpy as np
from numpy import uint64

from fem_strips.meshing.solid.lattice import MAX_BORDER_SIDE
from fem_strips.meshing.solid.quadrics import (
    Planes,
    error_growth,
    follow_shift,
    is_on_border,
    is_on_triple_line,
    matrix_of,
    slope_of,
    with_plane,
)
from fem_strips.meshing.solid.remeshing.link_condition import (
    Neighbourhood,
    find_regions,
    is_border_edge,
)
from fem_strips.meshing.solid.remeshing.quality import LEAST_ANGLE, count_poor_cells, squared_sine
from fem_strips.meshing.solid.remeshing.stars import (
    EditableMesh,
    Star,
    mark_neighbours_pending,
    padded,
    spoke_of,
)
from fem_strips.meshing.solid.remeshing.triple_lines import is_beside_triple_line, shortcut
from fem_strips.meshing.solid.vectors import (
    ZERO,
    Matrix,
    Vector,
    add_multiple,
    column,
    cross,
    diagonal,
    dot,
    double,
    entrywise,
    float32,
    minus,
    outer,
    plus,
    product,
    row,
    set_column,
    set_row,
    single,
    solve,
    square,
    times,
    trace,
)
from fem_strips.runtime.compiling.kernels import exact_subroutine

# The shape of a border counts for more than the mesh size. So a step that brings a node nearer to
# it by this fraction of the size may stretch the edges on it further, to so many times the size.
MIN_BORDER_GAIN = 0.04
MAX_STRETCHED_SIDE = 1.4
# An edge that would be stretched too far keeps this fraction of its length instead.
SWING_FACTOR = 0.999
# How many times as stiffly a border holds a node as well shaped cells do.
BORDER_STIFFNESS = 100.0
# The same beside a triple line. Held stiffly, such nodes would keep it jagged.
STIFFNESS_BESIDE_LINE = 10.0
# The same for an edge to such a line that is longer than the mesh size, in each of its cells.
LONG_EDGE_STIFFNESS = 3.0
# A node on a detour of a line aims so far from its planes toward its shortcut, as a fraction.
SHORTCUT_PULL = 0.5
# A step that would spoil a cell or stretch an edge is cut back at most so many times.
MAX_CUTBACKS = 3
# A node is at rest if its step is shorter than this fraction of the sides of its cells.
MIN_STEP = 0.02
# After a step longer than this fraction of them, it and its neighbours are smoothed again.
MIN_STEP_TO_REVISIT = 0.08

_LEAST_SQUARED_SINE = squared_sine(LEAST_ANGLE)
# S³ / (6 V)² for a regular cell.
_REGULAR_DISTORTION = 432
_ONES = (1.0, 1.0, 1.0)
# The rows of a star's `terms` at which a cell's parts of the sums begin.
_GRADIENT = 0
_DIAGONAL = 3
_OFF_DIAGONAL = 6
_ISOTROPIC = 9
_SQUARES = 10


@exact_subroutine
def smooth_node(
    mesh: EditableMesh, node: int, around: Neighbourhood, count: int, size: float
) -> None:
    """Take a step with a node whose star is measured."""
    step, squared_side = _newton_step(mesh, node, around, count, size)
    if square(step) > MIN_STEP**2 * squared_side:
        shift = move_node(mesh, node, step, around, count, size)
        follow_shift(mesh.quadrics, node, shift)
    if square(step) > MIN_STEP_TO_REVISIT**2 * squared_side:
        mesh.is_pending[node] = True
        mark_neighbours_pending(mesh, around.star, count)


@exact_subroutine
def move_node(
    mesh: EditableMesh, node: int, step: Vector, around: Neighbourhood, count: int, size: float
) -> Vector:
    """Move a node by as much of a step as its measured star allows, and return that part."""
    for _ in range(1 + MAX_CUTBACKS):
        if count_poor_cells(around.star, count, step, _LEAST_SQUARED_SINE) > 0:
            step = times(0.5, step)
            continue
        spoke = _overstretched_spoke(mesh, node, step, around, count, size)
        if square(spoke) == 0:
            set_row(mesh.x, node, plus(row(mesh.x, node), step))
            return step
        # The node swings round the far end of that edge instead.
        stretched = minus(spoke, step)
        swung = times(SWING_FACTOR * np.sqrt(square(spoke) / square(stretched)), stretched)
        step = entrywise(minus(spoke, swung), free_axes(mesh, node))
    return ZERO


@exact_subroutine
def free_axes(mesh: EditableMesh, node: int) -> Vector:
    """Return 0 for the axes across the sides of the box that a node lies on, and 1 for the rest."""
    sides = mesh.box_sides[node]
    fixed = sides | sides >> 3  # A bit for each axis, whichever of its two sides the node is on.
    return 1.0 - (fixed & 1), 1.0 - (fixed >> 1 & 1), 1.0 - (fixed >> 2 & 1)


@exact_subroutine
def _overstretched_spoke(
    mesh: EditableMesh, node: int, step: Vector, around: Neighbourhood, count: int, size: float
) -> Vector:
    """Return one of a node's edges on a border that a step would make too long, or else zero."""
    if not is_on_border(mesh.quadrics, node):
        return ZERO
    leads_to_border = error_growth(mesh.quadrics, node, step) < -((MIN_BORDER_GAIN * size) ** 2)
    max_side = size * (MAX_STRETCHED_SIDE if leads_to_border else MAX_BORDER_SIDE)
    max_square = float32(max_side**2)
    star = around.star
    shift = single(step)
    are_regions_known = False
    for n in range(count):
        for k in range(3):
            neighbour = star.facets[n, k]
            spoke = spoke_of(star, n, k)
            is_long = square(minus(spoke, shift)) > max(max_square, square(spoke))
            if is_long and is_on_border(mesh.quadrics, neighbour):
                if not are_regions_known:
                    find_regions(mesh, node, around, count)
                    are_regions_known = True
                if is_border_edge(around, neighbour):
                    return double(spoke)
    return ZERO


@exact_subroutine
def _newton_step(
    mesh: EditableMesh, node: int, around: Neighbourhood, count: int, size: float
) -> tuple[Vector, float]:
    """Return a node's step, and the mean squared side of its cells."""
    gradient, hessian, squared_side = _differentiate_distortion(around.star, count)
    if is_on_border(mesh.quadrics, node):
        # A regular cell adds about 2 over its squared side to each eigenvalue of the Hessian.
        planes = _holding_planes(mesh, node, around, count, size)
        weight = 2 * count / squared_side
        gradient = plus(gradient, times(weight, planes.slope))
        hessian = add_multiple(hessian, weight, planes.matrix)

    # The rows and columns of the fixed axes become those of the identity.
    free = free_axes(mesh, node)
    mask = outer(free)
    hessian = (
        entrywise(hessian[0], mask[0]),
        entrywise(hessian[1], mask[1]),
        entrywise(hessian[2], mask[2]),
    )
    hessian = add_multiple(hessian, 1.0, diagonal(minus(_ONES, free)))
    return times(-1.0, solve(hessian, entrywise(gradient, free))), squared_side


@exact_subroutine
def _holding_planes(
    mesh: EditableMesh, node: int, around: Neighbourhood, count: int, size: float
) -> Planes:
    """Return the planes that hold a node on a border, weighted by their stiffness."""
    matrix = matrix_of(mesh.quadrics, node)
    slope = slope_of(mesh.quadrics, node)
    shift = shortcut(mesh, node, around, count)
    if square(shift) > 0:
        # The slope that the planes would have if they passed through the shortcut.
        slope_at_shortcut = times(-1.0, product(matrix, shift))
        slope = plus(times(1 - SHORTCUT_PULL, slope), times(SHORTCUT_PULL, slope_at_shortcut))

    yields = is_beside_triple_line(mesh, node, around.star, count)
    weight = (STIFFNESS_BESIDE_LINE if yields else BORDER_STIFFNESS) / trace(matrix)
    planes = Planes(add_multiple(diagonal(ZERO), weight, matrix), times(weight, slope))
    if yields:
        return _with_springs_on_long_edges(planes, mesh, around.star, count, size)
    return planes


@exact_subroutine
def _with_springs_on_long_edges(
    planes: Planes, mesh: EditableMesh, star: Star, count: int, size: float
) -> Planes:
    """Add a plane across each long edge to a line, which draws the star's node to within `size`.

    A node on the line can then go on, where it would else have to stretch that edge too far.
    """
    for n in range(count):
        for k in range(3):
            spoke = spoke_of(star, n, k)
            if square(spoke) > size * size and is_on_triple_line(mesh.quadrics, star.facets[n, k]):
                length = np.sqrt(float(square(spoke)))
                direction = times(1 / length, double(spoke))
                planes = with_plane(planes, direction, LONG_EDGE_STIFFNESS, size - length)
    return planes


@exact_subroutine
def _differentiate_distortion(star: Star, count: int) -> tuple[Vector, Matrix, float]:
    """Differentiate half the distortion of a measured star by the position of its node.

    Returns:
        The gradient, a positive definite estimate of the Hessian, and the mean squared side.
    """
    # The sums have a loop of their own, so that the first can use SIMD without reordering them.
    terms = star.terms
    for n in range(padded(count)):
        a = column(star.spokes, 0, n)
        b = column(star.spokes, 3, n)
        c = column(star.spokes, 6, n)
        all_spokes = plus(a, plus(b, c))
        squares = float32(4) * (square(a) + square(b) + square(c)) - square(all_spokes)
        normal = cross(minus(b, a), minus(c, a))
        per_volume = float32(1) / dot(a, normal)
        flattening = times(per_volume, normal)  # The gradient of −log V.

        # With the distortion D, half its gradient is D times the flattening, less 3 D / S times the
        # sum of the spokes.
        distortion_over_squares = (
            squares * squares * per_volume * per_volume * float32(1 / _REGULAR_DISTORTION)
        )
        from_volume = times(distortion_over_squares * squares, flattening)
        from_sides = times(float32(3) * distortion_over_squares, all_spokes)
        flattening_yzx = flattening[1], flattening[2], flattening[0]
        set_column(terms, _GRADIENT, n, minus(from_volume, from_sides))
        set_column(terms, _DIAGONAL, n, entrywise(from_volume, flattening))
        set_column(terms, _OFF_DIAGONAL, n, entrywise(from_volume, flattening_yzx))
        terms[_ISOTROPIC, uint64(n)] = float32(6) * distortion_over_squares
        terms[_SQUARES, uint64(n)] = squares

    gradient = on_diagonal = off_diagonal = single(ZERO)
    isotropic = all_squares = float32(0)
    for n in range(count):
        gradient = plus(gradient, column(terms, _GRADIENT, n))
        on_diagonal = plus(on_diagonal, column(terms, _DIAGONAL, n))
        off_diagonal = plus(off_diagonal, column(terms, _OFF_DIAGONAL, n))
        isotropic += terms[_ISOTROPIC, n]
        all_squares += terms[_SQUARES, n]
    xx, yy, zz = on_diagonal
    xy, yz, zx = off_diagonal
    hessian = (xx, xy, zx), (xy, yy, yz), (zx, yz, zz)
    hessian = add_multiple(hessian, float(isotropic), diagonal(_ONES))
    return double(gradient), hessian, float(all_squares) / (6 * count)

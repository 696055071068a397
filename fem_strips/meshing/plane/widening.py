"""The widening of what would force slivers: narrow gaps, short edges and narrow wedges.

Closing them would break regions, lose some and bring others into contact. So their points are
pushed apart instead. Each fault is a constraint on a few points, and all are linearised and
projected at once, as in position based dynamics (Müller et al., 2007). Throughout, `z` holds the
points as complex numbers.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.meshing.plane.collisions import encounters, moved_without_collisions
from fem_strips.meshing.plane.outline import TINY, Outline, as_complex
from fem_strips.runtime.arrays import Array, Floats, Ints

# A narrower wedge between two edges is opened.
MIN_WEDGE_ANGLE = np.radians(28)
# A repair aims at so many times the least gap or angle, since its neighbours undo some of it.
OVERSHOOT = 1.2
# One fault moves a point by at most so many times the least gap in a step.
MAX_STEP = 2


class _Faults(NamedTuple):
    """Lengths or angles that are too small, each of which depends on k points."""

    points: Ints  # (n, k)
    gradients: Array  # (n, k) complex: the gradient of the measure by each point's position.
    deficits: Floats  # By how much each measure is to grow.


def split_narrow_wedges(outline: Outline, tip_lengths: Floats) -> Outline:
    """Give the long curves at each narrow wedge a point near the tip.

    The wedge can then open at its tip, and the rest of those curves hardly moves. Each point
    has an entry in `tip_lengths`, which says how far from it the new points would lie.

    Returns:
        The new outline, or the same object if no point was needed.
    """
    rays, _ = _narrow_wedges(outline)
    edge, end = np.divmod(np.unique(rays), 2)
    lengths = outline.lengths[edge]
    tip_length = tip_lengths[outline.edges[edge, end]]
    has_two_tips = np.bincount(edge)[edge] == 2
    is_long = lengths > np.where(has_two_tips, 3, 2) * tip_length
    # The ends of a shortcut cannot leave the boundary, so it needs a point however short it is.
    is_split = (is_long | outline.is_shortcut[edge]) & ~outline.is_boundary_edge[edge]
    if not is_split.any():
        return outline
    tips = outline.points[outline.edges[edge, end]]
    far_ends = outline.points[outline.edges[edge, 1 - end]]
    fractions = np.where(is_long, tip_length / lengths, 1 / 3)
    positions = tips + fractions[:, None] * (far_ends - tips)
    return outline.split_at(edge[is_split], positions[is_split])


def widen(outline: Outline, min_gaps: Floats) -> Outline:
    """Take one step toward wide wedges, and gaps and edges of at least each point's `min_gaps`.

    Pins stay, and the other points of the boundary only slide along it.

    Returns:
        The new outline, or the same object if nothing has moved.
    """
    z = as_complex(outline.points)
    mobility = _Mobility.of(outline, min_gaps)
    shifts = np.zeros(len(z), complex)
    fault_counts = np.zeros(len(z))
    for faults in (
        _narrow_gaps(outline, min_gaps),
        _short_edges(outline, min_gaps),
        _wedge_faults(outline),
    ):
        max_lengths = MAX_STEP * min_gaps[faults.points].min(axis=1)
        corrections = _corrections(faults, mobility, max_lengths)
        np.add.at(shifts, faults.points, corrections)
        np.add.at(fault_counts, faults.points, corrections != 0)
    if not shifts.any():
        return outline
    shifts /= np.sqrt(fault_counts.clip(1))
    targets = outline.points + np.column_stack([shifts.real, shifts.imag])
    return outline._replace(points=moved_without_collisions(outline, targets))


class _Mobility(NamedTuple):
    """How readily each point gives way, and in which direction."""

    weights: Floats  # Less for a point with long edges, whose shift would change the areas more.
    tangents: Array  # The unit complex number along the boundary, or 0 for a point off that.

    @classmethod
    def of(cls, outline: Outline, min_gaps: Floats) -> "_Mobility":
        z = as_complex(outline.points)
        lengths = outline.lengths
        length_at_point = np.bincount(outline.edges.ravel(), lengths.repeat(2), len(z))
        weights = ~outline.is_pinned / (length_at_point + min_gaps)

        # A point slides along the longest of its edges on the boundary, which is written last.
        boundary = outline.boundary_edges[lengths[outline.is_boundary_edge].argsort()]
        vectors = z[boundary[:, 1]] - z[boundary[:, 0]]
        tangents = np.zeros(len(z), complex)
        tangents[boundary.ravel()] = (vectors / np.abs(vectors)).repeat(2)
        return cls(weights, tangents)

    def response(self, points: Ints, forces: Array) -> Array:
        """Return the shifts by which these points answer complex `forces` of the same shape."""
        tangents = self.tangents[points]
        allowed = np.where(tangents == 0, forces, tangents * _dot(tangents, forces))
        shifts: Array = self.weights[points] * allowed
        return shifts


def _corrections(faults: _Faults, mobility: _Mobility, max_lengths: Floats) -> Array:
    """Return the (n, k) complex shifts that would mend each fault alone, up to `max_lengths`."""
    directions = mobility.response(faults.points, faults.gradients)
    gains = _dot(directions, faults.gradients).sum(axis=1)
    longest = np.abs(directions).max(axis=1)
    steps = np.minimum(faults.deficits * longest / (gains + TINY), max_lengths)
    corrections: Array = steps[:, None] * (directions / (longest[:, None] + TINY))
    return corrections


def _narrow_gaps(outline: Outline, min_gaps: Floats) -> _Faults:
    """Find the points that lie within their `min_gaps` of an edge, across the domain."""
    point, edge = encounters(outline, outline.points, reach=float(min_gaps.max()))
    z = as_complex(outline.points)
    starts, stops = z[outline.edges[edge].T]
    along = stops - starts
    fractions = (_dot(along, z[point] - starts) / np.abs(along) ** 2).clip(0, 1)
    feet = starts + fractions * along
    gaps = np.abs(z[point] - feet)

    # The boundary keeps its own notches and necks, however narrow they are.
    is_within_boundary = outline.is_boundary_edge[edge] & outline.is_boundary_point[point]
    narrow = np.flatnonzero((gaps > 0) & (gaps < min_gaps[point]) & ~is_within_boundary)
    # A neighbour of one of the edge's ends makes a short edge or a wedge, and not a gap.
    narrow = narrow[outline.are_apart(edge[narrow], point[narrow])]
    foot_positions = np.column_stack([feet[narrow].real, feet[narrow].imag])
    narrow = narrow[outline.are_in_sight(foot_positions, outline.points[point[narrow]])]

    normals = (z[point] - feet)[narrow] / gaps[narrow]
    levers = np.column_stack([np.ones(len(narrow)), fractions[narrow] - 1, -fractions[narrow]])
    return _Faults(
        points=np.column_stack([point[narrow], outline.edges[edge[narrow]]]),
        gradients=levers * normals[:, None],
        deficits=OVERSHOOT * min_gaps[point[narrow]] - gaps[narrow],
    )


def _short_edges(outline: Outline, min_lengths: Floats) -> _Faults:
    """Find the edges that are shorter than the `min_lengths` of both their points."""
    least = min_lengths[outline.edges].min(axis=1)
    is_short = outline.lengths < least
    short = outline.edges[is_short]
    vectors = as_complex(outline.points[short[:, 1]] - outline.points[short[:, 0]])
    lengths = np.abs(vectors)
    deficits = OVERSHOOT * least[is_short] - lengths
    return _Faults(short, np.outer(vectors / lengths, [-1, 1]), deficits)


def _wedge_faults(outline: Outline) -> _Faults:
    """Describe the angle of each narrow wedge by its tip and the far ends of its two edges."""
    rays, angles = _narrow_wedges(outline)
    z = as_complex(outline.points)
    tips = outline.edges.ravel()[rays[:, 0]]
    far_ends = outline.edges.ravel()[rays ^ 1]
    # The first ray must turn clockwise, and the second anticlockwise.
    by_far_ends = [-1j, 1j] / (z[far_ends] - z[tips, None]).conj()
    return _Faults(
        points=np.column_stack([tips, far_ends]),
        gradients=np.column_stack([-by_far_ends.sum(axis=1), by_far_ends]),
        deficits=OVERSHOOT * MIN_WEDGE_ANGLE - angles,
    )


def _narrow_wedges(outline: Outline) -> tuple[Ints, Floats]:
    """Find the narrow wedges. One between two edges of the boundary is a corner, and is left out.

    The edge k has the rays 2k and 2k + 1, which leave its first and its second point.

    Returns:
        The (n, 2) rays of the wedges, in anticlockwise order, and their angles.
    """
    origin = outline.edges.ravel()
    far_end = outline.edges[:, ::-1].ravel()
    direction = np.angle(as_complex(outline.points[far_end] - outline.points[origin]))
    ray = np.lexsort([direction, origin])
    next_ray = np.roll(ray, -1)  # The next one anticlockwise round the same point.
    is_last_at_point = origin[ray] != origin[next_ray]
    is_first_at_point = np.roll(is_last_at_point, 1)
    next_ray[is_last_at_point] = ray[is_first_at_point]

    rays = np.column_stack([ray, next_ray])
    angles = (direction[next_ray] - direction[ray]) % (2 * np.pi)
    is_corner = outline.is_boundary_edge[rays // 2].all(axis=1)
    is_narrow = (angles < MIN_WEDGE_ANGLE) & (ray != next_ray) & ~is_corner
    return rays[is_narrow], angles[is_narrow]


def _dot(first: Array, second: Array) -> Floats:
    """Return the scalar products of vectors that are given as complex numbers."""
    products: Floats = (first.conj() * second).real
    return products

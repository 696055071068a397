"""The painting that gives back to sampled voxels what was too thin or too small for them."""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from fem_strips.geometry.edge_lists import pair_keys
from fem_strips.meshing.solid.sampling.painting import Painting, TooCoarseError, may_fix, may_touch
from fem_strips.meshing.solid.sampling.paths import connect
from fem_strips.meshing.solid.sampling.rays import (
    AXIS_STEPS,
    DIAGONAL_STEPS,
    FORWARD_STEPS,
    Hits,
    PlacedBorders,
    crossings_along,
    hits_along,
)
from fem_strips.meshing.solid.sampling.topology import Topology
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Bools, Ints

# Which of two labels is the thin one is decided among the voxels within so many steps.
WINDOW_RADIUS = 2
# Two walls face each other if the cosine between their normals is below this, and they are at least
# so many voxels apart. At a wider angle they are the two sides of a crease.
MAX_FACING_COSINE = -0.95
MIN_FACING_DISTANCE = 1.0


def thicken_walls(painting: Painting, placed: PlacedBorders) -> Hits:
    """Paint one voxel wherever a wall, or a gap, passes between two that touch.

    That voxel is not fixed, since a path may have to pass through a small hole there.

    Returns:
        The triangles that the painted voxels stand for.
    """
    sampled = painting.labels.copy()
    crossing_counts = _count_crossings(painting, placed)
    steps = [*AXIS_STEPS, *DIAGONAL_STEPS]
    hits = [hits_along(placed, step) for step in steps]
    for first, last in hits:
        painting.is_thin[np.intersect1d(first.voxels, last.voxels)] = True
    painted = []
    for step, (first, last) in zip(steps, hits, strict=True):
        is_wall = _are_walls(placed, step, first, last, crossing_counts)
        voxels = np.column_stack([first.voxels, last.voxels])
        is_wall &= (painting.labels[voxels] == sampled[voxels]).all(axis=1)
        if np.count_nonzero(step) > 1:  # A side of the box is touched only across a face.
            is_wall &= (sampled[voxels] >= 0).all(axis=1)
        walls = _ends_to_paint(
            painting, placed, sampled, first.selected(is_wall), last.selected(is_wall)
        )
        painting.labels[walls.voxels] = walls.labels
        painting.is_thin[walls.voxels] = True
        painted.append(walls)
    return Hits.joined(painted)


def repair(painting: Painting, placed: PlacedBorders, topology: Topology) -> None:
    """Paint until the voxels have the walls, contacts and connections of the borders, and no more.

    One repair can undo another. But each fixes what it paints, so this comes to an end.

    Raises:
        TooCoarseError: If two repairs need the same voxel, or two walls have grown together.
    """
    walls = thicken_walls(painting, placed)
    _require_walls_apart(painting, placed.borders, walls)
    hits = Hits.joined([walls, *_hits_round_walls(painting, placed)])
    while True:
        fixed_count = np.count_nonzero(painting.is_fixed)
        hits = Hits.joined([hits, *_add_contacts(painting, placed.borders)])
        hits = hits.selected((painting.labels[hits.voxels] == hits.labels) & (hits.labels >= 0))
        connect(painting, placed.borders, topology, hits)
        for voxels in painting.false_contacts():
            _separate(painting, voxels)
        if np.count_nonzero(painting.is_fixed) == fixed_count:
            return


def _count_crossings(painting: Painting, placed: PlacedBorders) -> Ints:
    """Count by axis and voxel the triangles that a step crosses. Beyond the box there are two."""
    counts = np.zeros((3, len(painting.labels)), np.int16)
    is_beyond = painting.labels < 0
    for axis, stride in enumerate(placed.strides):
        np.add.at(counts[axis], crossings_along(placed, AXIS_STEPS[axis]).voxels, 1)
        counts[axis, is_beyond & np.roll(is_beyond, -stride)] = 2
    return counts


def _are_walls(
    placed: PlacedBorders, step: Ints, first: Hits, last: Hits, crossing_counts: Ints
) -> Bools:
    """Mark the steps that pass through something, and do not merely graze it.

    A step grazes if its `first` and `last` triangles have a point in common, or if a detour through
    the next voxels crosses fewer than two triangles.
    """
    elements = placed.borders.elements
    is_common = elements[first.triangles, :, None] == elements[last.triangles, None]
    is_wall: Bools = ~is_common.any(axis=(1, 2))
    # A detour goes one voxel aside or none, takes the step's moves in any order, and comes back.
    moves = [move for move in np.diag(step) if move.any()]
    for aside, order in product([0 * step, *AXIS_STEPS, *-AXIS_STEPS], permutations(moves)):
        voxels = first.voxels[is_wall]
        crossed = np.zeros(len(voxels), int)
        for move in filter(np.any, [aside, *order, -aside]):
            offset = move @ placed.strides
            counts = crossing_counts[np.abs(move).argmax()]
            crossed += counts.take(voxels + min(offset, 0), mode="clip")
            voxels += offset
        is_wall[is_wall] = crossed >= 2
    return is_wall


def _ends_to_paint(
    painting: Painting, placed: PlacedBorders, sampled: Ints, first: Hits, last: Hits
) -> Hits:
    """Choose the nearer end of each step through a wall, and give it the wall's label.

    An end that lies in a thin part itself is spared if the wall's label is commoner round it.
    Otherwise what lies in the crease of a film would count as a wall, and pierce that film.
    """
    ends = Hits.joined([first, last])
    own_labels = painting.labels[ends.voxels]
    sides = placed.borders.sides[ends.triangles]
    wall_labels = np.where(sides[:, 0] == own_labels, sides[:, 1], sides[:, 0])
    distances = np.linalg.norm(ends.places - placed.centres(ends.voxels), axis=1)

    window = np.array(list(product(range(-WINDOW_RADIUS, WINDOW_RADIUS + 1), repeat=3)))
    nearby = sampled.take(ends.voxels[:, None] + window @ painting.strides, mode="clip").T
    is_outnumbered = (nearby == own_labels).sum(axis=0) < (nearby == wall_labels).sum(axis=0)
    is_spared = painting.is_thin[ends.voxels] & is_outnumbered
    is_free = ~is_spared & (own_labels >= 0) & (wall_labels >= 0)
    from_first, from_last = np.where(is_free, distances, np.inf).reshape(2, -1)
    is_nearer = np.append(from_first <= from_last, from_last < from_first)
    return ends._replace(labels=wall_labels).selected(is_free & is_nearer)


def _require_walls_apart(painting: Painting, borders: Borders, walls: Hits) -> None:
    """Raise a `TooCoarseError` if the voxels of two walls of one region touch across a gap."""
    normals = borders.midpoints_and_normals(walls.triangles)[1]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)  # A ray has met each.
    normals[borders.sides[walls.triangles, 1] == walls.labels] *= -1  # Out of the wall.
    for offset in FORWARD_STEPS @ painting.strides:
        _, a, b = np.intersect1d(walls.voxels + offset, walls.voxels, return_indices=True)
        cosines = (normals[a] * normals[b]).sum(axis=1)
        distances = (normals[a] * (walls.places[b] - walls.places[a])).sum(axis=1)
        are_facing = (cosines < MAX_FACING_COSINE) & (distances > MIN_FACING_DISTANCE)
        joined = a[are_facing & (walls.labels[a] == walls.labels[b])]
        if len(joined):
            raise painting.too_coarse_at(walls.voxels[joined[:1]])


def _hits_round_walls(painting: Painting, placed: PlacedBorders) -> Iterator[Hits]:
    """Yield what is seen along the axes. Where a wall has taken a voxel, the next one sees it."""
    for step, stride in zip(AXIS_STEPS, placed.strides, strict=True):
        first, last = hits_along(placed, step)
        for hits, opposite, back in (first, last, -stride), (last, first, stride):
            yield hits
            is_taken = painting.labels[hits.voxels] != hits.labels
            taken = hits.selected(is_taken & (hits.labels >= 0))
            taken = taken.selected(~np.isin(taken.voxels, opposite.voxels))
            yield taken._replace(voxels=taken.voxels + back, places=placed.centres(taken.voxels))


def _add_contacts(painting: Painting, borders: Borders) -> list[Hits]:
    """Fix two voxels across a triangle, for each pair of labels that lacks a common face.

    That also gives a voxel to each region that has none.

    Returns:
        The triangles that the fixed voxels stand for.
    """
    triangles = painting.triangles_without_contact(borders)
    keys = pair_keys(borders.sides[triangles])
    order = keys.argsort(kind="stable")
    _, starts = np.unique(keys[order], return_index=True)
    groups = np.split(triangles[order], starts)[1:]
    return [_add_contact(painting, borders, group) for group in groups]


def _add_contact(painting: Painting, borders: Borders, triangles: Ints) -> Hits:
    """Fix two voxels across one of these triangles, where the most area faces along an axis."""
    middles, normals = borders.midpoints_and_normals(triangles)
    labels = borders.sides[triangles[0]]
    steps = np.concatenate([AXIS_STEPS, -AXIS_STEPS])
    for choice in (-normals @ steps.T).argsort(axis=None, kind="stable"):
        k, direction = divmod(choice, len(steps))
        step = steps[direction]
        nearest = np.rint(middles[k]).astype(np.int64).clip(1, np.subtract(painting.shape, 2))
        # The nearest voxel is tried first on the side of the triangle on which it lies.
        is_ahead = int((nearest - middles[k]) @ step > 0)
        for behind in (nearest - is_ahead * step, nearest - (1 - is_ahead) * step):
            voxels = np.array([behind, behind + step]) @ painting.strides
            if may_fix(painting, voxels[0], labels[0]) and may_fix(painting, voxels[1], labels[1]):
                painting.fix(voxels, labels)
                return Hits(voxels, triangles[[k, k]], np.tile(behind + step / 2, (2, 1)), labels)
    raise TooCoarseError(labels[1], middles[0])


def _separate(painting: Painting, voxels: Ints) -> None:
    """Give one of two voxels that may not touch the commonest label round it that suits both."""
    a, b = painting.labels[voxels]
    if may_touch(painting, a, b):
        return  # One of them has been painted in the meantime.
    choices = []
    for voxel in voxels[~painting.is_fixed[voxels]]:
        labels, counts = np.unique(painting.labels[voxel + painting.around], return_counts=True)
        for label, count in zip(labels, counts, strict=True):
            suits_both = may_touch(painting, label, a) and may_touch(painting, label, b)
            if suits_both and may_fix(painting, voxel, label):
                choices.append((count, voxel, label))
    if not choices:
        raise painting.too_coarse_at(voxels)
    _, voxel, label = max(choices)
    painting.fix(voxel, label)

"""Smooths borders that step along the cells of a mesh, but not those that it was fitted to."""

from itertools import permutations

import numpy as np

from fem_strips.geometry.labelling.borders import Borders
from fem_strips.geometry.regions.graph import sums_by
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.ranks import Ranks

KINK = 0.15  # How far a point stands out from its neighbours, in their distance, to be a kink.
STEPPED = 0.08  # Stairs have at least this share of kinks inward, and as many outward.
# Taubin's pairs of steps. The second undoes the shrinking of the first, but not its smoothing.
ROUNDS, FORWARD, BACK = 40, 0.6, -0.61


def without_stairs(borders: Borders, ranks: Ranks, count: int) -> Borders:
    """Collective. The points on walls, and those at which three regions meet, stay."""
    points, elements, sides, _, shared, keys = borders
    copies, d = ranks.copies(keys), points.shape[1]
    here, there = np.concatenate([elements[:, pair] for pair in permutations(range(d), 2)]).T

    def unified(values: Array, how: np.ufunc = np.add) -> Array:
        values[shared] = copies.combined(values[shared], how)
        return values

    def total(at: Array, rows: Floats) -> Floats:
        return unified(sums_by(at, rows, len(points)).astype(float))

    pair = np.tile(sides.astype(np.int64) @ [1 << 32, 1], d * (d - 1))
    least, greatest = np.full(len(points), np.iinfo(np.int64).max), np.zeros(len(points), np.int64)
    np.minimum.at(least, here, pair)
    np.maximum.at(greatest, here, pair)
    is_free = (unified(least, np.minimum) == unified(greatest, np.maximum)) & (least >> 32 > 0)

    ways = points[there] - points[here]
    degree, length, *pull = total(
        here, np.c_[np.ones(len(ways)), np.linalg.norm(ways, axis=1), ways]
    ).T
    normal = total(
        elements.ravel(), borders.midpoints_and_normals(np.arange(len(sides)))[1].repeat(d, axis=0)
    )
    lift = (np.column_stack(pull) * normal).sum(axis=1)
    lift /= length * np.linalg.norm(normal, axis=1) + 1e-300
    # Counted by the elements, each of which is on one rank only.
    free, lift = is_free[elements], lift[elements]
    kinks = np.column_stack(
        [(free & each).sum(axis=1) for each in (True, lift > KINK, lift < -KINK)]
    )
    both = sums_by(sides[:, 0], kinks, count + 1) + sums_by(
        sides[:, 1], kinks[:, [0, 2, 1]], count + 1
    )
    all_free, inward, outward = ranks.summed(both.astype(float)).T
    is_stepped = np.minimum(inward, outward) > STEPPED * all_free
    if not is_stepped.any():
        return borders
    is_free[is_free] = is_stepped[np.stack(np.divmod(least[is_free], 1 << 32))].all(axis=0)
    here, there, points = here[is_free[here]], there[is_free[here]], points.copy()
    for factor in [FORWARD, BACK] * ROUNDS:
        points += factor * total(here, points[there] - points[here]) / degree.clip(1)[:, None]
    return borders._replace(points=points)

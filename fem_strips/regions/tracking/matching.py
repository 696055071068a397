"""Which regions go on from one step to the next, which merge, and which split.

1. Each old region is moved on by its velocity, and its overlaps with the new ones are measured.
2. An old and a new region that overlap each other best are the same.
3. An old region that is left over has merged into one that covers much of it, or that overlaps it
   and has gained half of its volume. But if that one lay round it, it has died. Splits are the same
   with time reversed.
4. Of those that are still left, two that are near and alike are the same. They were too fast or
   too small to overlap.

Regions are known by their rows in their tables here. All ranks come to the same decisions.
"""

from typing import NamedTuple

import numpy as np

from fem_strips.regions.table import RegionTable
from fem_strips.regions.tracking.snapshot import Overlaps, Snapshot, overlaps_of
from fem_strips.runtime.arrays import Bools, Floats, Ints

NO_REGION = -1

# A region covers much of another if it covers this fraction of it.
MIN_COVER = 0.25
# Two regions are alike if their means differ by at most this fraction of the range of all means.
MAX_CHANGE_OF_MEAN = 0.25
# Without an overlap, a region is looked for within so many of its widths of where it was expected.
MAX_JUMP_IN_WIDTHS = 3.0
# Fractions are rounded to so many decimals, so that the order of the ranks' sums breaks no tie.
DECIMALS = 6


class Succession(NamedTuple):
    """What has become of the regions. Each entry is a row of the other step, or `NO_REGION`."""

    continues: Ints  # For each new region, the old one that it is.
    merged_into: Ints  # For each old region that does not go on.
    split_from: Ints  # For each new region that continues none.


def match_regions(old: Snapshot, new: Snapshot, shifts: Floats) -> Succession:
    """Link the regions of two steps. Collective.

    `shifts` has a row for each old region, with how far it is expected to have moved.
    """
    overlaps = _likeliest_overlaps(old, new, shifts)
    similarity = _similarity(overlaps, old.table, new.table)
    are_alike = _are_alike(old.table, new.table, overlaps.old, overlaps.new)
    may_be_same = are_alike | (similarity >= MIN_COVER)
    goes_on_as, continues = _mutual_best(
        overlaps.only(may_be_same), similarity[may_be_same], old.table, new.table
    )

    merged_into = _joined_with(overlaps, old, new, goes_on_as, continues)
    split_from = _joined_with(overlaps.reversed(), new, old, continues, goes_on_as)

    lost = np.flatnonzero((goes_on_as == NO_REGION) & (merged_into == NO_REGION))
    unexplained = np.flatnonzero((continues == NO_REGION) & (split_from == NO_REGION))
    jumped, landed = _jumps(old.table, new.table, shifts, lost, unexplained)
    continues[landed] = jumped
    return Succession(continues, merged_into, split_from)


def _likeliest_overlaps(old: Snapshot, new: Snapshot, shifts: Floats) -> Overlaps:
    """Measure the overlaps after the `shifts`, but not for regions that have plainly stopped.

    The centroid of a region also moves when it changes its shape, and that need not go on.
    """
    moved = overlaps_of(old, new, shifts)
    is_in_doubt = _best_similarity(moved, old.table, new.table) < 1 - MIN_COVER
    if not shifts[is_in_doubt].any():
        return moved
    still = overlaps_of(old, new, np.zeros_like(shifts))
    gain = _best_similarity(still, old.table, new.table)
    gain -= _best_similarity(moved, old.table, new.table)
    has_stopped = gain > MIN_COVER
    of_moving = moved.only(~has_stopped[moved.old])
    of_stopped = still.only(has_stopped[still.old])
    return Overlaps._make(map(np.concatenate, zip(of_moving, of_stopped, strict=True)))


def _similarity(overlaps: Overlaps, old: RegionTable, new: RegionTable) -> Floats:
    """Return each overlap as a fraction of the larger of its two regions."""
    larger = np.maximum(old.volumes[overlaps.old], new.volumes[overlaps.new])
    return np.round(overlaps.volume / larger, DECIMALS)


def _best_similarity(overlaps: Overlaps, old: RegionTable, new: RegionTable) -> Floats:
    """Return for each old region its greatest similarity to a new one."""
    best = np.zeros(len(old.regions))
    np.maximum.at(best, overlaps.old, _similarity(overlaps, old, new))
    return best


def _are_alike(old: RegionTable, new: RegionTable, old_rows: Ints, new_rows: Ints) -> Bools:
    """Tell for pairs of regions whether their means agree. One that is unknown agrees with all."""
    if old.means.shape[1] != new.means.shape[1]:  # A grey frame of a colour film has one channel.
        return np.ones(len(old_rows), bool)
    means = np.concatenate([old.means, new.means])
    ranges = np.fmax.reduce(means, initial=np.nan) - np.fmin.reduce(means, initial=np.nan)
    changes = np.abs(old.means[old_rows] - new.means[new_rows])
    differs: Bools = np.any(changes > MAX_CHANGE_OF_MEAN * ranges.max(), axis=1)
    return ~differs


def _best_partners(pairs: Overlaps, scores: Floats, old_count: int) -> Ints:
    """Return for each old region the new one of its best pair. A tie goes to the first."""
    order = np.lexsort([pairs.new, -scores, pairs.old])
    old_rows, first = np.unique(pairs.old[order], return_index=True)
    partners = np.full(old_count, NO_REGION)
    partners[old_rows] = pairs.new[order[first]]
    return partners


def _mutual_best(
    pairs: Overlaps, scores: Floats, old: RegionTable, new: RegionTable
) -> tuple[Ints, Ints]:
    """Pair the regions that are each other's best. Return the partners of the old and the new."""
    of_old = _best_partners(pairs, scores, len(old.regions))
    of_new = _best_partners(pairs.reversed(), scores, len(new.regions))
    mutual = pairs.only((of_old[pairs.old] == pairs.new) & (of_new[pairs.new] == pairs.old))
    of_old[:] = NO_REGION
    of_new[:] = NO_REGION
    of_old[mutual.old] = mutual.new
    of_new[mutual.new] = mutual.old
    return of_old, of_new


def _joined_with(
    overlaps: Overlaps, old: Snapshot, new: Snapshot, goes_on_as: Ints, continues: Ints
) -> Ints:
    """Find for each old region that does not go on the new one that it has merged into, if any.

    That one must itself continue an old region.

    Args:
        overlaps: The pairs of an old and a new region that overlap.
        old: The earlier step.
        new: The later step.
        goes_on_as: For each old region, the new one that it is, or `NO_REGION`.
        continues: For each new region, the old one that it is, or `NO_REGION`.
    """
    volumes = old.table.volumes
    cover = np.round(overlaps.volume / volumes[overlaps.old], DECIMALS)
    heir = _best_partners(overlaps, cover, len(volumes))
    heir = np.where(goes_on_as == NO_REGION, heir, goes_on_as)

    # A droplet that dissolves is covered by what lay round it, and that is no merger.
    # A pair of an old and a new region is packed into one integer here.
    region, neighbour = _surroundings(old)
    has_heir = heir[neighbour] != NO_REGION
    swallowings = region[has_heir] * len(continues) + heir[neighbour[has_heir]]
    is_swallowed = np.isin(overlaps.old * len(continues) + overlaps.new, swallowings)

    # Droplets that merge pull together, so the one that goes on may have grown but cover little.
    growth = new.table.volumes[overlaps.new] - volumes[continues[overlaps.new]]
    is_taken_in = (cover >= MIN_COVER) | (2 * growth >= volumes[overlaps.old])

    is_merger = (goes_on_as[overlaps.old] == NO_REGION) & (continues[overlaps.new] != NO_REGION)
    is_merger &= is_taken_in & ~is_swallowed
    return _best_partners(overlaps.only(is_merger), cover[is_merger], len(volumes))


def _surroundings(step: Snapshot) -> tuple[Ints, Ints]:
    """List each region with each larger neighbour that has at least half of its longest border.

    So a droplet is surrounded by its fluid, and not by another droplet that it barely touches.
    """
    pairs, sums = step.contacts
    region, neighbour = np.concatenate([pairs, pairs[:, ::-1]]).T.astype(np.int64) - 1
    border_sizes = np.tile(sums[:, 0], 2)
    volumes = step.table.volumes
    longest = np.zeros(len(volumes))
    np.maximum.at(longest, region, border_sizes)
    surrounds = (volumes[neighbour] > volumes[region]) & (2 * border_sizes >= longest[region])
    return region[surrounds], neighbour[surrounds]


def _jumps(
    old: RegionTable, new: RegionTable, shifts: Floats, old_rows: Ints, new_rows: Ints
) -> tuple[Ints, Ints]:
    """Pair those of these regions that are each other's nearest, and are near and alike."""
    if len(old_rows) == 0 or len(new_rows) == 0:
        return old_rows[:0], new_rows[:0]
    from scipy.spatial import KDTree  # Only here, since it is slow to import.

    expected = (old.centres + shifts)[old_rows]
    actual = new.centres[new_rows]
    distances, nearest_new = KDTree(actual).query(expected)
    _, nearest_old = KDTree(expected).query(actual)
    is_mutual = nearest_old[nearest_new] == np.arange(len(old_rows))
    new_rows = new_rows[nearest_new]

    smaller = np.minimum(old.volumes[old_rows], new.volumes[new_rows])
    widths = smaller ** (1 / shifts.shape[1])
    is_same = is_mutual & (distances <= MAX_JUMP_IN_WIDTHS * widths)
    is_same &= _are_alike(old, new, old_rows, new_rows)
    return old_rows[is_same], new_rows[is_same]

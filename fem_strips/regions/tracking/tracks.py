"""The numbers that regions keep through time, their velocities, and the events between steps."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_strips.regions.table import RegionTable, label_sums, means_of
from fem_strips.regions.tracking.matching import NO_REGION, Succession, match_regions
from fem_strips.regions.tracking.snapshot import Snapshot
from fem_strips.runtime.arrays import Array, Floats, Ints


class TrackEvent(NamedTuple):
    """A birth, a death, a merge or a split, with the tracks that take part in it."""

    t: float  # The first time at which it shows.
    kind: str
    before: tuple[int, ...]
    after: tuple[int, ...]


# A `TrackEvent` as a record.
EVENT = np.dtype([("t", "f8"), ("kind", "U5"), ("before", "O"), ("after", "O")])


@dataclass(frozen=True)
class TrackedStep:
    """The regions of one step, with what the steps so far tell about them.

    Attributes:
        t: The time.
        snapshot: The regions.
        tracks: The number that each region has through time.
        velocities: (regions, d), with NaN for those that were not there before.
        track_count: How many numbers have been given so far.
        events: Those since the step before.
    """

    t: float
    snapshot: Snapshot
    tracks: Ints
    velocities: Floats
    track_count: int
    events: list[TrackEvent]

    @classmethod
    def first(cls, snapshot: Snapshot, t: float) -> "TrackedStep":
        """Begin a track for each region, whose number is the region's label."""
        table = snapshot.table
        velocities = np.full_like(table.centres, np.nan)
        return cls(t, snapshot, table.regions["label"].copy(), velocities, len(velocities), [])

    def followed_by(self, snapshot: Snapshot, t: float) -> "TrackedStep":
        """Carry the tracks on to the regions of a later time. Collective."""
        duration = t - self.t
        shifts = np.nan_to_num(self.velocities) * duration
        succession = match_regions(self.snapshot, snapshot, shifts)

        is_new = succession.continues == NO_REGION
        tracks = self.track_count + is_new.cumsum()
        tracks[~is_new] = self.tracks[succession.continues[~is_new]]
        return TrackedStep(
            t,
            snapshot,
            tracks,
            velocities=_displacements(self.snapshot.table, snapshot.table, succession) / duration,
            track_count=self.track_count + int(is_new.sum()),
            events=_events(succession, self.tracks, tracks, t),
        )

    def rows(self) -> Array:
        """Return the table of the regions, with the further columns `track` and `velocity`."""
        regions = self.snapshot.table.regions
        further = [("track", "i8"), ("velocity", "f8", self.velocities.shape[1:])]
        rows = np.zeros(len(regions), [*regions.dtype.descr, *further])
        rows[list(regions.dtype.names or ())] = regions
        rows["track"] = self.tracks
        rows["velocity"] = self.velocities
        return rows


def _displacements(old: RegionTable, new: RegionTable, succession: Succession) -> Floats:
    """Return how far the centroid of each new region has moved, or NaN if it was born.

    Regions that merge or split count as one, since their own centroids jump. Such a group is known
    by its old region that goes on.
    """
    continues, merged_into, split_from = succession
    group_of_new = np.where(continues == NO_REGION, split_from, continues)
    group_of_old = np.arange(len(merged_into))
    has_merged = merged_into != NO_REGION
    group_of_old[has_merged] = continues[merged_into[has_merged]]

    def centroids(table: RegionTable, groups: Ints) -> Floats:
        return means_of(label_sums(len(group_of_old), groups + 1, table.centres, table.volumes))

    of_groups = centroids(new, group_of_new) - centroids(old, group_of_old)
    displacements = np.full_like(new.centres, np.nan)
    was_there = group_of_new != NO_REGION
    displacements[was_there] = of_groups[group_of_new[was_there]]
    return displacements


def _events(
    succession: Succession, old_tracks: Ints, new_tracks: Ints, t: float
) -> list[TrackEvent]:
    """List the births, the deaths, the merges and the splits of one step, in this order."""
    continues, merged_into, split_from = succession
    is_born = (continues == NO_REGION) & (split_from == NO_REGION)
    has_died = ~np.isin(old_tracks, new_tracks) & (merged_into == NO_REGION)
    events = [TrackEvent(t, "birth", (), (track,)) for track in new_tracks[is_born].tolist()]
    events += [TrackEvent(t, "death", (track,), ()) for track in old_tracks[has_died].tolist()]
    for whole, parts in _parts_by_track(merged_into, old_tracks, new_tracks).items():
        events.append(TrackEvent(t, "merge", tuple(sorted([whole, *parts])), (whole,)))
    for whole, parts in _parts_by_track(split_from, new_tracks, old_tracks).items():
        events.append(TrackEvent(t, "split", (whole,), tuple(sorted([whole, *parts]))))
    return events


def _parts_by_track(
    whole_of_part: Ints, part_tracks: Ints, whole_tracks: Ints
) -> dict[int, list[int]]:
    """Collect under the track of each region those of the parts that join it, or leave it."""
    parts = defaultdict(list)
    for row in np.flatnonzero(whole_of_part != NO_REGION):
        parts[int(whole_tracks[whole_of_part[row]])].append(int(part_tracks[row]))
    return parts

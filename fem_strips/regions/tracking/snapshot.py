"""What is kept of one step's regions, and their overlaps with those of the next step.

An overlap is measured by samples: the cells or the pixels of the earlier step, whose midpoints are
looked up in the later one. So the two steps need not share a mesh, and no sample leaves its rank.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_strips.regions.contacts import inner_contacts
from fem_strips.regions.containment import labels_holding
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.communicator import SERIAL, Comm
from fem_strips.runtime.mpi.failures import failing_together


class VolumeSamples(NamedTuple):
    """Points that each stand for a small volume, or in the plane for an area."""

    points: Floats
    volumes: Floats
    labels: Ints


@dataclass(frozen=True)
class Snapshot:
    """The regions of one step. It holds no mesh.

    Attributes:
        kind: Words for what the data are. All steps of a series must have the same.
        comm: The ranks that have the other samples. It lasts only as long as the step's mesh.
        table: A row for each region.
        contacts: The sizes of the borders between the regions, as `inner_contacts` gives them.
        samples: Yields this rank's samples, in one or more parts.
        labels_at: Finds the region of each of some (n, d) points, which is 0 outside all.
    """

    kind: str
    comm: Comm
    table: RegionTable
    contacts: tuple[Ints, Floats]
    samples: Callable[[], Iterator[VolumeSamples]]
    labels_at: Callable[[Floats], Ints]

    @classmethod
    def of_mesh(cls, comm: Comm, regions: Regions, cells: VolumeSamples) -> "Snapshot":
        """Describe regions that have their whole borders, by this rank's own `cells`."""
        borders = regions.borders
        components = regions.table.means.shape[1]
        return cls(
            kind=f"a field in {borders.dimension} dimensions with {components} component(s)",
            comm=comm,
            table=regions.table,
            contacts=inner_contacts(borders),
            samples=lambda: iter([cells]),
            labels_at=partial(labels_holding, borders),
        )

    @classmethod
    def of_grid(cls, regions: Regions, voxel: Floats) -> "Snapshot":
        """Describe the whole regions of a grid, whose `voxel` has these sides along x, y and z."""
        labels = regions.labels
        sides = " × ".join(f"{side:g}" for side in voxel[::-1])
        return cls(
            kind=f"a grid of the shape {labels.shape} with a spacing of {sides}",
            comm=SERIAL,
            table=regions.table,
            contacts=inner_contacts(regions.borders),
            samples=partial(_voxels_of, labels, voxel),
            labels_at=partial(_labels_of_nearest_voxels, labels, voxel),
        )


class Overlaps(NamedTuple):
    """The pairs of an old and a new region that overlap, by their rows in the two tables."""

    old: Ints
    new: Ints
    volume: Floats

    def only(self, chosen: Bools) -> "Overlaps":
        return Overlaps._make(column[chosen] for column in self)

    def reversed(self) -> "Overlaps":
        """Return the overlaps as they are if time runs backward."""
        return Overlaps(self.new, self.old, self.volume)


def overlaps_of(old: Snapshot, new: Snapshot, shifts: Floats) -> Overlaps:
    """Measure how the old regions overlap the new, once each is moved by its row of `shifts`.

    Collective over the ranks of `new`, which must be those that had `old`.
    """
    comm = new.comm
    new_count = len(new.table.regions)
    shift_of_label = np.vstack([np.zeros(shifts.shape[1]), shifts])
    own_keys = []
    own_volumes = []
    with failing_together(comm):
        for points, volumes, old_labels in old.samples():
            new_labels = new.labels_at(points + shift_of_label[old_labels])
            # Where smoothed borders pass through each other, a ray may sum up to no label.
            is_in_both = (old_labels > 0) & (new_labels > 0) & (new_labels <= new_count)
            pairs = (old_labels.astype(np.int64) - 1) * new_count + (new_labels - 1)
            keys, volumes = _sums_by_key(pairs[is_in_both], volumes[is_in_both])
            own_keys.append(keys)
            own_volumes.append(volumes)
    keys, volumes = _sums_by_key(
        allgather(comm, np.concatenate(own_keys)), allgather(comm, np.concatenate(own_volumes))
    )
    old_rows, new_rows = np.divmod(keys, max(new_count, 1))
    return Overlaps(old_rows, new_rows, volumes)


def _sums_by_key(keys: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Return the distinct keys, and the sum of the values of each."""
    # Neighbouring samples mostly have the same key, so few are left to sort once runs are summed.
    run_starts = np.flatnonzero(np.diff(keys, prepend=-1))
    distinct, key_of_run = np.unique(keys[run_starts], return_inverse=True)
    sums = np.bincount(key_of_run, np.add.reduceat(values, run_starts))
    return distinct, sums.astype(float)


def _voxels_of(labels: Ints, voxel: Floats) -> Iterator[VolumeSamples]:
    """Yield all pixels or voxels of a label image, a few thousand at a time."""
    flat_labels = labels.ravel()
    for part in chunks(labels.size):
        indices = np.unravel_index(np.arange(part.start, part.stop), labels.shape)
        points = np.column_stack(indices[::-1]) * voxel
        yield VolumeSamples(points, np.full(len(points), voxel.prod()), flat_labels[part])


def _labels_of_nearest_voxels(labels: Ints, voxel: Floats, points: Floats) -> Ints:
    """Look up (n, d) points in a label image. Those beyond it get 0."""
    indices = np.rint(points / voxel).astype(np.int64)[:, ::-1]
    is_inside = ((indices >= 0) & (indices < labels.shape)).all(axis=1)
    nearest = np.ravel_multi_index(tuple(indices.T), labels.shape, mode="clip")
    return np.where(is_inside, labels.take(nearest), 0)

"""Labelled voxels that can be painted over, and their comparison with the borders' topology."""

from typing import NamedTuple

import numpy as np

from fem_strips.geometry.edge_lists import PAIR_KEY_BITS, pair_keys
from fem_strips.meshing.solid.sampling.rays import (
    AXIS_STEPS,
    FORWARD_STEPS,
    STEPS,
    PlacedBorders,
    labels_at_centres,
)
from fem_strips.meshing.solid.sampling.topology import count_by_region
from fem_strips.regions.borders import Borders
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import kernel

# The labels that stand for the outside beyond the least and the greatest x, y and z of the box.
SIDE_LABELS = -np.arange(1, 7).reshape(2, 3)


class TooCoarseError(Exception):
    """The voxels cannot keep the connections of the region `label` at `place`, in voxels."""

    def __init__(self, label: int, place: Floats | Ints) -> None:
        self.label = label
        self.place = place


class Painting(NamedTuple):
    """The labels of a box's voxels, by voxel number. Its outer layer has the `SIDE_LABELS`.

    Attributes:
        labels: The label of each voxel.
        is_fixed: Marks the voxels that are needed as they are, and may not be painted again.
        is_thin: Marks the voxels that may be all there is of a wall, and had better stay.
        shape: The numbers of voxels along x, y and z.
        strides: By how much a voxel's number rises with a step along each axis.
        around: By how much it differs from those of the 26 voxels that it touches.
        meeting_pairs: The sorted `pair_keys` of the labels that may touch.
    """

    labels: Ints
    is_fixed: Bools
    is_thin: Bools
    shape: tuple[int, int, int]
    strides: Ints
    around: Ints
    meeting_pairs: Ints

    @staticmethod
    def sampled(placed: PlacedBorders, meeting_pairs: Ints) -> "Painting":
        """Give each voxel the label at its centre."""
        labels = labels_at_centres(placed)
        for axis in range(3):
            layers = np.moveaxis(labels.reshape(placed.shape), axis, 0)
            layers[0], layers[-1] = SIDE_LABELS[:, axis]
        return Painting(
            labels=labels,
            is_fixed=labels < 0,
            is_thin=np.zeros(len(labels), bool),
            shape=placed.shape,
            strides=placed.strides,
            around=STEPS @ placed.strides,
            meeting_pairs=meeting_pairs,
        )

    def fix(self, voxels: Ints, labels: Ints) -> None:
        """Paint some voxels for good."""
        self.labels[voxels] = labels
        self.is_fixed[voxels] = True

    def too_coarse_at(self, voxels: Ints) -> TooCoarseError:
        """Make the error for these neighbouring voxels, which names the greatest label there."""
        voxel = voxels[self.labels[voxels].argmax()]
        return TooCoarseError(self.labels[voxel], np.array(np.unravel_index(voxel, self.shape)))

    def triangles_without_contact(self, borders: Borders) -> Ints:
        """Return the triangles between two labels whose voxels have no face in common."""
        sharing_pairs = pair_keys(self.labels[self._contacts(AXIS_STEPS)])
        return np.flatnonzero(~np.isin(pair_keys(borders.sides), sharing_pairs))

    def false_contacts(self) -> Ints:
        """Return the (n, 2) voxels that touch, though their regions have no point in common."""
        contacts = self._contacts(FORWARD_STEPS)
        pairs = self.labels[contacts]
        is_false = ~np.isin(pair_keys(pairs), self.meeting_pairs) & (pairs.max(axis=1) > 0)
        return contacts.compress(is_false, axis=0)

    def stray_voxels(self) -> Ints:
        """Return the voxels that no faces connect to the largest component of their region."""
        from skimage.measure import label  # Only here, since it is slow to import.

        component = label(self.labels.clip(0).reshape(self.shape), connectivity=1).ravel()
        sizes = np.bincount(component)
        label_of_component = np.zeros(len(sizes), np.int32)
        label_of_component[component] = self.labels.clip(0)
        by_size = (-sizes).argsort(kind="stable")
        _, largest = np.unique(label_of_component[by_size], return_index=True)
        return np.flatnonzero(~np.isin(component, by_size[largest]))

    def euler_numbers(self, region_count: int) -> Ints:
        """Count for each region from 1 its components and cavities less its loops.

        That is its voxels, less their pairs, plus their squares of four, less their cubes of eight.
        """
        blocks = [(1, self.labels)]
        for stride in self.strides:
            for sign, labels in blocks.copy():
                is_uniform = labels[:-stride] == labels[stride:]
                blocks.append((-sign, labels[stride:] * is_uniform))
        counts = [sign * count_by_region(labels, region_count) for sign, labels in blocks]
        numbers: Ints = np.sum(counts, axis=0)
        return numbers

    def _contacts(self, steps: Ints) -> Ints:
        """Return the (n, 2) voxels that are one of these steps apart, and differ in label."""
        contacts = []
        for offset in steps @ self.strides:
            first = np.flatnonzero(self.labels[:-offset] != self.labels[offset:])
            contacts.append(np.column_stack([first, first + offset]))
        return np.concatenate(contacts)


@kernel
def may_touch(painting: Painting, a: int, b: int) -> bool:
    """Tell whether voxels with these two labels may touch. All labels of the outside may."""
    if a == b or max(a, b) <= 0:
        return True
    key = (np.int64(min(a, b)) << PAIR_KEY_BITS) + max(a, b)
    index = np.searchsorted(painting.meeting_pairs, key)
    return bool(index < len(painting.meeting_pairs) and painting.meeting_pairs[index] == key)


@kernel
def may_fix(painting: Painting, voxel: int, label: int) -> bool:
    """Tell whether a voxel can get this label for good, beside those that are fixed already."""
    if painting.is_fixed[voxel] or label < 0:
        return bool(painting.labels[voxel] == label)
    for offset in painting.around:
        beside = voxel + offset
        if painting.is_fixed[beside] and not may_touch(painting, label, painting.labels[beside]):
            return False
    return True

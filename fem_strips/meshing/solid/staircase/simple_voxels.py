"""Changes the labels of voxels without changing what is connected, or what touches.

A voxel that may change is called simple, as in Kong and Rosenfeld, "Digital topology: introduction
and survey". The test here is stricter than theirs, and holds for any number of labels. It takes the
voxels as closed cubes, so it neither makes nor parts a contact along an edge or at a corner.
"""

import numpy as np

from fem_strips.meshing.solid.vectors import Index, stepped
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel

# In a set of a voxel's faces, bit 2 a is for the low face along axis a, and the next for the high.
ALL_FACES = 0b111111
OPPOSITE_FACES = (0b000011, 0b001100, 0b110000)


@kernel
def give_one_label(labels: Ints, start: Index, stop: Index, may_change_sides: bool) -> bool:
    """Give all voxels of a box the label that most of them have, and tell whether that was done.

    If it would change a connection, they stay as they are. The box must have voxels all round it.
    Those beside a negative label, which is a side of the whole, change only if `may_change_sides`.
    """
    cube = labels[start[0] : stop[0], start[1] : stop[1], start[2] : stop[2]]
    before = cube.copy()
    if _fill(labels, start, stop, _majority(before.reshape(-1)), may_change_sides):
        return True
    for index, label in np.ndenumerate(before):
        cube[index] = label
    return False


@exact_subroutine
def _majority(labels: Ints) -> int:
    """Return the label of the majority, if there is one, by the vote of Boyer and Moore."""
    leader = labels[0]
    margin = 0
    for label in labels:
        if margin == 0:
            leader = label
        margin += 1 if label == leader else -1
    return int(leader)


@exact_subroutine
def _fill(labels: Ints, start: Index, stop: Index, label: int, may_change_sides: bool) -> bool:
    """Give a box this label, one simple voxel after another. Tell whether all of it has got it."""
    has_changed = True
    is_filled = False
    while has_changed and not is_filled:
        has_changed = False
        is_filled = True
        for i in range(start[0], stop[0]):
            for j in range(start[1], stop[1]):
                for k in range(start[2], stop[2]):
                    if labels[i, j, k] == label:
                        continue
                    if is_simple(labels, (i, j, k), label, may_change_sides):
                        labels[i, j, k] = label
                        has_changed = True
                    else:
                        is_filled = False
    return is_filled


@exact_subroutine
def is_simple(labels: Ints, voxel: Index, new: int, may_change_sides: bool) -> bool:
    """Tell whether a voxel may get a `new` label."""
    old = labels[voxel]
    old_faces = _faces_toward(labels, voxel, old)
    new_faces = _faces_toward(labels, voxel, new)
    if not (_is_disc(old_faces) and _is_disc(new_faces)):
        return False

    x, y, z = voxel
    for i in range(-1, 2):
        for j in range(-1, 2):
            for k in range(-1, 2):
                # The faces through which one gets to this neighbour.
                faces = _face_along(0, i) | _face_along(1, j) | _face_along(2, k)
                label = labels[x + i, y + j, z + k]
                # The voxel must meet its old and its new region only in those discs, and not
                # also at an edge or a corner apart from them.
                if label == old:
                    is_harmless = faces == 0 or faces & old_faces != 0
                elif label == new:
                    is_harmless = faces & new_faces != 0
                elif label < 0 and not may_change_sides:
                    is_harmless = False
                else:
                    # A third label must touch both without this voxel. Behind a face of its own
                    # label, a voxel adds nothing to the contact that this face has.
                    touching = _faces_touching(faces)
                    touches_both = touching & old_faces != 0 and touching & new_faces != 0
                    is_face = faces & (faces - 1) == 0
                    is_behind = not is_face and faces & _faces_toward(labels, voxel, label) != 0
                    is_harmless = touches_both or is_behind
                if not is_harmless:
                    return False
    return True


@exact_subroutine
def _faces_toward(labels: Ints, voxel: Index, label: int) -> int:
    """Return the set of a voxel's faces beyond which the voxels have this label."""
    faces = 0
    for axis in range(3):
        for direction in (-1, 1):
            if labels[stepped(voxel, axis, direction)] == label:
                faces |= _face_along(axis, direction)
    return faces


@exact_subroutine
def _face_along(axis: int, direction: int) -> int:
    """Return the set of the one face in a direction, or the empty set for the direction 0."""
    return 0 if direction == 0 else 1 << (2 * axis + (direction > 0))


@exact_subroutine
def _faces_touching(faces: int) -> int:
    """Return the faces whose voxels are sure to touch the neighbour behind these `faces`.

    For the neighbour across a face, these are the four faces round that one. For a neighbour
    across an edge or a corner, they are the `faces` themselves, which meet there.
    """
    for pair in OPPOSITE_FACES:
        if faces & ~pair == 0:
            return ALL_FACES & ~pair
    return faces


@exact_subroutine
def _is_disc(faces: int) -> bool:
    """Tell whether a set of a voxel's faces is connected, and has no hole."""
    is_two_discs = faces in OPPOSITE_FACES
    is_ring = ALL_FACES - faces in OPPOSITE_FACES
    return 0 < faces < ALL_FACES and not is_two_discs and not is_ring

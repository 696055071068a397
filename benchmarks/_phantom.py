"""A drawn volume of a ball, a slanted rod and a slab, in uneven light."""

import numpy as np
from scipy.ndimage import distance_transform_edt

BALL, RADIUS = np.array([0.31, 0.33, 0.6]), 0.2  # In sides of the cube, as x, y and z.
ROD, ROD_RADIUS = np.array([[0.6, 0.8, 0.42], [0.82, 0.45, 0.85]]), 0.075
STEPS = np.array([0, 70, 60, -65])


def labels_at(x, y, z):
    """0 for the ground, and then the ball, the rod and the slab."""
    in_ball = (x - BALL[0]) ** 2 + (y - BALL[1]) ** 2 + (z - BALL[2]) ** 2 < RADIUS**2
    offsets, axis = [a - b for a, b in zip((x, y, z), ROD[0], strict=True)], ROD[1] - ROD[0]
    along = sum(a * b for a, b in zip(offsets, axis, strict=True)) / (axis @ axis)
    off = sum((a - along * b) ** 2 for a, b in zip(offsets, axis, strict=True))
    in_rod = (off < ROD_RADIUS**2) & (along > 0) & (along < 1)
    in_slab = (abs(x - 0.5) < 0.38) & (abs(y - 0.5) < 0.35) & (abs(z - 0.17) < 0.07)
    return np.uint8(in_ball) + 2 * np.uint8(in_rod) + 3 * np.uint8(in_slab)


def phantom(side=96, noise=10, thickness=1, seed=0):
    """The volume and its labels. Each voxel is the mean over its box."""
    z, y, x = (np.ogrid[: side // thickness, :side, :side][k] + 0.5 for k in range(3))
    shifts = (np.arange(3) - 1) / 3
    volume = 90 + 50 * (x + y) / (2 * side) + 0 * z
    for a, b, c in np.ndindex(3, 3, 3):
        at = x + shifts[a], y + shifts[b], (z + shifts[c]) * thickness
        volume += STEPS[labels_at(*(each / side for each in at))] / 27
    labels = labels_at(x / side, y / side, z * thickness / side)
    return volume + np.random.default_rng(seed).normal(0, noise, volume.shape), labels


def f_measure(edges, labels, tolerance=1.5):
    """Against the voxels of the shapes that have a face toward the ground."""
    truth = (labels > 0) & (distance_transform_edt(labels > 0) <= 1)
    return f_of_voxels(edges, truth, tolerance)


def f_of_voxels(edges, truth, tolerance=1.5):
    """Return the F-measure of two masks. A voxel is right if the other mask has one nearby."""
    if not edges.any():
        return 0.0
    recall, precision = (
        (distance_transform_edt(~a)[b] <= tolerance).mean()
        for a, b in [(edges, truth), (truth, edges)]
    )
    return 2 * recall * precision / max(recall + precision, 1e-12)

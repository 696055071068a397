"""A drawn volume of a ball, a slanted rod and a slab, in uneven light."""

import numpy as np
from _matching import harmonic_mean
from scipy.ndimage import distance_transform_edt

# Positions are x, y and z. They and the lengths are fractions of the cube's side.
BALL = np.array([0.31, 0.33, 0.6])
RADIUS = 0.2
ROD_START = np.array([0.6, 0.8, 0.42])
ROD_END = np.array([0.82, 0.45, 0.85])
ROD_RADIUS = 0.075
# How much brighter than the background each label is.
STEPS = np.array([0, 70, 60, -65])


def labels_at(x, y, z):
    """Return 0 in the background, 1 in the ball, 2 in the rod and 3 in the slab."""
    in_ball = (x - BALL[0]) ** 2 + (y - BALL[1]) ** 2 + (z - BALL[2]) ** 2 < RADIUS**2
    in_slab = (abs(x - 0.5) < 0.38) & (abs(y - 0.5) < 0.35) & (abs(z - 0.17) < 0.07)
    return np.uint8(in_ball) + 2 * np.uint8(_is_in_rod(x, y, z)) + 3 * np.uint8(in_slab)


def _is_in_rod(x, y, z):
    dx = x - ROD_START[0]
    dy = y - ROD_START[1]
    dz = z - ROD_START[2]
    axis = ROD_END - ROD_START
    along = (dx * axis[0] + dy * axis[1] + dz * axis[2]) / (axis @ axis)  # From 0 to 1 on the rod.
    squared_distance = dx**2 + dy**2 + dz**2 - along**2 * (axis @ axis)
    return (squared_distance < ROD_RADIUS**2) & (along > 0) & (along < 1)


def phantom(side=96, noise=10, thickness=1, seed=0):
    """Return the volume and its labels. Each voxel is the mean of 27 samples in its box.

    Args:
        side: The number of voxels along x and y.
        noise: The standard deviation of the noise.
        thickness: How many times as thick as a voxel is wide the slices are.
        seed: The seed of the noise.
    """
    shape = side // thickness, side, side
    z, y, x = (indices + 0.5 for indices in np.indices(shape, sparse=True))
    volume = np.full(shape, 90 + 50 * (x + y) / (2 * side))
    for indices in np.ndindex(3, 3, 3):
        dx, dy, dz = (np.array(indices) - 1) / 3
        sampled_labels = labels_at((x + dx) / side, (y + dy) / side, (z + dz) * thickness / side)
        volume += STEPS[sampled_labels] / 27
    labels = labels_at(x / side, y / side, z * thickness / side)
    return volume + np.random.default_rng(seed).normal(0, noise, shape), labels


def f_measure(edges, labels, tolerance=1.5):
    """Score edges against the voxels of the shapes that have a face toward the background."""
    truth = (labels > 0) & (distance_transform_edt(labels > 0) <= 1)
    return f_of_voxels(edges, truth, tolerance)


def f_of_voxels(edges, truth, tolerance=1.5):
    """Return the F-measure of two masks. A voxel is right if the other mask has one nearby."""
    if not edges.any():
        return 0.0
    recall = np.mean(distance_transform_edt(~edges)[truth] <= tolerance)
    precision = np.mean(distance_transform_edt(~truth)[edges] <= tolerance)
    return harmonic_mean(recall, precision)

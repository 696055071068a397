"""Measure how far a chessboard is turned, from its line segments."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import skimage.data
from matplotlib.figure import Figure
from skimage.transform import rotate

import fem_strips

TURN = 17.0
# The corners that turning uncovers are NaN: missing data, whose rim is no edge.
image = rotate(skimage.data.checkerboard(), TURN, resize=True, cval=np.nan)
result = fem_strips.detect(image, segment_min_length=15)

steps = (result.segments[:, 1] - result.segments[:, 0]) @ [1, 1j]
turn = np.median(-np.angle(steps, deg=True) % 90)  # y points down.

if MPI.COMM_WORLD.rank == 0:
    print(f"{len(steps)} segments say that the board is turned by {turn:.2f}°.")
    figure = Figure(figsize=(6, 6), layout="constrained")
    axes = figure.subplots()
    axes.imshow(image, cmap="gray")
    axes.plot(*result.segments.T, "r.-")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/line_segments.png")
assert abs(turn - TURN) < 0.2

"""Measure how far a chessboard is turned, from its line segments.

A result's `segments` have the shape (n, 2, 2): a start and an end, each with its x and y.

    python demos/line_segments.py
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import skimage.data
from matplotlib.figure import Figure
from skimage.transform import rotate

import fem_strips

TURN = 17.0  # In degrees.

# The corners that turning uncovers are NaN. They are missing data, whose perimeter is no edge.
image = rotate(skimage.data.checkerboard(), TURN, resize=True, cval=np.nan)
segments = fem_strips.detect(image, segment_min_length=15).segments

step_x, step_y = (segments[:, 1] - segments[:, 0]).T
angles = np.degrees(np.arctan2(-step_y, step_x))  # In an image, y points down.
turn = np.median(angles % 90)

if MPI.COMM_WORLD.rank == 0:
    print(f"{len(segments)} segments say that the board is turned by {turn:.2f}°.")
    figure = Figure(figsize=(6, 6), layout="constrained")
    axes = figure.subplots()
    axes.imshow(image, cmap="gray")
    for segment in segments:
        axes.plot(segment[:, 0], segment[:, 1], "r.-")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/line_segments.png")

assert abs(turn - TURN) < 0.2

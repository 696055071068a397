"""Draw the paper's three figures, and measure each of its claims about them.

    python demos/paper_figures.py PARROTS.png     # Kodak's image 23, 768 × 512

The paper is "A variational algorithm for the detection of line segments" by Beretta, Grasmair,
Muszkieta and Scherzer. The figures show K, for α = 8, β = 150, ε = 3 and δ = 2.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree
from skimage.morphology import skeletonize

import fem_strips

METHODS = ("algorithm1", "algorithm2", "balls")
LUMA_WEIGHTS = (0.299, 0.587, 0.114)

# Two strips are parallel neighbours within these limits, which are in pixels.
MAX_DISTANCE = 7
MAX_SHIFT_ALONG = 3
MIN_SHIFT_ACROSS = 2
MAX_SINE = 0.35  # Of the angle between them.


def thickness(result):
    """Divide the area of K by the length of its skeleton."""
    return result.cut.sum() / skeletonize(result.cut).sum()


def centres_and_tangents(strips):
    """Return the strips' centres and unit tangents, as complex numbers x + iy."""
    return strips["x"] + 1j * strips["y"], np.exp(1j * strips["angle"])


def beside_steeper_parallel(strips):
    """Select the strips that have a parallel neighbour across which u is steeper."""
    points = np.column_stack([strips["x"], strips["y"]])
    first, second = KDTree(points).query_pairs(MAX_DISTANCE, output_type="ndarray").T
    is_first_flatter = strips["gradient"][first] < strips["gradient"][second]
    flatter = np.where(is_first_flatter, first, second)
    steeper = np.where(is_first_flatter, second, first)

    # A division by a tangent turns that onto the real axis.
    centres, tangents = centres_and_tangents(strips)
    shift = (centres[flatter] - centres[steeper]) / tangents[steeper]
    turn = tangents[flatter] / tangents[steeper]
    is_beside = (np.abs(shift.real) <= MAX_SHIFT_ALONG) & (np.abs(shift.imag) > MIN_SHIFT_ACROSS)
    is_parallel = np.abs(turn.imag) < MAX_SINE
    return strips[np.unique(flatter[is_beside & is_parallel])]


def slope_across(strips, image):
    """Measure an image's slope across each strip, from five points on either side."""
    centres, tangents = centres_and_tangents(strips)

    def mean_at(shift_across):
        shifts = np.arange(-2, 3) + 1j * shift_across
        points = centres[:, None] + tangents[:, None] * shifts
        return map_coordinates(image, [points.imag, points.real], order=1).mean(axis=1)

    return np.abs(mean_at(1) - mean_at(-1)) / 2


def count_false_parallels(strips, f):
    """Count the strips beside a steeper one, across which f has less than half the slope of u."""
    suspects = beside_steeper_parallel(strips)
    is_false = slope_across(suspects, f) < suspects["gradient"] / 2
    return int(is_false.sum())


def draw(path, panels, crop, rows, size):
    """Save a part of each of the `panels`, under its title, in so many rows."""
    figure = Figure(figsize=size, layout="constrained")
    all_axes = figure.subplots(rows, len(panels) // rows)
    for axes, title in zip(all_axes.flat, panels, strict=True):
        axes.imshow(panels[title][crop], cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


if len(sys.argv) != 2:
    sys.exit(__doc__)
rgb = fem_strips.read_image(sys.argv[1])[..., :3]
grey = np.rint(rgb @ LUMA_WEIGHTS)
with fem_strips.Detector(grey.shape) as detector:
    detector(grey, method="algorithm1")  # Sets the solver up, so that the times below compare.
    results = {method: detector(grey, method=method) for method in METHODS}

thicknesses = {method: thickness(results[method]) for method in METHODS}
iterations = {method: results[method].history["cg_iterations"].sum() for method in METHODS}
false_parallels = {
    "algorithm1": count_false_parallels(results["algorithm1"].strips, grey),
    "algorithm2": count_false_parallels(results["algorithm2"].strips, grey),
    "balls": "–",  # A ball has no direction.
}

if MPI.COMM_WORLD.rank == 0:
    panels = {"f": grey / 255}
    for method, result in results.items():
        panels[method] = ~result.cut
    Path("out").mkdir(exist_ok=True)
    draw("out/paper_whole.png", panels, crop=np.s_[:, :], rows=2, size=(12, 8.5))
    draw("out/paper_head.png", panels, crop=np.s_[165:375, 60:290], rows=1, size=(12, 3.1))
    draw("out/paper_beak.png", panels, crop=np.s_[225:305, 65:165], rows=1, size=(12, 2.8))

    print("method      strips  solves  seconds  cells in K  thickness  false parallels")
    for method, result in results.items():
        print(
            f"{method:10} {len(result.strips):7} {len(result.history):7} "
            f"{result.history['seconds'].sum():8.2f} {result.cut.mean():11.1%} "
            f"{thicknesses[method]:10.2f} {false_parallels[method]:>16}"
        )

assert thicknesses["balls"] > 2 * thicknesses["algorithm2"]
assert iterations["algorithm1"] < iterations["algorithm2"] / 3
assert false_parallels["algorithm2"] < false_parallels["algorithm1"] / 2

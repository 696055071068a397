"""The paper's three figures, and a number for each of its claims about them.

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

if len(sys.argv) != 2:
    sys.exit(__doc__)
grey = np.rint(fem_strips.read_image(sys.argv[1])[..., :3] @ [0.299, 0.587, 0.114])
with fem_strips.Detector(grey.shape) as detector:
    detector(grey, method="algorithm1")  # Sets the solver up, so that the times below compare.
    results = {m: detector(grey, method=m) for m in ("algorithm1", "algorithm2", "balls")}


def thickness(result):
    """The area of K over the length of its skeleton."""
    return result.cut.sum() / skeletonize(result.cut).sum()


def false_parallels(strips):
    """Strips beside a steeper parallel one, across which f itself has less than half u's slope."""
    z, tangent = strips["x"] + 1j * strips["y"], np.exp(1j * strips["angle"])
    i, j = KDTree(np.column_stack([z.real, z.imag])).query_pairs(7, output_type="ndarray").T
    i, j = np.where(strips["gradient"][i] < strips["gradient"][j], (i, j), (j, i))
    offset, turn = (z[i] - z[j]) / tangent[j], tangent[i] / tangent[j]
    beside = np.unique(
        i[(abs(offset.real) <= 3) & (abs(offset.imag) > 2) & (abs(turn.imag) < 0.35)]
    )
    sides = [z[beside, None] + tangent[beside, None] * (np.arange(-2, 3) + s * 1j) for s in (-1, 1)]
    before, after = (map_coordinates(grey, [p.imag, p.real], order=1).mean(axis=1) for p in sides)
    return int((abs(after - before) / 2 < strips["gradient"][beside] / 2).sum())


def draw(name, rows, columns, layout, size):
    figure = Figure(figsize=size, layout="constrained")
    panels = {"f": grey / 255} | {method: ~result.cut for method, result in results.items()}
    for axes, (title, panel) in zip(figure.subplots(*layout).flat, panels.items(), strict=True):
        axes.imshow(panel[rows, columns], cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(f"out/paper_{name}.png")


thick = {method: thickness(result) for method, result in results.items()}
parallel = {method: false_parallels(results[method].strips) for method in list(results)[:2]}
if MPI.COMM_WORLD.rank == 0:
    Path("out").mkdir(exist_ok=True)
    draw("whole", slice(None), slice(None), (2, 2), (12, 8.5))
    draw("head", slice(165, 375), slice(60, 290), (1, 4), (12, 3.1))
    draw("beak", slice(225, 305), slice(65, 165), (1, 4), (12, 2.8))
    print("method      strips  solves  seconds  cells in K  thickness  false parallels")
    for method, result in results.items():
        print(
            f"{method:10} {len(result.strips):7} {len(result.history):7} "
            f"{result.history['seconds'].sum():8.2f} {result.cut.mean():11.1%} "
            f"{thick[method]:10.2f} {parallel.get(method, '–'):>16}"
        )

work = {method: result.history["cg_iterations"].sum() for method, result in results.items()}
assert thick["balls"] > 2 * thick["algorithm2"]
assert work["algorithm1"] < work["algorithm2"] / 3
assert parallel["algorithm2"] < parallel["algorithm1"] / 2

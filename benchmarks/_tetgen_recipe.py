"""Mesh scan.npy into mesh.npz by scikit-image and TetGen, for against_recipe.py.

    _tetgen_recipe.py SIZE

SIZE is that of a cell, in voxels. The last line of the output has the form of `_probe.py`'s.
"""

import json
import sys
import time

import numpy as np
import pyvista
import tetgen
from skimage import filters, measure, restoration

STEPS = "total variation and Otsu", "marching cubes", "TetGen"


def main():
    size = int(sys.argv[1])
    times = [time.perf_counter()]

    scan = np.load("scan.npy").astype(np.float32)
    smooth = restoration.denoise_tv_chambolle((scan - scan.min()) / np.ptp(scan), 0.1)
    level = filters.threshold_otsu(smooth)
    times.append(time.perf_counter())

    padded = np.pad(smooth, size)  # This closes the surface at the sides of the box.
    points, faces, _, _ = measure.marching_cubes(
        padded, level, step_size=size, allow_degenerate=False
    )
    times.append(time.perf_counter())

    mesher = tetgen.TetGen(pyvista.PolyData.from_regular_faces(points, faces))
    # Y keeps the surface as it is. TetGen fails on this one if it may split the triangles.
    points, cells = mesher.tetrahedralize(switches="pYq2Q")[:2]
    np.savez("mesh.npz", points=points, cells=cells)
    times.append(time.perf_counter())

    print(len(cells), "tetrahedra")
    print(json.dumps([{"seconds": dict(zip(STEPS, np.diff(times), strict=True))}]))


if __name__ == "__main__":
    main()

"""A scan of 200³ voxels to its tetrahedra, on one and two ranks, beside scikit-image and TetGen.

    ./run benchmark against_recipe BONE.tif     # needs 4 GB

The scan is mirrored up to that size. Each run is a whole process, up to the written mesh.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tifffile
from tetrahedra import least_angle_and_volumes

PROBE = Path(__file__).with_name("_probe.py")
SIZE = 3  # Of a cell, in voxels.
WARMED = 3_500_000_000  # Bytes.
RECIPE = f"""
import json, time
import numpy as np, pyvista, tetgen
from skimage import filters, measure, restoration

times, scan = [time.perf_counter()], np.load("scan.npy").astype(np.float32)
smooth = restoration.denoise_tv_chambolle((scan - scan.min()) / np.ptp(scan), 0.1)
level = filters.threshold_otsu(smooth)
times.append(time.perf_counter())
points, faces, *_ = measure.marching_cubes(
    np.pad(smooth, {SIZE}), level, step_size={SIZE}, allow_degenerate=False
)
times.append(time.perf_counter())
mesher = tetgen.TetGen(pyvista.PolyData.from_regular_faces(points, faces))
# Y keeps the surface as it is. TetGen fails on this one if it may split the triangles.
points, cells = mesher.tetrahedralize(switches="pYq2Q")[:2]
np.savez("mesh.npz", points=points, cells=cells)
times.append(time.perf_counter())
steps = dict(zip(["total variation and Otsu", "marching cubes", "TetGen"], np.diff(times)))
print(len(cells), "tetrahedra")
print(json.dumps([{{"seconds": steps}}]))
"""


def run(folder, ranks, *arguments):
    """The seconds, the last line of the output, and the seconds of the first rank's steps."""
    command = ["timeout", "1500", "mpiexec", "-n", str(ranks), sys.executable, *arguments]
    shutil.rmtree(Path(folder, "out"), ignore_errors=True)  # To replace a large file takes time.
    # A virtual machine hands free pages to its host, which is slow to give them back.
    np.ones(WARMED, np.uint8)
    env, start = os.environ | {"OMP_NUM_THREADS": "1"}, time.perf_counter()
    told = subprocess.check_output(
        command, cwd=folder, env=env, text=True, stdin=subprocess.DEVNULL
    )
    *_, summary, spent = told.splitlines()
    return time.perf_counter() - start, summary, json.loads(spent)[0]["seconds"]


def side_by_side(folders, *arguments):
    """A lone process in each. With no messages, they show what the machine's cores can give."""
    with ThreadPoolExecutor() as pool:
        return max(pool.map(lambda folder: run(folder, 1, *arguments), folders))


def report(name, seconds, summary, steps, of_one_rank):
    print(f"{name}: {seconds:.1f} s, {of_one_rank / seconds:.2f} times as fast; {summary}")
    print("   ", ", ".join(f"{step} {took:.1f} s" for step, took in steps.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--no-recipe", action="store_true")
    arguments = parser.parse_args()
    scan = tifffile.imread(arguments.scan)[:200, :200, :200]
    ours = PROBE, "detect", "scan.npy", "--volume", "--phases", "2", "--mesh-size", str(SIZE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.npy")
        np.save(path, scan[:60, :60, :60])
        run(folder, 2, *ours)  # Compiles.
        scan = np.pad(scan, [(0, 200 - n) for n in scan.shape], "symmetric")
        np.save(path, scan)
        halves = [Path(folder, name) for name in "ab"]
        for each, half in zip(halves, np.split(scan, 2), strict=True):
            each.mkdir()
            np.save(each / path.name, half)
        turns = [
            [run(folder, 1, *ours), run(folder, 2, *ours), side_by_side(halves, *ours)]
            for _ in range(arguments.turns)
        ]
        alone, shared, apart = map(min, zip(*turns, strict=True))
        report("One rank", *alone, alone[0])
        report("Two ranks", *shared, alone[0])
        report("Each half in a process of its own", *apart, alone[0])
        if not arguments.no_recipe:
            report("The recipe", *run(folder, 1, "-c", RECIPE), alone[0])
            mesh = np.load(Path(folder, "mesh.npz"))
            angle = least_angle_and_volumes(mesh["points"][mesh["cells"]])[0]
            print(f"    Its least dihedral angle is {angle:.2f}°.")


if __name__ == "__main__":
    main()

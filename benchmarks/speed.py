"""Speed on one core, beside textbook DOLFINx, scikit-image's Canny and OpenCV's LSD.

./run benchmark speed PARROTS.png
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import _peers
import numpy as np
from _baseline import ten_solves
from skimage.feature import canny

import fem_strips
from fem_strips.runtime import costs

REPEATS = 3


def fastest(action):
    """The least time of a few, and that run's time by phase."""
    runs = []
    for _ in range(REPEATS):
        costs.seconds.clear()
        start = time.perf_counter()
        action()
        runs.append((time.perf_counter() - start, dict(costs.seconds)))
    return min(runs, key=lambda run: run[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photograph", type=Path)
    parser.add_argument(
        "--baseline", help="another script, which takes the file and prints seconds"
    )
    arguments = parser.parse_args()
    rgb = fem_strips.read_image(arguments.photograph)[..., :3]
    grey = _peers.grey(rgb)
    ten_solves(grey[:64, :64])  # Compiles the forms, as the first of each run below does ours.

    with fem_strips.Detector(grey.shape, method="algorithm2") as detector:
        detector(grey[::-1])
        rows = {
            "textbook DOLFINx, ten solves": lambda: ten_solves(grey),
            "algorithm2": lambda: fem_strips.detect(grey, method="algorithm2"),
            "algorithm2, a second image": lambda: detector(grey),
            "algorithm1": lambda: fem_strips.detect(grey, method="algorithm1"),
            "refined": lambda: fem_strips.detect(grey),
            "refined, in colour": lambda: fem_strips.detect(rgb),
            "straight, in colour": lambda: fem_strips.detect(rgb, feature="straight").segments,
            "scikit-image's Canny": lambda: canny(grey, sigma=2),
            "OpenCV's LSD": lambda: _peers.lsd(rgb, 0.8),
        }
        times = {name: fastest(action) for name, action in rows.items()}
    baseline, _ = times["textbook DOLFINx, ten solves"]
    if arguments.baseline:
        command = [sys.executable, arguments.baseline, arguments.photograph]
        other = min(float(subprocess.check_output(command, timeout=300)) for _ in range(REPEATS))
        ours, _ = times["algorithm2"]
        print(f"{arguments.baseline}: {other} s, {other / ours:.3g} × algorithm2\n")
    print("| Run | Seconds | Times as fast as the first |\n|---|---|---|")
    for name, (seconds, _) in times.items():
        print(f"| {name} | {seconds:.3g} | {baseline / seconds:.3g} |")
    print("\nrefined, in colour, by phase:", end=" ")
    whole, phases = times["refined, in colour"]
    print(", ".join(f"{name} {seconds / whole:.0%}" for name, seconds in phases.items()))

    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "small.npy", grey[200:264, 200:264])

        def python(*arguments):
            command = [sys.executable, *arguments]
            return fastest(lambda: subprocess.run(command, cwd=folder, check=True, timeout=300))[0]

        whole = python("-m", "fem_strips", "detect", "small.npy", "-q")
        bare = python("-c", "from mpi4py import MPI; import dolfinx.fem.petsc")
    print(f"The whole command on 64 × 64: {whole:.2f} s; importing dolfinx.fem.petsc: {bare:.2f} s")


if __name__ == "__main__":
    main()

"""Surfaces in a drawn volume, beside SimpleITK's Canny; and the time and memory of a volume.

    ./run benchmark volumes PARROTS.png [accuracy cost]     # needs 5 GB

Canny's detector is tuned for each level of noise, on the very volume that is scored.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import SimpleITK
from _phantom import BALL, RADIUS, f_measure, phantom
from PIL import Image
from scale import PROBE

import fem_strips


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def canny(volume, variance, high):
    image = SimpleITK.GetImageFromArray(volume.astype(np.float32))
    edges = SimpleITK.CannyEdgeDetection(image, high / 2, high, [variance] * 3)
    return SimpleITK.GetArrayFromImage(edges) > 0


def accuracy(photograph):
    SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    search = partial(fem_strips.detect_volume, feature="edges")
    search(phantom(32)[0])  # Compiles.
    print("| Noise σ | F | Regions | Seconds | F of Canny | Seconds |\n" + "|---" * 6 + "|")
    for noise in 10, 40, 80:
        volume, labels = phantom(noise=noise)
        result, seconds = timed(search, volume)
        runs = (timed(canny, volume, *each) for each in itertools.product((2, 4, 7), (6, 9, 12)))
        best, theirs = max((f_measure(edges, labels), spent) for edges, spent in runs)
        ours = f"{f_measure(result.edges, labels):.4f} | {result.regions.max()} | {seconds:.1f}"
        print(f"| {noise} | {ours} | {best:.4f} | {theirs:.2f} |")
    regions = search(phantom(96, 15, 3)[0], (3, 1, 1)).region_properties
    error = (
        regions["volume"][np.abs(regions["x"] - 96 * BALL[0]).argmin()]
        / (4 / 3 * np.pi * (96 * RADIUS) ** 3)
        - 1
    )
    print(f"With slices three times as thick, the ball's volume is off by {error:+.2%}")


def on_two_ranks(folder, *job):
    """What each rank spent."""
    command = ["timeout", "1500", "mpiexec", "-n", "2", sys.executable, PROBE, *job]
    return json.loads(subprocess.check_output(command, cwd=folder, text=True).splitlines()[-1])


def cost(photograph):
    grey = np.asarray(Image.open(photograph).convert("L"))
    data = {"A grey image of 8 megapixels": np.pad(grey, (0, 2828), "symmetric")[:2828, :2828]}
    data |= {f"{side}³ voxels": phantom(side, 40)[0].astype(np.float32) for side in (96, 200)}
    print(
        "| On 2 ranks | µs a value | Bytes a value | The command's µs | Bytes |\n"
        + "|---" * 5
        + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, values in data.items():
            np.save(Path(folder, "a.npy"), values)
            calls = [on_two_ranks(folder, "python", "a.npy", "refined") for _ in range(2)]
            flags = ["--volume", "--feature", "edges"] if values.ndim == 3 else []
            ranks, whole = timed(on_two_ranks, folder, "detect", "a.npy", "-q", *flags)
            row = []
            for seconds, run in (min(run[0]["call"] for run in calls), calls[0]), (whole, ranks):
                memory = sum(rank["memory"] for rank in run)
                row += [f"{1e6 * seconds / values.size:.2f}", f"{memory / values.size:.0f}"]
            print(f"| {name} | {' | '.join(row)} |", flush=True)


def main():
    parts = {"accuracy": accuracy, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photograph", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: both")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.photograph)


if __name__ == "__main__":
    main()

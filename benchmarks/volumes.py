"""Surfaces in a drawn volume, beside SimpleITK's Canny; and the time and memory of a volume.

    ./run benchmark volumes PARROTS.png [accuracy cost]     # needs 5 GB

Canny's detector is tuned for each level of noise, on the very volume that is scored.
"""

import argparse
import itertools
import os
import tempfile
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import SimpleITK
from _costs import probed, timed
from _phantom import BALL, RADIUS, f_measure, phantom
from _tables import row, table
from PIL import Image

import fem_strips

SIDE = 96  # The voxels along each side of the volume that is scored.
NOISES = 10, 40, 80
# The settings of Canny's detector that are tried.
CANNY_VARIANCES = 2, 4, 7
CANNY_THRESHOLDS = 6, 9, 12
# The sides of the image and of the volumes whose cost is measured.
IMAGE_SIDE = 2828
VOLUME_SIDES = 96, 200

find_surfaces = partial(fem_strips.detect_volume, feature="edges")


def canny(volume, variance, high):
    image = SimpleITK.GetImageFromArray(volume.astype(np.float32))
    edges = SimpleITK.CannyEdgeDetection(image, high / 2, high, [variance] * 3)
    return SimpleITK.GetArrayFromImage(edges) > 0


def best_canny(volume, labels):
    """Return the best F-measure that Canny's detector reaches, and the seconds of that run."""
    runs = []
    for variance, high in itertools.product(CANNY_VARIANCES, CANNY_THRESHOLDS):
        edges, seconds = timed(canny, volume, variance, high)
        runs.append((f_measure(edges, labels), seconds))
    return max(runs)


def error_of_ball_in_thick_slices():
    """Return the relative error of the ball's volume, if slices are three voxels thick."""
    volume, _ = phantom(SIDE, noise=15, thickness=3)
    regions = find_surfaces(volume, (3, 1, 1)).region_properties
    ball = np.abs(regions["x"] - SIDE * BALL[0]).argmin()
    true_volume = 4 / 3 * np.pi * (SIDE * RADIUS) ** 3
    return regions["volume"][ball] / true_volume - 1


def accuracy(_):
    """Score the surfaces of the drawn volume at each level of noise."""
    SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    find_surfaces(phantom(32)[0])  # This compiles the kernels.
    table("Noise σ", "F", "Regions", "Seconds", "F of Canny", "Seconds")
    for noise in NOISES:
        volume, labels = phantom(SIDE, noise)
        result, seconds = timed(find_surfaces, volume)
        f = f_measure(result.edges, labels)
        canny_f, canny_seconds = best_canny(volume, labels)
        ours = f"{f:.4f}", result.regions.max(), f"{seconds:.1f}"
        row(noise, *ours, f"{canny_f:.4f}", f"{canny_seconds:.2f}")
    error = error_of_ball_in_thick_slices()
    print(f"\nWith slices three times as thick, the ball's volume is off by {error:+.2%}")


def costs_of_a_value(seconds, ranks, value_count):
    """Put into words the microseconds, and the bytes of all ranks, for each pixel or voxel."""
    memory = sum(rank["memory"] for rank in ranks)
    return f"{1e6 * seconds / value_count:.2f}", f"{memory / value_count:.0f}"


def cost(photograph):
    """Measure a call from Python and a run of the command, on an image and on volumes."""
    grey = np.asarray(Image.open(photograph).convert("L"))
    mosaic = np.pad(grey, (0, IMAGE_SIDE), "symmetric")[:IMAGE_SIDE, :IMAGE_SIDE]
    data = {f"A grey image of {mosaic.size / 1e6:.0f} megapixels": mosaic}
    for side in VOLUME_SIDES:
        volume, _ = phantom(side, noise=40)
        data[f"{side}³ voxels"] = volume.astype(np.float32)

    table("On 2 ranks", "µs a value", "Bytes a value", "The command's µs", "Bytes")
    with tempfile.TemporaryDirectory() as folder:
        for name, values in data.items():
            np.save(Path(folder, "a.npy"), values)
            calls = [probed(folder, 2, "python", "a.npy", "refined") for _ in range(2)]
            call_seconds = min(ranks[0]["call"] for ranks in calls)
            flags = ["--volume", "--feature", "edges"] if values.ndim == 3 else []
            command, command_seconds = timed(probed, folder, 2, "detect", "a.npy", "-q", *flags)
            row(
                name,
                *costs_of_a_value(call_seconds, calls[0], values.size),
                *costs_of_a_value(command_seconds, command, values.size),
            )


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

"""Phases from scribbles, beside a random forest and a seeded watershed; and what they cost.

    ./run benchmark scribbles DATA [scores brain cost memory]

DATA has the folders micrographs and scans that docs/measurements.md describes.
"""

import argparse
import os
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import tifffile
from _costs import in_new_process, timed
from _probe import peak_memory
from _scribbler import SETS, first_strokes, labelled_pictures, scores_by_round, with_corrections
from _tables import row, table
from skimage.feature import multiscale_basic_features
from skimage.filters import gaussian, sobel
from skimage.segmentation import watershed
from sklearn.ensemble import RandomForestClassifier

import fem_strips


def random_forest(image, strokes):
    """Classify each pixel by a forest on features at several scales, as ilastik does."""
    responses = multiscale_basic_features(image).reshape(image.size, -1)
    is_drawn = strokes.ravel() > 0
    forest = RandomForestClassifier(random_state=0).fit(responses[is_drawn], strokes[strokes > 0])
    return forest.predict(responses).reshape(image.shape)


def seeded_watershed(image, strokes):
    return watershed(sobel(gaussian(image, 2)), strokes)


def our_scores(image, truth):
    """Return our mean IoU after the first strokes, and after each correction."""
    with fem_strips.Detector(image.shape) as detector:
        return scores_by_round(
            lambda _, drawn: detector(image, scribbles=drawn).phases, image, truth
        )


def scores(folder):
    """Print the mean IoU after the first strokes and after the last correction."""
    table("Set", "fem_strips", "Random forest", "Seeded watershed")
    for name in SETS:
        pictures = list(labelled_pictures(folder, name))
        by_method = [[our_scores(*pair) for pair in pictures]]
        for peer in random_forest, seeded_watershed:
            by_method.append([scores_by_round(peer, *pair) for pair in pictures])
        row(name, *(f"{mean[0]:.2f} → {mean[-1]:.2f}" for mean in np.mean(by_method, axis=1)))


def brain(folder):
    """Score the white matter of a scan, from strokes on three of its slices."""
    scan = tifffile.imread(folder / "scans/brain.tif")
    is_white = tifffile.imread(folder / "scans/brain.label.tif") > 0
    strokes = np.zeros(scan.shape, np.uint8)
    for index in len(scan) * np.array([1, 2, 3]) // 4:
        strokes[index] = first_strokes(1 + is_white[index])
    found = fem_strips.detect_volume(scan, mask=scan > 0, scribbles=strokes).phases == 2
    dice = 2 * (found & is_white).sum() / (found.sum() + is_white.sum())
    print(f"\nThe white matter, from strokes on three slices: Dice {dice:.3f}")


def cost(folder):
    """Time a first call and a correction, beside the forest, and at ten times the pixels."""
    table("Set", "Forest, s", "First call over that", "Correction over that")
    for name in SETS:
        image, truth = next(labelled_pictures(folder, name))
        strokes = first_strokes(truth)
        found = fem_strips.detect(image, scribbles=strokes).phases  # This loads all libraries.
        corrected = with_corrections(strokes, found, truth)
        _, forest = timed(random_forest, image, strokes)
        _, first = timed(fem_strips.detect, image, scribbles=strokes)
        with fem_strips.Detector(image.shape) as detector:
            detector(image, scribbles=strokes)
            _, correction = timed(detector, image, scribbles=corrected)
        row(name, f"{forest:.1f}", f"{first / forest:.2f}", f"{correction / forest:.2f}")

    rows, columns = image.shape
    padding = (0, rows), (0, 4 * columns)
    larger = np.pad(image, padding, "symmetric")
    _, seconds = timed(fem_strips.detect, larger, scribbles=np.pad(strokes, padding))
    print(f"\nTen times the pixels take {seconds / first:.1f} times as long.")


def memory(folder):
    """Measure the peak of a new process on a large picture and on a scan, beyond a tiny run's."""
    image, truth = next(labelled_pictures(folder, "steel"))
    scan = tifffile.imread(folder / "scans/brain.tif")
    scan_strokes = np.zeros(scan.shape, np.uint8)
    is_white = tifffile.imread(folder / "scans/brain.label.tif") > 0
    scan_strokes[len(scan) // 2] = first_strokes(1 + is_white[len(scan) // 2])
    table("Data", "Nodes", "Bytes for each")
    for name, data, strokes in (
        ("steel", image, first_strokes(truth)),
        ("brain", scan, scan_strokes),
    ):
        node_count, added_bytes = in_new_process(added_memory, data, strokes)
        row(name, f"{node_count:,}", f"{added_bytes / node_count:.0f}")


def added_memory(data, strokes):
    """Return the nodes of the data at twice their size, and the peak that a run on them adds."""
    detect = fem_strips.detect if data.ndim == 2 else fem_strips.detect_volume
    tiny = np.random.default_rng(0).random((12,) * data.ndim)
    detect(tiny, scribbles=np.digitize(tiny, [0.5, 0.75]))
    idle = peak_memory()
    padding = [(0, length) for length in data.shape]
    larger = np.pad(data, padding, "symmetric")
    detect(larger, scribbles=np.pad(strokes, padding))
    return larger.size, peak_memory() - idle


PARTS = {"scores": scores, "brain": brain, "cost": cost, "memory": memory}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="default: all")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.data)


if __name__ == "__main__":
    main()

"""Line segments on the York Urban images, beside OpenCV's three detectors, with their times.

    ./run benchmark segments YORK     # a folder of ID.jpg and ID.txt, whose lines are x0 y0 x1 y1

The peers are scored with their defaults, and again after tuning on these very images.
"""

import argparse
import os
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import cv2
import numpy as np
from _costs import process_pool, seconds_each
from _matching import recall_precision_f
from _peers import grey
from _segment_scores import tallies_on_york
from _tables import row, table
from _tuning import best_settings

import fem_strips


def ours(rgb, feature):
    return fem_strips.detect(rgb, feature=feature).segments


def lsd(rgb, scale=0.8, sigma_scale=0.6, quant=2.0, ang_th=22.5, density_th=0.7, min_length=0):
    """Run the line segment detector. The settings have OpenCV's names and defaults."""
    detector = cv2.createLineSegmentDetector(
        cv2.LSD_REFINE_STD, scale, sigma_scale, quant=quant, ang_th=ang_th, density_th=density_th
    )
    lines = detector.detect(grey(rgb))[0]
    shift = 0.5 / scale - 0.5  # OpenCV's scaling moves the centres of the pixels.
    return as_segments(lines, min_length) + shift


def fast_lines(rgb, blur=0, min_length=10, distance=1.414, high=50, low_fraction=1.0, merge=False):
    """Run the fast line detector, whose Canny stage has a high and a low threshold."""
    low = low_fraction * high
    detector = cv2.ximgproc.createFastLineDetector(min_length, distance, low, high, 3, merge)
    blurred = cv2.GaussianBlur(grey(rgb), (0, 0), blur or 0.01)  # OpenCV refuses a width of 0.
    return as_segments(detector.detect(blurred), min_length=0)


def edge_drawing(rgb, min_length=0, **settings):
    """Run EdgeDrawing's detector of lines. The settings have OpenCV's names."""
    parameters = cv2.ximgproc.EdgeDrawing.Params()
    for name, value in settings.items():
        setattr(parameters, name, value)
    detector = cv2.ximgproc.createEdgeDrawing()
    detector.setParams(parameters)
    detector.detectEdges(grey(rgb))
    return as_segments(detector.detectLines(), min_length)


def as_segments(lines, min_length):
    """Return the (n, 2, 2) ends of those of OpenCV's lines that are long enough."""
    segments = np.reshape([] if lines is None else lines, (-1, 2, 2))
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    return segments[lengths >= min_length]


# The values to try for each setting of a peer. The first is the default.
LSD_CHOICES = {
    "scale": (0.8, 1, 0.65),
    "quant": (2, 1.4, 1, 2.8),
    "ang_th": (22.5, 17, 30, 38),
    "density_th": (0.7, 0.5, 0.3, 0),
    "sigma_scale": (0.6, 0.45, 0.8),
    "min_length": (0, 8, 12, 16),
}
FAST_LINES_CHOICES = {
    "blur": (0, 0.6, 1),
    "high": (50, 35, 70, 100),
    "low_fraction": (1, 0.6, 0.3),
    "min_length": (10, 7, 14),
    "distance": (1.414, 1, 2),
    "merge": (False, True),
}
EDGE_DRAWING_CHOICES = {
    "GradientThresholdValue": (20, 12, 28, 36),
    "AnchorThresholdValue": (0, 2, 4, 8),
    "Sigma": (1, 0.6, 1.4),
    "LineFitErrorThreshold": (1, 0.7, 1.4),
    "min_length": (0, 12, 16),
    "MaxDistanceBetweenTwoLines": (6, 3, 10),
    "NFAValidation": (True, False),
}
PEERS = {
    "LSD": (lsd, LSD_CHOICES),
    "Fast line detector": (fast_lines, FAST_LINES_CHOICES),
    "EdgeDrawing": (edge_drawing, EDGE_DRAWING_CHOICES),
}


def f_measures(pool, paths, detect):
    """Return a detector's F-measures on some pictures, by cover and by whole segments."""
    counts = sum(pool.map(partial(tallies_on_york, detect), paths))
    _, _, f = recall_precision_f(counts)
    return f


def tuned_settings(pool, paths, peer, choices):
    """Return the settings with which a peer has the greatest sum of both F-measures."""

    def score(settings):
        return f_measures(pool, paths, partial(peer, **settings)).sum()

    return best_settings(score, choices, passes=2)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("york", type=Path)
    paths = sorted(parser.parse_args().york.glob("*.jpg"))
    if not paths:
        parser.error("the folder has no .jpg files")

    detectors = {}
    for feature in "straight", "edges":
        detectors[f"fem_strips, {feature}"] = partial(ours, feature=feature)
    with process_pool() as pool:
        for name, (peer, choices) in PEERS.items():
            settings = tuned_settings(pool, paths, peer, choices)
            print(f"{name}, tuned: {settings}", flush=True)
            detectors[name] = peer
            detectors[f"{name}, tuned"] = partial(peer, **settings)
        scores = {name: f_measures(pool, paths, detect) for name, detect in detectors.items()}

    images = [fem_strips.read_image(path) for path in paths[::4]]
    table("Detector", "Cover F", "Whole F", "Seconds an image")
    for name, (cover, whole) in scores.items():
        row(name, f"{cover:.3f}", f"{whole:.3f}", f"{seconds_each(detectors[name], images):.3f}")


if __name__ == "__main__":
    main()

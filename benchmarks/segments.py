"""Line segments on the York Urban images, beside OpenCV's three detectors, with their times.

    ./run benchmark segments YORK     # a folder of ID.jpg and ID.txt, whose lines are x0 y0 x1 y1

The peers are scored with their defaults, and again after tuning on these very images.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import cv2
import numpy as np
from _matching import recall_precision_f
from _peers import grey
from _segment_scores import tallies_on_york
from _tuning import best_settings, seconds_each

import fem_strips


def ours(rgb, feature):
    return fem_strips.detect(rgb, feature=feature).segments


def lsd(rgb, scale=0.8, sigma_scale=0.6, quant=2.0, ang_th=22.5, density_th=0.7, least=0):
    settings = {"quant": quant, "ang_th": ang_th, "density_th": density_th}
    detector = cv2.createLineSegmentDetector(cv2.LSD_REFINE_STD, scale, sigma_scale, **settings)
    return at_least(least, detector.detect(grey(rgb))[0]) + (0.5 / scale - 0.5)


def fast_lines(rgb, blur=0, least=10, distance=1.414, canny=50, share=1.0, merge=False):
    detector = cv2.ximgproc.createFastLineDetector(least, distance, share * canny, canny, 3, merge)
    return at_least(0, detector.detect(cv2.GaussianBlur(grey(rgb), (0, 0), blur or 0.01)))


def edge_drawing(rgb, least=0, **settings):
    detector, parameters = cv2.ximgproc.createEdgeDrawing(), cv2.ximgproc.EdgeDrawing.Params()
    for name, value in settings.items():
        setattr(parameters, name, value)
    detector.setParams(parameters)
    detector.detectEdges(grey(rgb))
    return at_least(least, detector.detectLines())


def at_least(least, lines):
    segments = np.reshape([] if lines is None else lines, (-1, 2, 2))
    return segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) >= least]


LSD = {"scale": (0.8, 1, 0.65), "quant": (2, 1.4, 1, 2.8), "ang_th": (22.5, 17, 30, 38)}
LSD |= {"density_th": (0.7, 0.5, 0.3, 0), "sigma_scale": (0.6, 0.45, 0.8), "least": (0, 8, 12, 16)}
FAST = {"blur": (0, 0.6, 1), "canny": (50, 35, 70, 100), "share": (1, 0.6, 0.3)}
FAST |= {"least": (10, 7, 14), "distance": (1.414, 1, 2), "merge": (False, True)}
DRAWING = {"GradientThresholdValue": (20, 12, 28, 36), "AnchorThresholdValue": (0, 2, 4, 8)}
DRAWING |= {"Sigma": (1, 0.6, 1.4), "LineFitErrorThreshold": (1, 0.7, 1.4), "least": (0, 12, 16)}
DRAWING |= {"MaxDistanceBetweenTwoLines": (6, 3, 10), "NFAValidation": (True, False)}
PEERS = {
    "LSD": (lsd, LSD),
    "Fast line detector": (fast_lines, FAST),
    "EdgeDrawing": (edge_drawing, DRAWING),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("york", type=Path)
    paths = sorted(parser.parse_args().york.glob("*.jpg"))
    if not paths:
        parser.error("the folder has no .jpg files")

    rows = {f"fem_strips, {name}": partial(ours, feature=name) for name in ("straight", "edges")}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:

        def f_of(detect):
            return recall_precision_f(sum(pool.map(partial(tallies_on_york, detect), paths)))[2]

        for name, (peer, choices) in PEERS.items():
            best = best_settings(lambda s, peer=peer: f_of(partial(peer, **s)).sum(), choices, 2)
            print(f"{name}, tuned: {best}", flush=True)
            rows |= {name: peer, f"{name}, tuned": partial(peer, **best)}
        scores = {name: f_of(detect) for name, detect in rows.items()}

    images = [fem_strips.read_image(path) for path in paths[::4]]
    print("\n| Detector | Cover F | Whole F | Seconds an image |\n|---|---|---|---|")
    for name, (cover, whole) in scores.items():
        print(f"| {name} | {cover:.3f} | {whole:.3f} | {seconds_each(rows[name], images):.3f} |")


if __name__ == "__main__":
    main()

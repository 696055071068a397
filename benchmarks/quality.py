"""Edge quality on BSDS500, beside OpenCV's Canny and LSD: a table and precision–recall curves.

    ./run benchmark quality BSDS500     # a folder with train/ and val/, each of ID.jpg and ID.mat

The peers are tuned on `train`, and all are scored on `val`. A quick matcher draws the curves and
finds each row's best threshold. pyEdgeEval, which takes forty times as long, scores the detectors
at that threshold, and with --score-steps the steps of `refined` too. With --only, just the rows
that match are scored, and no picture is drawn.
"""

import argparse
import re
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import _peers
import numpy as np
from _matching import recall_precision_f, tally
from _tuning import best_settings
from matplotlib.figure import Figure
from pyEdgeEval.common.binary_label.evaluate_boundaries import (
    evaluate_boundaries_threshold_multiple_gts,
)
from scipy.io import loadmat
from scipy.sparse import coo_array

import fem_strips
from fem_strips.geometry.raster import thinned

TOLERANCE = 0.0075  # Of the diagonal.
# Thresholds are set so that these fractions of all pixels pass.
MARKED = np.array([0.4, 1, 1.7, 2.4, 3, 3.5, 4, 4.6, 5.4, 6.5, 9]) / 100
PEERS = {
    "Canny, grey": (_peers.canny, {"sigma": (2, 2.5, 3), "low_share": (0.4, 0.25, 0.6)}),
    "Canny, Lab": (
        _peers.canny,
        {"chroma": (2, 1.4, 3), "sigma": (3, 2.5, 3.7), "low_share": (0.6, 0.4, 0.8)},
    ),
    "LSD": (_peers.lsd, {"scale": (0.8, 1, 0.55)}),
}
PUBLISHED_METHODS = "algorithm1", "algorithm2", "balls"
# The rows that get a curve, each with the style of its line.
LINE_STYLES = {
    **dict.fromkeys(["refined, colour", "refined, grey"], "-"),
    **dict.fromkeys(PEERS, "--"),
    **dict.fromkeys(PUBLISHED_METHODS, ":"),
}


class Curve(NamedTuple):
    """The quick matcher's scores at several thresholds."""

    thresholds: np.ndarray
    recall: np.ndarray
    precision: np.ndarray
    f: np.ndarray


@cache
def detector(size):
    return fem_strips.Detector(size)


def our_maps(path):
    """Return the strength maps of one photograph, by the names of their rows."""
    from _steps import with_steps, without_re_solves

    rgb = fem_strips.read_image(path)
    grey = _peers.grey(rgb)
    detect = detector(rgb.shape[:2])
    maps = {method: detect(grey, method=method).strength for method in PUBLISHED_METHODS}

    in_grey, grey_steps = with_steps(detect, grey)
    in_colour, steps = with_steps(detect, rgb)
    maps["step: ridges"] = grey_steps["ridges"]
    maps["step: colour"] = steps.pop("ridges")
    maps |= {f"step: {name}": strength for name, strength in steps.items()}

    maps["refined, grey"] = in_grey.strength
    maps["refined, colour"] = in_colour.strength
    maps["refined, colour: no re-solve"] = without_re_solves(detect, rgb)
    maps["refined, colour: edges"] = in_colour.edges
    return {name: coo_array(strength) for name, strength in maps.items()}


def peer_map(peer, settings, path):
    return coo_array(peer(fem_strips.read_image(path), **settings))


def drawings(path):
    people = loadmat(path.with_suffix(".mat"))["groundTruth"][0]
    return [person["Boundaries"][0, 0] > 0 for person in people]


def quick_tallies(levels, path, strength):
    truth = drawings(path)
    radius = TOLERANCE * np.hypot(*strength.shape)
    return [tally(thinned(strength.toarray() >= level), truth, radius) for level in levels]


def official_tally(level, path, strength):
    marked = (strength.toarray() >= level).astype(float)
    counts = evaluate_boundaries_threshold_multiple_gts(
        np.array([0.5]), marked, drawings(path), max_dist=TOLERANCE
    )
    return np.ravel(counts)


def quick_curve(pool, paths, maps, marked):
    """Score the `maps` at the thresholds that the fractions `marked` of all pixels pass."""
    values = np.concatenate([strength.data for strength in maps]).astype(float)
    pixel_count = sum(np.prod(strength.shape) for strength in maps)
    fractions_below = (1 - marked * pixel_count / len(values)).clip(0)
    thresholds = np.unique(np.quantile(values, fractions_below, method="lower"))
    tallies = sum(map(np.array, pool.map(partial(quick_tallies, thresholds), paths, maps)))
    return Curve(thresholds, *recall_precision_f(tallies))


def official_scores(pool, paths, maps, threshold):
    """Return pyEdgeEval's recall, precision and F at one threshold."""
    return recall_precision_f(sum(pool.map(partial(official_tally, threshold), paths, maps)))


def maps_of_tuned_peer(pool, name, train, val):
    """Tune one of the `PEERS` on every second image of `train`, and return its maps of `val`."""
    peer, choices = PEERS[name]

    def maps_with(settings, paths):
        return list(pool.map(partial(peer_map, peer, settings), paths))

    def score(settings):
        paths = train[::2]
        return quick_curve(pool, paths, maps_with(settings, paths), MARKED[3:10:2]).f.max()

    settings = best_settings(score, choices)
    print(f"{name}, tuned on train: {settings}", flush=True)
    return maps_with(settings, val)


def plot(curves, scores, path):
    figure = Figure(figsize=(6.4, 6), layout="constrained")
    axes = figure.subplots()
    for name, style in LINE_STYLES.items():
        curve = curves[name]
        recall, precision, f = scores[name]
        (line,) = axes.plot(curve.recall, curve.precision, style, label=f"{name} ({f:.3f})")
        axes.plot(recall, precision, "o", color=line.get_color())
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0.2, 1), title="BSDS500 val")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", title="dots and F: pyEdgeEval")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nThe curves are in {path}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bsds500", type=Path)
    parser.add_argument("--every", type=int, default=1, help="use only every n-th image")
    parser.add_argument("--only", default="", help="a regular expression for the rows' names")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/precision_recall.png"))
    parser.add_argument("--score-steps", action="store_true")
    arguments = parser.parse_args()
    train = sorted(arguments.bsds500.glob("train/*.jpg"))[:: arguments.every]
    val = sorted(arguments.bsds500.glob("val/*.jpg"))[:: arguments.every]
    if not train or not val:
        parser.error(f"{arguments.bsds500} must have images in train/ and val/")
    is_wanted = re.compile(arguments.only).search

    curves = {}
    scores = {}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        ours = list(pool.map(our_maps, val))
        rows = {name: [maps[name] for maps in ours] for name in filter(is_wanted, ours[0])}
        for name in filter(is_wanted, PEERS):
            rows[name] = maps_of_tuned_peer(pool, name, train, val)

        print("\n| Row | Threshold | Quick F | Recall | Precision | F |\n" + "|---" * 6 + "|")
        for name, maps in rows.items():
            marked = MARKED if name in LINE_STYLES else MARKED[3:9]
            curve = curves[name] = quick_curve(pool, val, maps, marked)
            threshold = curve.thresholds[curve.f.argmax()]
            official = ["–"] * 3
            if arguments.score_steps or not name.startswith("step"):
                scores[name] = official_scores(pool, val, maps, threshold)
                official = [f"{score:.3f}" for score in scores[name]]
            cells = name, f"{threshold:.3g}", f"{curve.f.max():.3f}", *official
            print(f"| {' | '.join(cells)} |", flush=True)
    if not arguments.only:
        plot(curves, scores, arguments.output)


if __name__ == "__main__":
    main()

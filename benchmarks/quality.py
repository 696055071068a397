"""Edge quality on BSDS500, beside OpenCV's Canny and LSD: a table and precision–recall curves.

    ./run benchmark quality BSDS500     # a folder with train/ and val/, each of ID.jpg and ID.mat

The peers are tuned on `train`, and all are scored on `val`. A quick matcher draws the curves and
finds each row's best threshold. pyEdgeEval, which takes forty times as long, scores the detectors
at that threshold, and with --score-steps the steps of `refined` too.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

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
# Thresholds are set so that these shares of all pixels pass.
MARKED = np.array([0.4, 1, 1.7, 2.4, 3, 3.5, 4, 4.6, 5.4, 6.5, 9]) / 100
PEERS = {
    "Canny, grey": (_peers.canny, {"sigma": (2, 2.5, 3), "low_share": (0.4, 0.25, 0.6)}),
    "Canny, Lab": (
        _peers.canny,
        {"chroma": (2, 1.4, 3), "sigma": (3, 2.5, 3.7), "low_share": (0.6, 0.4, 0.8)},
    ),
    "LSD": (_peers.lsd, {"scale": (0.8, 1, 0.55)}),
}
CURVES = ("refined, colour", "refined, grey", *PEERS, "algorithm1", "algorithm2", "balls")


@cache
def detector(size):
    return fem_strips.Detector(size)


def our_maps(path):
    from _steps import with_steps, without_re_solves

    rgb = fem_strips.read_image(path)
    grey, detect = _peers.grey(rgb), detector(rgb.shape[:2])
    maps = {m: detect(grey, method=m).strength for m in ("algorithm1", "algorithm2", "balls")}
    in_grey, grey_steps = with_steps(detect, grey)
    in_colour, steps = with_steps(detect, rgb)
    maps |= {"step: ridges": grey_steps["ridges"], "step: colour": steps.pop("ridges")}
    maps |= {f"step: {name}": strength for name, strength in steps.items()}
    maps |= {"refined, grey": in_grey.strength, "refined, colour": in_colour.strength}
    maps["refined, colour: no re-solve"] = without_re_solves(detect, rgb)
    maps["refined, colour: edges"] = in_colour.edges
    return {name: coo_array(strength) for name, strength in maps.items()}


def peer_map(peer, settings, path):
    return coo_array(peer(fem_strips.read_image(path), **settings))


def drawings(path):
    people = loadmat(path.with_suffix(".mat"))["groundTruth"][0]
    return [person["Boundaries"][0, 0] > 0 for person in people]


def quick_tallies(levels, path, strength):
    truth, radius = drawings(path), TOLERANCE * np.hypot(*strength.shape)
    return [tally(thinned(strength.toarray() >= level), truth, radius) for level in levels]


def official_tally(level, path, strength):
    marked = (strength.toarray() >= level).astype(float)
    counts = evaluate_boundaries_threshold_multiple_gts(
        np.array([0.5]), marked, drawings(path), max_dist=TOLERANCE
    )
    return np.ravel(counts)


def curve(pool, paths, maps, marked=MARKED):
    """The thresholds, and recall, precision and F at each."""
    values = np.concatenate([strength.data for strength in maps]).astype(float)
    pixels = sum(np.prod(strength.shape) for strength in maps)
    levels = np.unique(
        np.quantile(values, (1 - marked * pixels / len(values)).clip(0), method="lower")
    )
    return levels, *recall_precision_f(
        np.sum(list(pool.map(partial(quick_tallies, levels), paths, maps)), axis=0)
    )


def tuned(pool, paths, peer, choices):
    def score(settings):
        maps = list(pool.map(partial(peer_map, peer, settings), paths))
        return curve(pool, paths, maps, MARKED[3:10:2])[3].max()

    return best_settings(score, choices)


def plot(curves, scores, path):
    figure = Figure(figsize=(6.4, 6), layout="constrained")
    axes = figure.subplots()
    for name, style in zip(CURVES, itertools.chain("--", ["--"] * 3, ":::"), strict=True):
        (line,) = axes.plot(*curves[name], style, label=f"{name} ({scores[name][2]:.3f})")
        axes.plot(*scores[name][:2], "o", color=line.get_color())
    axes.set(xlabel="recall", ylabel="precision", xlim=(0, 1), ylim=(0.2, 1), title="BSDS500 val")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", title="dots and F: pyEdgeEval")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bsds500", type=Path)
    parser.add_argument("--every", type=int, default=1, help="use only every n-th image")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/precision_recall.png"))
    parser.add_argument("--score-steps", action="store_true")
    arguments = parser.parse_args()
    train, val = (
        sorted((arguments.bsds500 / part).glob("*.jpg"))[:: arguments.every]
        for part in ("train", "val")
    )
    if not train or not val:
        parser.error(f"{arguments.bsds500} must have images in train/ and val/")

    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        ours = list(pool.map(our_maps, val))
        rows = {name: [maps[name] for maps in ours] for name in ours[0]}
        for name, (peer, choices) in PEERS.items():
            settings = tuned(pool, train[::2], peer, choices)
            print(f"{name}, tuned on train: {settings}", flush=True)
            rows[name] = list(pool.map(partial(peer_map, peer, settings), val))

        print("\n| Row | Threshold | Quick F | Recall | Precision | F |" + "\n" + "|---" * 6 + "|")
        curves, scores = {}, {}
        for name, maps in rows.items():
            marked = MARKED if name in CURVES else MARKED[3:9]
            levels, *curves[name], f = curve(pool, val, maps, marked)
            level, official = levels[f.argmax()], ["–"] * 3
            if arguments.score_steps or not name.startswith("step"):
                counts = pool.map(partial(official_tally, level), val, maps)
                scores[name] = recall_precision_f(np.sum(list(counts), axis=0))
                official = [f"{score:.3f}" for score in scores[name]]
            print(f"| {name} | {level:.3g} | {f.max():.3f} | {' | '.join(official)} |", flush=True)
    plot(curves, scores, arguments.output)
    print(f"\nThe curves are in {arguments.output}")


if __name__ == "__main__":
    main()

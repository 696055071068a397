"""Cracks of CrackForest, beside scikit-image's Frangi and Sato filters; and other lines by eye.

    ./run benchmark centre_lines CRACKFOREST     # a folder of ID.jpg and ID.label.png

Found and true lines are thinned, and their pixels are paired off within 3. The filters get
hysteresis and a least size, and are tuned on these very images.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import skimage.data
from _line_scores import tallies_on_crack
from _matching import recall_precision_f
from _peers import grey
from _shapes import fibres
from _tuning import best_settings, seconds_each
from gallery import panel, save
from scipy import ndimage
from skimage.filters import apply_hysteresis_threshold, frangi, sato
from skimage.morphology import skeletonize

import fem_strips

SIGMAS = (2, 3), (1.5,), (2,), (3,), (1.5, 2.5), (1, 2, 3)
CLEANING = {"low": (0.6, 0.4, 0.8), "least": (25, 0, 12, 40, 60)}
PEERS = {
    "Frangi": (frangi, {"sigmas": SIGMAS, "beta": (0.5, 1, 2), "gamma": (15, 5, None)} | CLEANING),
    "Sato": (sato, {"sigmas": SIGMAS} | CLEANING),
}
LEVELS = np.geomspace(3, 48, 17)  # The high threshold, in means of the filtered image.


def ours(image, feature="dark", mask=None):
    return fem_strips.detect(image, feature=feature, mask=mask).edges


def filtered(ridge_filter, image, levels, low, least, **settings):
    """Centre lines for each of the `levels`."""
    response = ridge_filter(grey(image).astype(float), **settings)
    for high in np.multiply(levels, response.mean()):
        lines = skeletonize(apply_hysteresis_threshold(response, low * high, high))
        labels, _ = ndimage.label(lines, np.ones((3, 3)))
        yield lines & (np.bincount(labels.ravel()) >= least)[labels]


def peer(ridge_filter, level, settings, image):
    return next(filtered(ridge_filter, image, [level], **settings))


def by_eye(path):
    """We get no option. The filters are shown as they are, since their thresholds do not carry."""
    retina = skimage.data.retina()
    inside = ndimage.binary_erosion(retina.max(axis=2) > 30, iterations=3)
    crop, whole = np.s_[250:850, 100:700], np.s_[:600, :600]
    scenes = [(retina, "dark", inside, crop), (fibres(0, 600, 40), "bright", None, whole)]
    rows = []
    for image, feature, mask, part in scenes:
        row = [panel(image[part], "image"), panel(ours(image, feature, mask)[part], feature)]
        for name, (ridge_filter, _) in PEERS.items():
            response = ridge_filter(
                grey(image[part]) / 255, range(1, 7), black_ridges=feature == "dark"
            )
            shade = 1 - (response / np.quantile(response, 0.93)).clip(0, 1)
            row.append(panel((255 * shade).astype(np.uint8), name))
        rows.append(row)
    path.parent.mkdir(parents=True, exist_ok=True)
    save(rows, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("crackforest", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("out/centre_lines.jpg"))
    arguments = parser.parse_args()
    paths = sorted(arguments.crackforest.glob("*.jpg"))
    if not paths:
        parser.error("the folder has no .jpg files")

    rows = {"fem_strips, dark": ours}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:

        def scores_of(maps_of):
            counts = sum(pool.map(partial(tallies_on_crack, maps_of), paths))
            return np.array(recall_precision_f(counts))

        for name, (ridge_filter, choices) in PEERS.items():

            def f_of(settings, ridge_filter=ridge_filter):
                return scores_of(partial(filtered, ridge_filter, levels=LEVELS, **settings))[2]

            best = best_settings(lambda settings: f_of(settings).max(), choices, 2)
            level = LEVELS[f_of(best).argmax()]
            print(f"{name}, tuned: {best}, high threshold {level:.3g} means", flush=True)
            rows[name] = partial(peer, ridge_filter, level, best)
        scores = {name: scores_of(detect)[:, 0] for name, detect in rows.items()}

    images = [fem_strips.read_image(path) for path in paths[::4]]
    print("\n| Detector | Recall | Precision | F | Seconds an image |" + "\n" + "|---" * 5 + "|")
    for name, row in scores.items():
        cells = [f"{value:.3f}" for value in (*row, seconds_each(rows[name], images))]
        print(f"| {name} | {' | '.join(cells)} |")
    by_eye(arguments.output)


if __name__ == "__main__":
    main()

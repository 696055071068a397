"""Cracks of CrackForest, beside scikit-image's Frangi and Sato filters; and other lines by eye.

    ./run benchmark centre_lines CRACKFOREST     # a folder of ID.jpg and ID.label.png

Found and true lines are thinned, and their pixels are paired off within 3. The filters get
hysteresis and a least size, and are tuned on these very images.
"""

import argparse
import os
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import skimage.data
from _costs import process_pool, seconds_each
from _line_scores import tallies_on_crack
from _matching import recall_precision_f
from _peers import grey
from _shapes import fibres
from _tables import row, table
from _tuning import best_settings
from gallery import panel, save
from scipy import ndimage
from skimage.filters import apply_hysteresis_threshold, frangi, sato
from skimage.morphology import skeletonize

import fem_strips

# The values to try for each setting of a filter, and of the cleaning of its response.
SIGMAS = (2, 3), (1.5,), (2,), (3,), (1.5, 2.5), (1, 2, 3)
CLEANING_CHOICES = {"low_fraction": (0.6, 0.4, 0.8), "min_length": (25, 0, 12, 40, 60)}
FRANGI_CHOICES = {"sigmas": SIGMAS, "beta": (0.5, 1, 2), "gamma": (15, 5, None)}
PEERS = {
    "Frangi": (frangi, FRANGI_CHOICES | CLEANING_CHOICES),
    "Sato": (sato, {"sigmas": SIGMAS} | CLEANING_CHOICES),
}
# The high thresholds to try, in means of the filtered image.
LEVELS = np.geomspace(3, 48, 17)


def ours(image, feature="dark", mask=None):
    return fem_strips.detect(image, feature=feature, mask=mask).edges


def filtered_lines(ridge_filter, image, levels, low_fraction, min_length, **settings):
    """Return a map of centre lines for each of the `levels`, by hysteresis and thinning."""
    response = ridge_filter(grey(image).astype(float), **settings)
    maps = []
    for high in np.multiply(levels, response.mean()):
        lines = skeletonize(apply_hysteresis_threshold(response, low_fraction * high, high))
        labels, _ = ndimage.label(lines, np.ones((3, 3)))
        is_long = np.bincount(labels.ravel()) >= min_length
        maps.append(lines & is_long[labels])
    return maps


def scores_of(pool, paths, maps_of):
    """Return the (3, maps) recall, precision and F of each map that `maps_of` makes of an image."""
    counts = sum(pool.map(partial(tallies_on_crack, maps_of), paths))
    return np.array(recall_precision_f(counts))


def tuned_peer(pool, paths, name):
    """Tune a filter's settings and its threshold, and return it as a function of an image."""
    ridge_filter, choices = PEERS[name]

    def f_at_levels(settings):
        maps_of = partial(filtered_lines, ridge_filter, levels=LEVELS, **settings)
        _, _, f = scores_of(pool, paths, maps_of)
        return f

    best = best_settings(lambda settings: f_at_levels(settings).max(), choices, passes=2)
    level = LEVELS[f_at_levels(best).argmax()]
    print(f"{name}, tuned: {best}, high threshold {level:.3g} means", flush=True)
    return partial(filtered_lines, ridge_filter, levels=[level], **best)


def panels_of(image, feature, crop, mask=None):
    """Show a crop of an image, of our lines, and of each filter's response.

    The responses are shown as they are, since no threshold carries over from the cracks.
    """
    panels = [panel(image[crop], "image"), panel(ours(image, feature, mask)[crop], feature)]
    for name, (ridge_filter, _) in PEERS.items():
        values = grey(image[crop]) / 255
        response = ridge_filter(values, range(1, 7), black_ridges=feature == "dark")
        darkness = (response / np.quantile(response, 0.93)).clip(0, 1)
        panels.append(panel((255 * (1 - darkness)).astype(np.uint8), name))
    return panels


def draw_other_lines(path):
    """Save a picture of the vessels of a retina and of drawn fibres, to be judged by eye."""
    retina = skimage.data.retina()
    is_in_retina = ndimage.binary_erosion(retina.max(axis=2) > 30, iterations=3)
    rows = [
        panels_of(retina, "dark", np.s_[250:850, 100:700], is_in_retina),
        panels_of(fibres(0, 600, 40), "bright", np.s_[:, :]),
    ]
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

    detectors = {"fem_strips, dark": ours}
    with process_pool() as pool:
        for name in PEERS:
            detectors[name] = tuned_peer(pool, paths, name)
        scores = {name: scores_of(pool, paths, detect)[:, 0] for name, detect in detectors.items()}

    images = [fem_strips.read_image(path) for path in paths[::4]]
    table("Detector", "Recall", "Precision", "F", "Seconds an image")
    for name, detect in detectors.items():
        figures = *scores[name], seconds_each(detect, images)
        row(name, *(f"{figure:.3f}" for figure in figures))
    draw_other_lines(arguments.output)


if __name__ == "__main__":
    main()

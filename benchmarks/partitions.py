"""Phases, grains, networks and particles on real data, beside scikit-image; and what they cost.

    ./run benchmark partitions DATA [micrographs scans changes solves meshes cost]

DATA has the folders micrographs and scans that docs/measurements.md describes.
"""

import argparse
import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest import mock

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import tifffile
from _cell_shapes import triangle_angles
from _costs import least_seconds, probed
from _micrographs import OPTIONS, mean_scores_in_words, our_labels, pictures, scores
from _recipes import RECIPES, gaussian_and_otsu
from _tables import row, table
from PIL import Image
from scipy import ndimage

import fem_strips
from fem_strips.features.partitions import finding, grains, phases
from fem_strips.features.partitions.revision import revise_borders

# The widths of the Gaussian that are tried before Otsu's threshold, in voxels.
OTSU_SIGMAS = 0, 0.5, 1, 1.5, 2
MESH_SIZE = 6


def is_volume(data):
    return data.ndim == 3 and data.shape[2] > 3


def detect(data, **options):
    if is_volume(data):
        return fem_strips.detect_volume(data, **options)
    return fem_strips.detect(data, **options)


def unchanged(image, truth):
    return image, truth


def scores_on_set(folder, name, segment=None, change=unchanged):
    """Return the (pictures, 2) scores of a function, by default ours, on a set of micrographs."""
    segment = segment or partial(our_labels, name)
    changed = (change(image, truth) for image, truth in pictures(folder, name))
    return np.array([scores(name, segment(image), truth) for image, truth in changed])


def micrographs(folder):
    """Score each set, beside a recipe whose settings are tuned on that very set."""
    table("Set", "fem_strips", "Its worst picture", "scikit-image, tuned", "With")
    for name in RECIPES:
        ours = scores_on_set(folder, name)
        worst = f"{ours[:, 0].min():.2f}"
        recipe, theirs = tuned_recipe(folder, name)
        row(name, mean_scores_in_words(ours), worst, mean_scores_in_words(theirs), recipe)


def tuned_recipe(folder, name):
    """Try all settings of a set's recipe, and return the best in words, with its scores."""
    recipe, choices = RECIPES[name]
    # The second score of phases is an error in percent.
    weights = [1, -0.01] if name == "superalloy" else [1, 1]
    tried = {}
    for values in product(*choices.values()):
        settings = dict(zip(choices, values, strict=True))
        in_words = f"{recipe.__name__}{values}"
        tried[in_words] = scores_on_set(folder, name, partial(recipe, **settings))
    best = max(tried, key=lambda in_words: tried[in_words].mean(axis=0) @ weights)
    return best, tried[best]


class Scan(NamedTuple):
    """Data whose true phases are known."""

    name: str
    values: np.ndarray
    truth: np.ndarray
    phase_count: int
    describe: Callable  # Compares found phases with the truth, in words.


def dice_of_white_matter(found, truth):
    is_found = found == 3
    is_true = truth > 0
    dice = 2 * (is_found & is_true).sum() / (is_found.sum() + is_true.sum())
    return f"Dice {dice:.3f}"


def wrong_fraction(found, truth):
    true_phases = 1 + truth - truth.min()
    return f"{np.mean(found != true_phases):.2%} wrong"


def false_films(found, truth):
    """Tell how much contact of the phases 1 and 3 is left, which a false film of 2 would part."""
    contact = outer_contact_length(found) / outer_contact_length(truth)
    found_sizes = np.bincount(found.ravel(), minlength=4)[1:]
    true_sizes = np.bincount(truth.ravel())[1:]
    size_error = np.abs(found_sizes / true_sizes - 1).max()
    wrong = wrong_fraction(found, truth)
    return f"{wrong}, contact {contact:.2f}, fractions within {size_error:.1%}"


def outer_contact_length(phase_image):
    """Count the pairs of neighbouring pixels that have the phases 1 and 3."""
    steps = [np.diff(phase_image.astype(int), axis=axis) for axis in (0, 1)]
    return sum(np.count_nonzero(np.abs(step) == 2) for step in steps)


def scans_with_truth(folder):
    def read(name):
        return tifffile.imread(folder / f"scans/{name}.tif")

    brain = read("brain")
    inside_brain = np.where(brain == 0, np.nan, brain)
    noise = np.random.default_rng(0).normal(size=(256, 256))
    is_bright = ndimage.gaussian_filter(noise, 2) > 0.1
    blurred = ndimage.gaussian_filter(100.0 * is_bright, 1)
    return [
        Scan("brain", inside_brain, read("brain.label"), 3, dice_of_white_matter),
        Scan("shaded", read("shaded"), read("shaded.label"), 2, wrong_fraction),
        Scan("three_greys", read("three_greys"), read("three_greys.label"), 3, false_films),
        Scan("drawn, clean and blurred", blurred, is_bright.astype(int), 2, wrong_fraction),
    ]


def our_result_in_words(scan):
    return scan.describe(detect(scan.values, phases=scan.phase_count).phases, scan.truth)


def best_otsu(scan):
    """Return the phases by Otsu's thresholds, after the blur that finds the brightest one best."""
    is_brightest = scan.truth == scan.truth.max()
    tried = [gaussian_and_otsu(scan.values, sigma, scan.phase_count) for sigma in OTSU_SIGMAS]
    return min(tried, key=lambda found: np.mean((found == scan.phase_count) != is_brightest))


def scans(folder):
    """Score the phases of the scans, beside Otsu's thresholds."""
    table("Scan", "fem_strips", "Gaussian and Otsu, tuned")
    for scan in scans_with_truth(folder):
        row(scan.name, our_result_in_words(scan), scan.describe(best_otsu(scan), scan.truth))


def scaled(image, truth, factor):
    size = [round(factor * length) for length in truth.shape[::-1]]
    resized = Image.fromarray(image).resize(size, Image.BICUBIC)
    labels = Image.fromarray(np.int32(truth)).resize(size, Image.NEAREST)
    return np.asarray(resized), np.asarray(labels)


def with_gamma(image, truth, exponent):
    return np.uint8(np.rint(255 * (image / 255) ** exponent)), truth


def with_noise(image, truth):
    """Add noise of 3 % of the picture's range."""
    noise = np.random.default_rng(0).normal(0, 0.03 * np.ptp(image), image.shape)
    return np.uint8(np.rint(image + noise).clip(0, 255)), truth


CHANGES = {
    "As they are": unchanged,
    "Scaled by 0.7": partial(scaled, factor=0.7),
    "By 1.4": partial(scaled, factor=1.4),
    "A gamma of 0.6": partial(with_gamma, exponent=0.6),
    "Of 1.6": partial(with_gamma, exponent=1.6),
    "Noise": with_noise,
    "Inverted": lambda image, truth: (255 - image, truth),
    "A tenth of 16 bits": lambda image, truth: (np.uint16(20000 + 25.7 * image), truth),
}


def changes(folder):
    """Score each set after changes to its pictures that should not matter."""
    table("Set", *CHANGES)
    for name in OPTIONS:
        by_change = [scores_on_set(folder, name, change=change) for change in CHANGES.values()]
        row(name, *map(mean_scores_in_words, by_change))


def with_revision(rule, picture):
    """Apply a rule that has no revision of its borders, and then add one."""
    initial = rule(picture)
    revision = revise_borders(picture, initial.labels, initial.u, width=1.5, rounds=1)
    return initial.renumbered(picture.field, revision.labels)


def without_and_with_revisions(measure):
    """Call `measure` while no rule moves its borders after a solve, and then while all do."""
    with mock.patch.object(grains, "REVISIONS", 0), mock.patch.object(phases, "REVISIONS", 0):
        without = measure()
    revising_rules = {
        name: partial(with_revision, finding.RULES[name]) for name in ("network", "particles")
    }
    with mock.patch.dict(finding.RULES, revising_rules):
        return without, measure()


def solves(folder):
    """Show what the solves that move the borders add to each score."""
    table("Data", "Borders not moved", "Moved after a solve")
    for name in OPTIONS:
        both = without_and_with_revisions(partial(scores_on_set, folder, name))
        row(name, *map(mean_scores_in_words, both))
    for scan in scans_with_truth(folder):
        row(scan.name, *without_and_with_revisions(partial(our_result_in_words, scan)))


def meshes(folder):
    """Mesh each picture, and compare the number of triangles with that of equilateral ones."""
    equilateral_area = MESH_SIZE**2 * 3**0.5 / 4
    table("Set", f"Triangles at size {MESH_SIZE}, against an even mesh", "Least angle")
    for name, options in OPTIONS.items():
        ratios = []
        least_angles = []
        for image, truth in pictures(folder, name):
            angles = triangle_angles(detect(image, **options).to_mesh(MESH_SIZE).mesh)
            least_angles.append(angles.min())
            ratios.append(len(angles) * equilateral_area / truth.size)
        row(name, f"{min(ratios):.1f} to {max(ratios):.1f}", f"{min(least_angles):.1f}°")


def seconds(data, options):
    return least_seconds(partial(detect, data, **options), repeats=2)


def peak_bytes(data, options):
    """Return the peak of memory in a run of the command."""
    flags = [f"--{name}={value}" for name, value in options.items()]
    if is_volume(data):
        flags.append("--volume")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "a.npy"), data)
        (spent,) = probed(folder, 1, "detect", "a.npy", "-q", "--formats", "regions", *flags)
    return spent["memory"]


def ten_times_as_large(data):
    """Mirror an image or a volume to ten times its pixels, with the same proportions."""
    dimension = 3 if is_volume(data) else 2
    growth = 10 ** (1 / dimension) - 1
    padding = [(0, 0)] * data.ndim
    for axis in range(dimension):
        padding[axis] = 0, round(growth * data.shape[axis])
    return np.pad(data, padding, "symmetric")


def cost(folder):
    """Compare time and memory with those of the search for edges."""
    cases = []
    for name, options in OPTIONS.items():
        image, _ = next(pictures(folder, name))
        cases.append((name, image, options))
    bone = tifffile.imread(folder / "scans/bone.tif")[:64, :64, :64]
    for name in "superalloy", "grains", "membranes", "nuclei":
        cases.append(("bone", bone, OPTIONS[name]))

    search = {"feature": "edges"}
    table("Data", "Option", "Time / search's", "At 10 × the pixels", "Memory / search's, there")
    for name, data, options in cases:
        large = ten_times_as_large(data)
        own_seconds = seconds(data, options)
        ratios = (
            own_seconds / seconds(data, search),
            seconds(large, options) / own_seconds,
            peak_bytes(large, options) / peak_bytes(large, search),
        )
        row(name, options, *(f"{ratio:.2f}" for ratio in ratios))


def main():
    parts = {part.__name__: part for part in (micrographs, scans, changes, solves, meshes, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts or parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()

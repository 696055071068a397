"""Phases, grains, networks and particles on real data, beside scikit-image; and what they cost.

    ./run benchmark partitions DATA [micrographs scans changes solves meshes cost]

DATA has the folders micrographs and scans that docs/measurements.md describes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import timeit
import warnings
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import tifffile
from _recipes import RECIPES, gaussian_and_otsu
from PIL import Image
from scipy import ndimage
from skimage.metrics import contingency_table

import fem_strips
from fem_strips.features.partitions import finding, grains, phases
from fem_strips.features.partitions.revision import revise_borders
from fem_strips.fem.compat import geometry_dofmap

PROBE = Path(__file__).with_name("_probe.py")
OPTIONS = {
    "superalloy": {"phases": 2},
    "grains": {"feature": "grains"},
    "membranes": {"feature": "network"},
    "nuclei": {"feature": "particles"},
    "particles": {"feature": "particles"},
}


def table(*headings):
    print("\n| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def detect(data, **options):
    is_volume = data.ndim == 3 and data.shape[2] > 3
    return (fem_strips.detect_volume if is_volume else fem_strips.detect)(data, **options)


def pictures(folder, name):
    for path in sorted((folder / "micrographs" / name).glob("*.label.png")):
        yield tuple(
            np.asarray(Image.open(each)) for each in (str(path).replace(".label", ""), path)
        )


def scores(name, found, truth):
    """The mean IoU and the error of the fraction, for phases; otherwise cover and quality."""
    if name == "superalloy":
        counts = contingency_table(1 * (truth > 0), 1 * (found > found.min())).toarray()
        counts = np.pad(counts, [(0, 2 - n) for n in counts.shape]) / truth.size
        return max(
            (
                np.mean(c.diagonal() / (c.sum(0) + c.sum(1) - c.diagonal())),
                100 * abs(c[0, 1] - c[1, 0]),
            )
            for c in (counts, counts[:, ::-1])
        )
    if name in ("grains", "membranes"):  # There 0 marks the lines that were drawn.
        found, truth = found[truth > 0], truth[truth > 0]
    counts = contingency_table(
        truth, np.unique(np.append(found, 0), return_inverse=True)[1][:-1].reshape(truth.shape)
    )
    counts = counts.toarray()
    ours, theirs, both = counts.sum(axis=0)[1:], counts.sum(axis=1)[1:], counts[1:, 1:]
    best = (both / (theirs[:, None] + ours - both)).max(axis=1, initial=0)
    return np.average(best, weights=theirs), best[best > 0.5].sum() * 2 / (len(ours) + len(theirs))


def ours(name, image):
    result = detect(image, **OPTIONS[name])
    if name == "superalloy":
        return result.phases
    return result.regions if result.phases is None else result.regions * (result.phases == 2)


def on_set(folder, name, find=None, change=lambda *pair: pair):
    find, pairs = find or partial(ours, name), (change(*pair) for pair in pictures(folder, name))
    return np.array([scores(name, find(image), truth) for image, truth in pairs])


def means(each):
    return "{:.3f} / {:.3f}".format(*each.mean(axis=0))


def micrographs(folder):
    table("Set", "fem_strips", "Its worst picture", "scikit-image, tuned", "With")
    for name, (recipe, *choices) in RECIPES.items():
        tried = {
            each: on_set(folder, name, lambda image, each=each, recipe=recipe: recipe(image, *each))
            for each in product(*choices)
        }
        weights = [1, -0.01] if name == "superalloy" else [1, 1]
        best, own = (
            max(tried, key=lambda each: tried[each].mean(axis=0) @ weights),
            on_set(folder, name),
        )
        row(
            name,
            means(own),
            f"{own[:, 0].min():.2f}",
            means(tried[best]),
            f"{recipe.__name__}{best}",
        )


def dice_of_white_matter(found, truth):
    ours, theirs = found == 3, truth > 0
    return f"Dice {2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()):.3f}"


def wrong(found, truth):
    return f"{np.mean(found != truth + 1 - truth.min()):.2%} wrong"


def films(found, truth):
    contacts = [
        sum((abs(np.diff(k.astype(int), axis=a)) == 2).sum() for a in (0, 1))
        for k in (found, truth)
    ]
    shares = np.bincount(found.ravel(), minlength=4)[1:] / np.bincount(truth.ravel())[1:]
    contact, off = contacts[0] / contacts[1], abs(shares - 1).max()
    return f"{wrong(found, truth)}, contact {contact:.2f}, shares within {off:.1%}"


def scans_with_truth(folder):
    for name, count, measure in (
        ("brain", 3, dice_of_white_matter),
        ("shaded", 2, wrong),
        ("three_greys", 3, films),
    ):
        scan, truth = (tifffile.imread(folder / f"scans/{name}{end}.tif") for end in ("", ".label"))
        yield name, np.where((scan == 0) & (name == "brain"), np.nan, scan), truth, count, measure
    truth = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 2) > 0.1
    yield "drawn, clean and blurred", ndimage.gaussian_filter(100.0 * truth, 1), truth * 1, 2, wrong


def scans(folder):
    table("Scan", "fem_strips", "Gaussian and Otsu, tuned")
    for name, scan, truth, count, measure in scans_with_truth(folder):
        tried = [gaussian_and_otsu(scan, sigma, count) for sigma in (0, 0.5, 1, 1.5, 2)]
        best = min(tried, key=lambda found: np.mean((found == count) != (truth == truth.max())))
        row(name, measure(detect(scan, phases=count).phases, truth), measure(best, truth))


def scaled(factor):
    def change(image, truth):
        size = [round(factor * n) for n in truth.shape[::-1]]
        resized = Image.fromarray(image).resize(size, Image.BICUBIC)
        labels = Image.fromarray(np.int32(truth)).resize(size, Image.NEAREST)
        return np.asarray(resized), np.asarray(labels)

    return change


def with_gamma(exponent):
    return lambda image, truth: (np.uint8(np.rint(255 * (image / 255) ** exponent)), truth)


def with_noise(image, truth):
    """Add noise of 3 % of the picture's range."""
    noise = np.random.default_rng(0).normal(0, 0.03 * np.ptp(image), image.shape)
    return np.uint8(np.rint(image + noise).clip(0, 255)), truth


CHANGES = {
    "As they are": lambda *pair: pair,
    "Scaled by 0.7": scaled(0.7),
    "By 1.4": scaled(1.4),
    "A gamma of 0.6": with_gamma(0.6),
    "Of 1.6": with_gamma(1.6),
    "Noise": with_noise,
    "Inverted": lambda image, truth: (255 - image, truth),
    "A tenth of 16 bits": lambda image, truth: (np.uint16(20000 + 25.7 * image), truth),
}


def changes(folder):
    table("Set", *CHANGES)
    for name in OPTIONS:
        row(name, *(means(on_set(folder, name, change=change)) for change in CHANGES.values()))


@contextmanager
def moves(are_made):
    """With or without the solves that move the borders, whatever the rule's own choice is."""

    def revising(rule, picture):
        initial = rule(picture)
        revision = revise_borders(picture, initial.labels, initial.u, width=1.5, rounds=1)
        labels, old_labels = picture.field.components(revision.labels)
        phase_map = initial.phases
        if phase_map is not None:
            phase_map = phase_map._replace(of_regions=phase_map.at(old_labels[1:]))
        return initial._replace(labels=labels, phases=phase_map)

    if are_made:
        added = {name: partial(revising, finding.RULES[name]) for name in ("network", "particles")}
        with mock.patch.dict(finding.RULES, added):
            yield
    else:
        with mock.patch.object(grains, "REVISIONS", 0), mock.patch.object(phases, "REVISIONS", 0):
            yield


def solves(folder):
    def both(run):
        return [moves(are_made)(run)() for are_made in (False, True)]

    table("Data", "Borders not moved", "Moved after a solve")
    for name in OPTIONS:
        row(name, *map(means, both(partial(on_set, folder, name))))
    for name, scan, truth, count, measure in scans_with_truth(folder):
        row(
            name,
            *(measure(each.phases, truth) for each in both(partial(detect, scan, phases=count))),
        )


def peak(data, options):
    """The bytes of a run of the command."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "a.npy"), data)
        command = [sys.executable, PROBE, "detect", "a.npy", "-q", "--formats", "regions"]
        command += [f"--{name}={value}" for name, value in options.items()]
        command += ["--volume"] * (data.ndim == 3 and data.shape[2] > 3)
        spent = subprocess.check_output(command, cwd=folder, text=True, timeout=1800)
    return json.loads(spent.splitlines()[-1])[0]["memory"]


def meshes(folder):
    table("Set", "Triangles at size 6, against an even mesh", "Least angle")
    for name, options in OPTIONS.items():
        ratios, angles = [], []
        for image, _ in pictures(folder, name):
            domain = detect(image, **options).to_mesh(6).mesh
            z = domain.geometry.x[geometry_dofmap(domain), :2] @ [1, 1j]
            turns = (np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z)
            angles.append(np.abs(np.angle(turns, deg=True)).min())
            ratios.append(len(z) * 6**2 * 3**0.5 / 4 / np.prod(image.shape[:2]))
        row(name, f"{min(ratios):.1f} to {max(ratios):.1f}", f"{min(angles):.1f}°")


def cost(folder):
    def seconds(data, **options):
        return min(timeit.repeat(lambda: detect(data, **options), number=1, repeat=2))

    cases = [(name, next(pictures(folder, name))[0], options) for name, options in OPTIONS.items()]
    bone = tifffile.imread(folder / "scans/bone.tif")[:64, :64, :64]
    cases += [("bone", bone, options) for options in list(OPTIONS.values())[:4]]
    table("Data", "Option", "Time / search's", "At 10 × the pixels", "Memory / search's, there")
    for name, data, options in cases:
        d = 3 if name == "bone" else 2
        added = [(0, round(n * (10 ** (1 / d) - 1)) * (k < d)) for k, n in enumerate(data.shape)]
        large, own = np.pad(data, added, "symmetric"), seconds(data, **options)
        ratios = (
            own / seconds(data, feature="edges"),
            seconds(large, **options) / own,
            peak(large, options) / peak(large, {"feature": "edges"}),
        )
        row(name, str(options), *(f"{ratio:.2f}" for ratio in ratios))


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

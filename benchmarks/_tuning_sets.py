"""The sets on which tune.py fits the searches for segments, lines, surfaces and sheets.

Each function runs the whole detection on one set, and returns a score from 0 to 1. A set of real
pictures takes the folder of the data, and uses one in `every` of its pictures. The drawn sets hold
what those lack, so that a fit does not switch off the rules that serve drawings and fields.
"""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import _phantom
import numpy as np
from _line_scores import tallies_on_crack
from _matching import covering, f_measure, recall_precision_f, tally
from _scribbler import SETS, labelled_pictures
from _segment_scores import tallies, tallies_on_york
from _shapes import band, coverage, disc, phantom, polygon, rectangle
from _tune_edges import TOLERANCE, photographs
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from scribbles import our_scores
from skimage.draw import line
from skimage.measure import label
from skimage.segmentation import find_boundaries

import fem_strips


def york_urban(folder, every):
    """Return the mean of the two F-measures for segments."""
    counts = [tallies_on_york(_segments, path) for path in _pictures(folder / "yorkurban", every)]
    return _f_of(counts)


def crackforest(folder, every):
    """Return the F-measure of the cracks' centre lines."""
    paths = _pictures(folder / "crackforest", every)
    return _f_of([tallies_on_crack(_dark_lines, path) for path in paths])


def bsds500(folder, every):
    """Return the F-measure of the edges on `train`, at the default threshold."""
    _pictures(folder / "bsds500" / "train", every)  # This fails if there are none.
    counts = []
    for image, _, boundaries in photographs(folder / "bsds500" / "train", every):
        edges = fem_strips.detect(image).edges
        counts.append(tally(edges, boundaries, TOLERANCE * np.hypot(*edges.shape)))
    return _f_of(counts)


def scribbled_micrographs(folder, every):
    """Return the phases' mean IoU after the last correction, with equal weight on each set."""
    last_scores = []
    for name in SETS:
        pictures = list(labelled_pictures(folder, name))[::every]
        last_scores.append(np.mean([our_scores(*pair)[-1] for pair in pictures]))
    return np.mean(last_scores)


def facades():
    """Return the F-measure of the sides of windows, from small stark ones to large noisy ones."""
    counts = []
    for side, step, noise in (7, 200, 0), (18, 60, 2), (40, 40, 12), (40, 100, 30):
        centres = 80 + 80j + (side + 8) * np.exp(0.3j) * np.array([0, 1, 1j, 1 + 1j])
        windows = [rectangle(z.real, z.imag, side, side, 0.3) for z in centres]
        image = 220 - step * sum(coverage((200, 200), polygon(corners)) for corners in windows)
        starts = np.array(windows) @ [1, 1j]
        sides = np.column_stack([starts.ravel(), np.roll(starts, 1, axis=1).ravel()])
        found = _segments(_noisy(image, noise)) @ [1, 1j]
        counts.append(tallies(found, sides))
    return np.mean([_f_of([each]) for each in counts])


def drawn_lines():
    """Return the F-measure of a ring and two crossing bars, beside a square that is no line."""
    shape = 160, 160
    ring = disc(45, 45, 30)
    square = polygon(rectangle(120, 40, 40, 40, 0.2))
    y, x = np.indices(shape)
    truth = np.abs(ring(x, y)) <= 0.45
    truth[line(120, 30, 120, 130)] = True
    truth[line(90, 80, 150, 80)] = True

    maps = []
    for width, noise in (1, 0), (2, 10), (4, 0), (4, 25), (10, 5):
        level_bar = polygon(rectangle(80, 120, 100, width, 0))
        upright_bar = polygon(rectangle(80, 120, width, 60, 0))
        outlines = [band(ring, width), square, level_bar, upright_bar]
        darkness = np.max([coverage(shape, outline) for outline in outlines], axis=0)
        maps.append(_dark_lines(_noisy(200 - 100 * darkness, noise)))
    return f_measure(maps, [truth] * len(maps), radius=1.5)


def noisy_shapes():
    """Return the F-measure of the edges of drawn shapes, with noise and with blur."""
    maps = []
    truths = []
    for seed, (blur, noise) in enumerate([(0, 10), (0, 30), (0, 60), (2, 10), (5, 2)]):
        image, truth = phantom(seed)
        maps.append(fem_strips.detect(_noisy(gaussian_filter(image, blur), noise)).edges)
        truths.append(truth)
    return f_measure(maps, truths, radius=2)


def drawn_volumes():
    """Average the surfaces' F-measure and the regions' covering. Noise must give none."""
    scores = []
    for volume, labels in _volumes():
        result = fem_strips.detect_volume(volume, feature="edges")
        scores.append(_phantom.f_of_voxels(result.edges, find_boundaries(labels)))
        scores.append(covering(result.regions, labels))
    mere_noise = fem_strips.detect_volume(100 + _grainy_noise((40, 40, 40)), feature="edges")
    return np.mean([*scores, not mere_noise.edges.any()])


def drawn_sheets():
    """Return the mean F-measure of a round crack among a rod and a ball, and of uneven sheets."""
    z, y, x = np.indices((40, 40, 40)) - 19.3
    height = (x - 2 * y + 4 * z) / 21**0.5
    beyond_perimeter = np.sqrt((x**2 + y**2 + z**2 - height**2).clip(0)) - 12
    to_crack = np.hypot(height, beyond_perimeter.clip(0))
    to_rod = np.hypot(y + 12, z - 13)
    to_ball = np.sqrt((x - 10) ** 2 + (y - 10) ** 2 + (z + 12) ** 2) - 2
    to_sheets = np.abs([x, y, z - 2 * np.sin(x / 6)]).min(axis=0)
    uneven = 1 + 0.25 * np.sin(y / 2) * np.sin(z / 2 + x / 3)
    to_rod_or_ball = np.minimum(to_rod, to_ball).clip(0)
    scenes = [(to_crack, to_rod_or_ball, 80), (to_sheets, np.inf, 80 * uneven)]

    scores = []
    for to_truth, to_others, depth in scenes:
        distance = np.minimum(to_truth, to_others)
        for half_width, noise in (1.2, 4), (1.2, 25), (2.5, 10):
            scan = _noisy(200 - depth * np.exp(-((distance / half_width) ** 2)), noise)
            result = fem_strips.detect_volume(scan, feature="dark")
            scores.append(_phantom.f_of_voxels(result.edges, to_truth <= 0.5))
    return np.mean(scores)


def crack_tips():
    """Return how well the sizes of a slit and of a round crack agree with the true ones."""
    square = mesh.create_unit_square(MPI.COMM_SELF, 96, 96)
    polylines = fem_strips.detect_function(_field(square, _round_a_slit)).polylines
    length = sum(np.linalg.norm(np.diff(each, axis=0), axis=1).sum() for each in polylines)
    cube = mesh.create_unit_cube(MPI.COMM_SELF, 28, 28, 28)
    area = fem_strips.detect_function(_field(cube, _round_a_disc)).surfaces.area
    return np.mean([_agreement(length, 0.4), _agreement(area, np.pi * 0.3**2)])


REAL_SETS = york_urban, crackforest, bsds500, scribbled_micrographs


def _volumes():
    """Yield volumes with their labels. Each is hard in its own way."""
    shape = 48, 48, 48
    for noise in 10, 60:
        yield _phantom.phantom(side=48, noise=noise)

    _, shapes = _phantom.phantom(side=48)
    steps = _phantom.STEPS[shapes].astype(float)
    yield _noisy(gaussian_filter(100 + steps, 2), 4), shapes

    yield 100 + steps + _grainy_noise(shape), shapes

    # Soft tissue beside air.
    is_air = np.indices(shape)[0] > 43
    yield _noisy(steps - 2000 * is_air, 5), np.where(is_air, 4, shapes)

    # Grains, some of which share only a small face.
    random = np.random.default_rng(2)
    voxels = np.moveaxis(np.indices(shape), 0, -1)
    _, grains = KDTree(48 * random.random((10, 3))).query(voxels)
    yield _noisy(30.0 + 22 * grains, 5), grains

    # A foam, in which no part is flat.
    is_pore = gaussian_filter(random.normal(size=shape), 2.5) > 0
    yield _noisy(gaussian_filter(100.0 * is_pore, 1), 3), label(is_pore + 1)


def _round_a_slit(x):
    """Return the potential of a flow round an insulating slit of length 0.4."""
    z = (x[0] - 0.5 + 1j * (x[1] - 0.503)) * np.exp(-0.5j)
    return (np.sqrt(z - 0.2) * np.sqrt(z + 0.2)).imag


def _round_a_disc(x):
    """Return what an insulating disc of radius 0.3 adds to the potential of a flow."""
    height = (x[2] - 0.51) / 0.3
    radius = np.hypot(x[0] - 0.5, x[1] - 0.5) / 0.3
    spheroidal = np.arccosh(radius + 1j * abs(height))
    outward = np.sinh(spheroidal.real)
    return np.sign(height) * np.sin(spheroidal.imag) * (1 - outward * np.arctan2(1, outward))


def _field(domain, values):
    field = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    field.interpolate(values)
    return field


def _pictures(folder, every):
    paths = sorted(folder.glob("*.jpg"))[::every]
    if not paths:
        raise SystemExit(f"{folder} has no .jpg files")
    return paths


def _segments(image):
    return fem_strips.detect(image, feature="straight").segments


def _dark_lines(image):
    return fem_strips.detect(image, feature="dark").edges


def _noisy(values, deviation):
    return np.random.default_rng(0).normal(values, deviation)


def _grainy_noise(shape):
    """Return noise as a scanner leaves it, with a standard deviation of 12."""
    noise = gaussian_filter(_noisy(np.zeros(shape), 1), 1.2)
    return 12 * noise / noise.std()


def _f_of(counts):
    """Add up the tallies of some pictures, and return the mean of their F-measures."""
    _, _, f = recall_precision_f(np.sum(counts, axis=0))
    return np.mean(f)


def _agreement(found, true):
    return min(found, true) / max(found, true)


def main():
    """Print a list of scores. The arguments are the folder, `every`, and the names of the sets."""
    folder, every, *names = sys.argv[1:]
    warnings.simplefilter("ignore")
    scores = []
    for name in names:
        score = globals()[name]
        scores.append(score(Path(folder), int(every)) if score in REAL_SETS else score())
    print(json.dumps(scores))


if __name__ == "__main__":
    main()

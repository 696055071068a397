"""The sets of labelled micrographs, the option that suits each, and the scores of a result."""

import numpy as np
from PIL import Image
from skimage.metrics import contingency_table

import fem_strips

OPTIONS = {
    "superalloy": {"phases": 2},
    "grains": {"feature": "grains"},
    "membranes": {"feature": "network"},
    "nuclei": {"feature": "particles"},
    "particles": {"feature": "particles"},
}
# The phase that `feature="particles"` gives to the particles.
PARTICLE_PHASE = 2


def pictures(folder, name):
    """Yield each image of a set, with its true labels."""
    for label_path in sorted((folder / "micrographs" / name).glob("*.label.png")):
        image_path = label_path.with_name(label_path.name.replace(".label", ""))
        yield np.asarray(Image.open(image_path)), np.asarray(Image.open(label_path))


def our_labels(name, image):
    """Segment an image of a set, in the form of that set's true labels."""
    result = fem_strips.detect(image, **OPTIONS[name])
    if name == "superalloy":
        return result.phases
    if result.phases is None:
        return result.regions
    return result.regions * (result.phases == PARTICLE_PHASE)


def scores(name, found, truth):
    """Return the two scores that suit a set, for the labels of one of its pictures."""
    if name == "superalloy":
        return _scores_of_phases(found, truth)
    if name in ("grains", "membranes"):  # There 0 marks the lines that were drawn.
        return _scores_of_objects(found[truth > 0], truth[truth > 0])
    return _scores_of_objects(found, truth)


def mean_scores_in_words(scores_by_picture):
    first, second = np.mean(scores_by_picture, axis=0)
    return f"{first:.3f} / {second:.3f}"


def _scores_of_phases(found, truth):
    """Return the mean IoU of two phases, and the error of their fractions in percent.

    The found phases are matched with the true ones in whichever order fits better.
    """
    pair_of_pixel = 2 * (truth > 0) + (found > found.min())
    confusion = np.bincount(pair_of_pixel.ravel(), minlength=4).reshape(2, 2) / truth.size
    candidates = []
    for fractions in confusion, confusion[:, ::-1]:
        intersections = fractions.diagonal()
        unions = fractions.sum(axis=0) + fractions.sum(axis=1) - intersections
        fraction_error = abs(fractions[0, 1] - fractions[1, 0])
        candidates.append((np.mean(intersections / unions), 100 * fraction_error))
    return max(candidates)


def _scores_of_objects(found, truth):
    """Return the covering and the panoptic quality of some objects. Label 0 is the background."""
    found_labels = np.union1d(found, [0])  # The numbers may have gaps, which are no objects.
    counts = contingency_table(truth, found_labels.searchsorted(found)).toarray()
    true_sizes = counts.sum(axis=1)[1:]
    found_sizes = counts.sum(axis=0)[1:]
    intersections = counts[1:, 1:]
    unions = true_sizes[:, None] + found_sizes - intersections
    best_ious = (intersections / unions).max(axis=1, initial=0)

    covering = np.average(best_ious, weights=true_sizes)
    mean_count = (len(true_sizes) + len(found_sizes)) / 2
    return covering, best_ious[best_ious > 0.5].sum() / mean_count

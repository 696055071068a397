"""A simulated user, who draws straight strokes on the true phases and corrects the worst errors."""

from pathlib import Path

import numpy as np
from _micrographs import pictures
from scipy import ndimage
from skimage.draw import line

SETS = "steel", "coating", "superalloy"
# The user first draws so many strokes on each phase.
FIRST_STROKES = 8
# So many corrections follow, each with so many more strokes on each phase.
CORRECTIONS = 3
STROKES_PER_CORRECTION = 2
# A stroke runs up to so many pixels to either side of its start, in one of so many directions.
STROKE_REACH = 30
DIRECTIONS = 8


def labelled_pictures(folder, name):
    """Yield each picture of a set, with its true phases numbered from 1."""
    for image, truth in pictures(Path(folder), name):
        yield image, 1 + truth - truth.min()


def draw_stroke(strokes, area, start, phase):
    """Draw the longest straight stroke through `start` that stays within the `area`."""
    longest = np.zeros(area.shape, bool)
    for angle in np.pi * np.arange(DIRECTIONS) / DIRECTIONS:
        reach = np.rint(STROKE_REACH * np.array([np.sin(angle), np.cos(angle)])).astype(int)
        path = np.zeros(area.shape, bool)
        for end in start + reach, start - reach:
            rows, columns = line(*start, *end.clip(0, np.array(area.shape) - 1))
            is_reached = np.logical_and.accumulate(area[rows, columns])
            path[rows[is_reached], columns[is_reached]] = True
        longest = max(longest, path, key=np.sum)
    strokes[ndimage.binary_dilation(longest) & area] = phase


def first_strokes(truth, seed=0):
    """Draw on each phase at random places, which keep off its border if the phase is wide."""
    rng = np.random.default_rng(seed)
    strokes = np.zeros(truth.shape, np.uint8)
    for phase in np.unique(truth):
        core = ndimage.binary_erosion(truth == phase)
        area = core if core.any() else truth == phase
        for start in rng.choice(np.argwhere(area), FIRST_STROKES):
            draw_stroke(strokes, area, start, phase)
    return strokes


def with_corrections(strokes, found, truth):
    """Draw on each phase where it was missed most widely."""
    strokes = strokes.copy()
    for phase in np.unique(truth):
        is_missed = (truth == phase) & (found != phase)
        errors, _ = ndimage.label(is_missed)
        distances = ndimage.distance_transform_edt(is_missed)
        for _ in range(STROKES_PER_CORRECTION):
            if not distances.any():
                break
            start = np.unravel_index(distances.argmax(), truth.shape)
            area = errors == errors[start]
            draw_stroke(strokes, area & (distances >= distances[start] / 2), np.array(start), phase)
            distances[area] = 0
    return strokes


def mean_iou(found, truth):
    ious = []
    for phase in np.unique(truth):
        is_found = found == phase
        is_true = truth == phase
        ious.append((is_found & is_true).sum() / (is_found | is_true).sum())
    return np.mean(ious)


def scores_by_round(segment, image, truth):
    """Return the mean IoU after the first strokes, and after each correction."""
    strokes = first_strokes(truth)
    scores = []
    for _ in range(1 + CORRECTIONS):
        found = segment(image, strokes)
        scores.append(mean_iou(found, truth))
        strokes = with_corrections(strokes, found, truth)
    return scores

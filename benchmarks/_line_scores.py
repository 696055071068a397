"""The measure for thin lines: found and true lines are thinned, and their pixels are paired off."""

import numpy as np
from _matching import tally
from skimage.morphology import skeletonize

import fem_strips

RADIUS = 3  # In pixels.


def tallies_on_crack(maps_of, path):
    """Return a `tally` for each map of lines that `maps_of` makes of a picture of CrackForest."""
    true = skeletonize(fem_strips.read_image(path.with_suffix(".label.png")) > 0)
    maps = np.reshape([*maps_of(fem_strips.read_image(path))], (-1, *true.shape))
    return np.array([tally(skeletonize(lines), [true], RADIUS) for lines in maps])

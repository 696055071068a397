"""The measure for thin lines: found and true lines are thinned, and their pixels are paired off."""

import numpy as np
from _matching import tally
from skimage.morphology import skeletonize

import fem_strips

# A found pixel is matched with one true pixel within this distance.
RADIUS = 3


def tallies_on_crack(maps_of, path):
    """Return a `tally` for each map of lines that `maps_of` makes of a picture of CrackForest.

    It may give a single map, or a list of them.
    """
    true = skeletonize(fem_strips.read_image(path.with_suffix(".label.png")) > 0)
    maps = np.reshape(maps_of(fem_strips.read_image(path)), (-1, *true.shape))
    return np.array([tally(skeletonize(lines), [true], RADIUS) for lines in maps])

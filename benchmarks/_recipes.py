"""What a user would do in a few lines of scikit-image, with the settings to try for each."""

import numpy as np
from scipy import ndimage
from skimage import color, feature, filters, measure, morphology, restoration, segmentation


def _grey(image):
    return color.rgb2gray(image) if image.ndim == 3 else image / 255


def _flooded(height, depth):
    height = height / np.quantile(height, 0.99)
    lowered = morphology.reconstruction(height + depth, height, "erosion")
    return segmentation.watershed(height, measure.label(morphology.local_minima(lowered)))


def total_variation_and_otsu(image, weight):
    smooth = restoration.denoise_tv_chambolle(_grey(image), weight)
    return smooth > filters.threshold_otsu(smooth)


def watershed_of_the_gradient(image, sigma, depth):
    channels = color.rgb2lab(image).T if image.ndim == 3 else [image.T / 255]
    squares = sum(ndimage.gaussian_gradient_magnitude(each, sigma) ** 2 for each in channels)
    return _flooded(np.sqrt(squares.T), depth)


def watershed_of_sato(image, sigma, depth):
    return _flooded(filters.sato(_grey(image), [sigma]), depth)


def otsu_and_distance(image, sigma, apart):
    smooth = filters.gaussian(_grey(image), sigma)
    inside = ndimage.binary_fill_holes(smooth > filters.threshold_otsu(smooth))
    depth = filters.gaussian(ndimage.distance_transform_edt(inside), 1)
    peaks = np.zeros(inside.shape, bool)
    peaks[*feature.peak_local_max(depth, apart, exclude_border=False, labels=inside * 1).T] = True
    return segmentation.watershed(-depth, measure.label(peaks), mask=inside)


def basins_less_the_largest(image, sigma, depth):
    basins = watershed_of_the_gradient(image, sigma, depth)
    return basins * (basins != np.bincount(basins.ravel()).argmax())


def gaussian_and_otsu(scan, sigma, phases):
    """From 1. NaN is left out."""
    known = np.isfinite(scan)
    smooth = filters.gaussian(np.nan_to_num(scan), sigma) / filters.gaussian(
        known * 1.0, sigma
    ).clip(1e-9)
    return known * (1 + np.digitize(smooth, filters.threshold_multiotsu(smooth[known], phases)))


RECIPES = {
    "superalloy": (total_variation_and_otsu, [0.05, 0.15, 0.4]),
    "grains": (watershed_of_the_gradient, [1.5, 2.5], [0.06, 0.1, 0.16]),
    "membranes": (watershed_of_sato, [3, 4], [0.1, 0.17, 0.25]),
    "nuclei": (otsu_and_distance, [0.5, 1], [5, 7, 10]),
    "particles": (basins_less_the_largest, [2, 3], [0.1, 0.2, 0.3]),
}

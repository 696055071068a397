"""What a user would do in a few lines of scikit-image, with the settings to try for each."""

import numpy as np
from scipy import ndimage
from skimage import color, feature, filters, measure, morphology, restoration, segmentation


def total_variation_and_otsu(image, weight):
    """Denoise by total variation, and mark what lies above Otsu's threshold."""
    smooth = restoration.denoise_tv_chambolle(_grey(image), weight)
    return smooth > filters.threshold_otsu(smooth)


def watershed_of_the_gradient(image, sigma, depth):
    """Label the basins of the gradient's magnitude, which for colours is taken in Lab."""
    channels = np.moveaxis(color.rgb2lab(image), 2, 0) if image.ndim == 3 else [image / 255]
    squares = sum(ndimage.gaussian_gradient_magnitude(each, sigma) ** 2 for each in channels)
    return _deep_basins(np.sqrt(squares), depth)


def watershed_of_sato(image, sigma, depth):
    """Label the basins between the dark lines that Sato's filter finds."""
    return _deep_basins(filters.sato(_grey(image), [sigma]), depth)


def otsu_and_distance(image, sigma, min_distance):
    """Split what lies above Otsu's threshold, by a watershed of its distance transform."""
    smooth = filters.gaussian(_grey(image), sigma)
    inside = ndimage.binary_fill_holes(smooth > filters.threshold_otsu(smooth))
    distance = filters.gaussian(ndimage.distance_transform_edt(inside), 1)
    peaks = feature.peak_local_max(
        distance, min_distance, exclude_border=False, labels=inside.astype(int)
    )
    is_peak = np.zeros(inside.shape, bool)
    is_peak[*peaks.T] = True
    return segmentation.watershed(-distance, measure.label(is_peak), mask=inside)


def basins_less_the_largest(image, sigma, depth):
    """Take the largest basin of the gradient for the background, and the others for particles."""
    basins = watershed_of_the_gradient(image, sigma, depth)
    largest = np.bincount(basins.ravel()).argmax()
    return np.where(basins == largest, 0, basins)


def gaussian_and_otsu(scan, sigma, phase_count):
    """Blur a scan, and number its phases from 1 by Otsu's thresholds. NaN gets the phase 0."""
    has_data = np.isfinite(scan)
    weights = filters.gaussian(has_data.astype(float), sigma).clip(1e-9)
    smooth = filters.gaussian(np.nan_to_num(scan), sigma) / weights
    thresholds = filters.threshold_multiotsu(smooth[has_data], phase_count)
    return np.where(has_data, 1 + np.digitize(smooth, thresholds), 0)


def _grey(image):
    return color.rgb2gray(image) if image.ndim == 3 else image / 255


def _deep_basins(height, depth):
    """Flood from the minima that are deeper than this fraction of the height's 99th percentile."""
    height = height / np.quantile(height, 0.99)
    filled = morphology.reconstruction(height + depth, height, "erosion")
    return segmentation.watershed(height, measure.label(morphology.local_minima(filled)))


# For each set of micrographs, the recipe that suits it and the values to try for its settings.
RECIPES = {
    "superalloy": (total_variation_and_otsu, {"weight": [0.05, 0.15, 0.4]}),
    "grains": (watershed_of_the_gradient, {"sigma": [1.5, 2.5], "depth": [0.06, 0.1, 0.16]}),
    "membranes": (watershed_of_sato, {"sigma": [3, 4], "depth": [0.1, 0.17, 0.25]}),
    "nuclei": (otsu_and_distance, {"sigma": [0.5, 1], "min_distance": [5, 7, 10]}),
    "particles": (basins_less_the_largest, {"sigma": [2, 3], "depth": [0.1, 0.2, 0.3]}),
}

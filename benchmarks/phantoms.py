"""Accuracy on drawn shapes, with no option given: noise, denoising, and sub-pixel positions.

./run benchmark phantoms
"""

import _peers
import numpy as np
from _matching import f_measure
from _shapes import coverage, disc, half_plane, phantom, polygon, rectangle
from _tables import row, table
from scipy.optimize import minimize_scalar
from skimage.metrics import peak_signal_noise_ratio
from skimage.morphology import thin
from skimage.restoration import denoise_tv_chambolle

import fem_strips

SEEDS = range(100, 108)  # The constants were tuned on others.
NOISES = 10, 30, 60
# A found pixel is matched with one true pixel within this distance.
RADIUS = 2
# With these options, the denoising by total variation converges. By default it stops early.
CONVERGED = {"eps": 1e-6, "max_num_iter": 1000}
# The directions of the straight edges and of the rectangles, and their centre between the pixels.
ANGLES = np.radians(np.arange(0, 180, 3.7))
CENTRE = 64.3, 63.8


def psnr(clean, image):
    return peak_signal_noise_ratio(clean, image, data_range=255)


def best_total_variation(clean, noisy, sigma, **options):
    """Return the PSNR of total variation, with its weight chosen by the truth."""

    def loss(weight):
        return -psnr(clean, denoise_tv_chambolle(noisy, weight, **options))

    search = minimize_scalar(loss, bounds=(sigma, 4 * sigma), options={"xatol": sigma / 20})
    return -search.fun


def best_canny(images, truths):
    """Return the F-measure of Canny's detector, with its settings chosen by the truth."""
    scores = []
    for sigma in 1, 1.5, 2, 2.5, 3, 4:
        strengths = [_peers.canny(image, sigma, 0.6) for image in images]
        for threshold in np.geomspace(2, 12, 10):
            maps = [thin(strength >= threshold) for strength in strengths]
            scores.append(f_measure(maps, truths, RADIUS))
    return max(scores)


def print_noise_table(detector):
    """Score the edges and the smoothed images of the phantoms, at each level of noise."""
    cleans, truths = zip(*map(phantom, SEEDS), strict=True)
    table("σ", "F", "F, Canny at its best", "PSNR of `smooth`", "Total variation", "Converged")
    for sigma in NOISES:
        images = np.random.default_rng(sigma).normal(cleans, sigma)
        maps = []
        psnrs = []
        for clean, noisy in zip(cleans, images, strict=True):
            result = detector(noisy)
            maps.append(result.edges)
            ours = psnr(clean, result.smooth)
            by_default = best_total_variation(clean, noisy, sigma)
            converged = best_total_variation(clean, noisy, sigma, **CONVERGED)
            psnrs.append([ours, by_default, converged])
        row(
            sigma,
            f"{f_measure(maps, truths, RADIUS):.3f}",
            f"{best_canny(images, truths):.3f}",
            *(f"{mean:.1f}" for mean in np.mean(psnrs, axis=0)),
        )


def print_false_edges(detector):
    noises = [np.random.default_rng(seed).normal(128, 30, (256, 256)) for seed in SEEDS]
    marked = np.mean([detector(noise).edges for noise in noises])
    print(f"\nPure noise: {marked:.4%} marked")


def detect_shape(shape):
    return fem_strips.detect(50 + 150 * coverage((128, 128), shape))


def outline_error(shape):
    """Return the RMS distance of the polylines from a shape's outline, and their number."""
    lines = detect_shape(shape).polylines
    x, y = np.concatenate(lines).T
    return np.sqrt(np.mean(shape(x, y) ** 2)), len(lines)


def corner_error(angle):
    """Return how far the ends of a rectangle's segments miss its corners, and count the lines."""
    corners = rectangle(*CENTRE, 80, 50, angle)
    result = detect_shape(polygon(corners))
    errors = np.linalg.norm(result.segments.reshape(-1, 1, 2) - corners, axis=2).min(axis=1)
    return errors.max(), len(result.segments), len(result.polylines)


def print_positions():
    """Print how exactly the edges of clean shapes are placed."""
    error, lines = np.max([outline_error(half_plane(*CENTRE, angle)) for angle in ANGLES], axis=0)
    print(f"Straight edges, at worst: {error:.3f} pixels RMS, {lines:.0f} polyline")
    error, lines = outline_error(disc(*CENTRE, 50))
    print(f"A disc of radius 50: {error:.3f} pixels RMS, {lines} polyline")
    error, segments, lines = np.max([corner_error(angle) for angle in ANGLES], axis=0)
    counts = f"{segments:.0f} segments, {lines:.0f} polyline"
    print(f"Rectangles, at worst: ends {error:.2f} off, {counts}")


def main():
    with fem_strips.Detector((256, 256)) as detector:
        print_noise_table(detector)
        print_false_edges(detector)
    print_positions()


if __name__ == "__main__":
    main()

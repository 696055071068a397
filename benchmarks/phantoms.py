"""Accuracy on drawn shapes, with no option given: noise, denoising, and sub-pixel positions.

./run benchmark phantoms
"""

import _peers
import numpy as np
from _matching import f_measure
from _shapes import coverage, disc, half_plane, phantom, polygon, rectangle
from scipy.optimize import minimize_scalar
from skimage.metrics import peak_signal_noise_ratio
from skimage.morphology import thin
from skimage.restoration import denoise_tv_chambolle

import fem_strips

SEEDS = range(100, 108)  # The constants were tuned on others.
RADIUS = 2  # Pixels, for a one-to-one match.


def psnr(clean, image):
    return peak_signal_noise_ratio(clean, image, data_range=255)


def best_total_variation(clean, noisy, sigma, stopping):
    def loss(weight):
        return -psnr(clean, denoise_tv_chambolle(noisy, weight, **stopping))

    search = minimize_scalar(loss, bounds=(sigma, 4 * sigma), options={"xatol": sigma / 20})
    return -search.fun


def best_canny(images, truths):
    """Its smoothing and threshold are chosen with the truth in hand."""
    scores = []
    for sigma in 1, 1.5, 2, 2.5, 3, 4:
        maps = [_peers.canny(image, sigma, 0.6) for image in images]
        for threshold in np.geomspace(2, 12, 10):
            scores.append(f_measure([thin(m >= threshold) for m in maps], truths, RADIUS))
    return max(scores)


def noise_table(detector):
    cleans, truths = zip(*map(phantom, SEEDS), strict=True)
    print("| σ | F | F, Canny at its best | PSNR of `smooth` | Total variation | Converged |")
    print("|---" * 6 + "|")
    for sigma in 10, 30, 60:
        images = np.random.default_rng(sigma).normal(cleans, sigma)
        results = [detector(image) for image in images]
        ours = np.mean([psnr(c, result.smooth) for c, result in zip(cleans, results, strict=True)])
        usual, converged = (
            np.mean(
                [best_total_variation(*p, sigma, stop) for p in zip(cleans, images, strict=True)]
            )
            for stop in ({}, {"eps": 1e-6, "max_num_iter": 1000})
        )
        f = f_measure([result.edges for result in results], truths, RADIUS)
        canny = best_canny(images, truths)
        print(f"| {sigma} | {f:.3f} | {canny:.3f} | {ours:.1f} | {usual:.1f} | {converged:.1f} |")


def distance(outline):
    lines = fem_strips.detect(50 + 150 * coverage((128, 128), outline)).polylines
    return np.sqrt(np.mean(outline(*np.concatenate(lines).T) ** 2)), len(lines)


def corner_error(angle):
    corners = rectangle(64.3, 63.8, 80, 50, angle)
    result = fem_strips.detect(50 + 150 * coverage((128, 128), polygon(corners)))
    errors = np.linalg.norm(result.segments.reshape(-1, 1, 2) - corners, axis=2).min(axis=1)
    return errors.max(), len(result.segments), len(result.polylines)


def main():
    angles = np.radians(np.arange(0, 180, 3.7))
    with fem_strips.Detector((256, 256)) as detector:
        noise_table(detector)
        noises = (np.random.default_rng(seed).normal(128, 30, (256, 256)) for seed in SEEDS)
        print(f"\nPure noise: {np.mean([detector(n).edges.mean() for n in noises]):.4%} marked")
    worst = np.max([distance(half_plane(64.3, 63.8, angle)) for angle in angles], axis=0)
    print("Straight edges, at worst: {:.3f} pixels RMS, {:.0f} polyline".format(*worst))
    print(
        "A disc of radius 50: {:.3f} pixels RMS, {} polyline".format(
            *distance(disc(64.3, 63.8, 50))
        )
    )
    worst = np.max([corner_error(angle) for angle in angles], axis=0)
    print("Rectangles, at worst: ends {:.2f} off, {:.0f} segments, {:.0f} polyline".format(*worst))


if __name__ == "__main__":
    main()

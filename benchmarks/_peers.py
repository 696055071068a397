"""OpenCV's Canny and LSD, as strength maps."""

import cv2
import numpy as np

cv2.setNumThreads(1)

# Canny takes gradients as 16-bit integers, so they are scaled up by this first.
GAIN = 64
# The high thresholds that are tried by default, in grey levels for each pixel.
THRESHOLDS = np.geomspace(1, 40, 48)


def grey(rgb):
    """Turn an RGB image grey. One that is grey already stays as it is."""
    return rgb if rgb.ndim == 2 else cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)


def canny(rgb, sigma, low_share, chroma=None, thresholds=THRESHOLDS):
    """Return for each pixel the highest threshold at which Canny's detector marks it.

    Args:
        rgb: The image.
        sigma: The standard deviation of the smoothing.
        low_share: The low threshold, as a fraction of the high one.
        chroma: The weight of a and b in Lab. Without it, the image is turned grey.
        thresholds: The high thresholds to try, in rising order.
    """
    if chroma is None:
        image = grey(rgb).astype(np.float32)
    else:
        lab = cv2.cvtColor(rgb.astype(np.float32) / 255, cv2.COLOR_RGB2Lab)
        image = lab * np.float32(2.55 * np.array([1, chroma, chroma]))  # L runs up to 100.
    blurred = cv2.GaussianBlur(image, (0, 0), sigma)
    scale = GAIN / 8  # Sobel's kernel gives 8 times the slope.
    dx = cv2.Sobel(blurred, cv2.CV_32F, 1, 0, scale=scale).astype(np.int16)
    dy = cv2.Sobel(blurred, cv2.CV_32F, 0, 1, scale=scale).astype(np.int16)
    strength = np.zeros(rgb.shape[:2], np.float32)
    for high in thresholds:
        edges = cv2.Canny(dx, dy, GAIN * high * low_share, GAIN * high, L2gradient=True)
        strength[edges > 0] = high
    return strength


def lsd(rgb, scale):
    """Draw each of LSD's segments with its significance, after scaling the image by `scale`."""
    detector = cv2.createLineSegmentDetector(cv2.LSD_REFINE_ADV, scale)
    segments, _, _, significance = detector.detect(grey(rgb))
    strength = np.zeros(rgb.shape[:2], np.float32)
    if segments is None:
        return strength
    for k in np.argsort(significance.ravel()):  # Where segments cross, the stronger one shows.
        start, end = np.rint(segments[k].reshape(2, 2)).astype(int).tolist()
        cv2.line(strength, start, end, 1 + float(significance.flat[k]))
    return strength

"""OpenCV's Canny and LSD, as strength maps."""

import cv2
import numpy as np

cv2.setNumThreads(1)

GAIN = 64  # Canny takes 16-bit gradients, so they are scaled up first.


def grey(rgb):
    return rgb if rgb.ndim == 2 else cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)


def canny(rgb, sigma, low_share, chroma=None, thresholds=None):
    """The highest threshold at which each pixel is marked. With `chroma`, in Lab."""
    if chroma is None:
        image = grey(rgb).astype(np.float32)
    else:
        lab = cv2.cvtColor(rgb.astype(np.float32) / 255, cv2.COLOR_RGB2Lab)
        image = lab * np.float32(2.55 * np.array([1, chroma, chroma]))
    blurred = cv2.GaussianBlur(image, (0, 0), sigma)
    dx, dy = (
        cv2.Sobel(blurred, cv2.CV_32F, *axis, scale=GAIN / 8).astype(np.int16)
        for axis in ((1, 0), (0, 1))
    )
    strength = np.zeros(rgb.shape[:2], np.float32)
    for high in np.geomspace(1, 40, 48) if thresholds is None else thresholds:
        strength[cv2.Canny(dx, dy, GAIN * high * low_share, GAIN * high, L2gradient=True) > 0] = (
            high
        )
    return strength


def lsd(rgb, scale):
    """LSD's segments, each drawn with its significance."""
    detector = cv2.createLineSegmentDetector(cv2.LSD_REFINE_ADV, scale)
    segments, _, _, significance = detector.detect(grey(rgb))
    strength = np.zeros(rgb.shape[:2], np.float32)
    for k in [] if segments is None else np.argsort(significance.ravel()):
        start, end = np.rint(segments[k].reshape(2, 2)).astype(int).tolist()
        cv2.line(strength, start, end, 1 + float(significance.flat[k]))
    return strength

"""Remove the noise of an image and keep its edges, and compare that with the best Gaussian blur.

A result's `smooth` has sharp edges, because nothing diffuses across a strip.

    python demos/denoising.py
"""

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio

import fem_strips

y, x = np.indices((200, 260))
in_disc = np.hypot(x - 75, y - 100) < 50
in_diamond = np.abs(x - 190) + np.abs(y - 100) < 55
clean = 110.0 + 80 * in_disc - 70 * in_diamond
noisy = np.random.default_rng(0).normal(clean, 30)

result = fem_strips.detect(noisy)
result.plot("out/denoising.png")


def psnr(image):
    return peak_signal_noise_ratio(clean, image, data_range=255)


best_blur = max(psnr(gaussian_filter(noisy, sigma)) for sigma in (1, 1.5, 2, 2.5, 3))
smoothed = psnr(result.smooth)
if MPI.COMM_WORLD.rank == 0:
    print(f"The noise was estimated as {result.parameters['noise']:.1f} grey levels.")
    print(f"PSNR: noisy {psnr(noisy):.1f}, best blur {best_blur:.1f}, u {smoothed:.1f} dB")

assert smoothed > best_blur + 2

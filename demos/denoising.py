"""`smooth` removes noise and keeps edges, because nothing diffuses across a strip."""

from mpi4py import MPI

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.metrics import peak_signal_noise_ratio

import fem_strips

y, x = np.indices((200, 260))
clean = 110.0 + 80 * (np.hypot(x - 75, y - 100) < 50) - 70 * (abs(x - 190) + abs(y - 100) < 55)
noisy = np.random.default_rng(0).normal(clean, 30)

result = fem_strips.detect(noisy)
result.plot("out/denoising.png")


def psnr(image):
    return peak_signal_noise_ratio(clean, image, data_range=255)


blurred = max(psnr(gaussian_filter(noisy, sigma)) for sigma in (1, 1.5, 2, 2.5, 3))
if MPI.COMM_WORLD.rank == 0:
    print(f"The noise was estimated as {result.parameters['noise']:.1f} grey levels.")
    print(f"PSNR: noisy {psnr(noisy):.1f}, best blur {blurred:.1f}, u {psnr(result.smooth):.1f} dB")
assert psnr(result.smooth) > blurred + 2

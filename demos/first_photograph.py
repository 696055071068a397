"""Find the edges of a photograph, and look at them.

The pictures go to `out/`.

    python demos/first_photograph.py
"""

from mpi4py import MPI

import numpy as np
import skimage.data
from PIL import Image

import fem_strips

image = skimage.data.camera()  # Or fem_strips.read_image("photo.jpg").
result = fem_strips.detect(image)
result.plot("out/first_photograph.png")

energies = result.history["energy"]
if MPI.COMM_WORLD.rank == 0:
    print(result)
    print(f"{result.edges.mean():.1%} of the pixels are edges; α = {result.parameters['alpha']:g}")
    print("J after each solve:", energies.round())
    Image.fromarray(result.edges).save("out/first_photograph.edges.png")

# Strips lower the energy, and lie where the picture is far steeper than on average.
slope_y, slope_x = np.gradient(image.astype(float))
slope = np.hypot(slope_x, slope_y)
assert np.all(np.diff(energies) < 0)
assert slope[result.edges].mean() > 4 * slope.mean()

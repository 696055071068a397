"""Find the edges of a photograph, and look at them."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import skimage.data
from PIL import Image

import fem_strips

image = skimage.data.camera()  # Or fem_strips.read_image("photo.jpg").
result = fem_strips.detect(image)
result.plot("out/first_photograph.png")

if MPI.COMM_WORLD.rank == 0:
    print(result)
    print(f"{result.edges.mean():.1%} of the pixels are edges; α = {result.parameters['alpha']:g}")
    print("J after each solve:", result.history["energy"].round())
    Image.fromarray(result.edges).save(Path("out") / "first_photograph.edges.png")

# Strips lower the energy, and lie where the picture is far steeper than on average.
slope = np.hypot(*np.gradient(image.astype(float)))
assert (np.diff(result.history["energy"]) < 0).all()
assert slope[result.edges].mean() > 4 * slope.mean()

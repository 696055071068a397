"""A large image on many ranks: mpiexec -n 2 python demos/large_image.py [PIXELS ON A SIDE]

The command line is the tool for this, since `detect` returns whole arrays on every rank. Under
it, each rank reads its own window of the file, and the results are written in bands.
"""

import json
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

comm = MPI.COMM_WORLD
tiles = (int(sys.argv[1]) if len(sys.argv) > 1 else 700) // 100
RADIUS = 30

if comm.rank == 0:  # A field of noisy discs, written a row of tiles at a time.
    Path("out").mkdir(exist_ok=True)
    image = np.lib.format.open_memmap("out/discs.npy", "w+", np.uint8, (100 * tiles,) * 2)
    row = np.tile(80 + 90 * (np.hypot(*np.indices((100, 100)) - 49.5) < RADIUS), tiles)
    for k in range(tiles):
        image[100 * k : 100 * (k + 1)] = np.random.default_rng(k).normal(row, 10)
    image.flush()
comm.barrier()

# The same as `mpiexec fem-strips detect ...` in a shell.
sys.argv[1:] = ["detect", "out/discs.npy", "-o", "out", "--checkpoint", "--formats", "geojson"]
try:
    runpy.run_module("fem_strips", run_name="__main__")
except SystemExit as end:
    assert end.code == 0

if comm.rank == 0:
    features = json.loads(Path("out/discs.geojson").read_text())["features"]
    curves = [
        f["geometry"]["coordinates"] for f in features if f["properties"]["kind"] == "polyline"
    ]
    curves = [curve for curve in curves if curve[0] == curve[-1]]
    radii = np.hypot(*(np.concatenate(curves) % 100 - 49.5).T)
    print(f"{len(curves)} closed curves for {tiles**2} discs; mean radius {radii.mean():.2f}")
    assert len(curves) == tiles**2 and abs(radii.mean() - RADIUS) < 0.2
    assert json.loads(Path("out/discs.json").read_text())["ranks"] == comm.size

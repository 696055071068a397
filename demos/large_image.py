"""Find the edges of a large image, of which each rank reads and writes only a part.

    mpiexec -n 2 python demos/large_image.py [PIXELS ON A SIDE]

The command line is the tool for this, since `detect` returns whole arrays on every rank. The demo
draws a field of noisy discs, runs the command on it, and counts the circles in its output.
"""

import json
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

TILE = 100  # In pixels. The image consists of square tiles, with a disc in the middle of each.
CENTRE = (TILE - 1) / 2
RADIUS = 30
comm = MPI.COMM_WORLD


def draw_discs(path, tiles):
    """Write an image with so many tiles along each side, one row of tiles at a time."""
    y, x = np.indices((TILE, TILE))
    in_disc = np.hypot(x - CENTRE, y - CENTRE) < RADIUS
    row_of_tiles = np.tile(80 + 90 * in_disc, tiles)

    image = np.lib.format.open_memmap(path, "w+", np.uint8, (TILE * tiles, TILE * tiles))
    for row in range(tiles):
        rng = np.random.default_rng(row)
        image[TILE * row : TILE * (row + 1)] = rng.normal(row_of_tiles, 10)
    image.flush()


def run_command(arguments):
    """Do on these ranks what `mpiexec fem-strips ARGUMENTS` does in a shell."""
    sys.argv[1:] = arguments.split()
    try:
        runpy.run_module("fem_strips", run_name="__main__")
    except SystemExit as end:
        if end.code != 0:
            raise


def read_closed_curves(path):
    """List the polylines of a GeoJSON file that end where they begin."""
    curves = []
    for feature in json.loads(path.read_text())["features"]:
        points = feature["geometry"]["coordinates"]
        if feature["properties"]["kind"] == "polyline" and points[0] == points[-1]:
            curves.append(points)
    return curves


side = int(sys.argv[1]) if len(sys.argv) > 1 else 700
tiles = side // TILE
if comm.rank == 0:
    Path("out").mkdir(exist_ok=True)
    draw_discs("out/discs.npy", tiles)
comm.barrier()

run_command("detect out/discs.npy -o out --checkpoint --formats geojson")

if comm.rank == 0:
    circles = read_closed_curves(Path("out/discs.geojson"))
    from_centres = np.concatenate(circles) % TILE - CENTRE
    mean_radius = np.linalg.norm(from_centres, axis=1).mean()
    print(f"{len(circles)} closed curves for {tiles**2} discs; mean radius {mean_radius:.2f}")

    record = json.loads(Path("out/discs.json").read_text())
    assert len(circles) == tiles**2
    assert abs(mean_radius - RADIUS) < 0.2
    assert record["ranks"] == comm.size

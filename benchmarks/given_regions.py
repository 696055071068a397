"""Labels and levels: their time against the search's, and how time and memory grow.

    ./run benchmark given_regions DATA [speed scale]     # needs 4 GB

DATA has scans/electrode.tif, scans/bone.tif and micrographs/particles.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import timeit
import warnings
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

from mpi4py import MPI

import numpy as np
import tifffile
from dolfinx import fem, mesh
from scipy.spatial import KDTree

import fem_strips

PROBE = Path(__file__).with_name("_probe.py")


def grains(count, side):
    sites = np.random.default_rng(0).random((count, 3)) * side
    return (1 + KDTree(sites).query(np.indices((side,) * 3).T)[1]).astype(np.uint16)


def field(n, dimension, element):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    f = fem.Function(fem.functionspace(create(MPI.COMM_SELF, *[n] * dimension), element))
    f.interpolate(lambda x: np.tanh((np.linalg.norm(x[:dimension] - 0.5, axis=0) - 0.3) * n / 2))
    f.x.array[:] = np.sign(f.x.array) if element[1] == 0 else f.x.array
    return f


def with_regions(detect, data, **options):
    return detect(data, **options).region_properties


def speed(folder):
    image, volume, function = (
        fem_strips.detect,
        fem_strips.detect_volume,
        fem_strips.detect_function,
    )
    particles = sorted(folder.glob("micrographs/particles/*.label.png"))[0]
    cases = {
        "Labelled particles": (image, fem_strips.read_image(particles) > 0, {}),
        "The labels of an electrode": (volume, tifffile.imread(folder / "scans/electrode.tif"), {}),
        "300 grains in 96³ voxels": (volume, grains(300, 96), {}),
        "A level of a scan of bone": (
            volume,
            tifffile.imread(folder / "scans/bone.tif"),
            {"level": 110},
        ),
        "DG0 on 180,000 triangles": (function, field(300, 2, ("DG", 0)), {}),
        "A level of P1 on them": (function, field(300, 2, ("Lagrange", 1)), {"level": 0}),
        "A level of P2 on them": (function, field(300, 2, ("Lagrange", 2)), {"level": 0}),
        "DG0 on 200,000 tetrahedra": (function, field(32, 3, ("DG", 0)), {}),
        "A level of P1 on those": (function, field(32, 3, ("Lagrange", 1)), {"level": 0}),
    }
    print(
        "| Data | Seconds | Of the search's | Of the search's with its regions |\n"
        + "|---" * 4
        + "|"
    )
    warnings.simplefilter("ignore")
    for name, (detect, data, options) in cases.items():
        calls = (
            partial(with_regions, detect, data, **options),
            partial(detect, data, repair=False),
            partial(with_regions, detect, data, repair=False),
        )
        own, search, whole = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
        print(f"| {name} | {own:.2f} | {own / search:.2f} | {own / whole:.2f} |", flush=True)


def through_the_command(labels, ranks):
    """The seconds from reading to the last file, and the largest rank's bytes."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "a.npy"), labels)
        command = ["timeout", "900", "mpiexec", "-n", str(ranks), sys.executable, PROBE, "detect"]
        command += ["a.npy", "--volume", "--feature", "labels", "--formats", "regions", "-q"]
        spent = json.loads(subprocess.check_output(command, cwd=folder, text=True).splitlines()[-1])
    seconds = sum(spent[0]["seconds"].values())
    return np.array([seconds, max(rank["memory"] for rank in spent)])


def scale(folder):
    electrode = tifffile.imread(folder / "scans/electrode.tif")
    large, small = (np.pad(electrode, (0, side - 64), "symmetric") for side in (200, 93))
    idle = {n: [through_the_command(grains(5, 8), n) for _ in range(2)][1] for n in (1, 4)}
    print(f"A rank that has nothing to do takes {idle[1][1] / 1e6:.0f} MB.")
    print(
        "| 200³ labels | MB on one rank | Largest of 4 ranks | Beyond an idle rank's |\n"
        + "|---" * 4
        + "|"
    )
    alone = {}
    for name, labels in ("The electrode, mirrored", large), ("300 grains", grains(300, 200)):
        alone[name], shared = (through_the_command(labels, ranks) for ranks in (1, 4))
        one, largest = alone[name][1], shared[1]
        beyond = (largest - idle[4][1]) / (one - idle[1][1])
        print(f"| {name} | {one / 1e6:.0f} | {largest / one:.2f} | {beyond:.2f} |", flush=True)

    print("| Beyond an idle run | Times as long | Times the memory |\n" + "|---" * 3 + "|")
    for name, less, more in (
        ("Ten times the voxels", through_the_command(small, 1), alone["The electrode, mirrored"]),
        ("Ten times the grains", alone["300 grains"], through_the_command(grains(3000, 200), 1)),
    ):
        time, memory = (more - idle[1]) / (less - idle[1])
        print(f"| {name} | {time:.1f} | {memory:.1f} |")


def main():
    parts = {"speed": speed, "scale": scale}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: both")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()

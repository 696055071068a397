"""Labels and levels: their time against the search's, and how time and memory grow.

    ./run benchmark given_regions DATA [speed scale]     # needs 4 GB

DATA has scans/electrode.tif, scans/bone.tif and micrographs/particles.
"""

import argparse
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

from mpi4py import MPI

import numpy as np
import tifffile
from _costs import least_seconds, probed
from _tables import row, table
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from fem_strips import detect, detect_function, detect_volume, read_image

# The sides of the volumes of `scale`. The second has a tenth of the voxels of the first.
LARGE_SIDE = 200
SMALL_SIDE = 93


def grains(count, side):
    """Label the Voronoi cells of some random points in a cube, from 1."""
    sites = np.random.default_rng(0).random((count, 3)) * side
    _, nearest = KDTree(sites).query(np.indices((side,) * 3).T)
    return (1 + nearest).astype(np.uint16)


def droplet(cells_along_side, dimension, degree):
    """Make a field that is −1 in a droplet and 1 round it. Of degree 0 it has no other values."""
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_SELF, *[cells_along_side] * dimension)
    f = fem.Function(fem.functionspace(domain, ("Lagrange" if degree else "DG", degree)))

    def profile(x):
        distance = np.linalg.norm(x[:dimension] - 0.5, axis=0) - 0.3
        return np.tanh(distance * cells_along_side / 2) if degree else np.sign(distance)

    f.interpolate(profile)
    return f


def with_regions(detector, data, **options):
    return detector(data, **options).region_properties


def speed(folder):
    """Time labels and levels, beside the search for edges in the same data."""
    particles = read_image(min(folder.glob("micrographs/particles/*.label.png"))) > 0
    electrode = tifffile.imread(folder / "scans/electrode.tif")
    bone = tifffile.imread(folder / "scans/bone.tif")
    cases = {
        "Labelled particles": (detect, particles, {}),
        "The labels of an electrode": (detect_volume, electrode, {}),
        "300 grains in 96³ voxels": (detect_volume, grains(300, 96), {}),
        "A level of a scan of bone": (detect_volume, bone, {"level": 110}),
        "DG0 on 180,000 triangles": (detect_function, droplet(300, 2, degree=0), {}),
        "A level of P1 on them": (detect_function, droplet(300, 2, degree=1), {"level": 0}),
        "A level of P2 on them": (detect_function, droplet(300, 2, degree=2), {"level": 0}),
        "DG0 on 200,000 tetrahedra": (detect_function, droplet(32, 3, degree=0), {}),
        "A level of P1 on those": (detect_function, droplet(32, 3, degree=1), {"level": 0}),
    }
    table("Data", "Seconds", "Of the search's", "Of the search's with its regions")
    warnings.simplefilter("ignore")
    for name, (detector, data, options) in cases.items():
        own = least_seconds(partial(with_regions, detector, data, **options))
        # An option of the search keeps the data from being taken for labels.
        search = least_seconds(partial(detector, data, repair=False))
        whole = least_seconds(partial(with_regions, detector, data, repair=False))
        row(name, f"{own:.2f}", f"{own / search:.2f}", f"{own / whole:.2f}")


class Cost(NamedTuple):
    seconds: float  # The first rank's time, from reading to the last file.
    bytes: int  # The peak of the largest rank.


def through_the_command(labels, rank_count):
    flags = "--volume", "--feature", "labels", "--formats", "regions", "-q"
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "a.npy"), labels)
        ranks = probed(folder, rank_count, "detect", "a.npy", *flags)
    return Cost(sum(ranks[0]["seconds"].values()), max(rank["memory"] for rank in ranks))


def idle_cost(rank_count):
    """Return the cost of a tiny volume, in a second run that has nothing to compile."""
    tiny = grains(5, 8)
    through_the_command(tiny, rank_count)
    return through_the_command(tiny, rank_count)


def scale(folder):
    """Show how the memory is shared among ranks, and how the cost grows with the data."""
    electrode = tifffile.imread(folder / "scans/electrode.tif")

    def mirrored_electrode(side):
        return np.pad(electrode, (0, side - len(electrode)), "symmetric")

    idle = idle_cost(1)
    idle_of_four = idle_cost(4)
    print(f"A rank that has nothing to do takes {idle.bytes / 1e6:.0f} MB.")

    def print_shares(name, labels):
        """Print how much of one rank's memory four ranks need, and return the cost on one."""
        one = through_the_command(labels, 1)
        four = through_the_command(labels, 4)
        beyond_idle = (four.bytes - idle_of_four.bytes) / (one.bytes - idle.bytes)
        row(name, f"{one.bytes / 1e6:.0f}", f"{four.bytes / one.bytes:.2f}", f"{beyond_idle:.2f}")
        return one

    table(f"{LARGE_SIDE}³ labels", "MB on one rank", "Largest of 4 ranks", "Beyond an idle rank's")
    many_voxels = print_shares("The electrode, mirrored", mirrored_electrode(LARGE_SIDE))
    few_grains = print_shares("300 grains", grains(300, LARGE_SIDE))

    def print_growth(name, less, more):
        time_ratio = (more.seconds - idle.seconds) / (less.seconds - idle.seconds)
        memory_ratio = (more.bytes - idle.bytes) / (less.bytes - idle.bytes)
        row(name, f"{time_ratio:.1f}", f"{memory_ratio:.1f}")

    few_voxels = through_the_command(mirrored_electrode(SMALL_SIDE), 1)
    many_grains = through_the_command(grains(3000, LARGE_SIDE), 1)
    table("Beyond an idle run", "Times as long", "Times the memory")
    print_growth("Ten times the voxels", few_voxels, many_voxels)
    print_growth("Ten times the grains", few_grains, many_grains)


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

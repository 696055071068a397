"""Time the writing of .msh and .inp files, for 1,600 regions and for ten times as many.

    ./run benchmark mesh_files

The regions are equal squares or cubes, each with a label of its own, so the cells grow tenfold too.
The benchmark fails if a file takes more than 12 times as long.
"""

import sys
import tempfile
import timeit
from pathlib import Path

from mpi4py import MPI

import numpy as np
from _tables import row, table

import fem_strips

MAX_GROWTH = 12
REPEATS = 5
REGION_SIDE = 4  # In pixels or voxels.
# The numbers of regions along each axis of the smaller case.
LAYOUTS = {"triangles": (40, 40), "tetrahedra": (4, 20, 20)}


def mesh_of_blocks(layout):
    """Mesh a picture or a scan that has so many regions along each axis."""
    labels = 1 + np.arange(np.prod(layout)).reshape(layout)
    data = np.kron(labels, np.ones((REGION_SIDE,) * len(layout), int))
    detect = fem_strips.detect if len(layout) == 2 else fem_strips.detect_volume
    result = detect(data, feature="labels")
    assert len(result.region_properties) == labels.size
    return result.to_mesh(REGION_SIDE)


def least_seconds(meshes, path):
    """Time the writing of each mesh. They take turns, so that a busy spell slows all of them."""
    rounds = [
        [timeit.timeit(lambda data=data: data.write(path), number=1) for data in meshes]
        for _ in range(REPEATS)
    ]
    return np.min(rounds, axis=0)


def main():
    if MPI.COMM_WORLD.size > 1:
        sys.exit("one rank writes these files, so run this benchmark on one")
    table("Cells", "Their numbers", "File", "Seconds for 1,600 regions", "For 16,000", "Growth")
    growths = []
    for name, (first_axis, *other_axes) in LAYOUTS.items():
        meshes = [mesh_of_blocks((factor * first_axis, *other_axes)) for factor in (1, 10)]
        cell_counts = " and ".join(f"{len(data.cell_tags.values):,}" for data in meshes)
        for ending in ".msh", ".inp":
            with tempfile.TemporaryDirectory() as folder:
                few, many = least_seconds(meshes, Path(folder, f"mesh{ending}"))
            growths.append(many / few)
            row(name, cell_counts, f"`{ending}`", f"{few:.3f}", f"{many:.2f}", f"{many / few:.1f}")
    if max(growths) > MAX_GROWTH:
        sys.exit(f"a file took more than {MAX_GROWTH} times as long")


if __name__ == "__main__":
    main()

"""This checkout beside an earlier commit: whether it places the same strips, and how fast.

    ./run benchmark release PARROTS.png COMMIT

Each version runs in processes of its own, and the two take turns. `detect_function` is called twice
on a circular front, in 500,000 triangles.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image
from scale import CROWDED
from scipy.spatial import KDTree

ROOT = Path(__file__).resolve().parents[1]
METHODS = "refined", "algorithm1", "algorithm2", "balls"
SAME = 0.02  # Two strips are the same if their centres are this close, in cells.

# It uses only the public names, which every release has.
PROGRAM = """
import sys, time
from mpi4py import MPI
import numpy as np, fem_strips

photographs, found = np.load("photographs.npz"), {}
for method in sys.argv[1:]:
    fem_strips.detect(photographs["Parrots"][:200, :200], method=method)  # Compiles.
    for name, image in photographs.items():
        start = time.perf_counter()
        found[f"{method} {name}"] = fem_strips.detect(image, method=method).strips
        found[f"{method} {name} seconds"] = time.perf_counter() - start

from dolfinx import fem, mesh

for n in 50, 500:  # The first compiles.
    f = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("P", 1)))
    f.interpolate(lambda x: np.tanh((np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.3) / 0.004))
    for name in "first", "second":  # Whatever the first call adds to the mesh, the second finds.
        start = time.perf_counter()
        strips = fem_strips.detect_function(f).strips
        found[f"detect_function {name} seconds"] = time.perf_counter() - start
        strips["x"] *= n
        strips["y"] *= n
        found[f"detect_function {name}"] = strips
if MPI.COMM_WORLD.rank == 0:
    np.savez("found.npz", **found)
"""


def run(tree, folder, ranks, methods):
    env = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    command = ["timeout", "3000", "mpiexec", "-n", str(ranks), sys.executable, "-c", PROGRAM]
    subprocess.run([*command, *methods], cwd=folder, env=env | CROWDED, check=True)
    return dict(np.load(folder / "found.npz"))


def kept(old, new):
    """The share of the longer list of strips that has a twin in the other."""
    old, new = (np.column_stack([strips["x"], strips["y"]]) for strips in (old, new))
    return (KDTree(new).query(old)[0] < SAME).sum() / max(len(old), len(new))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photograph", type=Path)
    parser.add_argument("commit")
    parser.add_argument("--methods", nargs="*", default=METHODS, help="for the photographs")
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    methods = arguments.methods
    photographs = {"Parrots": np.asarray(Image.open(arguments.photograph).convert("RGB"))}
    photographs |= {name: getattr(skimage.data, name)() for name in ("camera", "coins", "chelsea")}

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "photographs.npz", **photographs)
        (folder / "old").mkdir()
        tar = subprocess.check_output(["git", "-C", ROOT, "archive", arguments.commit])
        subprocess.run(["tar", "-x", "-C", folder / "old"], input=tar, check=True)
        trees = folder / "old", ROOT
        turns = [[run(tree, folder, 1, methods) for tree in trees] for _ in range(arguments.turns)]
        on_three = [run(tree, folder, 3, methods) for tree in trees]

    print("| Method | Data | Strips | Kept on 1 rank | On 3 | Seconds | Times as fast |")
    print("|---" * 7 + "|")
    for key in (key for key in on_three[0] if not key.endswith("seconds")):
        old, new = np.min([[found[f"{key} seconds"] for found in turn] for turn in turns], axis=0)
        shares = [f"{kept(a[key], b[key]):.2%}" for a, b in (turns[0], on_three)]
        row = [*key.split(), len(turns[0][0][key]), *shares, f"{new:.2f}", f"{old / new:.2f}"]
        print(f"| {' | '.join(map(str, row))} |")


if __name__ == "__main__":
    main()

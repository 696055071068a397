"""This checkout beside an earlier commit: whether it finds the same, and at what cost.

    ./run benchmark release PARROTS.png COMMIT [--york FOLDER] [--only straight]

Each version runs in processes of its own, and the two take turns. The cases are photographs, a
drawn volume, and a circular and a spherical front. The commit must have `detect_volume`, unless
`--only` leaves out what it lacks.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image
from scale import CROWDED
from scipy.sparse import coo_array
from scipy.spatial import KDTree

ROOT = Path(__file__).resolve().parents[1]
SAME = 0.02  # Two strips are the same if their centres are this close, in cells.
PROGRAM = Path(__file__).with_name("_release_cases.py")


def run(tree, folder, ranks, only):
    env = os.environ | {"OMP_NUM_THREADS": "1"} | (CROWDED if ranks > 1 else {})
    command = ["timeout", "3000", "mpiexec", "-n", str(ranks), sys.executable, PROGRAM, tree, only]
    subprocess.run(command, cwd=folder, env=env, check=True)
    return pickle.loads((folder / "found.pickle").read_bytes())


def first_run(tree):
    """The seconds of the demo on empty caches."""
    code = "import sys; sys.path.insert(0, sys.argv[1]); from fem_strips.cli.main import main; "
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"XDG_CACHE_HOME": cache, "NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", code + "sys.exit(main(['demo', '-q']))", tree]
        start = time.perf_counter()
        # In a folder of its own, the demo finds no results of an earlier run to skip.
        subprocess.run(command, cwd=cache, env=env, check=True, timeout=600)
        return time.perf_counter() - start


def kept(old, new):
    """The share of the longer list of strips that has a twin in the other."""
    return (KDTree(new).query(old)[0] < SAME).sum() / max(len(old), len(new))


def labels_kept(old, new):
    """The share of the pixels or cells that lie in a region's best match, whatever its number."""
    overlaps = coo_array((np.ones(old.size), (old.ravel(), new.ravel()))).tocsr()
    return min(overlaps.max(axis=axis).sum() for axis in (0, 1)) / old.size


def agreements(old, new):
    """For one case: the share of the strips that are kept, and of the labels, if it has any."""
    strips = f"{kept(old['strips'], new['strips']):.2%}"
    if old["labels"] is None:
        return strips, "–"
    return strips, f"{labels_kept(old['labels'], new['labels']):.2%}"


def read_rgb(path):
    return np.asarray(Image.open(path).convert("RGB"))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photograph", type=Path)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--york", type=Path, help="the York Urban images, for straight segments")
    arguments = parser.parse_args()
    photographs = {"Parrots": read_rgb(arguments.photograph)}
    photographs |= {name: getattr(skimage.data, name)() for name in ("camera", "coins", "chelsea")}

    with tempfile.TemporaryDirectory() as name:
        folder, only = Path(name), arguments.only
        np.savez(folder / "photographs.npz", **photographs)
        streets = sorted(arguments.york.glob("*.jpg"))[::6] if arguments.york else []
        np.savez(folder / "streets.npz", **{path.stem: read_rgb(path) for path in streets})
        (folder / "old").mkdir()
        tar = subprocess.check_output(["git", "-C", ROOT, "archive", arguments.commit])
        subprocess.run(["tar", "-x", "-C", folder / "old"], input=tar, check=True)
        trees = folder / "old", ROOT
        turns = [[run(tree, folder, 1, only) for tree in trees] for _ in range(arguments.turns)]
        on_three = [run(tree, folder, 3, only) for tree in trees]
        first_runs = [[first_run(tree) for tree in trees] for _ in range(arguments.turns)]

    before, now = np.min(first_runs, axis=0)
    print(f"The first run, which compiles, takes {now:.1f} s in place of {before:.1f} s.")
    print(f"That is a ratio of {now / before:.2f}.\n")
    header = "Data", "Route", "Strips", "Kept on 1 rank", "Labels kept", "On 3: strips", "Labels"
    header += "Seconds", "Ratio", "MB", "Ratio"
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for case in on_three[0]:
        old, new = np.min([[found[case]["cost"] for found in turn] for turn in turns], axis=0)
        row = [*case.split(": "), len(turns[0][0][case]["strips"])]
        for earlier, current in turns[0], on_three:
            row += agreements(earlier[case], current[case])
        (seconds, peak), (slower, larger) = new, new / old
        row += f"{seconds:.2f}", f"{slower:.2f}", f"{peak / 1e6:.0f}", f"{larger:.2f}"
        print(f"| {' | '.join(map(str, row))} |")


if __name__ == "__main__":
    main()

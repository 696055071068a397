"""A scan of 200³ voxels to its tetrahedra, on one and two ranks, beside scikit-image and TetGen.

    ./run benchmark against_recipe BONE.tif     # needs 4 GB

The scan is mirrored up to that size. Each run is a whole process, up to the written mesh.
"""

import argparse
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from _cell_shapes import least_angle_and_volumes
from _costs import PROBE, output_of_python, timed

SCAN_SIDE = 200
CELL_SIZE = "3"  # In voxels, as it is typed.
# A virtual machine hands free pages to its host, which is slow to give them back. So this many
# bytes are touched before each run.
WARMED_BYTES = 3_500_000_000

OURS = PROBE, "detect", "scan.npy", "--volume", "--phases", "2", "--mesh-size", CELL_SIZE
RECIPE = Path(__file__).with_name("_tetgen_recipe.py"), CELL_SIZE


class Run(NamedTuple):
    seconds: float
    summary: str  # The program's last line for its user.
    steps: dict[str, float]  # The seconds that the first rank spent on each step.


def run(folder, rank_count, program):
    """Let a program mesh the scan in a folder."""
    shutil.rmtree(Path(folder, "out"), ignore_errors=True)  # To replace a large file takes time.
    np.ones(WARMED_BYTES, np.uint8)
    lines, seconds = timed(output_of_python, folder, rank_count, *program)
    first_rank = json.loads(lines[-1])[0]
    return Run(seconds, summary=lines[-2], steps=first_rank["seconds"])


def side_by_side(folders):
    """Run a lone process in each folder at once, and return the slowest.

    They exchange no messages, and so show what the machine's cores can give.
    """
    with ThreadPoolExecutor() as pool:
        return max(pool.map(lambda folder: run(folder, 1, OURS), folders))


def save_halves(scan, folder):
    """Save each half of a scan in a new folder within this one, and return those folders."""
    folders = []
    for name, half in zip("ab", np.split(scan, 2), strict=True):
        folders.append(Path(folder, name))
        folders[-1].mkdir()
        np.save(folders[-1] / "scan.npy", half)
    return folders


def report(name, timed_run, reference):
    speed = reference.seconds / timed_run.seconds
    print(f"{name}: {timed_run.seconds:.1f} s, {speed:.2f} times as fast; {timed_run.summary}")
    steps = [f"{step} {seconds:.1f} s" for step, seconds in timed_run.steps.items()]
    print("   ", ", ".join(steps), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scan", type=Path)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--no-recipe", action="store_true")
    arguments = parser.parse_args()
    scan = tifffile.imread(arguments.scan)[:SCAN_SIDE, :SCAN_SIDE, :SCAN_SIDE]
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "scan.npy"), scan[:60, :60, :60])
        run(folder, 2, OURS)  # This compiles the kernels.

        scan = np.pad(scan, [(0, SCAN_SIDE - length) for length in scan.shape], "symmetric")
        np.save(Path(folder, "scan.npy"), scan)
        halves = save_halves(scan, folder)
        one_rank = []
        two_ranks = []
        apart = []
        for _ in range(arguments.turns):  # They take turns, so that a busy spell slows all.
            one_rank.append(run(folder, 1, OURS))
            two_ranks.append(run(folder, 2, OURS))
            apart.append(side_by_side(halves))
        reference = min(one_rank)
        report("One rank", reference, reference)
        report("Two ranks", min(two_ranks), reference)
        report("Each half in a process of its own", min(apart), reference)

        if not arguments.no_recipe:
            report("The recipe", run(folder, 1, RECIPE), reference)
            mesh = np.load(Path(folder, "mesh.npz"))
            angle, _ = least_angle_and_volumes(mesh["points"][mesh["cells"]])
            print(f"    Its least dihedral angle is {angle:.2f}°.")


if __name__ == "__main__":
    main()

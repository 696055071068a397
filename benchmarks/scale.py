"""How the whole command scales with the image and the ranks: time, memory, iterations, traffic.

    ./run benchmark scale PARROTS.png     # needs 12 GB; --largest 4 is quicker

The images are grey mosaics of the photograph and its mirror images, and the method is algorithm2.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

PROBE = Path(__file__).with_name("_probe.py")
# With more ranks than cores a waiting rank must yield; times then say nothing, but counts do.
CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def measure(grey, folder, megapixels, ranks, alpha):
    side = round(1000 * megapixels**0.5)
    np.save(folder / "mosaic.npy", np.pad(grey, (0, side), "symmetric")[:side, :side])
    flags = ["detect", "mosaic.npy", "-q", "--method", "algorithm2", "--alpha", str(alpha)]
    is_crowded = ranks > len(os.sched_getaffinity(0))
    env = os.environ | {"OMP_NUM_THREADS": "1"} | (CROWDED if is_crowded else {})
    command = ["timeout", "3000", "mpiexec", "-n", str(ranks), sys.executable, PROBE, *flags]
    start = time.perf_counter()
    output = subprocess.run(command, cwd=folder, env=env, check=True, stdout=subprocess.PIPE).stdout
    seconds = np.nan if is_crowded else time.perf_counter() - start
    spent, history = (
        json.loads(output),
        json.loads((folder / "out/mosaic.json").read_text())["history"],
    )
    iterations = [solve["cg_iterations"] for solve in history]
    return {
        "Mpx": megapixels,
        "Ranks": ranks,
        "α": alpha,
        "Seconds": round(seconds, 1),
        "µs a pixel": round(1e6 * seconds / side**2, 2),
        "Selection, %": round(100 * spent[0]["seconds"]["selection"] / seconds, 1),
        "CG iterations": " ".join(map(str, iterations)),
        "Mean": round(np.mean(iterations), 1),
        "Largest rank, bytes a pixel": round(max(rank["memory"] for rank in spent) / side**2),
        "MB received": round(max(rank["received"] for rank in spent) / 1e6, 2),
        "Strips": history[-1]["strips"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photograph", type=Path)
    parser.add_argument("--largest", type=float, default=16, help="in megapixels")
    arguments = parser.parse_args()
    grey, largest = np.asarray(Image.open(arguments.photograph).convert("L")), arguments.largest
    runs = [
        (0.25, 1, 8),
        (1.6, 1, 8),
        (4, 1, 8),
        (largest, 1, 8),
        (4, 2, 8),
        (4, 4, 8),
        (1.6, 8, 8),
    ]
    runs += [(largest, 4, 8), (0.25, 1, 800), (largest, 1, 800), (0.25, 8, 800)]
    with tempfile.TemporaryDirectory() as folder:
        names = measure(grey, Path(folder), 0.05, 2, 8)  # Also warms the caches.
        print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")
        for run in dict.fromkeys(runs):
            repeats = 3 if run in ((4, 1, 8), (4, 2, 8)) else 1  # Their ratio is a noisy one.
            rows = [measure(grey, Path(folder), *run) for _ in range(repeats)]
            row = min(rows, key=lambda row: row["Seconds"]).values()
            print(f"| {' | '.join(map(str, row))} |".replace("nan", "–"), flush=True)


if __name__ == "__main__":
    main()
